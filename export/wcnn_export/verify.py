"""Comparing an export's logits with those of the model that it came from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from wcnn.card import ModelCard, Precision, Preprocessing
from wcnn.data.transforms import normalise
from wcnn.errors import WcnnError, some, warn
from wcnn.progress import log
from wcnn.types import Floats
from wcnn_export.graph import with_export_info
from wcnn_runtime.engines.protocol import Engine

# The largest error allowed, as a share of the largest logit.
TOLERANCES: dict[Precision, float] = {"fp32": 1e-4, "fp16": 2e-2, "int8": 0.3}
_REMEDIES: dict[Precision, str] = {
    "fp32": "please report this",
    "fp16": "use a higher precision",
    "int8": "give --calibration several hundred typical images, or use --precision fp16",
}


@dataclass(frozen=True)
class Reference:
    """What an export should compute, and on which images to check that."""

    logits: Callable[[Any], Floats]
    """Maps the probe images, as a rule normalised N×3×H×W floats, to the expected outputs."""
    origin: str = "PyTorch"
    photos: Callable[[Preprocessing], Any] | None = None
    """Gives real images, for a graph that only holds for those. Else they are synthetic."""
    is_8_bit: bool = False
    """Whether the synthetic images must be ones that bytes can hold."""
    rounding_error: float = 0
    """That of INT8, which its search has judged, and which ``logits`` holds already."""
    output_precision: Precision = "fp32"
    """That to which the graph rounds its scores, whatever it computes in."""

    def probe_images(self, preprocessing: Preprocessing) -> Floats:
        if self.photos:
            return self.photos(preprocessing)
        images = synthetic_images(preprocessing)
        if not self.is_8_bit:
            return images
        pixels = 128 + 50 * images.transpose(0, 2, 3, 1)
        return normalise(pixels.clip(0, 255).astype(np.uint8), preprocessing)


class Verifier:
    """Runs a reference once, and compares engines with it."""

    def __init__(self, reference: Reference, preprocessing: Preprocessing) -> None:
        self._reference = reference
        images = reference.probe_images(preprocessing)
        # Each on its own, since someone's model may answer otherwise in a batch.
        self._batches = images, images[:1]
        self._expected = np.concatenate([reference.logits(batch) for batch in self._batches])

    def __call__(self, engine: Engine) -> ModelCard:
        """Check a batch and a single image, and return the engine's card with the larger error."""
        card = engine.info.card
        assert card is not None
        assert card.export is not None
        provider = engine.info.provider
        error = max(self.compare(engine, card, provider), self._reference.rounding_error)
        found = f"on {provider}: logits differ by at most {error:.1e} of the largest"
        if untested := card.export.untested_classes:
            warn(
                f"Checked only in part, {found}. INT8 is untested for {some(untested)}, which the "
                "model finds in no calibration image."
            )
        else:
            log.info(f"Verified {found}.")
        return with_export_info(card, logit_error=error)

    def unknown_scores(self, engine: Engine) -> Floats:
        return np.concatenate([engine.outputs(batch).unknown for batch in self._batches])

    def compare(self, run: Callable[[Floats], Floats], card: ModelCard, runner: str) -> float:
        """Return the error of what ``run`` gives, unless it is too large for the precision."""
        assert card.export is not None
        # On one scale, since all logits of a single image near a tie can be close to 0.
        actual = np.concatenate([run(batch) for batch in self._batches])
        error = relative_error(actual, self._expected)
        computed = "fp16" if card.export.tf32 else card.export.precision  # both keep 10 bits
        precision = max(computed, self._reference.output_precision, key=TOLERANCES.__getitem__)
        require_close(error, precision, f"the logits from {runner}", self._reference.origin)
        return error


def synthetic_images(preprocessing: Preprocessing) -> Floats:
    """Return white noise, which excites every packet, three pink noises, and a black frame."""
    size = preprocessing.size
    random = np.random.default_rng(0)

    def octave(side: int) -> Floats:
        planes = random.standard_normal((9, side, side), np.float32)
        smooth = [Image.fromarray(p).resize(size[::-1], Image.Resampling.BILINEAR) for p in planes]
        channels = 3 if side < 8 else 1  # as in photos, fine detail is grey
        return np.array(smooth).reshape(3, 3, *size)[:, :channels]

    sides = [2**k for k in range(1, max(*size, 4).bit_length())]
    pink = sum(map(octave, sides)) / len(sides) ** 0.5
    white = random.standard_normal((1, 3, *size), np.float32)
    black = normalise(np.zeros((1, *size, 3), dtype=np.uint8), preprocessing)
    return np.concatenate([white, pink, black])


def relative_error(actual: Floats, expected: Floats) -> float:
    """Return the largest difference, as a share of the largest expected value."""
    if actual.shape != expected.shape or not np.isfinite(actual).all():
        return float("inf")
    return float(np.abs(actual - expected).max() / max(np.abs(expected).max(), 1e-30))


def require_close(
    error: float, precision: Precision, subject: str, origin: str = "PyTorch"
) -> None:
    if not error <= TOLERANCES[precision]:
        raise WcnnError(
            f"verification failed: {subject} differ from those of {origin} by {error:.2g} of "
            f"the largest, above the {TOLERANCES[precision]:g} allowed in {precision}. "
            f"Nothing was written; {_REMEDIES[precision]}"
        )
