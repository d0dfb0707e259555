"""The files of a run: the best model, the state to resume from, and the metrics."""

import csv
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import filelock
import msgspec
from torch import Tensor

from wcnn.card import ModelCard
from wcnn.errors import WcnnError
from wcnn.io import versioned
from wcnn.io.files import check_output, remove_partial_writes, write_atomic
from wcnn.nn.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from wcnn_training.recipes import Settings

STATE_FORMAT = "wcnn-training-state"
STATE_VERSION = 1
METRICS_VERSION = 1
_STATE_KEY = "wcnn.training"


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


class RunState(msgspec.Struct, kw_only=True):
    format: str = STATE_FORMAT
    format_version: int = STATE_VERSION
    settings: Settings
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


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.best = path / "model.safetensors"
        self.last = path / "last.safetensors"
        self.metrics = path / "metrics.csv"

    def check_unused(self) -> None:
        """A run that failed before its first step holds nothing worth keeping."""
        if self.last.exists():
            if self.read_last()[1].epochs_begun or self.best.exists():
                raise WcnnError(
                    f"{self.path}: already holds a run; "
                    "give --resume to go on with it, or choose another --out"
                )
        elif self.best.exists() or self.metrics.exists():
            raise WcnnError(f"{self.path}: already holds a run's results; choose another --out")
        check_output(self.last, replaces=("checkpoint",))

    @contextmanager
    def locked(self, *others: Path) -> Iterator[None]:
        """Keep other trainers out. The system drops the lock when this process dies."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout as error:
            raise WcnnError(f"{self.path}: another process is training there") from error
        try:
            for file in (self.last, self.best, self.metrics, *others):
                remove_partial_writes(file)
            yield
        finally:
            lock.release()

    def check_resumable(self) -> None:
        if not self.last.exists():
            raise WcnnError(f"{self.last}: no such file, so nothing to resume; drop --resume")

    def read_last(self) -> tuple[Checkpoint, RunState]:
        self.check_resumable()
        checkpoint = read_checkpoint(self.last)
        if _STATE_KEY not in checkpoint.metadata:
            raise WcnnError(f"{self.last}: holds no state of wcnn-train; choose another --out")
        text = checkpoint.metadata[_STATE_KEY]
        state = versioned.decode(
            text, RunState, kind=STATE_FORMAT, newest=STATE_VERSION, source=self.last
        )
        return checkpoint, state

    def write_last(self, card: ModelCard, tensors: Mapping[str, Tensor], state: RunState) -> None:
        metadata = {_STATE_KEY: msgspec.json.encode(state).decode()}
        write_checkpoint(self.last, card, tensors, metadata)
        self.write_metrics(state)

    def write_metrics(self, state: RunState) -> None:
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        table.writerow([*EpochMetrics.__struct_fields__, "format_version"])
        for row in state.history:
            table.writerow([*(f"{v:.8g}" for v in msgspec.structs.astuple(row)), METRICS_VERSION])
        write_atomic(self.metrics, text.getvalue().encode())
