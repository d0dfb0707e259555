"""Sharing the minutes among training, trying candidates and the proof."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from threading import Event, Thread

from wcnn.errors import WcnnError
from wcnn.types import Size
from wcnn_tune.state import USUAL_NEAR_SHARE, Plan, TrainingPlan

TRAINING_SHARE = 0.7
PROOF_SHARE = 0.15
ESTIMATE_SHARE = 0.04  # for each candidate

# The views that the default perturbations show a model of each image.
_NEAR_TIE_VIEWS = 16
PROOF_VIEWS = 20

# The images that a recipe shows by default.
PLAIN_IMAGES = 12_000
STEADY_IMAGES = 30_000
_STEADY_EPOCH = 1.7  # times a plain one, for its second views
_TEACHER_PIXELS = 2 * 96**2  # a plain epoch at this size takes as long as asking the teacher
_TEACHER_SIDE = 126
_TICK_SECONDS = 5.0
_PAUSE_SECONDS = 60.0


@dataclass
class Clock:
    """The time that a search has worked, over all its calls."""

    minutes: float
    earlier: float = 0.0
    _start: float = field(default_factory=time.monotonic)

    def used(self) -> float:
        return self.earlier + time.monotonic() - self._start

    @contextmanager
    def ticking(self, on_tick: Callable[[], None]) -> Iterator[None]:
        """Call ``on_tick`` every few seconds. A late tick shows a pause, which is not counted."""
        is_over = Event()

        def tick() -> None:
            last = time.monotonic()
            while not is_over.wait(_TICK_SECONDS):
                gap = time.monotonic() - last
                self._start += gap if gap > _PAUSE_SECONDS else 0
                last += gap
                with suppress(WcnnError):  # the search's own next save reports a full disk
                    on_tick()

        thread = Thread(target=tick)
        thread.start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()

    def until(self, share: float) -> float:
        """Return the seconds left until that share of the budget is used."""
        return share * 60 * self.minutes - self.used()


def estimate_views(near_share: float = USUAL_NEAR_SHARE) -> float:
    """Return the views that an estimate shows a model, on average over the images."""
    return 1 + _NEAR_TIE_VIEWS * near_share


def estimate_seconds(plan: Plan) -> float:
    return estimate_views(plan.near_share) * plan.images["choose"] * plan.view_seconds


def proof_seconds(plan: Plan) -> float:
    return 2 * PROOF_VIEWS * plan.images["prove"] * plan.view_seconds


def steady_work(epochs: float, size: Size) -> float:
    """Return the work of a steady training, in plain epochs."""
    area = math.prod(size)
    teacher = _TEACHER_PIXELS * max(1 / area, 1 / _TEACHER_SIDE**2)
    return teacher + _STEADY_EPOCH * epochs


def plain_epochs(training: TrainingPlan, seconds: float) -> int:
    """Return the usual epochs of a plain fine-tuning, or those that fit a fifth of the time."""
    usual = min(max(PLAIN_IMAGES // training.images, 6), 40)
    return max(1, min(usual, int(seconds / 5 / training.epoch_seconds)))


def steady_schedule(training: TrainingPlan, seconds: float, wanted: int) -> tuple[int, int]:
    """Return how many of the wanted trainings to run in that time, and the epochs of each.

    One long training is worth more than two that are cut short.
    """
    usual = min(max(STEADY_IMAGES // training.images, 6), 60)
    work = seconds / training.epoch_seconds
    count = min(max(int(work / steady_work(2 / 3 * usual, training.size)), 1), wanted)
    epochs = int((work / count - steady_work(0, training.size)) / _STEADY_EPOCH)
    return (count, min(epochs, int(1.5 * usual))) if epochs > 0 else (0, 0)
