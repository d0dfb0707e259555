"""Which cell of a label file's rows is the class. One column is chosen for the whole file."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from wcnn.errors import WcnnError, warn

CLASS_TITLES = ("class", "label", "class_name", "category", "target", "wnid", "synset")
_PATH_TITLES = ("file", "filename", "file_name", "path", "image", "image_id", "id", "name")
# Kaggle's ImageNet file follows the class with bounding boxes.
_BOXES = re.compile(r"(n[0-9]{8})(?: [0-9]+){4}(?: .*)?")
_WHOLE_NUMBER = re.compile(r"([0-9]+)(\.0+)?")
_ZERO_OR_ONE = re.compile(r"[01](\.0+)?([eE]\+00)?")  # NumPy writes exponents


class Row(NamedTuple):
    where: str
    cells: list[str]


class LabelTable(NamedTuple):
    file: Path
    heading: list[str]
    rows: list[Row]
    path_column: int

    def with_words_apart(self, column: str | None) -> "LabelTable":
        """A class may hold spaces, so they part columns only where the heading counts them."""
        titles = " ".join(self.heading).split()
        rows = [Row(where, [cells[0], *" ".join(cells[1:]).split()]) for where, cells in self.rows]
        is_heading = {title.lower() for title in titles} & {*CLASS_TITLES, *_PATH_TITLES}
        fits = all(len(row.cells) <= len(titles) for row in rows) and len(titles) > 2
        if self.path_column == 0 and ((is_heading and fits) or column):
            return self._replace(heading=titles, rows=rows)
        return self

    def classes(self, column: str | None) -> list[str]:
        filled = Counter(k for row in self.rows for k, cell in enumerate(row.cells) if cell)
        del filled[self.path_column]
        chosen = self._named(column)
        if chosen is None and self._is_one_hot(filled):
            return [self._hot(row, sorted(filled)) for row in self.rows]
        chosen = self._guessed(filled) if chosen is None else chosen
        labels = [self._cell(row, chosen) for row in self.rows]
        # A spreadsheet writes 3 as 3.0. Beside 0.5, though, 1.0 is a name.
        whole = [match[1] for label in labels if (match := _WHOLE_NUMBER.fullmatch(label))]
        return whole if len(whole) == len(labels) else labels

    def _named(self, column: str | None) -> int | None:
        titles = [title.lower() for title in self.heading]
        if column is None:
            found = (titles.index(title) for title in CLASS_TITLES if title in titles)
            return next((place for place in found if place != self.path_column), None)
        if column.lower() in titles:
            return titles.index(column.lower())
        if re.fullmatch("[1-9][0-9]{0,5}", column) and int(column) - 1 != self.path_column:
            return int(column) - 1
        raise WcnnError(f"{self.file}: --label-column {column} is none of {self.heading[:8]}")

    def _is_one_hot(self, filled: Counter[int]) -> bool:
        cells = (cell for row in self.rows for k, cell in enumerate(row.cells) if k in filled)
        is_titled = len(filled) > 1 and max(filled) < len(self.heading)
        return is_titled and all(_ZERO_OR_ONE.fullmatch(cell or "0") for cell in cells)

    def _hot(self, row: Row, columns: list[int]) -> str:
        hot = [self.heading[k] for k in columns if "".join(row.cells[k : k + 1]).startswith("1")]
        if len(hot) != 1:
            found = f"the classes {hot}" if hot else "no class"
            raise WcnnError(
                f"{row.where}: {row.cells[self.path_column]!r} has {found}; it needs one"
            )
        return hot[0]

    def _guessed(self, filled: Counter[int]) -> int:
        first, *others = sorted(filled, key=lambda k: (-filled[k], k)) or [1 - self.path_column]
        are_notes = all(k < len(self.heading) and 2 * filled[k] < filled[first] for k in others)
        # Tiny ImageNet follows the class with a box.
        are_box = others == [2, 3, 4, 5] and all(
            "".join(cells[2:]).isdecimal() and not cells[1].isdecimal() for _, cells in self.rows
        )
        if not (are_notes or are_box):
            raise self._unclear(
                next(r for r in self.rows if any(r.cells[k : k + 1] for k in others))
            )
        if others:
            warn(f"{self.file}: taking column {first + 1} as the class; see --label-column.")
        return first

    def _cell(self, row: Row, column: int) -> str:
        if len(self.heading) > max(column, self.path_column) and any(
            row.cells[len(self.heading) :]
        ):
            raise self._unclear(row)
        if not (label := "".join(row.cells[column : column + 1])):
            raise WcnnError(f"{row.where}: {row.cells[self.path_column]!r} has no class")
        return match[1] if (match := _BOXES.fullmatch(label)) else label

    def _unclear(self, row: Row) -> WcnnError:
        cells = [cell for k, cell in enumerate(row.cells) if cell and k != self.path_column]
        return WcnnError(
            f"{row.where}: cannot tell which of {cells[:4]} is the class; give --label-column, "
            "or quote a class that holds the separator"
        )
