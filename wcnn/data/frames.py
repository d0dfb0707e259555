"""A camera's frames of one size: their resize and crop as two matrices, and its inverse."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from PIL import Image

from wcnn.card import Interpolation, Preprocessing
from wcnn.data.transforms import central_corner, covering_size, uncropped_size
from wcnn.types import Doubles, Floats, Pixels, Size

_RIDGE = 1e-4


class AxisResize(NamedTuple):
    """Maps one axis of a frame to that axis of the network's input."""

    span: slice
    """The frame's pixels that are read."""
    weights: Floats
    """Outputs × span. Outputs that lie outside the picture mirror those inside it."""
    inside: slice
    """The outputs that lie inside the picture."""


@lru_cache(maxsize=8)
def frame_resize(frame: Size, preprocessing: Preprocessing) -> tuple[AxisResize, AxisResize]:
    """Return what ``centre_crop`` does to a frame's rows and columns, short of rounding."""
    blank = Image.new("1", frame[::-1])
    resized = covering_size(blank, uncropped_size(preprocessing), preprocessing)
    corner = central_corner(resized, preprocessing.crop_size)
    axes = []
    for axis in (0, 1):
        start = corner[axis] - preprocessing.margin // 2
        end = start + preprocessing.size[axis]
        outputs = np.arange(max(start, 0), min(end, resized[axis]))
        weights = resize_weights(outputs, frame[axis], resized[axis], preprocessing.interpolation)
        read = np.flatnonzero(weights.any(axis=0))
        span = slice(int(read[0]), int(read[-1]) + 1)
        before = int(outputs[0]) - start
        after = end - 1 - int(outputs[-1])
        mirrored = np.pad(weights[:, span], ((before, after), (0, 0)), "symmetric")
        inside = slice(before, before + len(outputs))
        axes.append(AxisResize(span, mirrored.astype(np.float32), inside))
    return axes[0], axes[1]


def resize_weights(
    outputs: np.ndarray, length: int, resized: int, kernel: Interpolation
) -> Doubles:
    """Return Pillow's weights, outputs × ``length``. Its kernel widens as the picture shrinks."""
    scale = length / resized
    x = np.abs(np.arange(0.5, length) - scale * (outputs[:, None] + 0.5)) / max(scale, 1)
    near = (1 - x).clip(0)
    far = (2 - x).clip(0)
    keys_cubic = near**2 * (1 - 2 * near) + far**2 * (far - 1) / 2
    weights = near if kernel == "bilinear" else keys_cubic
    return weights / weights.sum(axis=1, keepdims=True)


def resize_frame(pixels: Pixels, preprocessing: Preprocessing) -> Floats:
    """Resize H×W×3 bytes to 3×h×w levels from 0 to 255, as a graph with ``--frame`` does."""
    rows, cols = frame_resize(pixels.shape[:2], preprocessing)
    planes = pixels[rows.span, cols.span].transpose(2, 0, 1).astype(np.float32, order="C")
    return (rows.weights @ planes @ cols.weights.T).clip(0, 255)


def frame_showing(view: Pixels, frame: Size, preprocessing: Preprocessing) -> Pixels:
    """Return a frame that resizes to this h×w×3 view, as nearly as its bytes and size allow."""
    rows, cols = frame_resize(frame, preprocessing)
    down, across = _inverses(frame, preprocessing)
    planes = view[rows.inside, cols.inside].transpose(2, 0, 1).astype(np.float32, order="C")
    levels = down @ (planes @ across.T) + np.float32(0.5)
    pixels = np.zeros((*frame, 3), np.uint8)
    for channel, plane in enumerate(levels.clip(0, 255, out=levels)):
        pixels[rows.span, cols.span, channel] = plane
    return pixels


@lru_cache(maxsize=8)
def _inverses(frame: Size, preprocessing: Preprocessing) -> list[Floats]:
    """Return each axis's right inverse: an enlargement, and the least change that corrects it."""
    inverses = []
    for axis in frame_resize(frame, preprocessing):
        shrink = axis.weights[axis.inside].astype(np.float64)
        enlarge = np.abs(shrink.T) / np.abs(shrink.T).sum(axis=1, keepdims=True).clip(1e-30)
        gram = shrink @ shrink.T
        identity = np.eye(len(gram))
        # Regularised, since a small frame cannot show the view's finest detail.
        damped = gram + _RIDGE * gram.max() * identity
        correction = shrink.T @ np.linalg.solve(damped, identity - shrink @ enlarge)
        # Rounded, since its tails would decay into subnormal floats, which are ten times slower.
        inverses.append((enlarge + correction).round(7).astype(np.float32))
    return inverses
