"""A stored choice among a folder's images, which any command takes in place of the folder.

It holds short hashes of the files' names: no name, no picture, and no link to either.
"""

import hashlib
import os
from pathlib import Path

import msgspec

from wcnn.data.datasets import Answer, LabelledImages
from wcnn.data.folders import canonical, require_folder, walk_images
from wcnn.errors import WcnnError
from wcnn.io.reading import read_text
from wcnn.io.versioned import Format
from wcnn.io.writing import write_atomic


class _Row(msgspec.Struct, array_like=True):
    key: str
    label: str
    group: int


class _Selection(msgspec.Struct, kw_only=True):
    format: str = "wcnn-selection"
    format_version: int = 1
    folder: bytes
    """Relative to this file, so that both may move together."""
    has_label_file: bool
    images: list[_Row]
    answers: tuple[Answer, ...] = ()


SELECTION = Format("wcnn-selection", 1, _Selection)


def write_selection(images: LabelledImages, path: Path) -> None:
    rows = list(map(_Row, map(_key, images.files), images.labels, images.group_ids().tolist()))
    folder = relative_path(images.folder, path.parent)
    selection = _Selection(
        folder=os.fsencode(folder),
        has_label_file=bool(images.label_file),
        images=rows,
        answers=images.answers,
    )
    write_atomic(path, SELECTION.encode(selection, path).encode())


def read_selection(path: Path) -> LabelledImages:
    selection = SELECTION.decode(read_text(path), path)
    folder = require_folder((path.parent / os.fsdecode(selection.folder)).resolve())
    files = {_key(file): file for file in walk_images(folder)}
    rows = selection.images
    if missing := sum(row.key not in files for row in rows):
        raise WcnnError(f"{path}: {missing} of its images are no longer in {folder}; restore them")
    if not rows:
        raise WcnnError(f"{path}: lists no images")
    if len(selection.answers) not in (0, len(rows)):
        raise WcnnError(f"{path}: has {len(selection.answers)} answers for {len(rows)} images")
    return LabelledImages(
        folder=folder,
        files=tuple(files[row.key] for row in rows),
        labels=tuple(row.label for row in rows),
        label_file=path if selection.has_label_file else None,
        groups=tuple(row.group for row in rows),
        answers=selection.answers,
    )


def relative_path(path: Path, start: Path) -> str:
    """Return the way from the folder ``start`` to ``path``, if they share a drive."""
    path, start = path.resolve(), start.resolve()
    return (Path(os.path.relpath(path, start)) if path.drive == start.drive else path).as_posix()


def _key(file: str) -> str:
    return hashlib.sha256(canonical(file).encode()).hexdigest()[:16]
