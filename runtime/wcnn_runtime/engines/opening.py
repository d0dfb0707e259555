"""From a file to the engine that runs it."""

from collections.abc import Callable
from pathlib import Path

from wcnn.card import ChannelOrder, Scores
from wcnn.errors import WcnnError
from wcnn.io.reading import DESCRIPTIONS, FileKind, file_kind, require_file
from wcnn.options import checked
from wcnn.types import Device, Size, StrPath
from wcnn_runtime.engines.onnx.engine import DEFAULT_MAX_BATCH, OnnxEngine
from wcnn_runtime.engines.onnx.session import choose_provider
from wcnn_runtime.engines.protocol import Engine, EngineOptions, GpuProvider
from wcnn_runtime.engines.tensorrt.engine import TensorRtEngine
from wcnn_runtime.engines.tensorrt.sidecar import read_plan, read_sidecar, sidecar_path


def _open_onnx(file: Path, options: EngineOptions, max_batch: int) -> Engine:
    return OnnxEngine(file, choose_provider(options), options, max_batch)


def _open_tensorrt(file: Path, options: EngineOptions, _max_batch: int) -> Engine:
    sidecar = read_sidecar(file)
    plan = read_plan(file, sidecar)
    if options.device == "cpu":
        raise WcnnError(f"{file}: a TensorRT engine runs only on a GPU; export --engine onnx")
    return TensorRtEngine(file, plan, sidecar, options)


OPENERS: dict[FileKind, Callable[[Path, EngineOptions, int], Engine]] = {
    "onnx": _open_onnx,
    "tensorrt": _open_tensorrt,
}


def open_with(path: StrPath, options: EngineOptions, max_batch: int = DEFAULT_MAX_BATCH) -> Engine:
    file = require_file(path)
    kind = file_kind(file)
    if kind == "unknown" and sidecar_path(file).exists():
        kind = "tensorrt"  # a damaged one, which its card explains
    if kind not in OPENERS:
        raise WcnnError(
            f"{file}: is {DESCRIPTIONS[kind]}; give an ONNX file or an engine from `wcnn-export`"
        )
    return OPENERS[kind](file, options, max_batch)


def open_engine(
    path: StrPath,
    *,
    device: Device = EngineOptions.device,
    provider: GpuProvider | None = None,
    threads: int | None = None,
    cuda_graphs: bool = False,
    tf32: bool = False,
    cache: StrPath | None = None,
    any_gpu: bool = False,
    input_size: Size | None = None,
    max_batch: int = DEFAULT_MAX_BATCH,
    channel_order: ChannelOrder | None = None,
    output: str | None = None,
    scores: Scores | None = None,
    scale_twice: bool = False,
) -> Engine:
    """Open an ONNX file or a TensorRT engine, which maps N×3×H×W images to N×classes logits.

    Args:
        device: ``"auto"`` takes the GPU when there is one and ONNX Runtime can use it.
        provider: ONNX Runtime's GPU provider. Naming one asks for the GPU.
        threads: ONNX Runtime's CPU threads; by default one for each core.
        cuda_graphs: Replay each call as a CUDA graph, in a native engine or the CUDA provider.
        tf32: Let the CUDA provider round fp32 products to 10 bits, for tensor cores.
        cache: A folder that keeps the kernels of TensorRT for RTX, and the engines of ONNX
            Runtime's TensorRT provider, so that the next opening is quick.
        any_gpu: Try an engine that was built for another GPU model, instead of refusing it.
        input_size: Height and width, for an ONNX model that leaves them open.
        max_batch: The largest batch that ONNX Runtime's TensorRT provider builds for.
        channel_order, output, scores: For a model without a card, in place of what its graph says.
        scale_twice: Allow a ``std`` that scales images which the graph divides by 255 again.

    Raises:
        WcnnError: If the file is no classifier that runs here, or the device asked for cannot be
            used. Another device never takes its place.

    Example:
        >>> with open_engine("twin.onnx", device="cpu", threads=1) as engine:
        ...     engine.info.provider, engine.info.card.classes
        ('CPUExecutionProvider', ('blue', 'green', 'red'))
    """
    options = EngineOptions.from_mapping(locals())
    return open_with(path, options, checked("max_batch", max_batch or DEFAULT_MAX_BATCH, int, ge=1))
