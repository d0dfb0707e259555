"""The size and the crop of a new run, from its options, its images and its source."""

import math
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from wcnn.card import Preprocessing
from wcnn.data.datasets import LabelledImages
from wcnn.data.images import load_image
from wcnn.errors import BadImageError, WcnnError
from wcnn.options import Size

_LEAST_SIDE, _MOST_SIDE = 32, 224


def typical_size(images: LabelledImages, depth: int | None) -> Size:
    """The height and width of one of a few images: that whose short side is the median."""
    sizes = []
    for index in range(0, len(images), len(images) // 9 + 1):
        with suppress(BadImageError):  # reported, or skipped, when training reaches it
            sizes.append(load_image(images.path(index), depth).size[::-1])
    if not sizes:
        raise WcnnError(f"{images.path(0)}: cannot be read, nor can other images; check the data")
    return sorted(sizes, key=lambda size: (min(size), size))[len(sizes) // 2]


def default_size(usual: Size | None, typical: Size, least: int, whole_frame: bool) -> Size:
    """``usual``, or what the images hold. A whole frame gets that area in its own shape."""
    least = max(least, _LEAST_SIDE)
    if usual is None:
        side = math.sqrt(math.prod(typical)) if whole_frame else min(typical) // 16 * 16
        area = min(side, _MOST_SIDE) ** 2
    elif whole_frame:
        area = math.prod(usual)
    else:
        return usual
    shape = typical if whole_frame else (1, 1)
    sides = np.multiply(shape, math.sqrt(area / math.prod(shape)))
    height, width = (max(8 * math.ceil(least / 8), 8 * round(side / 8)) for side in sides)
    return height, width


def preprocessing_for(source: Preprocessing, size: Size, whole_frame: bool) -> Preprocessing:
    share = 1.0 if whole_frame else source.crop_fraction
    return replace(source, size=size, crop_fraction=share, whole_frame=whole_frame)


def kept_share(typical: Size, preprocessing: Preprocessing) -> float:
    """How much of a typical image the central crop keeps."""
    ratio = typical[0] * preprocessing.size[1] / (typical[1] * preprocessing.size[0])
    return min(ratio, 1 / ratio) * preprocessing.crop_fraction**2
