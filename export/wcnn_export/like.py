"""The file of ``--like``, whose client the result must suit."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from wcnn.card import ModelCard
from wcnn.errors import WcnnError
from wcnn.io.reading import file_kind, require_file
from wcnn_runtime.engines.onnx.engine import OnnxEngine
from wcnn_runtime.engines.onnx.signature import Signature
from wcnn_runtime.engines.protocol import CPU, EngineOptions
from wcnn_runtime.engines.tensorrt.sidecar import read_sidecar


class Like(NamedTuple):
    card: ModelCard
    signature: Signature | None
    """Of an ONNX file."""


def read_like(path: Path) -> Like:
    found = require_file(path).stat()
    return _read(path, (path.resolve(), found.st_ino, found.st_mtime_ns, found.st_size))


@lru_cache(maxsize=1)  # an export asks three times, and opening a large model takes seconds
def _read(path: Path, _version: object) -> Like:
    kind = file_kind(path)
    if kind == "tensorrt":
        return Like(read_sidecar(path).card, None)
    if kind == "onnx":
        with OnnxEngine(path, CPU, EngineOptions()) as engine:
            if card := engine.signature.card:
                return Like(card, engine.signature)
    raise WcnnError(
        f"--like {path}: is no export with a card; make one of it with wcnn-export, which leaves "
        "an ONNX file's graph as it is"
    )
