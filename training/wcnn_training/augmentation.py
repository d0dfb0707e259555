"""Random views of a training image."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from PIL import Image

from wcnn.card import Preprocessing
from wcnn.data.transforms import RESAMPLING, Pixels, centre_crop
from wcnn.options import Size

Crop = Callable[[Image.Image, Preprocessing, np.random.Generator], Pixels]

# Up to this side, resampling a crop would blur what little detail there is.
_SMALL_SIDE = 64
_GENTLE_AREA = (0.4, 1.0)


def random_resized_crop(
    image: Image.Image, preprocessing: Preprocessing, random: np.random.Generator
) -> Pixels:
    import torch
    from torchvision.transforms import RandomResizedCrop

    shapes = [factor * preprocessing.size[1] / preprocessing.size[0] for factor in (3 / 4, 4 / 3)]
    # torchvision draws from the global generator, which would tie a crop to the loading order.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(random.integers(2**32)))
        top, left, height, width = RandomResizedCrop.get_params(image, (0.08, 1), shapes)
    crop = image.crop((left, top, left + width, top + height))
    resampling = RESAMPLING[preprocessing.interpolation]
    return np.asarray(crop.resize(preprocessing.size[::-1], resampling))


def gentle_crop(
    image: Image.Image, preprocessing: Preprocessing, random: np.random.Generator
) -> Pixels:
    rows, cols = size = preprocessing.size
    if shift := _gentle_shift(size):
        margins = ((shift, shift), (shift, shift), (0, 0))
        canvas = np.pad(centre_crop(image, preprocessing), margins, mode="reflect")
        y, x = random.integers(2 * shift + 1, size=2)
        return canvas[y : y + rows, x : x + cols]
    scale = min(image.height / rows, image.width / cols) * random.uniform(*_GENTLE_AREA) ** 0.5
    left, top = random.random(2) * (image.width - scale * cols, image.height - scale * rows)
    box = (left, top, left + scale * cols, top + scale * rows)
    return np.asarray(image.resize((cols, rows), RESAMPLING[preprocessing.interpolation], box))


def _gentle_shift(size: Size) -> int:
    return max(1, min(size) // 10) if min(size) <= _SMALL_SIDE else 0


def _describe_gentle(size: Size) -> str:
    if shift := _gentle_shift(size):
        return f"the centre crop, shifted by up to {shift} px"
    return "crops of {:.0%} to {:.0%} of the largest that fits".format(*_GENTLE_AREA)


class Augmentation(NamedTuple):
    crop: Crop
    describe: Callable[[Size], str]
    mirrors: bool = True
    alternates: bool = False
    """Mirror an image in every other epoch, which teaches more than chance in a short run."""


AUGMENTATIONS = {
    "none": Augmentation(
        lambda image, kind, _: centre_crop(image, kind), lambda _: "the whole frame", mirrors=False
    ),
    "gentle": Augmentation(gentle_crop, _describe_gentle, alternates=True),
    "standard": Augmentation(random_resized_crop, lambda _: "crops of 8% to 100% of the area"),
}
