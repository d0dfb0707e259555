"""The search's clock, and what its measurements are expected to take."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from threading import Event, Thread

from wcnn.errors import WcnnError
from wcnn_tune.state import USUAL_NEAR_SHARE, Candidate, Design, Plan, State

PROOF_SHARE = 0.15
ESTIMATE_SHARE = 0.025  # for each candidate
SAMPLE_IMAGES = 1500
"""A probe gains little from more."""

# The views that the default perturbations show a model of each image.
_NEAR_TIE_VIEWS = 16
PROOF_VIEWS = 20
_LEAST_TO_PROVE = 100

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


def estimate_views(near_share: float = USUAL_NEAR_SHARE) -> float:
    """Return the views that an estimate shows a model, on average over the images."""
    return 1 + _NEAR_TIE_VIEWS * near_share


def estimate_seconds(plan: Plan) -> float:
    return estimate_views(plan.near_share) * plan.images["choose"] * plan.view_seconds


def proof_seconds(plan: Plan) -> float:
    return 2 * PROOF_VIEWS * plan.images["prove"] * plan.view_seconds


def images_to_prove(plan: Plan, view_seconds: float, seconds_left: float) -> int:
    """Return how many the time allows, where a view of the winner takes so long."""
    seconds_each = PROOF_VIEWS * (plan.view_seconds + view_seconds)
    return min(plan.images["prove"], max(_LEAST_TO_PROVE, int(seconds_left / seconds_each)))


def trial_seconds(state: State, design: Design | None) -> float:
    """Return the time to export and measure a candidate: the latest plain one's, as loads vary."""
    plain = [t for t in state.trials if t.measured and t.seconds and not t.candidate.needs_images]
    known = [each for each in plain if each.candidate.design == design] or plain
    return known[-1].seconds if known else estimate_seconds(state.plan)


def is_too_late(state: State, candidate: Candidate, seconds_left: float) -> bool:
    """Whether a candidate would take half of the proof's time. The first file never does."""
    needed = (
        candidate.seconds + trial_seconds(state, candidate.design) + proof_seconds(state.plan) / 2
    )
    return needed > seconds_left and not state.is_previewed(candidate)


def limit_ms(state: State, has_source: bool) -> float | None:
    """Return the most time for an image, unless that is of a baseline which is not yet timed."""
    limits = state.plan.limits
    if not limits and not has_source and state.plan.stock_ms:
        return state.plan.stock_ms
    ratio = limits.get("max_time") if limits else _USUAL_MAX_TIME
    if ratio and not state.baseline_ms:
        return None
    return min(filter(None, (limits.get("max_latency_ms"), ratio and ratio * state.baseline_ms)))
