"""The file of ``--like``, whose client the result must suit."""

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
    kind = file_kind(require_file(path))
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
