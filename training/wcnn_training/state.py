"""What a training run saves in order to resume, and its metrics."""

from collections.abc import Mapping

import msgspec
from torch import Tensor

from wcnn.card import ModelCard
from wcnn.io.versioned import Format
from wcnn.io.writing import write_atomic
from wcnn_training.run_folder import RunFolder
from wcnn_training.settings import TrainingSettings

_METRICS_VERSION = 1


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


class EpochProgress(msgspec.Struct, kw_only=True):
    """Sums over the steps taken in the current epoch."""

    steps: int = 0
    images: int = 0
    loss: float = 0.0
    correct: float = 0.0
    seconds: float = 0.0


class TrainingState(msgspec.Struct, kw_only=True):
    format: str = "wcnn-training-state"
    format_version: int = 1
    settings: TrainingSettings
    data_fingerprint: str
    init_sha256: str | None = None
    skipped_images: int = 0
    history: list[EpochMetrics] = []
    progress: EpochProgress = msgspec.field(default_factory=EpochProgress)
    loss_scaler: dict[str, int | float] = {}

    @property
    def epochs_begun(self) -> int:
        return len(self.history) + bool(self.progress.steps)

    def best(self) -> EpochMetrics:
        return max(self.history, key=lambda row: (row.val_top1, -row.val_loss))


class TrainingFolder(RunFolder[TrainingState]):
    command, key = "wcnn-train", "wcnn.training"
    format = Format("wcnn-training-state", 1, TrainingState)

    def has_begun(self, state: TrainingState) -> bool:
        return bool(state.epochs_begun)

    def write_last(
        self, card: ModelCard, tensors: Mapping[str, Tensor], state: TrainingState
    ) -> None:
        super().write_last(card, tensors, state)
        lines = [",".join([*EpochMetrics.__struct_fields__, "format_version"])]
        for row in map(msgspec.structs.astuple, state.history):
            lines.append(",".join(f"{value:.8g}" for value in (*row, _METRICS_VERSION)))
        write_atomic(self.metrics, "\n".join([*lines, ""]).encode())
