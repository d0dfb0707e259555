"""Files that list images and give their classes, in the forms in which people save them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from wcnn.data.folders import canonical, split_in_name, split_of
from wcnn.data.json_labels import is_json, read_json_rows
from wcnn.data.label_tables import LabelTable, Row
from wcnn.errors import WcnnError, warn
from wcnn.io.reading import is_image_name, read_text

_WHOLE_LINE = ""
_SEPARATORS = ("\t", ",", ";", "|", " ", _WHOLE_LINE)
_SNIFFED_LINES = 200
# A name with its extension outvotes all without, which may be row numbers or classes.
_SURE_HIT = _SNIFFED_LINES + 1


class _Images:
    """Finds an image from a cell, which may add leading folders or leave out the extension."""

    def __init__(self, folder: Path, files: Sequence[str]) -> None:
        self.folder = folder
        self.files = files
        paths = [canonical(file) for file in files]
        self._positions = {path: index for index, path in enumerate(paths)}
        short = [(key, index) for index, path in enumerate(paths) for key in self._short(path)]
        counts = Counter(key for key, _ in short)
        self._short_positions = {key: index for key, index in short if counts[key] == 1}

    @staticmethod
    def _short(path: str) -> set[str]:
        name = path.rpartition("/")[2]
        return {path.rpartition(".")[0], name, name.rpartition(".")[0]}

    def find(self, cell: str) -> int | None:
        path = cell.replace("\\", "/")
        if path in self._short_positions and path not in self._positions:
            return self._short_positions[path]
        while path and path not in self._positions:
            path = path.partition("/")[2]
        return self._positions.get(path)

    def require(self, row: Row, column: int) -> str:
        """Return the file that a row names, or raise."""
        name = "".join(row.cells[column : column + 1])
        if (index := self.find(name)) is None:
            shown = name or " ".join(row.cells)
            raise WcnnError(f"{row.where}: {shown!r} is not an image in {self.folder}")
        _check_split(name, self.files[index], self.folder, row.where)
        return self.files[index]


def read_label_file(
    path: Path, folder: Path, files: Sequence[str], column: str | None = None
) -> dict[str, str]:
    """Map ``files``, which lie below ``folder``, to their classes. A split's list names a part."""
    text = read_text(path)
    images = _Images(folder, files)
    # In a split's own folder, a missing line is a fault.
    is_split = bool(split_in_name(path.stem)) and not split_of(folder.resolve().name)
    if is_json(text):
        table = _json_table(text, path, images)
    else:
        table = _text_table(text, path, images, column, is_split)
    listed = [images.require(row, table.path_column) for row in table.rows]
    is_paths_alone = column is None and all(len(row.cells) == 1 for row in table.rows)
    if is_paths_alone:
        classes = list(map(_class_folder, listed, table.rows))
    else:
        classes = table.classes(column)

    labels: dict[str, str] = {}
    for file, (where, cells), label in zip(listed, table.rows, classes, strict=True):
        if labels.setdefault(file, label) != label:
            name = cells[table.path_column]
            raise WcnnError(f"{where}: {name!r} already has the class {labels[file]!r}")
    missing = [file for file in files if file not in labels]
    if missing and not (is_split or is_paths_alone):
        raise WcnnError(
            f"{path}: gives no class for {len(missing)} of the images in {folder}, such as "
            f"{missing[0]!r}; add a line for each. If it lists one split of a folder that holds "
            "all, put train, val or test in its name"
        )
    if missing:
        warn(f"{path} lists {len(labels)} images: leaving out {len(missing)} others in {folder}.")
    return {file: labels[file] for file in files if file in labels}


def _class_folder(file: str, row: Row) -> str:
    if "/" not in file:
        raise WcnnError(
            f"{row.where}: {row.cells[0]!r} has no class; write one beside it, "
            "or move the image into its class's folder"
        )
    return canonical(file.partition("/")[0])


def _json_table(text: str, path: Path, images: _Images) -> LabelTable:
    heading, rows = read_json_rows(text, path)
    layouts = {_WHOLE_LINE: [row.cells for row in rows[:_SNIFFED_LINES]]}
    return LabelTable(path, heading, rows, _find_layout(path, layouts, images)[1])


def _text_table(
    text: str, path: Path, images: _Images, column: str | None, is_split: bool
) -> LabelTable:
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    layouts = {}
    for separator in _SEPARATORS:
        sample = (_split(line, separator, images) for _, line in lines[:_SNIFFED_LINES])
        layouts[separator] = [c for c in sample if len(c) > 1 or separator == _WHOLE_LINE]
    separator, path_column = _find_layout(path, layouts, images)

    rows: list[Row] = []
    heading: list[str] = []
    for number, line in lines:
        cells = _split(line, separator, images)
        name = "".join(cells[path_column : path_column + 1])
        is_comment = not re.search(r"\w", line) or line.lstrip().startswith("#")
        if images.find(name) is None:
            if is_comment:
                continue
            # In a part's list, nothing else would show that the first image is missing.
            is_id = (is_split or separator == _WHOLE_LINE) and re.search(r"/|^\S*[0-9]\S*$", name)
            if not (is_image_name(name) or is_id or (rows and cells != heading)):
                heading = cells
                continue
        rows.append(Row(f"{path}, line {number}", cells))
        images.require(rows[-1], path_column)
    table = LabelTable(path, heading, rows, path_column)
    return table.split_at_spaces(column, '"' in text) if separator == " " else table


def _check_split(name: str, file: str, folder: Path, where: str) -> None:
    """Refuse ``test/1.png`` as a label for ``val/1.png``: splits often reuse file names."""
    leading = name.replace("\\", "/").split("/")[: -1 - file.count("/")]
    named = split_of(leading[-1]) if leading else None
    actual = split_of(folder.name)
    if named and actual and named != actual:
        raise WcnnError(f"{where}: {name!r} is of another split than {folder}; name that folder")


def _find_layout(
    path: Path, layouts: dict[str, list[list[str]]], images: _Images
) -> tuple[str, int]:
    """Find the separator and the column that name the most images, from each separator's rows."""
    hits: Counter[tuple[str, int]] = Counter()
    for separator, rows in layouts.items():
        for cells in rows:
            for column, cell in enumerate(cells):
                if images.find(cell) is not None:
                    hits[separator, column] += _SURE_HIT if is_image_name(cell) else 1
    if not hits:
        raise _no_match(path, [cells for rows in layouts.values() for cells in rows], images)
    separator, column = max(hits, key=lambda key: (hits[key], -_SEPARATORS.index(key[0])))
    rivals = [c for (s, c), count in hits.items() if s == separator and count == hits[s, column]]
    if len(rivals) > 1:
        raise WcnnError(
            f"{path}: columns {rivals[0] + 1} and {rivals[1] + 1} could both name the images; "
            "write the file names with their extensions, in one column only"
        )
    return separator, column


def _no_match(path: Path, rows: list[list[str]], images: _Images) -> WcnnError:
    names = (cell for cells in rows for cell in cells if is_image_name(cell))
    theirs = next(names, "".join(rows[-1][:1]) if rows else "")
    ours = next((file for file in images.files if Path(file).name in theirs), images.files[0])
    return WcnnError(
        f"{path}: no line names an image in {images.folder}: it has {theirs[-120:]!r}, and the "
        f"folder has {ours!r}; write each image's path as in the folder, with its class after "
        "a comma, semicolon, tab or space"
    )


def _split(line: str, separator: str, images: _Images) -> list[str]:
    line = canonical(line).replace("\xa0", " ").lstrip("\ufeff")
    if separator == _WHOLE_LINE:
        return [line.strip().strip('"')]
    if separator == " " and '"' not in line:
        # Both the path and the class may hold spaces: cut where one side is an image.
        cuts = [cells for cells in _cuts(line.strip()) if images.find(cells[0]) is not None]
        cuts = cuts or [cells for cells in _cuts(line.strip()) if images.find(cells[1]) is not None]
        return cuts[-1] if cuts else line.strip().rsplit(maxsplit=1)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _cuts(line: str) -> Iterator[list[str]]:
    for gap in re.finditer(r"\s+", line[:4096]):
        yield [line[: gap.start()], line[gap.end() :]]
