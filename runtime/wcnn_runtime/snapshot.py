"""A private copy of a model's files, so that results describe the very bytes that were opened."""

import hashlib
import shutil
from pathlib import Path
from typing import NamedTuple

import onnx
from onnx.external_data_helper import ExternalDataInfo, uses_external_data

from wcnn.errors import WcnnError
from wcnn.io.file_kinds import file_kind
from wcnn.io.reading import sha256_of
from wcnn_runtime.cost.graph_counts import GraphCounts, count_graph
from wcnn_runtime.engines.protocol import EngineInfo
from wcnn_runtime.engines.sidecar import read_sidecar, sidecar_path


class Snapshot(NamedTuple):
    path: Path
    sha256: str
    """Of the file; with external weights, of its digest and theirs."""
    counts: GraphCounts | None


def version_of(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def take_snapshot(info: EngineInfo, opened: tuple[int, ...], folder: Path) -> Snapshot:
    """``opened`` is the file's version from just before the engine read it."""
    copy = Path(shutil.copyfile(info.path, folder / info.path.name))
    if version_of(info.path) != opened:
        raise WcnnError(f"{info.path}: changed while it was being opened; try again")
    if file_kind(copy) != "onnx":
        shutil.copyfile(sidecar_path(info.path), sidecar_path(copy))
        return Snapshot(copy, sha256_of(copy), read_sidecar(copy).counts)
    model = onnx.load(copy, format="protobuf", load_external_data=False)
    tensors = [*model.graph.initializer, *(a.t for n in model.graph.node for a in n.attribute)]
    digests = [sha256_of(copy)]
    for name in sorted({ExternalDataInfo(t).location for t in tensors if uses_external_data(t)}):
        if not (target := folder / name).resolve().is_relative_to(folder.resolve()):
            raise WcnnError(f"{info.path}: names weights outside its folder, {name!r}")
        target.parent.mkdir(parents=True, exist_ok=True)
        digests.append(sha256_of(Path(shutil.copyfile(info.path.parent / name, target))))
    digest = hashlib.sha256("".join(digests).encode()).hexdigest() if digests[1:] else digests[0]
    return Snapshot(copy, digest, count_graph(model, info.input_size))
