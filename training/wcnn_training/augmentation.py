"""Random views of a training image."""

from collections.abc import Callable

import numpy as np
from PIL import Image

from wcnn.card import Preprocessing
from wcnn.data.transforms import RESAMPLING, Pixels

Augmentation = Callable[[Image.Image, Preprocessing, np.random.Generator], Pixels]


def random_resized_crop(
    image: Image.Image, preprocessing: Preprocessing, random: np.random.Generator
) -> Pixels:
    """From 8% of the area to all of it, mirrored half the time."""
    import torch
    from torchvision.transforms import RandomResizedCrop

    # torchvision draws from the global generator, which would tie a crop to the loading order.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(random.integers(2**32)))
        top, left, height, width = RandomResizedCrop.get_params(image, (0.08, 1), (3 / 4, 4 / 3))
    crop = image.crop((left, top, left + width, top + height))
    pixels = np.asarray(
        crop.resize(preprocessing.size[::-1], RESAMPLING[preprocessing.interpolation])
    )
    return pixels[:, ::-1] if random.random() < 0.5 else pixels
