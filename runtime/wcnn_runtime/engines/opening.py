"""From a file to the engine that runs it."""

from collections.abc import Sequence

from wcnn.console import say
from wcnn.errors import WcnnError
from wcnn.io.file_kinds import describe, file_kind
from wcnn.io.files import StrPath, require_file
from wcnn_runtime.engines.cuda import find_gpu, require_gpu
from wcnn_runtime.engines.onnx_engine import DEFAULT_MAX_BATCH, OnnxEngine
from wcnn_runtime.engines.onnx_session import CPU, CUDA, TENSORRT, onnxruntime
from wcnn_runtime.engines.protocol import Device, Engine, GpuProvider
from wcnn_runtime.engines.sidecar import read_plan, read_sidecar, sidecar_path
from wcnn_runtime.engines.tensorrt_engine import TensorRtEngine


def open_engine(
    path: StrPath,
    *,
    device: Device = "auto",
    provider: GpuProvider | None = None,
    threads: int | None = None,
    cuda_graphs: bool = False,
    input_size: tuple[int, int] | None = None,
    max_batch: int = DEFAULT_MAX_BATCH,
) -> Engine:
    """Open an ONNX file or a TensorRT engine. A device that is asked for is used, or refused.

    Args:
        device: ``"auto"`` takes the GPU when there is one and ONNX Runtime can use it.
        provider: ONNX Runtime's GPU provider. Naming one asks for the GPU.
        threads: ONNX Runtime's CPU threads; by default one for each core.
        cuda_graphs: Replay a native TensorRT engine as a CUDA graph.
        input_size: Height and width, for an ONNX model that leaves them open.
        max_batch: The largest batch that ONNX Runtime's TensorRT provider builds for.
    """
    file = require_file(path)
    kind = file_kind(file)
    if kind == "tensorrt" or (kind == "unknown" and sidecar_path(file).exists()):
        sidecar = read_sidecar(file)
        plan = read_plan(file, sidecar)
        if device not in ("auto", "cuda"):
            raise WcnnError(f"{file}: a TensorRT engine runs only on a GPU; export --engine onnx")
        return TensorRtEngine(file, plan, sidecar, cuda_graphs)
    if kind != "onnx":
        raise WcnnError(
            f"{file}: is {describe(kind)}; give an ONNX file or an engine, as `wcnn-export` writes"
        )
    return OnnxEngine(file, choose_provider(device, provider), threads, input_size, max_batch)


def choose_provider(device: Device, provider: GpuProvider | None = None) -> str:
    if device not in ("auto", "cpu", "cuda") or provider not in (None, "cuda", "tensorrt"):
        raise WcnnError(f"unknown device {device!r} or provider {provider!r}")
    if device == "cpu":
        if provider is not None:
            raise WcnnError(f"--provider {provider} runs on a GPU; drop it or --device cpu")
        return CPU
    if device == "auto" and provider is None:
        return _best_provider()
    require_gpu(f"--provider {provider}" if provider else "--device cuda", "use --device cpu")
    return TENSORRT if provider == "tensorrt" else CUDA


def _best_provider() -> str:
    """The GPU if it can be used. A machine that looks meant for one is told why it cannot."""
    if CUDA not in onnxruntime().get_available_providers():
        if find_gpu():
            say("Using the CPU: there is a GPU, but this ONNX Runtime is not onnxruntime-gpu.")
        return CPU
    try:
        require_gpu("onnxruntime-gpu", "give --device cpu to silence this")
    except WcnnError as error:
        say(f"Using the CPU: {error}.")
        return CPU
    return CUDA


def check_input_size_flag(engines: Sequence[Engine], size: tuple[int, int] | None) -> None:
    if size is not None and all(engine.info.input_size != size for engine in engines):
        raise WcnnError(
            f"--input-size: {engines[0].info.path} has a fixed size; export it again to change that"
        )
