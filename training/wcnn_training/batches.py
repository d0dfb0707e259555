"""Batches that depend only on the seed and the epoch, so a run can resume at any step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from wcnn.card import PhaseLock, Preprocessing
from wcnn.data.datasets import Indices, LabelledImages
from wcnn.data.images import load_image
from wcnn.data.transforms import Pixels, centre_crop, normalise
from wcnn.errors import BadImageError
from wcnn.phase_lock import locked_crops
from wcnn_training.augmentation import Augmentation

_LARGEST_WEIGHT_RATIO = 16


class Batch(NamedTuple):
    images: Tensor
    targets: Tensor


@dataclass(frozen=True)
class BatchReader(Dataset[Batch | BadImageError]):
    """Reads a whole batch for a list of draws: positions, plus the image count for each repeat."""

    images: LabelledImages
    targets: Indices
    preprocessing: Preprocessing
    augmentation: Augmentation | None = None
    """``None`` takes centre crops."""
    mirror: bool = False
    seed: tuple[int, int] = (0, 0)
    """The run's, and the epoch."""
    lock: PhaseLock | None = None
    """Which cuts its crop as in an export. ``preprocessing`` then has its margin."""

    def __getitem__(self, index: Indices) -> Batch | BadImageError:
        try:
            pixels = np.stack([self._pixels(int(draw)) for draw in index])
        except BadImageError as error:
            # Returned, because raising it in a worker would bury the message in a traceback.
            return BadImageError(f"{error}, or give --skip-bad")
        images = normalise(pixels, self.preprocessing)
        images = locked_crops(images, self.lock, self.preprocessing) if self.lock else images
        return Batch(
            torch.from_numpy(images), torch.from_numpy(self.targets[index % len(self.images)])
        )

    def _pixels(self, draw: int) -> Pixels:
        repeat, position = divmod(draw, len(self.images))
        image = load_image(self.images.path(position), self.preprocessing.depth)
        if self.augmentation is None:
            return centre_crop(image, self.preprocessing)
        random = np.random.default_rng([*self.seed, 1 + draw])
        pixels = self.augmentation.crop(image, self.preprocessing, random)
        turn = (position + repeat + self.seed[1]) % 2
        is_mirrored = turn if self.augmentation.alternates else random.random() < 0.5
        return pixels[:, ::-1] if self.mirror and is_mirrored else pixels


def epoch_draws(targets: Indices, balance: bool) -> Indices:
    """Every image once. With ``balance``, a very rare class's several times."""
    sizes = np.bincount(targets)[targets]
    repeats = -(-sizes.max() // (_LARGEST_WEIGHT_RATIO * sizes)) if balance else sizes // sizes
    rounds = (np.flatnonzero(repeats > k) + k * len(targets) for k in range(repeats.max()))
    return np.concatenate(list(rounds))


def class_weights(targets: Indices, draws: Indices, classes: int) -> Tensor:
    """Factors on the loss, 1 on average, with which every class weighs the same in an epoch.

    A network learns repeated images by heart sooner than weighted ones, so repeats only keep
    these factors small.
    """
    drawn = np.bincount(targets[draws % len(targets)], minlength=classes)
    return torch.tensor(len(draws) / np.count_nonzero(drawn) / drawn.clip(1), dtype=torch.float32)


def epoch_batches(
    draws: Indices, batch_size: int, seed: int, epoch: int, processes: int
) -> list[Indices]:
    """The draws, shuffled. Batch norm needs two images in each process's share."""
    count, order = len(draws), np.random.default_rng([seed, epoch, 0]).permutation(draws)
    cuts = [cut for cut in range(batch_size, count, batch_size) if count - cut >= 2 * processes]
    return np.split(order, cuts)
