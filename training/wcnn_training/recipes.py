"""Training recipes: each is an optimiser, a schedule and an augmentation, with their defaults.

Nothing here imports torch, so that ``--help`` is quick.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

_WARM_UP_SHARE = 0.15
MIN_IMAGES_FOR_SGD = 10_000  # on fewer, SGD from zero-initialised residuals overfits
_RELATIVE_LR = 0.04
_STEADY_IMAGES = 30_000
_LEAST_TO_NORMALISE = 8  # images in a batch


def drop_interval(epochs: int, lr_step: int | None) -> int:
    # A learning rate that falls sooner than every 4 epochs leaves the network barely trained.
    return lr_step or max(4, math.ceil(epochs / 3))


def step_decay(done: float, epochs: int, lr_step: int | None) -> float:
    return 10.0 ** -(done // drop_interval(epochs, lr_step))


def one_cycle(done: float, epochs: int, _lr_step: int | None) -> float:
    """Rise linearly from 0 to 1 during the warm-up, then fall linearly to 0."""
    return min(done / epochs / _WARM_UP_SHARE, (1 - done / epochs) / (1 - _WARM_UP_SHARE))


class Task(NamedTuple):
    """The facts about a run that a recipe's defaults may depend on."""

    images: int
    fine_tuning: bool = False
    has_batch_norm: bool = True
    batch_size: int | None = None  # if the user chose one
    safe_lr: float | None = None  # for SGD, if the model family needs its own
    weight_scale: float = 0.0  # the typical standard deviation of the pretrained weights


@dataclass(frozen=True, kw_only=True)
class Recipe:
    optimiser: str = "momentum_sgd"  # a key of optimisers.OPTIMISERS
    schedule: Callable[[float, int, int | None], float] = step_decay
    """Maps the epochs done, the epochs in all and --lr-step to a factor on ``lr``."""
    is_stepped: bool = True  # if so, --lr-step applies and the run may be lengthened
    is_papers: bool = False  # if so and it is named, it mirrors, always crops, and never balances
    augment: str = "standard"
    label_smoothing: float = 0.0
    zero_residuals: bool = False  # start each residual block as its shortcut alone
    fits_head_first: bool = False  # to the frozen network, if the source's head does not serve
    is_probe: bool = False  # if so, that is all
    freezes_early_layers: bool = False
    freezes_batch_norm: bool = False  # at the source's statistics
    image_size: int | None = None  # None follows the images
    epochs: int
    batch_size: int = 256
    lr: float = 0.1
    teacher: str = "none"
    teacher_weight: float = 4.0
    feature_consistency: float = 0.0
    paired_share: float = 0.5  # of a batch, shown twice for feature consistency
    held_out: float = 0.1  # the share of train/ that stands in for a missing val/

    def resolve(self, task: Task) -> "Recipe":
        return replace(self, lr=task.safe_lr or self.lr)


class FastRecipe(Recipe):
    """Gives a small data set smaller batches and more epochs, so that it takes enough steps."""

    def resolve(self, task: Task) -> Recipe:
        is_tiny = (task.batch_size or math.inf) < _LEAST_TO_NORMALISE
        freezes_batch_norm = task.fine_tuning and task.has_batch_norm and is_tiny
        if task.fine_tuning:
            batch = min(max(2 ** math.floor(math.log2(task.images / 32)), 16), 32)
            epochs = min(max(12_000 // task.images, 6), 40)
            optimiser = "fine_tuning_adamw"
            # AdamW's steps ignore the weights' scale, which differs tenfold between sources.
            # Without batch norm, a step of the same size disturbs a network far more.
            scaled_lr = min(max(_RELATIVE_LR * task.weight_scale, 5e-4), 4e-3)
            lr_at_256 = scaled_lr if task.has_batch_norm and not freezes_batch_norm else 1.4e-4
        else:
            batch = min(max(2 ** math.floor(math.log2(task.images / 64)), 16), 256)
            epochs = min(max(60_000 // task.images, self.epochs), 100)
            if task.has_batch_norm and task.images >= MIN_IMAGES_FOR_SGD:
                optimiser = "nesterov_sgd"
                lr_at_256 = 0.2
            else:
                optimiser = "adamw"
                lr_at_256 = 4e-3 if task.has_batch_norm else 5e-4
        batch = task.batch_size or batch
        return replace(
            self,
            optimiser=optimiser,
            lr=float(f"{lr_at_256 * math.sqrt(batch / 256):.2g}"),
            zero_residuals=optimiser == "nesterov_sgd",
            fits_head_first=task.fine_tuning,
            freezes_early_layers=task.fine_tuning,
            freezes_batch_norm=freezes_batch_norm,
            batch_size=batch,
            epochs=epochs,
        )


class SteadyRecipe(FastRecipe):
    """Trains for longer than ``fast``, since its losses keep acting on images it knows."""

    def resolve(self, task: Task) -> Recipe:
        fast = super().resolve(task)
        return replace(fast, epochs=max(fast.epochs, min(_STEADY_IMAGES // task.images, 100)))


RECIPES = {
    "cifar10": Recipe(is_papers=True, image_size=32, epochs=300),
    "imagenet": Recipe(is_papers=True, image_size=224, epochs=90, held_out=100_000 / 1_281_167),
    "finetune": Recipe(image_size=224, epochs=15, batch_size=32, lr=0.01),
    "fast": FastRecipe(
        schedule=one_cycle, is_stepped=False, augment="gentle", label_smoothing=0.1, epochs=30
    ),
    "probe": Recipe(
        is_probe=True, is_stepped=False, augment="gentle", epochs=1, batch_size=32, lr=0
    ),
    "steady": SteadyRecipe(
        schedule=one_cycle,
        is_stepped=False,
        augment="gentle",
        label_smoothing=0.1,
        epochs=30,
        teacher="vit_small_patch14_dinov2.lvd142m",
        feature_consistency=2.0,
    ),
}
