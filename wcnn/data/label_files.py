"""Files that list images and give their classes."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from wcnn.data.folders import canonical, split_in_name, split_of
from wcnn.data.json_labels import read_json_rows
from wcnn.data.label_tables import classes_of
from wcnn.errors import WcnnError, error_context, warn
from wcnn.io.reading import Rows, is_image_name, parse_csv, read_text
from wcnn.io.spreadsheets import from_text

DOUBTED = "doubted"
"""The title that marks a table of ours, whose cells are escaped for a spreadsheet."""
_WHOLE_LINE = "\x1f"  # a separator that no text holds
_SAMPLED = 2**16
_MOST_WORDS = 50


class _Images:
    """Finds an image from a cell, which may add leading folders or leave out the extension."""

    def __init__(self, folder: Path, files: Sequence[str]) -> None:
        self.folder = folder
        self.paths = {canonical(file): file for file in files}
        short = [(key, file) for path, file in self.paths.items() for key in self._short(path)]
        counts = Counter(key for key, _ in short)
        self.names = {key: file for key, file in short if counts[key] == 1} | self.paths

    @staticmethod
    def _short(path: str) -> set[str]:
        name = path.rpartition("/")[2]
        return {path.rpartition(".")[0], name, name.rpartition(".")[0]}

    def find(self, cell: str) -> str | None:
        path = cell.replace("\\", "/")
        if path in self.names:
            return self.names[path]
        while path and path not in self.paths:
            path = path.partition("/")[2]
        return self.paths.get(path)

    def require(self, cell: str, where: str) -> str:
        if (file := self.find(cell)) is None:
            raise WcnnError(f"{where}: {cell!r:.200} is not an image in {self.folder}")
        # Splits often reuse file names, so test/1.png is no label for val/1.png.
        above = "".join(cell.replace("\\", "/").split("/")[: -1 - file.count("/")][-1:])
        if len({split_of(above), split_of(self.folder.name)} - {None}) > 1:
            raise WcnnError(f"{where}: {cell!r} is of another split than {self.folder}; name that")
        return file


def read_label_file(
    path: Path, folder: Path, files: Sequence[str], column: str | None = None
) -> dict[str, str]:
    """Map ``files``, which lie below ``folder``, to their classes. A split's list names a part."""
    text = canonical(read_text(path))
    images = _Images(folder, files)
    if re.match(r'\s*[{\[]\s*["{\[]', text):  # a file's name may start with a bracket too
        heading, rows = read_json_rows(text, path)
        _, at = _find_paths({_WHOLE_LINE: dict(islice(rows.items(), 200))}, path, images)
    else:
        heading, rows, at = _text_table(text, path, images)
    listed = [images.require("".join(cells[at : at + 1]), where) for where, cells in rows.items()]
    is_paths_alone = column is None and max(map(len, rows.values())) == 1
    if is_paths_alone and all("/" in file for file in listed):
        classes = [canonical(file.partition("/")[0]) for file in listed]
    else:
        with error_context(path):
            classes = classes_of(heading, rows, at, column)

    labels: dict[str, str] = {}
    for file, where, label in zip(listed, rows, classes, strict=True):
        if labels.setdefault(file, label) != label:
            raise WcnnError(f"{where}: {file!r} already has the class {labels[file]!r}")
    # In a split's own folder, a missing line is a fault.
    is_split = split_in_name(path.stem) and not split_of(folder.resolve().name)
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


def _text_table(text: str, path: Path, images: _Images) -> tuple[list[str], Rows, int]:
    """Return the heading, the rows below it, and the column of the paths."""

    def parsed(text: str, separator: str, *, strict: bool) -> Rows:
        rows = parse_csv(text, separator, path, strict=strict)
        if DOUBTED in next(iter(rows.values()), []):
            rows = {where: list(map(from_text, cells)) for where, cells in rows.items()}
        return _with_whole_names(rows, images) if separator == " " else rows

    samples = {each: parsed(text[:_SAMPLED], each, strict=False) for each in f"\t,; {_WHOLE_LINE}"}
    separator, at = _find_paths(samples, path, images)
    rows = parsed(text, separator, strict=True)
    # A row that looks like an image's is no title, or a missing image would go unnoticed.
    has_extensions = any(is_image_name(cell) for cells in rows.values() for cell in cells[at:][:1])
    heading: list[str] = []
    for where, cells in list(rows.items())[:-1]:
        name = "".join(cells[at : at + 1])
        is_id = not has_extensions and re.search(r"/|^\S*[0-9]\S*$", name)
        if images.find(name) or is_id or any(map(is_image_name, cells)):
            break
        heading = rows.pop(where)
    return heading, rows, at


def _with_whole_names(rows: Rows, images: _Images) -> Rows:
    """Join words into a path and a class, if a class of one word shows that they are no columns."""
    rows = {where: list(filter(None, words)) for where, words in rows.items()}
    for side in (0, 1) if any(len(words) > 2 for words in rows.values()) else ():
        joined, is_shown = dict(rows), False
        for where, words in rows.items():
            for k in sorted(range(1, len(words))[:_MOST_WORDS], reverse=not side):  # longest first
                cut = [" ".join(words[:k]), " ".join(words[k:])]
                if cut[side] in images.names or (cut[side] in words and images.find(cut[side])):
                    joined[where] = cut
                    is_shown |= cut[1 - side] in words
                    break
        if is_shown and max(map(len, joined.values())) == 2:
            return joined
    return rows


def _find_paths(samples: dict[str, Rows], path: Path, images: _Images) -> tuple[str, int]:
    """Find the first separator, and the one column, that name the most images."""
    cells = [
        (separator, column, cell)
        for separator, rows in samples.items()
        for row in rows.values()
        for column, cell in enumerate(row)
        if len(row) > 1 or separator == _WHOLE_LINE
    ]
    found = [each for each in dict.fromkeys(cells) if images.find(each[2])]
    # Beside names with extensions, others are row numbers or classes. "5;val/a.png" is two cells.
    found = [each for each in found if is_image_name(each[2])] or found
    found = [each for each in found if ";" not in each[2]] or found
    if not (hits := Counter(each[:2] for each in found).most_common()):
        shown = [cell for _, _, cell in cells] or [""]
        theirs = next(filter(is_image_name, shown), shown[-1])
        raise WcnnError(
            f"{path}: no line names an image in {images.folder}: it has {theirs[-80:]!r}, and the "
            f"folder has {next(iter(images.paths))!r}; save each image's path and class as CSV text"
        )
    (separator, at), most = hits[0]
    if rivals := [k for (s, k), count in hits[1:] if s == separator and 2 * count > most]:
        raise WcnnError(
            f"{path}: columns {at + 1} and {rivals[0] + 1} could both name the images; write "
            "them with their extensions, in one column only, and quote names that hold a separator"
        )
    return separator, at
