"""Writing files whole or not at all, and never over something else."""

import glob
import mmap
import os
import re
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from wcnn.errors import WcnnError, brief, warn
from wcnn.io.reading import file_kind, sha256_of
from wcnn.options import checked
from wcnn.types import StrPath

PLOT_MARK = "Drawn by wcnn-inspect"

_PARTIAL = ".partial"
_CARD_KEY = b"wcnn.card"
_HEAD_BYTES = 1024
# What marks each of the product's own files, near its start.
_MARKS = {
    "results": rb'^\W*format":\s*"wcnn-results"',
    "predictions": rb'^\W*format":\s*"wcnn-predictions"',
    "engine card": rb'^\W*format":\s*"wcnn-engine"',
    "report": rb'<meta name="wcnn-report-version"',
    "table of predictions": rb"^\W*file,rank,label,index,probability,",
    "table of images": rb"^\W*file,model,class,",
    "client check": rb'^\W*format":\s*"wcnn-client-check"',
    "build log": rb"^wcnn build log",
    "GPU check": rb"^wcnn GPU check",
    "plot": PLOT_MARK.encode(),
}


def _own_kind(file: Path) -> str | None:
    """Return the kind of a file that wcnn wrote. A name or a format alone does not make it ours."""
    if not (file.is_file() and file.stat().st_size):
        return None
    kind = file_kind(file)
    if kind == "tensorrt":  # its card lies beside it, and holds its hash
        sidecar = file.with_name(f"{file.name}.json")
        is_described = sidecar.is_file() and sha256_of(file).encode() in sidecar.read_bytes()
        return kind if is_described else None
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if kind in ("onnx", "checkpoint"):
            return kind if data.find(_CARD_KEY) >= 0 else None
        is_pdf = data[:4] == b"%PDF"  # which names its maker near the end
        marked = data[-(2**16) :] if is_pdf else data[:_HEAD_BYTES]
    return next((name for name, mark in _MARKS.items() if re.search(mark, marked)), None)


def check_output(path: StrPath, *inputs: StrPath, replaces: Collection[str] = ()) -> None:
    """Refuse, before the work, an output path that is bound to fail or to destroy something.

    A forgotten file name makes the next argument the output. So an existing file is overwritten
    only if wcnn wrote it, and ``replaces`` has its kind.
    """
    target = Path(checked("path", path, StrPath))
    if target.is_dir():
        raise WcnnError(f"{target}: is a folder; name a file to write")
    if any(target.resolve() == Path(source).resolve() for source in inputs):
        raise WcnnError(f"{target}: is also an input; choose another output file")
    if target.exists():
        if not target.is_file() or target.absolute().parent == Path("/dev"):
            raise WcnnError(f"{target}: is not a regular file; name a file to write")
        if target.stat().st_size and (kind := _own_kind(target)) not in replaces:
            raise WcnnError(
                f"{target}: is another kind of file ({kind or 'not marked as written by wcnn'}); "
                "choose another output file, or delete this one"
            )
    nearest = next(folder for folder in target.absolute().parents if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise WcnnError(f"{target}: cannot write inside {nearest}; choose another place")


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` only when the block succeeds."""
    target = Path(checked("path", path, StrPath))
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}{_PARTIAL}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        raise WcnnError(f"{target}: cannot write: {brief(error)}; the file is unchanged") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def make_folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WcnnError(f"{path}: cannot make this folder: {brief(error)}") from error
    return path


def write_atomic(path: StrPath, data: bytes) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(data)


def path_for_unfinished(path: Path) -> Path:
    """Return where to save an unfinished job's output, so that it replaces no finished one."""
    if not path.exists():
        return path
    beside = path.with_stem(f"{path.stem}.unfinished")
    if beside.exists() and _own_kind(beside) is None:
        beside = path.with_stem(f"{path.stem}.unfinished-{secrets.token_hex(4)}")
    warn(f"{path} is left as it is; the unfinished output goes to {beside.name}.")
    return beside


def remove_partial_writes(path: Path) -> None:
    """Delete the scratch files that killed writers of ``path`` left."""
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.*{_PARTIAL}"):
        leftover.unlink(missing_ok=True)
