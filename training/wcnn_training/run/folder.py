"""The folder of a training run, and the checks before it resumes."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec
from torch import Tensor

from wcnn.card import ModelCard
from wcnn.data.seen import DIGEST_BYTES, file_digest, sample_step
from wcnn.errors import StoppedError, WcnnError, counted
from wcnn.io.locking import sole_writer
from wcnn.io.versioned import Format
from wcnn.io.writing import check_output, remove_partial_writes
from wcnn.nn.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from wcnn.options import flag_name
from wcnn.types import StrPath

State = TypeVar("State")
ELSEWHERE = "choose another --out"
_UNKNOWN = bytes(DIGEST_BYTES)


class RunFolder(Generic[State]):
    """A subclass names its ``command``, and the ``key`` and ``format`` of its state."""

    command: str
    key: str
    format: Format[State]

    def __init__(self, path: StrPath) -> None:
        self.path = Path(path)
        self.best = self.path / "model.safetensors"
        self.last = self.path / "last.safetensors"
        self.teacher = self.path / "teacher.safetensors"
        self.metrics = self.path / "metrics.csv"

    def has_begun(self, state: State) -> bool:
        """Return whether the run took a step. One that did not may be overwritten."""
        return True

    def check_unused(self) -> None:
        if self.last.exists():
            if self.has_begun(self.read_last()[1]) or self.best.exists():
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

    def read_last(self) -> tuple[Checkpoint, State]:
        if not self.last.exists():
            raise WcnnError(f"{self.last}: no such file, so nothing to resume; drop --resume")
        checkpoint = read_checkpoint(self.last)
        if self.key not in checkpoint.metadata:
            raise WcnnError(f"{self.last}: holds no state of {self.command}; {ELSEWHERE}")
        return checkpoint, self.format.decode(checkpoint.metadata[self.key], self.last)

    def write_last(self, card: ModelCard, tensors: Mapping[str, Tensor], state: State) -> None:
        metadata = {self.key: self.format.encode(state, self.last)}
        write_checkpoint(self.last, card, tensors, **metadata)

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
