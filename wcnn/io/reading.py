"""Reading files and telling their kinds apart, with errors that name them."""

import csv
import hashlib
import io
import json
import os
import re
from pathlib import Path
from typing import Any, Literal, cast

from wcnn.errors import WcnnError, brief
from wcnn.limits import MAX_TEXT_BYTES
from wcnn.options import checked
from wcnn.types import StrPath

FileKind = Literal["checkpoint", "pickle", "onnx", "tensorrt", "json", "lfs", "unknown"]
Rows = dict[str, list[str]]
"""Each row's cells, under the name of its file and line."""

_IMAGE_SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".webp", ".bmp", ".tif", ".tiff", ".gif"}
    | {".ppm", ".pgm", ".heic", ".heif", ".avif"}
    # Not decoded, but listed: images must be refused by name, not silently left out.
    | {".jxl"}
)

DESCRIPTIONS: dict[FileKind, str] = {
    "checkpoint": "a safetensors checkpoint",
    "pickle": "a pickle or zip archive, which wcnn reads only as pretrained weights",
    "onnx": "an ONNX model",
    "tensorrt": "a TensorRT engine",
    "json": "a JSON file",
    "lfs": "a Git LFS pointer (`git lfs pull` fetches the real file)",
    "unknown": "of an unknown kind, or damaged",
}


def file_kind(path: Path) -> FileKind:
    with path.open("rb") as file:
        head = file.read(32)
    if head[4:9] == b"\0\0\0\0{":
        return "checkpoint"
    if re.match(rb"PK\x03\x04|\x80[\x02-\x05]", head):
        return "pickle"
    if head[1:4] == b"trt":
        return "tensorrt"
    if head.startswith(b"version https://git-lfs"):
        return "lfs"
    if head.startswith(b"\x08"):  # protobuf field 1, the IR version
        return "onnx"
    return "json" if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") else "unknown"


def is_image_name(name: str) -> bool:
    return name[name.rfind(".") :].lower() in _IMAGE_SUFFIXES


def require_file(path: StrPath) -> Path:
    """Return ``path`` as a Path if it is a readable file that is not empty, or raise."""
    file = Path(checked("path", path, StrPath))
    if file.is_dir():
        raise WcnnError(f"{file}: is a folder, not a file; name a file inside it")
    if not file.is_file():
        raise WcnnError(f"{file}: no such file; check the path")
    if not os.access(file, os.R_OK):
        raise WcnnError(f"{file}: Permission denied")
    if file.stat().st_size == 0:
        raise WcnnError(f"{file}: the file is empty; copy or create it again")
    return file


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_text(path: StrPath, *, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Read a text file as editors and spreadsheets save it: UTF-8, UTF-16 or Windows-1252."""
    # Unlike the statistical detectors, it never takes valid UTF-8 for a code page.
    from bs4 import UnicodeDammit

    file = require_file(path)
    if file.stat().st_size > max_bytes:
        raise WcnnError(f"{file}: larger than the limit of {max_bytes >> 20} MiB")
    decoded = UnicodeDammit(file.read_bytes(), user_encodings=["utf-8", "windows-1252"])
    return cast(str, decoded.unicode_markup)


def parse_json(text: str, where: object) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise WcnnError(f"{where}: is not valid JSON ({brief(error)}); correct it") from error


def parse_csv(text: str, separator: str, file: object, *, strict: bool = True) -> Rows:
    """Return the rows that are not blank. Unless ``strict``, faulty quotes are passed over."""
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    rows, where = {}, f"{file}, line 1"
    try:
        for row in reader:
            rows[where] = [cell.strip() for cell in row]
            where = f"{file}, line {reader.line_num + 1}"
    except csv.Error as error:
        raise WcnnError(f"{where}: is not valid CSV ({brief(error)}); check its quotes") from error
    return {where: cells for where, cells in rows.items() if any(cells)}


def is_plain_text(name: str) -> bool:
    """Whether a name is one line and not blank. Binary data has control characters."""
    return bool(name.strip()) and not re.search(r"[\0-\x08\n-\x1f\x7f-\x9f\ufffd]", name)
