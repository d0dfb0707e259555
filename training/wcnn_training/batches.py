"""Batches that depend only on the seed and the epoch, so a run can resume at any step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from wcnn.card import Preprocessing
from wcnn.data.datasets import Indices, LabelledImages
from wcnn.data.images import load_image
from wcnn.data.transforms import Pixels, centre_crop, normalise
from wcnn.errors import BadImageError
from wcnn_training.augmentation import Augmentation


class Batch(NamedTuple):
    images: Tensor
    targets: Tensor


@dataclass(frozen=True)
class BatchReader(Dataset[Batch | BadImageError]):
    """Reads a whole batch for a list of positions."""

    images: LabelledImages
    targets: Indices
    preprocessing: Preprocessing
    augmentation: Augmentation | None = None
    """``None`` takes centre crops."""
    seed: tuple[int, int] = (0, 0)
    """The run's, and the epoch."""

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
        if self.augmentation is None:
            return centre_crop(image, self.preprocessing)
        random = np.random.default_rng([*self.seed, 1 + position])
        return self.augmentation(image, self.preprocessing, random)


def epoch_batches(
    count: int, batch_size: int, seed: int, epoch: int, processes: int
) -> list[Indices]:
    """Every image once, shuffled. Batch norm needs two images in each process's share."""
    order = np.random.default_rng([seed, epoch, 0]).permutation(count)
    cuts = [cut for cut in range(batch_size, count, batch_size) if count - cut >= 2 * processes]
    return np.split(order, cuts)
