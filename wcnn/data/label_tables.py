"""The class in each row of a label file."""

import re

from wcnn.errors import BadValueError, WcnnError
from wcnn.io.reading import Rows, is_plain_text

# Kaggle's and Tiny ImageNet's files follow the class with bounding boxes.
_BOXES = re.compile(r"(n[0-9]{8})(?: [0-9]+){4}(?: .*)?")
_WHOLE_NUMBER = re.compile(r"([0-9]+)(\.0+)?")
_ZERO_OR_ONE = re.compile(r"([01](\.0+)?([eE]\+00)?)?")  # NumPy writes exponents


def classes_of(heading: list[str], rows: Rows, path_column: int, column: str | None) -> list[str]:
    """Take the named column, the only one beside the paths, or the titles of one-hot columns."""
    others = [{k: c for k, c in enumerate(row) if c and k != path_column} for row in rows.values()]
    filled = {k for cells in others for k in cells}
    named = _named_columns(heading, column) - {path_column}
    if column is not None and not named:
        raise BadValueError(f"--label-column {column} is none of {heading[:8]}")
    # A cell beyond the titles may be the rest of a class that holds the separator.
    last_title = max((k for k, title in enumerate(heading) if title), default=0)
    is_beyond = max(filled, default=0) > last_title
    is_binary = all(_ZERO_OR_ONE.fullmatch(cell) for cells in others for cell in cells.values())
    boxes = [match[1] for cells in others if (match := _BOXES.fullmatch(" ".join(cells.values())))]

    if len(boxes) == len(rows) and named <= {1}:
        found = [[wnid] for wnid in boxes]
    elif len(filled) > 1 and is_binary and not (named or is_beyond):
        found = [[heading[k] for k, c in cells.items() if c.startswith("1")] for cells in others]
    elif len(named or filled) > 1 or (is_beyond and last_title):
        where, cells = max(zip(rows, others, strict=True), key=lambda row: len(row[1]))
        raise WcnnError(
            f"{where}: the class may be one of {[*cells.values()][:4]}, or all of that; give "
            f"--label-column ({heading[:8] or 'a number'}), or quote a class that holds a separator"
        )
    else:
        found = [[cells[k] for k in named or filled if k in cells] for cells in others]
    for (where, row), classes in zip(rows.items(), found, strict=True):
        if len(classes) != 1 or not is_plain_text(classes[0]):
            has = f"the classes {classes!r:.80}" if classes else "no class"
            raise WcnnError(f"{where}: {row[path_column]!r} has {has}; it needs one, in plain text")
    # A spreadsheet writes 3 as 3.0. Beside 0.5, though, 1.0 is a name.
    whole = [match[1] for (label,) in found if (match := _WHOLE_NUMBER.fullmatch(label))]
    return whole if len(whole) == len(found) else [label for (label,) in found]


def _named_columns(heading: list[str], column: str | None) -> set[int]:
    titles = ("class", "label") if column is None else (column.lower(),)
    named = {k for k, title in enumerate(heading) if title.lower() in titles}
    return named or {int(title) - 1 for title in titles if re.fullmatch("[1-9][0-9]{0,5}", title)}
