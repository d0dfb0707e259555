"""Finding the images in a folder, and passing over what else collects there."""

import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from wcnn.errors import WcnnError, brief
from wcnn.images import IMAGE_SUFFIXES

_CLUTTER = frozenset({"__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN", "lost+found"})


def canonical(name: str) -> str:
    """One spelling for a name: macOS stores accents decomposed, other systems composed."""
    return unicodedata.normalize("NFC", os.fsencode(name).decode(errors="replace"))


def natural_key(name: str) -> tuple[int, int, str]:
    """Sorts names that are numbers by value, so that folder ``10`` is class 10."""
    return (0, int(name), name) if re.fullmatch(r"[0-9]{1,18}", name) else (1, 0, name)


def is_image_name(name: str) -> bool:
    return name[name.rfind(".") :].lower() in IMAGE_SUFFIXES


def require_folder(folder: Path) -> Path:
    if not folder.is_dir():
        cause = "is a file, not a folder" if folder.exists() else "no such folder"
        raise WcnnError(f"{folder}: {cause}; check the path")
    return folder


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as listing:
            kept = [e for e in listing if not e.name.startswith(".") and e.name not in _CLUTTER]
    except OSError as error:
        raise WcnnError(f"{folder}: cannot list the folder: {brief(error)}") from error
    return sorted(kept, key=lambda entry: entry.name)


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link that points to itself
        return False


def subfolders(folder: Path) -> list[Path]:
    """The folders in ``folder``, less links that lead back to it or above it."""
    here = folder.resolve()
    found = (Path(entry.path) for entry in _entries(folder) if _is_folder(entry))
    return [path for path in found if not here.is_relative_to(path.resolve())]


def loose_images(folder: Path) -> list[str]:
    return [e.name for e in _entries(folder) if is_image_name(e.name) and not _is_folder(e)]


def walk_images(folder: Path, *, avoid: frozenset[Path] = frozenset()) -> Iterator[str]:
    """Paths of the images below ``folder``, relative to it, in a fixed order.

    Links are followed. No folder is entered twice, nor any above the start or in ``avoid``.
    """
    seen = {*avoid, *folder.resolve().parents, *(p.resolve() for p in folder.absolute().parents)}
    seen.discard(folder.resolve())
    pending = [(folder, "")]
    while pending:
        current, prefix = pending.pop()
        real = current.resolve()
        if real in seen:
            continue
        seen.add(real)
        below = []
        for entry in _entries(current):
            if _is_folder(entry):
                below.append((Path(entry.path), f"{prefix}{entry.name}/"))
            elif is_image_name(entry.name):
                yield prefix + entry.name
        pending.extend(reversed(below))
