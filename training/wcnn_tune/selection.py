"""Choosing among the measured candidates, and saying why each of the others lost."""

from collections.abc import Sequence
from typing import NamedTuple

from wcnn_tune.state import Candidate, Measurement, Trial

# A choice claims nothing, so it needs less certainty than the proof's verdict.
_TOLD_APART = 0.9
_SAME_TIME = 1.03  # timings repeat to about this


class Contender(NamedTuple):
    candidate: Candidate
    measured: Measurement

    @property
    def name(self) -> str:
        return self.candidate.name

    @property
    def flips(self) -> float:
        return self.measured.quality.flip_rate.value

    @property
    def merit(self) -> tuple[float, float]:
        """Its stable accuracy, where there are labels, and then its steadiness."""
        stable = self.measured.quality.stable_accuracy
        return stable.value if stable else 0, -self.flips

    @property
    def time(self) -> float:
        return self.measured.time

    @property
    def losses(self) -> list[str]:
        return self.measured.quality.losses

    def is_steadier_than(self, other: "Contender") -> bool:
        return self.measured.quality.chance_steadier(other.measured.quality) >= _TOLD_APART

    def is_more_accurate_than(self, other: "Contender") -> bool:
        return self.measured.quality.chance_more_accurate(other.measured.quality) >= _TOLD_APART


def contenders_of(trials: Sequence[Trial]) -> list[Contender]:
    """List the measured candidates, the baseline first. A refit stands in for its original."""
    measured = [Contender(each.candidate, each.measured) for each in trials if each.measured]
    refitted = {each.candidate.refits for each in measured}
    return [each for each in measured if each.name not in refitted]


def sound(contenders: Sequence[Contender]) -> list[Contender]:
    """List those that lose nothing against the baseline, the best first."""
    baseline = contenders[0]
    kept = (c for c in contenders if not c.losses and not baseline.is_steadier_than(c))
    return sorted(kept, key=lambda each: each.merit, reverse=True)


def choose(contenders: Sequence[Contender], max_time: float) -> Contender:
    """Return the fastest of those that cannot be told from the best, among those fast enough.

    ``max_time`` is a multiple of the baseline's. If none meets it, the fastest comes closest.
    """
    allowed = [each for each in sound(contenders) if each.time <= max_time]
    allowed = allowed or [min(sound(contenders), key=lambda each: each.time)]
    best = allowed[0]
    tied = [c for c in allowed if not (best.is_more_accurate_than(c) or best.is_steadier_than(c))]
    least_time = min(each.time for each in tied)
    return next(each for each in tied if each.time <= _SAME_TIME * least_time)


def frontier(contenders: Sequence[Contender]) -> list[Contender]:
    """List those that no faster one beats, the fastest first."""
    found: list[Contender] = []
    for each in sorted(sound(contenders), key=lambda each: each.time):
        if not found or each.merit > found[-1].merit:
            found.append(each)
    return found


def why_it_lost(loser: Contender, winner: Contender, baseline: Contender, max_time: float) -> str:
    if loser.losses:
        return f"not as good as the baseline: {'; '.join(loser.losses)}"
    if baseline.is_steadier_than(loser):
        return "more flips than the baseline"
    if loser.time > max(max_time, winner.time):
        return "slower than the limit"
    if winner.is_more_accurate_than(loser):
        return "a lower stable accuracy"
    if winner.is_steadier_than(loser):
        return "more flips"
    return "slower, and not clearly better" if loser.time > _SAME_TIME * winner.time else "no gain"
