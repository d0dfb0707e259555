"""One self-contained HTML page from one or more sets of results."""

import base64
from collections.abc import Sequence
from importlib.resources import files

from wcnn.io.files import StrPath, write_atomic
from wcnn_runtime.report.tables import conditions, detail_tables, findings, main_table
from wcnn_runtime.results import Results


def write_report(runs: Sequence[Results], path: StrPath) -> None:
    """Write the page. Models are compared only within a run, where they shared a machine."""
    import jinja2  # here, to keep it out of processes that only run engines

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    source = files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
    page = environment.from_string(source).render(runs=[_section(results) for results in runs])
    write_atomic(path, page.encode())


def _section(results: Results) -> dict[str, object]:
    from wcnn_runtime.report import charts  # matplotlib takes a second to import

    qualities = [model.quality for model in results.models if model.quality]
    drawn = [("Latency against batch size", charts.latency_chart(results.models))]
    if qualities and results.data:
        max_shift = results.data.max_shift_px
        drawn = [
            *(
                (
                    f"KL against {d} shift: lower is steadier",
                    charts.kl_chart(qualities, d, max_shift),
                )
                for d in qualities[0].kl_curves
            ),
            ("Accuracy against flip rate: upper left is best", charts.trade_off_chart(qualities)),
            *drawn,
        ]
    return {
        "results": results,
        "machine": results.machine.gpu or results.machine.cpu,
        "findings": findings(results),
        "table": main_table(results),
        "details": detail_tables(results),
        "conditions": conditions(results),
        "key": [(model.name, *charts.key_of(index)) for index, model in enumerate(results.models)],
        "charts": drawn,
    }
