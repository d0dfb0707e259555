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
    def time(self) -> float:
        return self.measured.time

    @property
    def losses(self) -> list[str]:
        return self.measured.quality.losses

    def is_steadier_than(self, other: "Contender") -> bool:
        return self.measured.quality.chance_steadier(other.measured.quality) >= _TOLD_APART


def contenders_of(trials: Sequence[Trial]) -> list[Contender]:
    return [Contender(each.candidate, each.measured) for each in trials if each.measured]


def choose(contenders: Sequence[Contender], max_time: float) -> Contender:
    """Return the fastest of those that cannot be told from the steadiest, among those allowed.

    The first is the baseline, which has no loss. If none is fast enough, the fastest comes closest.
    """
    sound = [each for each in contenders if not each.losses]
    allowed = [each for each in sound if each.time <= max_time]
    allowed = allowed or [min(sound, key=lambda each: each.time)]
    steadiest = min(allowed, key=lambda each: each.flips)
    tied = [each for each in allowed if not steadiest.is_steadier_than(each)]
    least_time = min(each.time for each in tied)
    fastest = (each for each in tied if each.time <= _SAME_TIME * least_time)
    return min(fastest, key=lambda each: each.flips)


def why_it_lost(loser: Contender, winner: Contender, max_time: float) -> str:
    if loser.losses:
        return f"not as good as the baseline: {'; '.join(loser.losses)}"
    if loser.time > max(max_time, winner.time):
        return f"slower than --max-time {max_time:g}"
    if loser.time > _SAME_TIME * winner.time and not winner.is_steadier_than(loser):
        return "slower, and not clearly steadier"
    return "more flips" if loser.flips > winner.flips else "no gain"
