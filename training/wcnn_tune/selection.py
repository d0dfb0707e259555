"""Choosing among the measured candidates, and saying why each of the others lost."""

from collections.abc import Sequence
from typing import NamedTuple

from wcnn.errors import some
from wcnn_tune.state import Candidate, Measurement, State

# A choice claims nothing, so it needs less certainty than the proof's verdict.
_TOLD_APART = 0.9
SAME_TIME = 1.03  # timings repeat to about this
_SAME_PRIOR = 0.03
ENOUGH_TO_CHOOSE = 100


class CompletedTrial(NamedTuple):
    candidate: Candidate
    measured: Measurement
    prior: float = 0.0
    """Its network's score in the ranking, where the images to choose on are too few."""
    lacks_classes: bool = False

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
        quality, design = self.measured.quality, self.candidate.design
        # The source's own network gets no benefit of the doubt, since a closer blend is at hand.
        if design and design.is_source and quality.overturned and not quality.losses:
            return [f"sure answers of {some(quality.overturned)} changed"]
        return quality.losses

    def is_steadier_than(self, other: "CompletedTrial") -> bool:
        return self.measured.quality.chance_steadier(other.measured.quality) >= _TOLD_APART

    def is_more_accurate_than(self, other: "CompletedTrial") -> bool:
        return self.measured.quality.chance_more_accurate(other.measured.quality) >= _TOLD_APART


def completed_trials(state: State) -> list[CompletedTrial]:
    """List the measured candidates, the baseline first. A refit stands in for its original."""
    ranking = state.ranking if state.plan.images["choose"] < ENOUGH_TO_CHOOSE else []

    def prior(candidate: Candidate) -> float:
        model = candidate.design.model if candidate.design else None
        return max((each.score for each in ranking if each.design.model == model), default=0)

    is_update = bool(state.plan.new_classes)
    found = [
        CompletedTrial(
            t.candidate, t.measured, prior(t.candidate), is_update and not t.candidate.run
        )
        for t in state.trials
        if t.measured
    ]
    refitted = {each.candidate.refits for each in found}
    return [each for each in found if each.name not in refitted]


def sound(completed: Sequence[CompletedTrial]) -> list[CompletedTrial]:
    """List those that lose nothing against the baseline, the best first."""
    baseline = completed[0]
    kept = [c for c in completed if not c.losses and not baseline.is_steadier_than(c)]
    # The baseline is no choice where it lacks a class. Then the proof says what another loses.
    able = [c for c in kept if not c.lacks_classes] or [c for c in completed if not c.lacks_classes]
    return sorted(able or kept, key=lambda each: each.merit, reverse=True)


def finalists(ordered: Sequence[CompletedTrial]) -> list[CompletedTrial]:
    """Keep those that cannot be told from the first by accuracy, nor then from the steadiest."""
    accurate = [each for each in ordered if not ordered[0].is_more_accurate_than(each)]
    best_prior = max(each.prior for each in accurate)
    likely = [each for each in accurate if each.prior >= best_prior - _SAME_PRIOR]
    steadiest = min(likely, key=lambda each: each.flips)
    return [each for each in likely if not steadiest.is_steadier_than(each)]


def choose(completed: Sequence[CompletedTrial], max_time: float) -> CompletedTrial:
    """Return the fastest of those that cannot be told from the best, among those fast enough.

    ``max_time`` is a multiple of the baseline's. If none meets it, the fastest comes closest.
    """
    allowed = [each for each in sound(completed) if each.time <= max_time]
    tied = finalists(allowed or [min(sound(completed), key=lambda each: each.time)])
    least_time = min(each.time for each in tied)
    return next(each for each in tied if each.time <= SAME_TIME * least_time)


def frontier(completed: Sequence[CompletedTrial]) -> list[CompletedTrial]:
    """List those that no faster one beats, the fastest first."""
    found: list[CompletedTrial] = []
    for each in sorted(sound(completed), key=lambda each: each.time):
        if not found or each.merit > found[-1].merit:
            found.append(each)
    return found


def why_it_lost(
    loser: CompletedTrial, winner: CompletedTrial, baseline: CompletedTrial, max_time: float
) -> str:
    if loser.lacks_classes:
        return "lacks the new classes"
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
    if winner.prior > loser.prior + _SAME_PRIOR:
        return "its network ranks lower"
    return "slower, and not clearly better" if loser.time > SAME_TIME * winner.time else "no gain"
