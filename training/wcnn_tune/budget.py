"""The search's clock, and what its measurements are expected to take."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from threading import Event, Thread

from wcnn.errors import WcnnError
from wcnn_tune.state import USUAL_NEAR_SHARE, Candidate, Design, Plan, State

_PROOF_SHARE = 0.15
_ESTIMATE_SHARE = 0.025  # for each candidate
_OVERHEAD_SHARE, _ESTIMATES = 0.25, 5  # for one design, with the runs that INT8 takes
_SAMPLE_IMAGES, _SAMPLE_OF_A_CLASS = 1500, 6  # a probe gains little from more
_LEAST_IN_PART = 100  # fewer tell nothing, however short the budget
_MOST_TO_CHOOSE = 5000
_TRAINED_A_SECOND = {False: 10, True: 300}  # images, on a CPU and a GPU; more would go unread

# The views that a model is shown of each image.
_NEAR_TIE_VIEWS = 16
_PROOF_VIEWS = 20
_PROBE_VIEWS = 3

_USUAL_MAX_TIME = 1.1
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


def part_sizes(seconds: float, view_seconds: float, classes: int, on_gpu: bool) -> dict[str, int]:
    """Return the most images for each part. A class without one could not be proven."""

    def affordable(share: float, views: float) -> int:
        return max(_LEAST_IN_PART, classes, int(share * seconds / views / view_seconds))

    return {
        "train": max(probe_images(classes), int(_TRAINED_A_SECOND[on_gpu] * seconds)),
        "choose": min(affordable(_ESTIMATE_SHARE, estimate_views()), _MOST_TO_CHOOSE),
        "prove": affordable(_PROOF_SHARE, 2 * _PROOF_VIEWS),
    }


def probe_images(classes: int) -> int:
    return max(_SAMPLE_IMAGES, _SAMPLE_OF_A_CLASS * classes)


def estimate_views(near_share: float = USUAL_NEAR_SHARE) -> float:
    """Return the views that an estimate shows a model, on average over the images."""
    return 1 + _NEAR_TIE_VIEWS * near_share


def estimate_seconds(plan: Plan) -> float:
    return estimate_views(plan.near_share) * plan.images["choose"] * plan.view_seconds


def proof_seconds(plan: Plan) -> float:
    return 2 * _PROOF_VIEWS * plan.images["prove"] * plan.view_seconds


def images_to_prove(plan: Plan, view_seconds: float, seconds_left: float) -> int:
    """Return how many the time allows, where a view of the winner takes so long."""
    seconds_each = _PROOF_VIEWS * (plan.view_seconds + view_seconds)
    affordable = max(_LEAST_IN_PART, plan.classes, int(seconds_left / seconds_each))
    return min(plan.images["prove"], affordable)


def trainable_view_seconds(plan: Plan) -> float:
    """Return the most for a view, at which a design's probe and estimates leave time to train."""
    probing = _PROBE_VIEWS * min(plan.images["train"], probe_images(plan.classes))
    estimating = _ESTIMATES * estimate_views(plan.near_share) * plan.images["choose"]
    return _OVERHEAD_SHARE * 60 * plan.minutes / (probing + estimating)


def refit_seconds(state: State, design: Design) -> float:
    """Return the time to fit a head to all images but the proof's."""
    plan = state.plan
    own = (t.measured for t in state.trials if t.candidate.design == design)
    view_seconds = max((each.view_seconds for each in own if each), default=0) or plan.view_seconds
    return _PROBE_VIEWS * (plan.images["train"] + plan.images["choose"]) * view_seconds


def trial_seconds(state: State, design: Design | None) -> float:
    """Return the time to export and measure a candidate: the latest plain one's, as loads vary."""
    plain = [t for t in state.trials if t.measured and t.seconds and not t.candidate.needs_images]
    known = [each for each in plain if each.candidate.design == design] or plain
    return known[-1].seconds if known else estimate_seconds(state.plan)


def seconds_to_make(state: State, candidate: Candidate, seconds_left: float) -> float:
    """Return the most for a candidate, before measuring it would take half of the proof's time."""
    return seconds_left - trial_seconds(state, candidate.design) - proof_seconds(state.plan) / 2


def is_too_late(state: State, candidate: Candidate, seconds_left: float) -> bool:
    """Whether it is expected to take longer than that. The first file never does."""
    is_too_long = candidate.seconds > seconds_to_make(state, candidate, seconds_left)
    return is_too_long and not state.is_previewed(candidate)


def limit_ms(state: State, has_source: bool) -> float | None:
    """Return the most time for an image, unless that is of a baseline which is not yet timed."""
    limits = state.plan.limits
    if not limits and not has_source and state.plan.stock_ms:
        return state.plan.stock_ms
    ratio = limits.get("max_time") if limits else _USUAL_MAX_TIME
    if ratio and not state.baseline_ms:
        return None
    return min(filter(None, (limits.get("max_latency_ms"), ratio and ratio * state.baseline_ms)))
