"""The phase lock in plain NumPy: a crop whose place follows the picture's content.

A Gabor coefficient's modulus ignores a shift, and its phase measures it. So along each axis the
crop moves to the nearest crest of one wave, and is resampled there. With the Hann window
w(u) = 1 + cos 2πu on |u| ≤ ½, and k = ⌈side / margin⌉ cycles, each of ``ROUNDS`` rounds computes

    u = (position − offset) / side
    z = Σ grey · w(u_y) w(u_x) · exp(2πi k u) / (side_y side_x) + faint
    φ = arg z / 2
    offset = clip(offset + 3 sin φ / (2 + cos φ) / π · side / k, ±margin / 2)

That quotient, Cusanus's, is within 5% of φ and needs no arctangent, which some GPU runtimes lack.
"""

import math
from dataclasses import dataclass

import numpy as np

from wcnn.card import PhaseLock, Preprocessing
from wcnn.errors import WcnnError
from wcnn.options import Options, option
from wcnn.progress import log
from wcnn.types import Doubles, Floats, Size

ROUNDS = 2
RADIUS = 8
"""Of the resampling filter, in pixels."""
# A network that has not learned the blur loses accuracy to it, and gains little steadiness.
UNTRAINED_CUTOFF, TRAINED_CUTOFF = 1.0, 0.85
_SIDE_TO_MARGIN = 7
_LEAST_SIDE, _USEFUL_SIDE = 16, 64
# In grey levels. A coefficient well below it leaves the crop in the centre.
_FAINT = 0.02


@dataclass(frozen=True, kw_only=True)
class LockOptions(Options):
    phase_lock: bool = option(False, "Let the crop follow the picture's content: far fewer flips.")
    lock_margin: int | None = option(
        None, "The pixels that the lock adds. Default: a seventh of the input's side.", "PX", ge=4
    )
    lock_cutoff: float | None = option(
        None,
        "The share of the band that the lock's resampling passes. "
        f"Default: {TRAINED_CUTOFF:g} in training; else a model's own, or {UNTRAINED_CUTOFF:g}.",
        "F",
        ge=0.3,
        le=1,
    )

    def check_no_lock_settings(self) -> None:
        """Refuse the lock's settings, for a model that gets no lock."""
        if self.lock_margin or self.lock_cutoff:
            raise WcnnError("--lock-margin and --lock-cutoff are for --phase-lock")


def make_lock(size: Size, margin: int | None, cutoff: float) -> PhaseLock:
    """Check a lock's settings for a network of this input size, and fill in the margin."""
    side = min(size)
    named = "{}x{}".format(*size)
    if side < _LEAST_SIDE:
        raise WcnnError(f"--phase-lock needs at least {_LEAST_SIDE} pixels a side, not {named}")
    margin = margin or 4 * math.ceil(side / _SIDE_TO_MARGIN / 4)
    if margin % 2 or not 4 <= margin <= side / 2:
        raise WcnnError(
            f"--lock-margin {margin}: at {named} it must be even, from 4 to {side // 2}"
        )
    if side < _USEFUL_SIDE:
        log.info(
            f"At {named} the phase lock gains little: a shift of {margin // 2} pixels "
            f"often moves it to another crest. It suits {_USEFUL_SIDE} pixels and more."
        )
    return PhaseLock(margin=margin, cutoff=cutoff)


def cycles(side: int, margin: int) -> int:
    """Return k. A whole number ignores brightness, and this one keeps a crest within reach."""
    return math.ceil(side / margin)


def faint_level(preprocessing: Preprocessing) -> float:
    """Convert ``_FAINT`` to the scale of the sum of three normalised channels."""
    return _FAINT * sum(1 / (255 * std) for std in preprocessing.std)


def sinc_weights(distances: Doubles, cutoff: float) -> Doubles:
    """Return windowed sinc weights along the last axis, which pass ``cutoff`` of the band."""
    weights = np.sinc(cutoff * distances) * _hann(distances / (2 * RADIUS))
    return weights / weights.sum(axis=-1, keepdims=True)


def crop_offsets(image: Floats, margin: int, faint: float) -> Doubles:
    """Return how far down and right of the centre a 3×H×W image's crop lies."""
    grey = image.sum(axis=0, dtype=np.float64)
    sides = np.subtract(grey.shape, margin)
    offsets = np.zeros(2)
    counts = np.array([cycles(side, margin) for side in sides])
    for _ in range(ROUNDS):
        ys, xs = (
            (np.arange(side + margin) - (side + margin - 1) / 2 - offset) / side
            for side, offset in zip(sides, offsets, strict=True)
        )
        windowed = grey * np.outer(2 * _hann(ys) / sides[0], 2 * _hann(xs) / sides[1])
        down = windowed.sum(axis=1) @ np.exp(2j * np.pi * counts[0] * ys)
        right = windowed.sum(axis=0) @ np.exp(2j * np.pi * counts[1] * xs)
        half_angles = np.angle(np.array([down, right]) + faint) / 2
        turns = 3 * np.sin(half_angles) / (2 + np.cos(half_angles)) / np.pi
        offsets = (offsets + turns * sides / counts).clip(-margin / 2, margin / 2)
    return offsets


def locked_crops(images: Floats, lock: PhaseLock, preprocessing: Preprocessing) -> Floats:
    """Cut normalised N×3×H×W images to the network's input, which is smaller by the margin."""

    def resampling_matrix(length: int, offset: float) -> Doubles:
        positions: Doubles = np.arange(length - lock.margin) + lock.margin / 2 + offset
        return sinc_weights(np.arange(-RADIUS, length + RADIUS) - positions[:, None], lock.cutoff)

    crops = []
    for image in images:
        offsets = crop_offsets(image, lock.margin, faint_level(preprocessing))
        rows, cols = map(resampling_matrix, image.shape[1:], offsets)
        padded = np.pad(image, ((0, 0), (RADIUS, RADIUS), (RADIUS, RADIUS)), mode="edge")
        crops.append(rows @ padded @ cols.T)
    return np.array(crops, dtype=np.float32)


def _hann(positions: Doubles) -> Doubles:
    """Return the Hann window that spans −½ to ½."""
    return np.cos(np.pi * positions.clip(-0.5, 0.5)) ** 2
