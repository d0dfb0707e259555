"""Deciding whether two thumbnails show the same thing, once one is aligned with the other."""

import numpy as np

from wcnn.data.copies import planes
from wcnn.data.copies.planes import IDENTITY, SIDE, Mask, blurred, dot, standardised
from wcnn.types import Floats, Pixels

# From coarse to fine: a side, its steps, and the correlation below which a pair is given up.
_LEVELS = ((16, 3, 0.7), (16, 3, 0.85), (32, 2, 0.8), (SIDE, 1, 0.7))
_DAMPING = 0.1
_MOST_MOVEMENT = 0.3  # for each entry of a warp
_MOST_RESIDUAL = 0.028
_LEAST_TEXTURE = 0.955
_LEAST_LIKENESS = 0.7


def are_near_copies(first: Pixels, second: Pixels, among_look_alikes: bool) -> Mask:
    """Compare N pairs of thumbnails.

    Photos that agree in most of their detail are copies. Distinct parts under a fixed camera do so
    too. Those must differ by no more than an exposure, or else have the same fine texture.
    """
    rows = np.arange(len(first))
    warps = np.tile(IDENTITY, (len(first), 1, 1))
    verdicts = np.zeros(len(first), bool)
    for side, steps, least in _LEVELS:
        fixed, moving = (planes.resized(each[rows], side) for each in (first, second))
        for _ in range(steps):
            warps, correlation = _improved(warps, fixed, moving)
        is_likely = (correlation > least) & (np.abs(warps - IDENTITY).max((1, 2)) < _MOST_MOVEMENT)
        rows, warps = rows[is_likely], warps[is_likely]
        if not len(rows):
            return verdicts

    fixed = first[rows].astype(np.float32)
    moved, is_inside = planes.warped(second[rows].astype(np.float32), warps)
    # Black corners are what a rotation leaves.
    is_shared = _less_rim(is_inside) * ((fixed > 0) == (moved > 0))
    weights = (blurred(is_shared, 1) > 0.95).astype(np.float32)
    verdicts[rows] = _residual(fixed, moved, weights) < _MOST_RESIDUAL
    if among_look_alikes:
        verdicts[rows] |= _correlation(_texture(fixed), _texture(moved), weights) > _LEAST_TEXTURE
    else:
        fixed, moved = (planes.local_contrast(each, 3, floor=3) for each in (fixed, moved))
        verdicts[rows] |= _correlation(fixed, moved, weights) > _LEAST_LIKENESS
    return verdicts


def _improved(warps: Floats, fixed: Floats, moving: Floats) -> tuple[Floats, Floats]:
    """Take a Lucas–Kanade step. Return the new warps, and the correlation before the step."""
    count, side, _ = fixed.shape
    moved, is_inside = planes.warped(moving, warps)
    weights = _less_rim(is_inside)
    wanted, found = standardised(fixed, weights), standardised(moved, weights)
    slopes = np.stack(np.gradient(wanted + found, axis=(1, 2)), axis=1) * (side / 4)
    slopes = (slopes * weights[:, None]).reshape(count, 2, 1, -1)
    jacobian = (slopes * planes.grid(side)).reshape(count, 6, -1)
    hessian = jacobian @ jacobian.mT + _DAMPING * np.eye(6, dtype=np.float32)
    step = np.linalg.solve(hessian, jacobian @ (wanted - found).reshape(count, -1, 1))
    return warps + warps[..., :2] @ step.reshape(count, 2, 3), dot(wanted * weights, found)


def _less_rim(is_inside: Mask) -> Floats:
    rim = is_inside.shape[-1] // 32 + 1
    weights = np.zeros(is_inside.shape, np.float32)
    weights[:, rim:-rim, rim:-rim] = is_inside[:, rim:-rim, rim:-rim]
    return weights


def _residual(first: Floats, second: Floats, weights: Floats) -> Floats:
    """Return the shading that no tone curve explains, as a share of the contrast."""
    first, second = (standardised(blurred(each, 0.8), weights) for each in (first, second))
    # Either way, since a curve cannot restore what an exposure clipped.
    return np.minimum(_unexplained(first, second, weights), _unexplained(second, first, weights))


def _unexplained(wanted: Floats, source: Floats, weights: Floats) -> Floats:
    count = len(wanted)
    levels = SIDE * source * weights
    powers = np.stack([weights, levels, levels**2, levels**2 * levels], axis=1)
    powers = powers.reshape(count, 4, -1).astype(np.float64)
    target = (wanted * weights).reshape(count, -1, 1)
    curve = np.linalg.solve(powers @ powers.mT + 1e-4 * np.eye(4), powers @ target)
    errors = (target - powers.mT @ curve).reshape(wanted.shape)
    # Noise and resampling cancel in the blur.
    return dot(np.abs(blurred(errors, 4)), weights) / np.sqrt(dot(weights, weights) + 1e-9)


def _texture(pictures: Floats) -> Floats:
    """Return fine detail at an even contrast, without the straight lines that a fixture draws."""
    high_pass = np.eye(SIDE, dtype=np.float32) - planes.gaussian(SIDE, SIDE, 1.3)
    detail = high_pass @ blurred(pictures, 0.6) @ high_pass.T
    return detail / np.sqrt(blurred(detail**2, 1.5) + 0.01)


def _correlation(first: Floats, second: Floats, weights: Floats) -> Floats:
    return dot(standardised(first, weights) * weights, standardised(second, weights))
