"""What was measured, and where: a snapshot of each model's files, and the machine."""

import platform
import shutil
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import NamedTuple

import onnx
import psutil

from wcnn.errors import WcnnError
from wcnn.io.onnx_files import external_weights, model_sha256
from wcnn.io.reading import file_kind, sha256_of
from wcnn.limits import available_cores
from wcnn_runtime.engines.cuda import call, find_gpu
from wcnn_runtime.engines.graph import GraphCounts, count_graph
from wcnn_runtime.engines.protocol import EngineInfo
from wcnn_runtime.engines.tensorrt.sidecar import read_sidecar, sidecar_path
from wcnn_runtime.results import Machine

_PACKAGES = (
    "wcnn", "numpy", "pillow", "onnxruntime", "onnxruntime-gpu", "tensorrt", "tensorrt-rtx",
    "cuda-bindings",
)  # fmt: skip


class Snapshot(NamedTuple):
    """A copy of a model, which stays the same if its file is exported again meanwhile."""

    path: Path
    sha256: str
    """Of the file; with external weights, of its digest and theirs."""
    counts: GraphCounts | None


def file_version(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def take_snapshot(info: EngineInfo, opened: tuple[int, ...], folder: Path) -> Snapshot:
    """Copy a model into ``folder``. ``opened`` is its version from before the engine read it."""
    copy = Path(shutil.copyfile(info.path, folder / info.path.name))
    if file_version(info.path) != opened:
        raise WcnnError(f"{info.path}: changed while it was being opened; try again")
    if file_kind(copy) != "onnx":
        shutil.copyfile(sidecar_path(info.path), sidecar_path(copy))
        return Snapshot(copy, sha256_of(copy), read_sidecar(copy).counts)
    model = onnx.load(copy, format="protobuf", load_external_data=False)
    for name in external_weights(model, info.path):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(info.path.parent / name, folder / name)
    return Snapshot(copy, model_sha256(copy), count_graph(model, info.fed_size))


def describe_machine() -> Machine:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    gpu = find_gpu()
    if gpu is not None:
        major, minor = divmod(call("cudaDriverGetVersion"), 1000)
        versions["cuda-driver"] = f"{major}.{minor // 10}"
    return Machine(
        cpu=_cpu_name(),
        cores=available_cores(),
        memory_gib=round(psutil.virtual_memory().total / 2**30, 1),
        system=f"{platform.system()} {platform.machine()}",
        gpu=None if gpu is None else f"{gpu.name} (compute {gpu.compute_capability})",
        versions=versions,
    )


def _cpu_name() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
