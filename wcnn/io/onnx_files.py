"""The files that make up an ONNX model, whose weights may lie beside it."""

import hashlib
from pathlib import Path

import onnx
from onnx.external_data_helper import ExternalDataInfo, uses_external_data

from wcnn.errors import WcnnError
from wcnn.io.reading import sha256_of


def external_weights(model: onnx.ModelProto, path: Path) -> list[str]:
    """Name the files beside ``path`` that hold the model's weights."""
    tensors = [*model.graph.initializer, *(a.t for n in model.graph.node for a in n.attribute)]
    names = sorted({ExternalDataInfo(t).location for t in tensors if uses_external_data(t)})
    for name in names:
        if Path(name).is_absolute() or ".." in Path(name).parts:
            raise WcnnError(f"{path}: names weights outside its folder, {name!r}")
    return names


def model_sha256(path: Path) -> str:
    """Hash an ONNX file; with external weights, its digest and theirs."""
    model = onnx.load(path, format="protobuf", load_external_data=False)
    digests = [
        sha256_of(path.parent / name) for name in (path.name, *external_weights(model, path))
    ]
    return hashlib.sha256("".join(digests).encode()).hexdigest() if digests[1:] else digests[0]
