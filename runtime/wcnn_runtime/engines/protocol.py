"""What every engine offers. Metrics know nothing else about one."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple, Protocol, Self

import numpy as np

from wcnn.card import ModelCard, Scores
from wcnn.data.transforms import Floats
from wcnn.errors import WcnnError


class Timing(NamedTuple):
    compute_ms: float
    with_transfers_ms: float | None = None
    """On a GPU: the time including the copies to it and back."""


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
    """Between two values of a quantised output."""


class Engine(Protocol):
    """An exported classifier, from ``open_engine``. Use one from one thread at a time.

    ``info`` has its ``card``, its ``input_size``, and the ``provider`` that really runs it.

    Example:
        >>> with open_engine("twin.onnx") as engine:
        ...     engine.run(np.zeros((7, 3, *engine.info.input_size), np.float32)).shape
        (7, 3)
    """

    info: EngineInfo

    def run(self, images: Floats) -> Floats:
        """Normalised N×3×H×W images in, N×classes scores out, for any N.

        The scores are logits for our own exports; ``info.scores`` says so. The images are RGB
        whatever the graph takes, and on a scale of 0 to 255 for one that takes bytes.

        Raises:
            WcnnError: For another shape or type, or once the engine is closed.
        """

    def timer(self, images: Floats) -> Callable[[], Timing]:
        """A function that runs these images once and times that."""

    def close(self) -> None:
        """Free all memory. Closing twice is harmless."""

    def __call__(self, images: Floats) -> Floats:
        return self.run(images)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()


def fitted_batches(info: EngineInfo, images: Floats) -> list[tuple[Floats, int]]:
    """``images`` as batches that the engine takes, each with its number of real images."""
    images = np.asarray(images)
    height, width = info.input_size
    if images.shape[1:] != (3, height, width) or not len(images) or images.dtype.kind != "f":
        raise WcnnError(
            f"{info.path}: takes normalised floats of shape N×3×{height}×{width}, "
            f"not {images.dtype} of shape {'×'.join(map(str, images.shape))}"
        )
    images = np.ascontiguousarray(images, dtype=np.float32)
    least, most = info.batch_range or (1, len(images))
    parts = [images[start : start + most] for start in range(0, len(images), most)]
    return [(_padded(part, least), len(part)) for part in parts]


def _padded(images: Floats, count: int) -> Floats:
    if len(images) >= count:
        return images
    return np.pad(images, ((0, count - len(images)), (0, 0), (0, 0), (0, 0)))


def closed_error(info: EngineInfo) -> WcnnError:
    return WcnnError(f"{info.path}: the engine is closed; open it again")
