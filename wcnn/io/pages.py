"""Self-contained HTML pages. Their libraries load late, since running a model needs neither."""

import base64
import io
from typing import TYPE_CHECKING

from wcnn.io.writing import write_atomic
from wcnn.types import StrPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def write_page(
    package: str, path: StrPath, template: str = "page.html.jinja", /, **context: object
) -> None:
    """Fill one of a package's templates. All text is escaped."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(package, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    page = environment.get_template(template).render(context)
    write_atomic(path, page.encode(errors="backslashreplace"))


def chart_axes(x_label: str, y_label: str, inches: tuple[float, float] = (3.9, 2.9)) -> "Axes":
    from matplotlib.figure import Figure

    axes = Figure(figsize=inches, layout="constrained").subplots()
    axes.set_xlabel(x_label, parse_math=False)  # it may come from a results file
    axes.set_ylabel(y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e6e6")
    axes.set_axisbelow(True)
    return axes


def as_svg(axes: "Axes") -> bytes:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    assert isinstance(axes.figure, Figure)
    drawn = io.BytesIO()
    with rc_context({"svg.hashsalt": "wcnn"}):  # the same results give the same page
        axes.figure.savefig(drawn, format="svg", metadata={"Date": None, "Creator": None})
    return drawn.getvalue()
