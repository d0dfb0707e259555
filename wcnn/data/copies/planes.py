"""Filters and warps for batches of small square grey pictures, N×S×S.

A warp is N×2×3, and maps (y, x, 1) to the place to read from. Both axes run from −1 to 1.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wcnn.types import Floats

SIDE = 64
ORIENTATIONS = 8
IDENTITY = np.eye(2, 3, dtype=np.float32)

Mask = NDArray[np.bool_]


def resized(planes: NDArray[Any], side: int, sigma: float = 0.6) -> Floats:
    """Resample with a Gaussian of ``sigma`` new pixels."""
    matrix = gaussian(side, planes.shape[-1], sigma)
    return matrix @ planes.astype(np.float32, copy=False) @ matrix.T


def blurred(planes: NDArray[Any], sigma: float) -> Floats:
    return resized(planes, planes.shape[-1], sigma)


@cache
def gaussian(outputs: int, inputs: int, sigma: float) -> Floats:
    distances = np.arange(0.5, inputs) * outputs / inputs - np.arange(0.5, outputs)[:, None]
    # Rounded, since its tails would be subnormal floats, which are ten times slower.
    weights = np.exp(-0.5 * (distances / sigma) ** 2).round(6)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def local_contrast(planes: Floats, sigma: float, floor: float = 1) -> Floats:
    """Subtract the local mean and divide by the local deviation, so that the light drops out."""
    detail = planes - blurred(planes, sigma)
    return detail / np.sqrt(blurred(detail**2, sigma) + floor**2)


def standardised(planes: Floats, weights: Floats | None = None) -> Floats:
    """Give each plane a weighted mean of 0 and a length of 1."""
    weights = np.ones_like(planes) if weights is None else weights
    centred = planes - (dot(planes, weights) / (dot(weights, weights) + 1e-9))[:, None, None]
    return centred / np.sqrt(dot(centred * weights, centred) + 1e-3)[:, None, None]


def dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("nyx,nyx->n", first, second)


def oriented(planes: NDArray[Any], orientation: int) -> NDArray[Any]:
    """Return one of the eight ways to mirror and turn by right angles. 0 changes nothing."""
    planes = planes.swapaxes(-1, -2) if orientation & 4 else planes
    planes = planes[..., ::-1, :] if orientation & 2 else planes
    return planes[..., ::-1] if orientation & 1 else planes


@cache
def grid(side: int) -> Floats:
    """Return (y, x, 1) for each pixel, as 3 × side²."""
    y, x = (np.indices((side, side)).reshape(2, -1) + 0.5) * 2 / side - 1
    return np.array([y, x, np.ones_like(y)], np.float32)


def warped(planes: Floats, warps: Floats) -> tuple[Floats, Mask]:
    """Resample bilinearly, and mark the pixels that come from inside the picture."""
    count, side, _ = planes.shape
    places = (warps @ grid(side) + 1) * (side / 2) - 0.5
    clipped = places.clip(0, side - 1.001)
    is_inside = (np.abs(places - clipped) < 0.5).all(axis=1)
    whole = np.floor(clipped)
    down, right = (clipped - whole).swapaxes(0, 1)
    corners = (whole[:, 0] * side + whole[:, 1]).astype(np.intp)
    corners += side**2 * np.arange(count)[:, None]
    a, b, c, d = (planes.ravel()[step:].take(corners) for step in (0, 1, side, side + 1))
    upper = a + (b - a) * right
    lower = c + (d - c) * right
    return (upper + (lower - upper) * down).reshape(planes.shape), is_inside.reshape(planes.shape)
