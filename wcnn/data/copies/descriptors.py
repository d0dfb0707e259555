"""Short vectors that tell one folder's pictures apart, and ignore what a near copy changes.

Each picture gives its spectrum's modulus, which ignores a shift, its shading and its layout.
Linear discriminant analysis then keeps the directions in which the pictures differ much from each
other, and little from their own random views. So what all of them share drops out.
"""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from wcnn.data.copies import planes
from wcnn.data.copies.planes import ORIENTATIONS, SIDE, oriented, standardised
from wcnn.types import Floats, Pixels

_DIMENSIONS = 40
_SAMPLE = 1024
_VIEWS = 6144
_RIDGE = 0.3  # of the mean variance
_CHUNK = 128
_MOVEMENT = 0.15  # of the side
_CENTRE = 48  # the pixels that a crop most likely keeps
_CYCLES = np.arange(-12, 13)
_WINDOW = np.hanning(_CENTRE + 2)[1:-1]
_ANGLES = 2 * np.pi / _CENTRE * np.outer(_CYCLES, np.arange(_CENTRE))
_FOURIER = (np.exp(-1j * _ANGLES) * _WINDOW).astype(np.complex64)


def describe(thumbnails: Pixels) -> Floats:
    """Return images × orientations × dimensions, each vector of length 1."""
    mean, projection = _discriminant(thumbnails)
    rows = []
    for chunk in _chunks(thumbnails):
        maps = _maps(chunk)
        vectors = [(_flat(maps, k) - mean) @ projection for k in range(ORIENTATIONS)]
        rows.append(np.stack(vectors, axis=1))
    described = np.concatenate(rows)
    return described / (np.linalg.norm(described, axis=2, keepdims=True) + 1e-9)


def share_a_layout(thumbnails: Pixels) -> bool:
    """Whether most pictures resemble the mean one, as parts under a fixed camera do."""
    layouts = _layouts(_sample(thumbnails).astype(np.float32))
    mean = standardised(layouts.mean(axis=0, keepdims=True))
    return bool(np.median((layouts * mean).sum(axis=(1, 2))) > 0.45)


def _sample(thumbnails: Pixels) -> Pixels:
    return thumbnails[np.random.default_rng(0).permutation(len(thumbnails))[:_SAMPLE]]


def _chunks(thumbnails: Pixels) -> Iterator[Floats]:
    for start in range(0, len(thumbnails), _CHUNK):
        yield thumbnails[start : start + _CHUNK].astype(np.float32)


def _layouts(pictures: Floats) -> Floats:
    contrast = planes.local_contrast(planes.resized(pictures, 32), 4)
    return standardised(planes.resized(contrast, 16))


def _maps(pictures: Floats) -> list[Floats]:
    """Return feature maps that mirror and turn as the picture does."""
    edge = (SIDE - _CENTRE) // 2
    centre = standardised(pictures[:, edge:-edge, edge:-edge])
    spectrum = np.sqrt(np.sqrt(np.abs(_FOURIER @ centre @ _FOURIER.T), dtype=np.float32))
    shading = planes.resized(centre[:, 2:-2, 2:-2], 12)
    return [standardised(spectrum), 2 * standardised(SIDE * shading), _layouts(pictures)]


def _flat(maps: list[Floats], orientation: int = 0) -> Floats:
    return np.hstack([oriented(each, orientation).reshape(len(each), -1) for each in maps])


def _discriminant(thumbnails: Pixels) -> tuple[Floats, Floats]:
    """Return the features' mean, and the projection to apply after subtracting it."""
    random = np.random.default_rng(0)
    sample = _sample(thumbnails)
    features = np.vstack([_flat(_maps(chunk)) for chunk in _chunks(sample)])
    mean = features.mean(axis=0)
    sources = np.arange(min(_VIEWS, 8 * len(sample))) % len(sample)
    views = [_flat(_maps(_random_views(chunk, random))) for chunk in _chunks(sample[sources])]
    changes = np.vstack(views) - features[sources]

    within = changes.T @ changes / len(changes)
    ridge = _RIDGE * within.diagonal().mean() + 1e-9
    whitening = np.linalg.inv(np.linalg.cholesky(within + ridge * np.eye(len(within)))).T
    _, spreads, axes = np.linalg.svd((features - mean) @ whitening, full_matrices=False)
    variances = spreads[:_DIMENSIONS] ** 2 / len(features)
    # Noisy directions count less, and the strongest do not drown the rest.
    gains = variances**0.5 / (1 + variances) ** 0.75
    return mean, (whitening @ axes[:_DIMENSIONS].T * gains).astype(np.float32)


def _random_views(pictures: Floats, random: Generator) -> Floats:
    """Crop, move and turn the pictures a little, and give them another exposure."""
    count = len(pictures)
    zoom = random.uniform(1 - _MOVEMENT, 1 + _MOVEMENT / 3, count)
    angle = random.normal(0, _MOVEMENT / 2, count) * (random.random(count) < 0.4)
    down, right = random.uniform(-1, 1, (2, count)) * (np.abs(1 - zoom) + _MOVEMENT / 3)
    cos, sin = zoom * np.cos(angle), zoom * np.sin(angle)
    warps = np.stack([cos, sin, down, -sin, cos, right], axis=1).reshape(count, 2, 3)
    views, is_inside = planes.warped(pictures, warps.astype(np.float32))
    views *= is_inside | (random.random((count, 1, 1)) < 0.5)  # padded by the edge, or in black
    gamma, gain = random.uniform((0.7, 0.6), (1.4, 1.3), (count, 2)).T[..., None, None]
    exposed = 255 * gain * (views / 255) ** gamma + random.normal(0, 1.5, views.shape)
    return exposed.clip(0, 255).astype(np.float32)
