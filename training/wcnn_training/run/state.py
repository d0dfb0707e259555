"""What a training run saves in order to resume: its settings, progress and metrics."""

import math
from collections.abc import Mapping
from typing import Any, Self

import msgspec

from wcnn.errors import WcnnError
from wcnn.io.versioned import Format
from wcnn.options import flag_name
from wcnn.types import SideOrSize, Size
from wcnn_training.options import TrainOptions, as_size
from wcnn_training.recipes import RECIPES, Recipe, drop_interval
from wcnn_training.run.migration import migrate


class TrainingSettings(msgspec.Struct, frozen=True, kw_only=True):
    """All that decides a run's weights, besides the model and the images."""

    recipe: str
    epochs: int
    image_size: SideOrSize
    batch_size: int
    lr: float
    lr_step: int | None = None
    seed: int = 0
    augment: str = "standard"
    balance: bool = False
    consistency: float = 0.0
    test_share: float = 0.0
    mirror: bool = False
    feature_consistency: float = 0.0
    teacher: str = "none"
    minutes: float | None = None
    freezes_batch_norm: bool = False

    @classmethod
    def new(cls, options: TrainOptions, name: str, recipe: Recipe, size: Size) -> Self:
        """Return the recipe's values, overridden by the flags given."""
        _check_lr_step(options, name)
        values = vars(recipe) | given_flags(options, cls)
        return msgspec.convert(values | {"recipe": name, "image_size": size}, cls)

    def resumed(self, options: TrainOptions, size: Size, epochs_begun: int) -> Self:
        """Return the settings to resume with. Only the schedule's future may change."""
        _check_lr_step(options, self.recipe)
        given = given_flags(options, TrainingSettings)
        changes = {name: given.pop(name) for name in ("epochs", "lr_step") if name in given}
        if options.no_mirror:
            given["mirror"] = False
        if options.image_size is not None:
            given["image_size"] = "{}x{}".format(*as_size(options.image_size))
        stored = msgspec.structs.asdict(self) | {"image_size": "{}x{}".format(*size)}
        check_same_flags(options.out, given, **stored)
        new = msgspec.structs.replace(self, **changes)
        if new.epochs < epochs_begun:
            raise WcnnError(
                f"{options.out}: is at epoch {epochs_begun}, past --epochs {new.epochs}"
            )
        can_extend = RECIPES[self.recipe].is_stepped and not (self.consistency or self.minutes)
        if epochs_begun and new.epochs != self.epochs and not can_extend:
            raise WcnnError(
                f"{options.out}: its schedule spans --epochs {self.epochs}; keep that, or go on "
                "from its model.safetensors with --init and another --out"
            )
        for epoch in range(epochs_begun):
            if (old_lr := self.learning_rate(epoch)) != new.learning_rate(epoch):
                raise WcnnError(
                    f"{options.out}: epoch {epoch + 1} ran at learning rate {old_lr:g}, where the "
                    f"new schedule has {new.learning_rate(epoch):g}; give --lr-step "
                    f"{drop_interval(self.epochs, self.lr_step)} to go on with the old one"
                )
        return new

    def learning_rate(self, epochs_done: float) -> float:
        return self.lr * RECIPES[self.recipe].schedule(epochs_done, self.epochs, self.lr_step)


def _check_lr_step(options: TrainOptions, recipe: str) -> None:
    if options.lr_step is not None and not RECIPES[recipe].is_stepped:
        raise WcnnError(f"--lr-step: the {recipe} recipe lowers its learning rate at every step")


class EpochMetrics(msgspec.Struct, frozen=True, kw_only=True):
    """One row of ``metrics.csv``. Accuracies are shares from 0 to 1."""

    epoch: int
    lr: float
    train_loss: float
    train_top1: float
    val_loss: float
    val_top1: float
    train_images: int
    val_images: int
    skipped_images: int
    seconds: float
    val_mean_recall: float | None = None


class EpochProgress(msgspec.Struct, kw_only=True):
    """Sums over the steps taken in the current epoch."""

    steps: int = 0
    images: int = 0
    loss: float = 0.0
    correct: float = 0.0
    seconds: float = 0.0


class TrainingState(msgspec.Struct, kw_only=True):
    format: str = "wcnn-training-state"
    format_version: int = 4
    settings: TrainingSettings
    data_fingerprint: str
    """Of the images' names and labels."""
    contents: list[bytes] = []
    roles: bytes = b""
    """A ``Role`` for each image, so that going on needs no search for near copies."""
    init_sha256: str | None = None
    set_up_seconds: float = 0.0
    """What its first call took before the first step, which counts against ``minutes``."""
    skipped_images: int = 0
    history: list[EpochMetrics] = []
    progress: EpochProgress = msgspec.field(default_factory=EpochProgress)
    best_hits: list[int] = []  # each class's correct count in the best epoch's validation
    loss_scaler: dict[str, int | float] = {}

    @property
    def epochs_begun(self) -> int:
        return len(self.history) + bool(self.progress.steps)

    def share_of_time(self, before: float = 0) -> float:
        """Return how much of the time was used so many seconds ago: 0 without a limit, up to 1."""
        if self.settings.minutes is None or not self.epochs_begun:
            return 0
        used = sum(row.seconds for row in self.history) + self.progress.seconds - before
        return min(1, used / max(60 * self.settings.minutes - self.set_up_seconds, 1e-9))

    def best(self) -> EpochMetrics:
        score = "val_mean_recall" if self.settings.balance else "val_top1"
        if RECIPES[self.settings.recipe].is_stepped:
            return max(self.history, key=lambda row: (getattr(row, score), -row.val_loss))
        # A one-cycle run improves to its end, and a small validation set often favours a lucky
        # early epoch. So the last one that a two-proportion z-test cannot tell from the top wins.
        top = 0.0
        for row in self.history:
            top = max(top, getattr(row, score))
            pooled = (top + getattr(row, score)) / 2
            standard_error = math.sqrt(2 * pooled * (1 - pooled) / row.val_images)
            if top - getattr(row, score) <= 2 * standard_error:
                best = row
        return best


STATE = Format("wcnn-training-state", 4, TrainingState, migrate=migrate)


def given_flags(options: object, settings: type[msgspec.Struct]) -> dict[str, Any]:
    """Return the options that are fields of ``settings`` and differ from their defaults."""
    values = {name: v for name, v in vars(options).items() if name in settings.__struct_fields__}
    return {name: value for name, value in values.items() if value != getattr(type(options), name)}


def check_same_flags(origin: object, given: Mapping[str, Any], **stored: Any) -> None:
    """Refuse a flag that differs from the value that a run or a checkpoint was made with."""
    for name, value in stored.items():
        if given.get(name) not in (None, value):
            raise WcnnError(
                f"{origin}: was made with {flag_name(name)} {value}, not {given[name]}; "
                "drop that flag, or start anew"
            )
