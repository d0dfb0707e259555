"""The values that a run takes from its recipe and its options, and keeps when it resumes."""

from typing import Any

import msgspec

from wcnn.errors import WcnnError
from wcnn.limits import check_batch
from wcnn.spec import ModelSpec
from wcnn_training.options import TrainOptions
from wcnn_training.recipes import RECIPES, drop_interval
from wcnn_training.run_folder import check_same_flags, given_flags


class TrainingSettings(msgspec.Struct, frozen=True, kw_only=True):
    """All that decides a run's weights, besides the model and the images."""

    recipe: str
    epochs: int
    image_size: int
    batch_size: int
    lr: float
    lr_step: int | None = None
    seed: int = 0

    def learning_rate(self, done: float) -> float:
        """After ``done`` epochs, a part of one included."""
        return self.lr * RECIPES[self.recipe].schedule(done, self.epochs, self.lr_step)


def new_settings(options: TrainOptions, spec: ModelSpec, recipe_name: str) -> TrainingSettings:
    recipe = RECIPES[recipe_name]
    defaults: dict[str, Any] = {"recipe": recipe_name, "lr": spec.family.lr or recipe.lr}
    values = vars(recipe) | defaults | given_flags(options, TrainingSettings)
    settings = msgspec.convert(values, TrainingSettings)
    size = (settings.image_size, settings.image_size)
    spec.check_input_size(size)
    check_batch(settings.batch_size, size)
    return settings


def resumed_settings(
    options: TrainOptions, stored: TrainingSettings, epochs_begun: int
) -> TrainingSettings:
    """The stored settings. Only the schedule's future may change, never its past."""
    given = given_flags(options, TrainingSettings)
    fixed = {name: value for name, value in given.items() if name not in ("epochs", "lr_step")}
    check_same_flags(options.out, msgspec.structs.asdict(stored), fixed)
    asked = msgspec.structs.replace(stored, **given)
    if asked.epochs < epochs_begun:
        raise WcnnError(f"{options.out}: is at epoch {epochs_begun}, past --epochs {asked.epochs}")
    for epoch in range(epochs_begun):
        old, new = (settings.learning_rate(epoch + 0.5) for settings in (stored, asked))
        if old != new:
            raise WcnnError(
                f"{options.out}: epoch {epoch + 1} ran at learning rate {old:g}, where the new "
                f"schedule has {new:g}; give --lr-step "
                f"{drop_interval(stored.epochs, stored.lr_step)} to go on with the old one"
            )
    return asked
