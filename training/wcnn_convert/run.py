"""One conversion within its time budget: measure the source, learn, and measure the result."""

import copy
import math
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path

import msgspec
import torch
from torch import Tensor

from wcnn.card import ConversionInfo
from wcnn.console import progress, say
from wcnn.data.folders import canonical
from wcnn.errors import BadImageError, WcnnError
from wcnn.nn.checkpoint import TRAINING_PREFIX, Checkpoint, write_checkpoint
from wcnn.nn.network import Network
from wcnn_convert.distillation import RECIPES, Response, Student
from wcnn_convert.folder import ConversionFolder
from wcnn_convert.held_out import CONTROL, CONVERTED, SOURCE, answers_to
from wcnn_convert.options import ConvertOptions
from wcnn_convert.pairs import LEAST_IMAGES, PairReader, Pairs, UnlabelledImages
from wcnn_convert.state import STATE_KEY, State
from wcnn_convert.surgery import converted
from wcnn_training.loading import load_batches

_PAIRS_PER_STEP = {"cpu": 4, "cuda": 32}
_SAMPLE_PAIRS = 32
_WARM_UP_STEPS = 10
_SAVE_EVERY_SECONDS = 120
# Measuring stops early at this share of the budget, but not before this many pictures.
_MEASURING_SHARE, _LEAST_MEASURED = 0.3, 10
_ENOUGH_TO_JUDGE = 300
# A student is allowed this much longer than the source took.
_MEASURING_SLACK = 1.15
# For writing the files, and for Python's start and exit, which the clock here does not see.
_OVERHEAD_SECONDS = 15.0
_CONTROL_PREFIX = f"{TRAINING_PREFIX}weights/{CONTROL}/"


@dataclass
class Run:
    source: Network
    pictures: UnlabelledImages
    state: State
    folder: ConversionFolder
    device: torch.device
    options: ConvertOptions
    started: float
    """When this process began, by ``time.monotonic``."""
    stop: threading.Event
    students: dict[str, Student] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._origin = self.started - self.state.seconds
        self._saved_at = self._now()
        self._reader = PairReader(
            self.pictures.learning,
            self.source.card.preprocessing,
            _PAIRS_PER_STEP[self.device.type],
            self.state.settings.seed,
        )

    def finish(self, last: Checkpoint | None) -> None:
        self._create_students(last)
        state = self.state
        say(
            f"Converting {self.source.card.source} to {self.students[CONVERTED].model.spec.name} "
            f"on {self.device.type} in {state.settings.minutes:g} minutes, "
            f"from {len(self.pictures.learning)} images in {self.pictures.folder}."
            + (f" Resuming after {state.steps} steps." if last else "")
        )
        if last is None:
            state.learning_window = self._measure_source()
        try:
            # Once a student is being measured, learning is over.
            if CONVERTED not in state.answers:
                self._learn(*state.learning_window)
            self._write_models(again=CONVERTED not in state.answers)
            self._measure_students()
        except BadImageError:
            self._save()
            raise
        self._save()
        skipped = f", and skipped {len(state.skipped)} damaged images" if state.skipped else ""
        say(f"Took {state.steps} steps in {state.seconds / 60:.1f} minutes{skipped}.")

    def _create_students(self, last: Checkpoint | None) -> None:
        settings = self.state.settings
        sampler = replace(self._reader, pairs=_SAMPLE_PAIRS)
        models = {CONVERTED: converted(self.source, settings.stem, lambda: self._views(sampler[0]))}
        if settings.control:
            models[CONTROL] = copy.deepcopy(self.source)
        for model in (self.source, *models.values()):
            model.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        # Before any weights are restored, since the rates derive from the first ones.
        self.students = {name: Student(m, RECIPES[settings.stem]) for name, m in models.items()}
        if last is not None:
            last.restore(models[CONVERTED])
            if settings.control:
                models[CONTROL].load_state_dict(_under(_CONTROL_PREFIX, last.tensors))
            for name, student in self.students.items():
                student.restore_optimiser(_under(_optimiser_prefix(name), last.tensors))

    def _measure_source(self) -> tuple[float, float]:
        """Returns the window for learning, which leaves time to measure the students alike."""
        state, budget, began = self.state, 60 * self.state.settings.minutes, self._now()
        allowed = _MEASURING_SHARE * budget / (1 + len(self.students))
        state.answers[SOURCE] = []
        for position in self._each("Measuring the source", range(len(self.pictures.held_out))):
            if len(state.held_out) >= _LEAST_MEASURED and self._now() - began > allowed:
                break
            path = self.pictures.held_out[position]
            try:
                state.answers[SOURCE].append(answers_to(self.source, path))
                state.held_out.append(position)
            except BadImageError as error:
                self._pass_over(path, str(error))
        self._check_readable_share()
        reserve = _MEASURING_SLACK * (self._now() - began) * len(self.students) + _OVERHEAD_SECONDS
        if self._now() + reserve >= budget:
            raise WcnnError(
                f"--minutes {state.settings.minutes:g} leaves no time to learn on this machine; "
                f"give at least {math.ceil((self._now() + reserve) / 30)}"
            )
        return self._now(), budget - reserve

    def _check_readable_share(self) -> None:
        pictures, measured = self.pictures, self.state.held_out
        tried = measured[-1] + 1 if len(measured) >= _LEAST_MEASURED else len(pictures.held_out)
        readable = len(measured) / tried * (len(pictures.learning) + len(pictures.held_out))
        if readable < LEAST_IMAGES or 2 * len(measured) < tried:
            raise WcnnError(
                f"{pictures.folder}: only {len(measured)} of {tried} images tried can be read, "
                "which leaves too few; convert the others to JPEG or PNG, or remove them"
            )
        if len(measured) < _ENOUGH_TO_JUDGE:
            say(
                f"Note: {len(measured)} held-out images can show only a large change. "
                "More images and more minutes give a firmer verdict."
            )

    def _learn(self, start: float, end: float) -> None:
        """All students take the same steps on the same batches, so the control is a fair one."""
        state, shown = self.state, min(self._now(), end) - start
        with (
            load_batches(
                self._reader, count(1 + state.steps), self.device, self.options.workers
            ) as batches,
            progress("Learning", round(end - start), done=round(shown)) as advance,
        ):
            while (now := self._now()) < end:
                advance(round(now - start) - round(shown))
                shown = now - start
                views = self._views(next(batches)).to(
                    self.device, non_blocking=True, memory_format=torch.channels_last
                )
                with torch.no_grad():
                    teacher = Response.of(self.source, views)
                lr_scale = min(1, (state.steps + 1) / _WARM_UP_STEPS) * (end - now) / (end - start)
                for student in self.students.values():
                    if not math.isfinite(student.step(views, teacher, lr_scale)):
                        raise self._diverged()
                state.steps += 1
                self._at_safe_point()

    def _write_models(self, *, again: bool) -> None:
        """Without ``again``, files that exist stay: the user may have changed them since."""
        state = self.state
        info = ConversionInfo(
            seed=state.settings.seed, steps=state.steps, images=len(self.pictures.learning)
        )
        self._tensors()  # refuses weights that are not finite
        for name, student in self.students.items():
            path = self.folder.best if name == CONVERTED else self.folder.control
            if again or not path.exists():
                card = msgspec.structs.replace(student.model.card, conversion=info)
                write_checkpoint(path, card, student.model.state_dict())
                say(f"Wrote {path}")

    def _measure_students(self) -> None:
        for name, student in self.students.items():
            rows = self.state.answers.setdefault(name, [])
            for position in self._each(f"Measuring the {name}", self.state.held_out[len(rows) :]):
                path = self.pictures.held_out[position]
                try:
                    rows.append(answers_to(student.model, path))
                except BadImageError as error:  # damaged since the source was measured
                    self._pass_over(path, str(error))
                    index = len(rows)
                    del self.state.held_out[index]
                    for answers in self.state.answers.values():
                        del answers[index : index + 1]

    def _each(self, description: str, positions: range | list[int]) -> Iterator[int]:
        with progress(description, len(positions)) as advance:
            for position in positions:
                self._at_safe_point()
                yield position
                advance(1)

    def _views(self, batch: Pairs | BadImageError) -> Tensor:
        if isinstance(batch, BadImageError):
            raise batch
        for path, message in batch.damaged.items():
            self._pass_over(path, message)
        return batch.views

    def _pass_over(self, path: Path, message: str) -> None:
        if not self.options.skip_bad:
            raise BadImageError(f"{message}, or give --skip-bad")
        if (name := canonical(str(path))) not in self.state.skipped:
            self.state.skipped.add(name)
            say(f"Skipped {message}")

    def _at_safe_point(self) -> None:
        if self.state.learning_window == (0, 0):  # nothing is worth saving yet
            if self.stop.is_set():
                raise WcnnError("stopped on a signal before learning began; run the command again")
        elif self.stop.is_set():
            self._save()
            raise WcnnError(
                f"stopped on a signal and saved {self.folder.last}; go on with --resume"
            )
        elif self._now() - self._saved_at >= _SAVE_EVERY_SECONDS:
            self._save()

    def _save(self) -> None:
        tensors = self._tensors()
        self.state.seconds = self._saved_at = self._now()
        metadata = {STATE_KEY: msgspec.json.encode(self.state).decode()}
        write_checkpoint(self.folder.last, self.students[CONVERTED].model.card, tensors, metadata)

    def _tensors(self) -> dict[str, Tensor]:
        tensors: dict[str, Tensor] = {}
        for name, student in self.students.items():
            prefix = "" if name == CONVERTED else _CONTROL_PREFIX
            tensors |= {prefix + k: v for k, v in student.model.state_dict().items()}
            tensors |= {
                _optimiser_prefix(name) + k: v for k, v in student.optimiser_tensors().items()
            }
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise self._diverged()
        return tensors

    def _diverged(self) -> WcnnError:
        return WcnnError(
            f"the loss or the weights are not finite after {self.state.steps} steps, so they were "
            "not saved; check the source's --mean and --std"
        )

    def _now(self) -> float:
        return time.monotonic() - self._origin


def _optimiser_prefix(student: str) -> str:
    return f"{TRAINING_PREFIX}adam/{student}/"


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
