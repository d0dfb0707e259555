"""Ways to train. Each is an optimiser, a schedule and an augmentation, with their defaults.

Nothing here imports torch until it is called, so that ``--help`` is quick.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from wcnn_training.augmentation import Augmentation, random_resized_crop

if TYPE_CHECKING:
    import torch


def momentum_sgd(model: "torch.nn.Module") -> "torch.optim.Optimizer":
    import torch

    return torch.optim.SGD(model.parameters(), momentum=0.9, weight_decay=1e-4)


def drop_interval(epochs: int, lr_step: int | None) -> int:
    # A learning rate that falls sooner than every 4 epochs leaves the network barely trained.
    return lr_step or max(4, math.ceil(epochs / 3))


def step_decay(done: float, epochs: int, lr_step: int | None) -> float:
    return 10.0 ** -(done // drop_interval(epochs, lr_step))


@dataclass(frozen=True, kw_only=True)
class Recipe:
    optimiser: Callable[["torch.nn.Module"], "torch.optim.Optimizer"] = momentum_sgd
    schedule: Callable[[float, int, int | None], float] = step_decay
    """The share of ``lr``, from the epochs done with their fraction, all epochs and --lr-step."""
    augmentation: Augmentation = random_resized_crop
    image_size: int
    epochs: int
    batch_size: int = 256
    lr: float = 0.1
    held_out: float = 0.1
    """The share of ``train/`` that stands in for a missing ``val/``."""


RECIPES = {
    "cifar10": Recipe(image_size=32, epochs=300),
    "imagenet": Recipe(image_size=224, epochs=90, held_out=100_000 / 1_281_167),
    "finetune": Recipe(image_size=224, epochs=15, batch_size=32, lr=0.01),
}
