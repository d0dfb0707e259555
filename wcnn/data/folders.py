"""Finding the images in a folder, and passing over what else collects there."""

import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from wcnn.errors import WcnnError, brief
from wcnn.io.reading import is_image_name
from wcnn.progress import log

_CLUTTER = frozenset({"__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN", "lost+found"})
_SPLIT_NAMES = {
    "train": "train", "training": "train",
    "val": "val", "valid": "val", "validation": "val", "dev": "val",
    "test": "test", "testing": "test", "eval": "test", "evaluation": "test",
}  # fmt: skip
_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".xz", ".7z", ".rar", ".parquet", ".arrow", ".tfrecord")
_UNPACK = "unpack it into a folder of image files for each class"


def split_of(folder_name: str) -> str | None:
    """Return the split that a folder's name stands for."""
    return _SPLIT_NAMES.get(folder_name.lower())


def split_in_name(name: str) -> str | None:
    """Return the split that a name mentions, as ``test_list``, ``val2017`` and ``TrainSet`` do."""
    words = (word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name))
    splits = (split_of(re.sub("(set|list|data)$", "", word)) for word in words)
    return next(filter(None, splits), None)


def canonical(name: str) -> str:
    """Normalise a name to NFC: macOS stores accents decomposed, other systems composed."""
    # Not the locale's encoding, which may lack the letters of a name that came from a text file.
    try:
        raw = name.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        raw = name.encode(errors="backslashreplace")
    return unicodedata.normalize("NFC", raw.decode(errors="backslashreplace"))


def natural_key(name: str) -> tuple[int, int, str]:
    """Sort names that are numbers by value, so that folder ``10`` is class 10."""
    return (0, int(name), name) if re.fullmatch(r"[0-9]{1,18}", name) else (1, 0, name)


def require_folder(folder: Path) -> Path:
    if folder.is_file() and folder.suffix.lower() in _ARCHIVES:
        raise WcnnError(f"{folder}: is an archive, not a folder; {_UNPACK}")
    if not folder.is_dir():
        cause = "is a file, not a folder" if folder.exists() else "no such folder"
        raise WcnnError(f"{folder}: {cause}; check the path")
    return folder


def no_images_error(folder: Path) -> WcnnError:
    archive = next((file for file in walk_files(folder) if file.lower().endswith(_ARCHIVES)), None)
    if archive:
        return WcnnError(f"{folder}: holds no images, but the archive {archive}; {_UNPACK}")
    return WcnnError(f"{folder}: holds no images; check the path")


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as listing:
            kept = [e for e in listing if not e.name.startswith(".") and e.name not in _CLUTTER]
    except OSError as error:
        raise WcnnError(f"{folder}: cannot list the folder: {brief(error)}") from error
    return sorted(kept, key=lambda entry: entry.name)


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        is_folder = entry.is_dir()
    except OSError:  # a link that points to itself
        return False
    path = Path(entry.path) if entry.is_symlink() else None
    if path and not path.suffix and not path.exists():  # perhaps a whole class on a missing disk
        raise WcnnError(f"{path}: links to {path.readlink()}, which is missing; mend or remove it")
    return is_folder


def subfolders(folder: Path) -> list[Path]:
    """List the folders in ``folder``, less links that lead back to it or above it."""
    here = folder.resolve()
    found = (Path(entry.path) for entry in _entries(folder) if _is_folder(entry))
    return [path for path in found if not here.is_relative_to(path.resolve())]


def top_level_images(folder: Path) -> list[str]:
    return [e.name for e in _entries(folder) if is_image_name(e.name) and not _is_folder(e)]


def walk_images(folder: Path, *, avoid: frozenset[Path] = frozenset()) -> Iterator[str]:
    return filter(is_image_name, walk_files(folder, avoid=avoid))


def report_other_files(folder: Path, label_file: Path | None = None) -> int:
    """Count the files below a data folder that are no images by their extension, and say so."""
    others = [folder / file for file in walk_files(folder) if not is_image_name(file)]
    others = [
        file for file in others if not (label_file and file.resolve() == label_file.resolve())
    ]
    if others:
        log.info(f"Ignoring files that are no images: {len(others)}, such as {others[0]}.")
    return len(others)


def walk_files(folder: Path, *, avoid: frozenset[Path] = frozenset()) -> Iterator[str]:
    """Yield the paths of the files below ``folder``, relative to it, in a fixed order.

    Links are followed. No folder is entered twice, nor any above the start or in ``avoid``.
    """
    seen = {*folder.resolve().parents, *(p.resolve() for p in folder.absolute().parents)}
    seen.discard(start := folder.resolve())
    pending = [(folder, "")]
    while pending:
        current, prefix = pending.pop()
        real = current.resolve()
        if real in seen or (real in avoid and real != start):
            continue
        seen.add(real)
        below = []
        for entry in _entries(current):
            if _is_folder(entry):
                below.append((Path(entry.path), f"{prefix}{entry.name}/"))
            else:
                yield prefix + entry.name
        pending.extend(reversed(below))
