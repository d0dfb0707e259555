"""Batches that depend only on the seed and the epoch, so a run can resume at any step."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

from wcnn.card import Preprocessing
from wcnn.data.datasets import Indices, LabelledImages
from wcnn.data.images import load_image
from wcnn.data.transforms import RESAMPLING, Pixels, centre_crop, normalise
from wcnn.errors import BadImageError

_CROP_AREA = (0.08, 1.0)
_CROP_ASPECT = 4 / 3
_CROP_TRIES = 10


class Batch(NamedTuple):
    images: Tensor
    targets: Tensor


def random_crop(
    image: Image.Image, preprocessing: Preprocessing, random: np.random.Generator
) -> Pixels:
    """A random resized crop, mirrored half the time.

    torchvision's draws from one global generator, which ties a crop to the loading order.
    """
    for _ in range(_CROP_TRIES):
        area = image.width * image.height * random.uniform(*_CROP_AREA)
        aspect = math.exp(random.uniform(-1, 1) * math.log(_CROP_ASPECT))
        width, height = round(math.sqrt(area * aspect)), round(math.sqrt(area / aspect))
        if 0 < width <= image.width and 0 < height <= image.height:
            left = int(random.integers(image.width - width + 1))
            top = int(random.integers(image.height - height + 1))
            crop = image.crop((left, top, left + width, top + height))
            resampling = RESAMPLING[preprocessing.interpolation]
            pixels = np.asarray(crop.resize(preprocessing.size[::-1], resampling))
            break
    else:
        pixels = centre_crop(image, preprocessing)
    return pixels[:, ::-1] if random.random() < 0.5 else pixels


@dataclass(frozen=True)
class BatchReader(Dataset[Batch | BadImageError]):
    """Reads a whole batch for a list of positions."""

    images: LabelledImages
    targets: Indices
    preprocessing: Preprocessing
    augment_seed: tuple[int, int] | None = None
    """The run's seed and the epoch; ``None`` takes centre crops."""

    def __getitem__(self, index: Indices) -> Batch | BadImageError:
        try:
            pixels = np.stack([self._pixels(int(position)) for position in index])
        except BadImageError as error:
            # Returned, because raising it in a worker would bury the message in a traceback.
            return BadImageError(f"{error}, or give --skip-bad")
        images = torch.from_numpy(normalise(pixels, self.preprocessing))
        return Batch(images, torch.from_numpy(self.targets[index]))

    def _pixels(self, position: int) -> Pixels:
        image = load_image(self.images.path(position))
        if self.augment_seed is None:
            return centre_crop(image, self.preprocessing)
        random = np.random.default_rng([*self.augment_seed, 1 + position])
        return random_crop(image, self.preprocessing, random)


def epoch_batches(
    count: int, batch_size: int, seed: int, epoch: int, processes: int
) -> list[Indices]:
    """Every image once, shuffled. Batch norm needs two images in each process's share."""
    order = np.random.default_rng([seed, epoch, 0]).permutation(count)
    cuts = [cut for cut in range(batch_size, count, batch_size) if count - cut >= 2 * processes]
    return np.split(order, cuts)
