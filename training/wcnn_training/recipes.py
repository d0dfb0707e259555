"""The paper's recipes, one for fine-tuning, and the settings that a run derives from them."""

import math
from dataclasses import dataclass

import msgspec

from wcnn.errors import WcnnError
from wcnn.limits import check_batch, check_seed
from wcnn.spec import ModelSpec
from wcnn_training.options import TrainOptions

MOMENTUM = 0.9
WEIGHT_DECAY = 1e-4
# A rate that falls sooner than this leaves the network barely trained.
_SHORTEST_LR_STEP = 4


@dataclass(frozen=True)
class Recipe:
    image_size: int
    epochs: int
    held_out: float
    """The share of ``train/`` that stands in for a missing ``val/``."""
    batch_size: int = 256
    lr: float = 0.1


RECIPES = {
    "cifar10": Recipe(image_size=32, epochs=300, held_out=5_000 / 50_000),
    "imagenet": Recipe(image_size=224, epochs=90, held_out=100_000 / 1_281_167),
    "finetune": Recipe(image_size=224, epochs=15, held_out=0.1, batch_size=32, lr=0.01),
}


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    """All that decides a run's weights, besides the model and the images."""

    recipe: str
    epochs: int
    image_size: int
    batch_size: int
    lr: float
    lr_step: int | None
    seed: int

    def drop_interval(self) -> int:
        return self.lr_step or max(_SHORTEST_LR_STEP, math.ceil(self.epochs / 3))

    def rate(self, epoch: int) -> float:
        """The learning rate of an epoch, counted from 0."""
        return self.lr * 10.0 ** -(epoch // self.drop_interval())


def recipe_for(image_side: int) -> str:
    return "cifar10" if image_side <= 64 else "imagenet"


def new_settings(options: TrainOptions, spec: ModelSpec, recipe_name: str) -> Settings:
    if recipe_name not in RECIPES:
        raise WcnnError(f"unknown recipe {recipe_name!r}; choose {' or '.join(RECIPES)}")
    recipe = RECIPES[recipe_name]
    defaults = Settings(
        recipe=recipe_name,
        epochs=recipe.epochs,
        image_size=recipe.image_size,
        batch_size=recipe.batch_size,
        lr=0.01 if spec.backbone == "alexnet" else recipe.lr,
        lr_step=None,
        seed=0,
    )
    return _checked(_overridden(defaults, options), spec)


def resumed_settings(
    options: TrainOptions, spec: ModelSpec, stored: Settings, epochs_begun: int
) -> Settings:
    """The stored settings. Only the schedule's future may change, never its past."""
    asked = _checked(_overridden(stored, options), spec)
    for field in ("recipe", "image_size", "batch_size", "lr", "seed"):
        if getattr(asked, field) != getattr(stored, field):
            raise WcnnError(
                f"{options.out}: was trained with --{field.replace('_', '-')} "
                f"{getattr(stored, field)}, not {getattr(asked, field)}; "
                "drop that flag, or choose another --out"
            )
    if asked.epochs < epochs_begun:
        raise WcnnError(
            f"{options.out}: is already at epoch {epochs_begun}, past --epochs {asked.epochs}"
        )
    for epoch in range(epochs_begun):
        if asked.rate(epoch) != stored.rate(epoch):
            raise WcnnError(
                f"{options.out}: epoch {epoch + 1} ran at learning rate {stored.rate(epoch):g}, "
                f"where the new schedule has {asked.rate(epoch):g}; "
                f"give --lr-step {stored.drop_interval()} to go on with the old one"
            )
    return asked


def _overridden(settings: Settings, options: TrainOptions) -> Settings:
    given = {field: getattr(options, field) for field in settings.__struct_fields__}
    return msgspec.structs.replace(settings, **{k: v for k, v in given.items() if v is not None})


def _checked(settings: Settings, spec: ModelSpec) -> Settings:
    size = (settings.image_size, settings.image_size)
    spec.check_input_size(size)
    check_batch(settings.batch_size, size)
    if settings.epochs < 1 or (settings.lr_step is not None and settings.lr_step < 1):
        raise WcnnError("--epochs and --lr-step must be at least 1")
    if not 0 < settings.lr < 1e30:
        raise WcnnError(f"--lr {settings.lr}: must be a finite number above zero")
    check_seed(settings.seed)
    return settings
