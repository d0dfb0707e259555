"""What every engine offers, and the options for opening one. Metrics know nothing else of it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from wcnn.card import ChannelOrder, ModelCard, Scores
from wcnn.data.frames import frame_showing
from wcnn.data.transforms import denormalise
from wcnn.errors import WcnnError
from wcnn.options import Options, flag_name, option
from wcnn.types import Device, Floats, Pixels, Size, StrPath

CPU = "CPUExecutionProvider"
CUDA = "CUDAExecutionProvider"
TENSORRT = "TensorrtExecutionProvider"

Images = Floats | Pixels

Flavour = Literal["trt", "trt-rtx"]

PRODUCT_NAMES: dict[Flavour, str] = {"trt": "TensorRT", "trt-rtx": "TensorRT-RTX"}
GpuProvider = Literal["cuda", "tensorrt"]
_NATIVE = tuple(PRODUCT_NAMES.values())
_FOR_SOME_ENGINES = {
    "cuda_graphs": ((*_NATIVE, CUDA), "TensorRT engines and the CUDA provider"),
    "tf32": ((CUDA,), "ONNX models on the CUDA provider"),
    "cache": ((PRODUCT_NAMES["trt-rtx"], TENSORRT), "trt-rtx and --provider tensorrt"),
    "any_gpu": (_NATIVE, "TensorRT engines"),
}


class Timing(NamedTuple):
    compute_ms: float
    with_transfers_ms: float | None = None
    """On a GPU: the time including the copies to it and back."""


class Outputs(NamedTuple):
    scores: Floats
    unknown: Floats
    """For each image: how unlike the calibration images it is. 0 without ``--unknown``."""

    @classmethod
    def of(cls, count: int, scores: Floats, unknown: Floats | None = None) -> Self:
        """Copy the first rows of a padded batch's outputs."""
        own = np.zeros(count, np.float32) if unknown is None else unknown[:count].flatten()
        return cls(scores[:count].copy(), own)

    @classmethod
    def joined(cls, parts: Iterable["Outputs"]) -> Self:
        return cls(*(np.concatenate(each, dtype=np.float32) for each in zip(*parts, strict=True)))


@dataclass(frozen=True)
class EngineInfo:
    path: Path
    provider: str
    """What really runs the model, such as ``CPUExecutionProvider`` or ``TensorRT``."""
    device: Literal["cpu", "cuda"]
    input_size: tuple[int, int]
    card: ModelCard | None
    batch_range: tuple[int, int] | None = None
    """The batches that one call takes. Smaller ones are padded, and larger ones split."""
    scores: Scores = "logits"
    """What its outputs are."""
    score_step: float = 0.0
    """The scale of a quantised output; else 0."""
    tuned_batch: int | None = None
    """The batch that TensorRT chose its kernels for."""
    cuda_graphs: bool = False
    other_outputs: tuple[str, ...] = ()
    """Those of an ONNX file besides the scores and ``unknown``."""

    @property
    def unknown_above(self) -> float:
        """The threshold of ``Outputs.unknown``. Without ``--unknown``, no image passes it."""
        return self.card.unknown.threshold if self.card and self.card.unknown else math.inf

    @property
    def takes_bytes(self) -> bool:
        """Whether it was exported with ``--input uint8`` or ``--frame``."""
        return self.card is not None and self.card.takes_bytes

    @property
    def fed_size(self) -> Size:
        """The size of the file's input. With ``--frame``, ``input_size`` is still the network's."""
        return self.card.fed_size if self.card else self.input_size


class Engine(Protocol):
    """An exported classifier, from ``open_engine``. Use one from one thread at a time.

    ``info`` has its ``card``, its ``input_size``, and the ``provider`` that really runs it.

    Example:
        >>> with open_engine("twin.onnx") as engine:
        ...     engine.run(np.zeros((7, 3, *engine.info.input_size), np.float32)).shape
        (7, 3)
    """

    info: EngineInfo

    def run(self, images: Images) -> Floats:
        """Map normalised N×3×H×W images to N×classes scores, for any N.

        The scores are logits for our own exports; ``info.scores`` says so. The images are RGB
        whatever the graph takes, and on a scale of 0 to 255 for someone else's that takes bytes.
        Where ``info.takes_bytes``, N×H×W×3 uint8 of ``info.fed_size`` needs no conversion: that is
        how raw frames go in.

        Raises:
            WcnnError: For another shape or type, or once the engine is closed.
        """
        return self.outputs(images).scores

    def outputs(self, images: Images) -> Outputs:
        """Run as ``run`` does, and return the ``scores`` with the output ``unknown``.

        An image belongs to no class if its ``unknown`` is above ``info.unknown_above``.
        """

    def timer(self, images: Images) -> Callable[[], Timing]:
        """Return a function that runs these images once and times that."""

    def close(self) -> None:
        """Free all memory. Closing twice is harmless."""

    def __call__(self, images: Images) -> Floats:
        return self.run(images)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()


def fitted_batches(info: EngineInfo, images: Images) -> list[tuple[Images, int]]:
    """Split and pad images into batches that the engine takes, each with its count of real ones."""
    images = to_engine_input(info, np.asarray(images))
    least, most = info.batch_range or (1, len(images))
    parts = [images[start : start + most] for start in range(0, len(images), most)]
    return [(_padded(part, least), len(part)) for part in parts]


def to_engine_input(info: EngineInfo, images: NDArray[Any]) -> NDArray[Any]:
    """Check the images' shape, and convert them to the floats or bytes that the engine takes."""
    height, width = info.input_size
    shape = images.shape[1:] if images.size else None
    if shape == (3, height, width) and images.dtype.kind == "f":
        floats = np.ascontiguousarray(images, dtype=np.float32)
        if not (info.card and info.takes_bytes):
            return floats
        return np.stack(
            [as_fed(info, view) for view in denormalise(floats, info.card.preprocessing)]
        )
    if shape == (*info.fed_size, 3) and images.dtype == np.uint8 and info.takes_bytes:
        return np.ascontiguousarray(images)
    or_bytes = "uint8 of shape N×{}×{}×3, or ".format(*info.fed_size) if info.takes_bytes else ""
    raise WcnnError(
        f"{info.path}: takes {or_bytes}normalised floats of shape N×3×{height}×{width}, "
        f"not {images.dtype} of shape {'×'.join(map(str, images.shape))}"
    )


def as_fed(info: EngineInfo, view: Pixels) -> Pixels:
    """Return the bytes that show a byte input this view: itself, or a frame that resizes to it."""
    card = info.card
    return frame_showing(view, card.frame, card.preprocessing) if card and card.frame else view


def _padded(images: NDArray[Any], count: int) -> Images:
    if len(images) >= count:
        return images
    return np.pad(images, ((0, count - len(images)), (0, 0), (0, 0), (0, 0)))


def closed_error(info: EngineInfo) -> WcnnError:
    return WcnnError(f"{info.path}: the engine is closed; open it again")


def noise_input(info: EngineInfo, batch: int) -> Images:
    """Return a batch of noise in the type that the engine takes, so that it needs no conversion."""
    if info.takes_bytes:
        return np.random.default_rng(0).integers(
            256, size=(batch, *info.fed_size, 3), dtype=np.uint8
        )
    return noise_images(batch, info.input_size)


def noise_images(batch: int, size: tuple[int, int]) -> Floats:
    return np.random.default_rng(0).standard_normal((batch, 3, *size), dtype=np.float32)


@dataclass(frozen=True, kw_only=True)
class GraphOptions(Options):
    """How to feed and read a graph without a card, in place of what the graph suggests."""

    channel_order: ChannelOrder | None = option(None, "The model's colour order. Default: rgb.")
    output: str | None = option(None, "The output with the scores. Default: the first.", "NAME")
    scores: Scores | None = option(None, "What the model outputs. Default: read from its graph.")
    scale_twice: bool = option(False, "Allow --std to scale images that the graph scales again.")


@dataclass(frozen=True, kw_only=True)
class EngineOptions(GraphOptions):
    device: Device = option("auto", "Where to run. auto takes a GPU when it can.")
    provider: GpuProvider | None = option(None, "ONNX Runtime's GPU provider. Default: cuda.")
    threads: int | None = option(None, "CPU threads. Default: one for each core.", ge=-1, le=9999)
    cuda_graphs: bool = option(False, "Replay each call as a CUDA graph.")
    tf32: bool = option(False, "Let the CUDA provider round fp32 to 10 bits for tensor cores.")
    cache: StrPath | None = option(None, "Keep the kernels that TensorRT compiles here.", "DIR")
    any_gpu: bool = option(False, "Try an engine that was built for another GPU model.")
    input_size: Size | None = option(None, "The size for a model that leaves it open.", "S|HxW")

    def check_engines(self, engines: Sequence[EngineInfo]) -> None:
        """Refuse an option that would do nothing."""
        if self.input_size and all(info.input_size != self.input_size for info in engines):
            raise WcnnError(
                f"--input-size: {engines[0].path} has a fixed size; export it again to change that"
            )
        if (given := self.given(GraphOptions)) and all(info.card for info in engines):
            raise WcnnError(
                f"{flag_name(given[0])} is for a model without a card, "
                f"but {engines[0].path} has one; drop it"
            )
        for name, (providers, described) in _FOR_SOME_ENGINES.items():
            if getattr(self, name) and not any(info.provider in providers for info in engines):
                raise WcnnError(f"{flag_name(name)} is for {described}, and none is in use")
