"""Holding an export to the PyTorch model that it came from."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import functional as F

from wcnn.card import Precision, Preprocessing
from wcnn.data.transforms import Floats, normalise
from wcnn.errors import WcnnError
from wcnn.nn.network import Network
from wcnn_runtime.engines.protocol import Engine

# The largest error allowed, as a share of the largest logit.
TOLERANCES: dict[Precision, float] = {"fp32": 1e-4, "fp16": 2e-2, "int8": 0.3}


def probe_images(preprocessing: Preprocessing) -> Floats:
    """White noise, which excites every packet; noise with a photo's spectrum; and a black frame."""
    size = preprocessing.size
    random = torch.Generator().manual_seed(0)
    octaves = [
        F.interpolate(
            torch.randn(3, 1 + 2 * (side < 8), side, side, generator=random), size, mode="bilinear"
        ).expand(-1, 3, -1, -1)
        for side in (2**k for k in range(1, max(*size, 4).bit_length()))
    ]
    photos = torch.stack(octaves).sum(dim=0) / len(octaves) ** 0.5
    white = torch.randn(1, 3, *size, generator=random)
    black = normalise(np.zeros((1, *size, 3), dtype=np.uint8), preprocessing)
    return np.concatenate([white.numpy(), photos.numpy(), black])


def relative_error(actual: Floats, expected: Floats) -> float:
    if actual.shape != expected.shape or not np.isfinite(actual).all():
        return float("inf")
    return float(np.abs(actual - expected).max() / max(np.abs(expected).max(), 1e-30))


@dataclass(frozen=True)
class Reference:
    """Some images, and what PyTorch makes of them."""

    images: Floats
    logits: Floats

    @classmethod
    def of(cls, model: Network, images: Floats) -> "Reference":
        with torch.no_grad():
            logits = model(torch.from_numpy(images)).numpy()
        if not np.isfinite(logits).all():
            raise WcnnError("the model's own logits are not finite; its weights are damaged")
        return cls(images, logits)

    def check(self, engine: Engine, precision: Precision) -> float:
        """The engine's error on a batch and on a single image. Raises if it is too large."""
        error = max(
            relative_error(engine.run(self.images), self.logits),
            relative_error(engine.run(self.images[:1]), self.logits[:1]),
        )
        _require(error, precision, f"the logits from {engine.info.provider}")
        return error


def check_stem(folded: Network, model: Network, images: Floats) -> None:
    """A trunk may hardly react to its input, an untrained one above all: so check the stem too."""
    with torch.no_grad():
        actual, expected = (m.stem(torch.from_numpy(images)).numpy() for m in (folded, model))
    _require(relative_error(actual, expected), "fp32", "the folded stem's outputs")


def _require(error: float, precision: Precision, subject: str) -> None:
    if not error <= TOLERANCES[precision]:
        remedy = "please report this" if precision == "fp32" else "use a higher precision"
        raise WcnnError(
            f"verification failed: {subject} differ from PyTorch's by {error:.2g} of the largest, "
            f"above the {TOLERANCES[precision]:g} allowed in {precision}. "
            f"Nothing was written; {remedy}"
        )
