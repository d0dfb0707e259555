"""Reading files with clear errors, and writing them whole or not at all."""

import codecs
import glob
import hashlib
import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from wcnn.errors import WcnnError, brief
from wcnn.io.file_kinds import file_kind, is_image_name
from wcnn.limits import MAX_TEXT_BYTES

StrPath = str | os.PathLike[str]

_PARTIAL = ".partial"


def require_file(path: StrPath) -> Path:
    """``path`` as a Path, once it is known to be a file with something in it."""
    file = Path(path)
    if file.is_dir():
        raise WcnnError(f"{file}: is a folder, not a file; name a file inside it")
    if not file.is_file():
        raise WcnnError(f"{file}: no such file; check the path")
    if file.stat().st_size == 0:
        raise WcnnError(f"{file}: the file is empty; copy or create it again")
    return file


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_text(path: StrPath, *, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text of a file as editors and spreadsheets save it: UTF-8, UTF-16 or Windows-1252."""
    file = require_file(path)
    if file.stat().st_size > max_bytes:
        raise WcnnError(f"{file}: larger than the limit of {max_bytes >> 20} MiB")
    data = file.read_bytes()
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if is_wide else ("utf-8-sig", "cp1252"):
        with suppress(UnicodeDecodeError):
            text = data.decode(encoding)
            if "\0" not in text:
                return text.replace("\r\n", "\n").replace("\r", "\n")
    raise WcnnError(f"{file}: not a text file; save it as UTF-8 text")


def check_output(path: StrPath, *inputs: StrPath, replaces: Collection[str] = ()) -> None:
    """Refuse, before the work, an output path that is bound to fail or to destroy something.

    A forgotten file name makes the next argument the output. So an existing model or picture is
    overwritten only if ``replaces`` has its kind.
    """
    target = Path(path)
    if target.is_dir():
        raise WcnnError(f"{target}: is a folder; name a file to write")
    if any(target.resolve() == Path(source).resolve() for source in inputs):
        raise WcnnError(f"{target}: is also an input; choose another output file")
    if target.exists():
        if not target.is_file() or target.absolute().parent == Path("/dev"):
            raise WcnnError(f"{target}: is not a regular file; name a file to write")
        kind = "picture" if is_image_name(target.name) else file_kind(target)
        if kind in ("checkpoint", "pickle", "onnx", "tensorrt", "picture") and kind not in replaces:
            raise WcnnError(
                f"{target}: is another kind of file ({kind}); choose another output file"
            )
    nearest = next(folder for folder in target.absolute().parents if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise WcnnError(f"{target}: cannot write inside {nearest}; choose another place")


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` only when the block succeeds."""
    target = Path(path)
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


def write_atomic(path: StrPath, data: bytes) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(data)


def remove_partial_writes(path: Path) -> None:
    """Delete the scratch files that killed writers of ``path`` left."""
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.*{_PARTIAL}"):
        leftover.unlink(missing_ok=True)
