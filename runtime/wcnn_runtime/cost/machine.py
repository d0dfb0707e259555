"""The hardware and software that a measurement ran on."""

import platform
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil

from wcnn.limits import available_cores
from wcnn_runtime.engines.cuda import call, find_gpu
from wcnn_runtime.results import Machine

_PACKAGES = (
    "wcnn", "numpy", "pillow", "onnxruntime", "onnxruntime-gpu", "tensorrt", "tensorrt-rtx",
    "cuda-bindings",
)  # fmt: skip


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
