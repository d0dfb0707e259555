"""The folder of a training run, and the checks before it resumes."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from torch import Tensor

from wcnn.card import ModelCard
from wcnn.data.seen import DIGEST_BYTES, file_digest, sample_step
from wcnn.errors import StoppedError, WcnnError, counted
from wcnn.io.locking import sole_writer
from wcnn.io.writing import check_output, remove_partial_writes, write_atomic
from wcnn.nn.checkpoint import Checkpoint, has_card, read_checkpoint, write_checkpoint
from wcnn.types import StrPath
from wcnn_training.run.state import STATE, EpochMetrics, TrainingState

ELSEWHERE = "choose another --out"
_KEY = "wcnn.training"
_METRICS_VERSION = 2
_UNKNOWN = bytes(DIGEST_BYTES)


class TrainingFolder:
    def __init__(self, path: StrPath) -> None:
        self.path = Path(path)
        self.best = self.path / "model.safetensors"
        self.last = self.path / "last.safetensors"
        self.teacher = self.path / "teacher.safetensors"
        self.metrics = self.path / "metrics.csv"

    def check_unused(self) -> None:
        if self.last.exists():
            if self.read_last()[1].epochs_begun or self.best.exists():
                raise WcnnError(f"{self.path}: already holds a run; give --resume, or {ELSEWHERE}")
        elif any(file.exists() for file in (self.best, self.metrics)):
            raise WcnnError(f"{self.path}: already holds a run's results; {ELSEWHERE}")
        check_output(self.last, replaces=("checkpoint",))

    @contextmanager
    def locked(self) -> Iterator[None]:
        with sole_writer(self.path):
            for file in (self.last, self.best, self.teacher, self.metrics):
                remove_partial_writes(file)
            yield

    def read_last(self) -> tuple[Checkpoint, TrainingState]:
        if not self.last.exists():
            raise WcnnError(f"{self.last}: no such file, so nothing to resume; drop --resume")
        checkpoint = read_checkpoint(self.last)
        if _KEY not in checkpoint.metadata:
            raise WcnnError(f"{self.last}: holds no state of wcnn-train; {ELSEWHERE}")
        return checkpoint, STATE.decode(checkpoint.metadata[_KEY], self.last)

    def write_last(
        self, card: ModelCard, tensors: Mapping[str, Tensor], state: TrainingState
    ) -> None:
        metadata = {_KEY: STATE.encode(state, self.last)}
        write_checkpoint(self.last, card, tensors, **metadata)
        # Scripts read the columns by their places.
        *first, added = EpochMetrics.__struct_fields__
        columns = [*first, "format_version", added]
        lines = [",".join(columns)]
        for row in state.history:
            values = (getattr(row, name, _METRICS_VERSION) for name in columns)
            lines.append(",".join("" if value is None else f"{value:.8g}" for value in values))
        write_atomic(self.metrics, "\n".join([*lines, ""]).encode())

    def saved_best(self, state: TrainingState) -> EpochMetrics:
        """Return the epoch that the best checkpoint holds."""
        is_ours = self.best.exists() and has_card(self.best)
        info = read_checkpoint(self.best).card.training if is_ours else None
        return next(
            (row for row in state.history if info and row.epoch == info.epoch), state.best()
        )

    def stopped(self) -> StoppedError:
        return StoppedError(f"stopped on a signal and saved {self.last}; go on with --resume")

    def check_same_images(self, stored: str, found: str, folder: object) -> None:
        if stored != found:
            raise WcnnError(
                f"{self.path}: the list of images in {folder} has changed; restore it "
                f"(an empty file and --skip-bad stand in for a deleted image), or {ELSEWHERE}"
            )

    def check_same_contents(
        self, stored: list[bytes], paths: Sequence[Path], damaged: Collection[Path] = ()
    ) -> list[bytes]:
        """Refuse images that changed under their names, and return what to store from now on.

        One that was or is damaged may differ, since nothing was learned from the damaged file.
        """
        found = content_digests(paths, damaged)
        rows = list(zip(paths[:: sample_step(len(paths))], stored or found, found, strict=False))
        changed = [path for path, old, new in rows if old != new and _UNKNOWN not in (old, new)]
        if changed:
            raise WcnnError(
                f"{self.path}: {counted(len(changed), 'image')} changed since the run began, such "
                f"as {changed[0]}; restore that, give --skip-bad if it is damaged, or {ELSEWHERE}"
            )
        return [old if new == _UNKNOWN else new for _, old, new in rows]


def content_digests(paths: Sequence[Path], damaged: Collection[Path] = ()) -> list[bytes]:
    """Hash each image, or an even sample of very many."""
    sample = paths[:: sample_step(len(paths))]
    return [_UNKNOWN if path in damaged else file_digest(path) or _UNKNOWN for path in sample]
