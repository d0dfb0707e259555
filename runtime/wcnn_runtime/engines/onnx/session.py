"""Opening an ONNX Runtime session on the provider asked for, and on no other."""

import hashlib
import os
import sys
from collections import Counter
from collections.abc import Mapping
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import packages_distributions
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx

from wcnn.errors import WcnnError, brief, install_hint, warn
from wcnn.io.writing import make_folder
from wcnn.limits import available_cores
from wcnn.progress import log
from wcnn.types import StrPath
from wcnn_runtime.engines.cuda import Stream, find_gpu, require_gpu
from wcnn_runtime.engines.onnx.signature import Signature
from wcnn_runtime.engines.protocol import CPU, CUDA, TENSORRT, EngineOptions
from wcnn_runtime.engines.tensorrt.library import load_library

_BEST_BATCH = 8
_REMEDIES = {
    CPU: "export it again, or upgrade ONNX Runtime",
    CUDA: "install the CUDA and cuDNN that your onnxruntime-gpu needs, or use --device cpu",
    TENSORRT: 'it needs TensorRT 10: `pip install "tensorrt<11"`, or use --provider cuda',
}


@cache
def onnxruntime() -> Any:
    try:
        import onnxruntime
    except ImportError as error:
        raise WcnnError(
            f"ONNX Runtime is not installed; {install_hint('cpu')}, or `.[gpu]` with a GPU"
        ) from error
    return onnxruntime


def choose_provider(options: EngineOptions) -> str:
    device, provider = options.device, options.provider
    if device == "cpu":
        if provider is not None:
            raise WcnnError(f"--provider {provider} runs on a GPU; drop it or --device cpu")
        return CPU
    if device == "auto" and provider is None:
        return _best_provider()
    require_gpu(f"--provider {provider}" if provider else "--device cuda", "use --device cpu")
    return TENSORRT if provider == "tensorrt" else CUDA


def _best_provider() -> str:
    """Return the GPU's provider if it is usable. Warn where it looks as if it should be."""
    if CUDA not in onnxruntime().get_available_providers():
        if find_gpu():
            warn("Using the CPU: there is a GPU, but this ONNX Runtime is not onnxruntime-gpu.")
        return CPU
    try:
        require_gpu("onnxruntime-gpu", "give --device cpu to silence this")
    except WcnnError as error:
        warn(f"Using the CPU: {error}.")
        return CPU
    return CUDA


def require_provider(provider: str) -> None:
    if provider in onnxruntime().get_available_providers():
        return
    extra = "gpu" if provider == TENSORRT else "cuda"
    if len(set(packages_distributions().get("onnxruntime", ()))) > 1:
        raise WcnnError(
            "onnxruntime and onnxruntime-gpu are both installed, and overwrite each other; "
            f"uninstall both, then {install_hint(extra)}"
        )
    raise WcnnError(
        f"this ONNX Runtime has no {provider}; uninstall onnxruntime, then {install_hint(extra)}"
    )


class GpuSettings(NamedTuple):
    stream: Stream
    tf32: bool
    cuda_graphs: bool
    tensorrt: Mapping[str, str]

    def providers(self, provider: str) -> list[tuple[str, dict[str, str]]]:
        # A stream belongs to one GPU, and the providers would take GPU 0 whichever that is.
        shared = {"device_id": str(self.stream.device)}
        shared["user_compute_stream"] = str(self.stream.handle)
        cuda = shared | {"use_tf32": str(int(self.tf32))}
        if provider == TENSORRT:
            return [(TENSORRT, {**shared, **self.tensorrt}), (CUDA, cuda)]
        return [(CUDA, cuda | {"enable_cuda_graph": str(int(self.cuda_graphs))})]


@dataclass(frozen=True)
class _EncodedPath:
    """A path in the system's encoding. ONNX Runtime would encode text as UTF-8, in any locale."""

    path: Path

    def __fspath__(self) -> bytes:
        return os.fsencode(self.path)


def open_session(
    path: Path,
    graph: bytes | None,
    provider: str,
    threads: int | None,
    gpu: GpuSettings | None,
    may_saturate: bool = True,
) -> Any:
    ort = onnxruntime()
    options = ort.SessionOptions()
    # Its own default ignores a container's limit.
    threads = max(threads or 0, 0)
    is_limited = not threads and available_cores() < (os.cpu_count() or 1)
    options.intra_op_num_threads = available_cores() if is_limited else threads
    options.log_severity_level = 4 if provider == CPU else 3
    # An idle session's spinning threads would slow down the model that is timed next.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    # On x86 processors that lack VNNI, slower kernels keep 8-bit weights' products from saturating.
    options.add_session_config_entry("session.x64quantprecision", str(int(may_saturate)))

    if gpu:
        _load_gpu_libraries(provider)
        options.add_session_config_entry("session.record_ep_graph_assignment_info", "1")
    try:
        session = ort.InferenceSession(
            graph or _EncodedPath(path),
            options,
            providers=[*(gpu.providers(provider) if gpu else ()), CPU],
            enable_fallback=False,
            # It would turn INT8 biases into INT32 ones, which only the CPU can read back.
            disabled_optimizers=["WeightBiasQuantization"] if gpu else None,
        )
    except Exception as error:  # ONNX Runtime's errors share no narrower base
        remedy = _REMEDIES[provider]
        if gpu and gpu.cuda_graphs:
            remedy = f"drop --cuda-graphs, or {remedy}"
        raise WcnnError(
            f"{path}: ONNX Runtime cannot load it on {provider} ({brief(error)}); {remedy}"
        ) from error
    nodes = _nodes_by_provider(session) if gpu else {CPU: 1}
    if provider not in nodes:
        del session  # or the traceback would keep it alive for longer than its stream
        raise WcnnError(f"{path}: ONNX Runtime did not put it on {provider}; {_REMEDIES[provider]}")
    if len(nodes) > 1:
        shares = " and ".join(f"{count} on {name}" for name, count in nodes.items())
        _log_once(f"{path}: of its nodes, ONNX Runtime runs {shares}.")
    return session


@cache
def _log_once(line: str) -> None:
    log.info(line)


def _load_gpu_libraries(provider: str) -> None:
    """Load CUDA, cuDNN and TensorRT, which pip installs off the system's search path."""
    require_provider(provider)
    # Each session would warn that the provider is built in, and no plug-in.
    onnxruntime().set_default_logger_severity(3)
    with redirect_stdout(sys.stderr):  # it prints its failures
        onnxruntime().preload_dlls()
    if provider == TENSORRT:
        with suppress(WcnnError):  # TensorRT may be installed system-wide instead
            load_library("trt")


def _nodes_by_provider(session: Any) -> Mapping[str, int]:
    # A provider that fails to start is dropped with a log line. One that starts may get no nodes.
    parts = session.get_provider_graph_assignment_info()
    return Counter(part.ep_name for part in parts for _ in part.get_nodes())


def tensorrt_options(
    path: Path, signature: Signature, batch_range: tuple[int, int], cache: StrPath | None
) -> dict[str, str]:
    """Return the TensorRT provider's options. Without shapes, it rebuilds for each batch size."""
    least, most = batch_range
    batches = {"min": least, "opt": max(least, min(_BEST_BATCH, most)), "max": most}
    shape = signature.feed(np.zeros((1, 3, *signature.size), np.float32)).shape[1:]
    profile = {
        f"trt_profile_{bound}_shapes": f"{signature.input}:{'x'.join(map(str, (batch, *shape)))}"
        for bound, batch in batches.items()
        if not signature.is_static
    }
    return profile if cache is None else profile | _tensorrt_caches(Path(cache), path, profile)


def _tensorrt_caches(folder: Path, model: Path, profile: Mapping[str, str]) -> dict[str, str]:
    """Return cache options with a folder for these weights, which the provider's own key omits."""
    key = hashlib.sha256()
    gpu = find_gpu()
    proto = onnx.load(model, format="protobuf")  # with any external weights
    for part in (*proto.graph.node, *proto.graph.initializer):
        key.update(part.SerializeToString())
    key.update(repr((profile, onnxruntime().__version__, gpu and gpu.name)).encode())
    with suppress(WcnnError):  # TensorRT may be installed without its Python package
        key.update(load_library("trt").__version__.encode())
    return {
        "trt_engine_cache_enable": "True",
        "trt_engine_cache_path": str(make_folder(folder / key.hexdigest()[:32])),
        "trt_timing_cache_enable": "True",
    }
