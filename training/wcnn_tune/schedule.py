"""The ladder: from the trials so far and the seconds left to the next step. It runs nothing."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from wcnn_tune import budget
from wcnn_tune.options import Flags
from wcnn_tune.portfolio import STOCK, TEACHER, shaped
from wcnn_tune.selection import Contender, choose, contenders_of, sound
from wcnn_tune.state import Candidate, Design, Ranked, State

# Shares of the minutes.
_BASELINE_SHARE = 0.06
_RANKING_SHARE = 0.1
_TRIAL_SHARE = 0.06
_LEAST_TRAINING_SHARE = 0.03

_BASELINE_SIDE = 128
_PREVIEW_SECONDS = 60  # with less, the baseline is the first file
_SAME_SCORE = 0.01
_WITHIN_REACH = 0.1  # of the best score, for a network that fine-tuning may yet carry ahead
_STRONG_PROBE = 0.9  # above it, no weaker network catches up in minutes
_NOTHING_TO_GAIN = 0.995
_MOST_EPOCHS = 100
_INT8_TRIALS = 2.5  # its calibration takes about as long as so many plain trials
_BEST_SPEED_UP = 3.5  # from lower precision


class Preview(NamedTuple):
    """Write this candidate as the result, before anything is measured."""

    candidate: Candidate


class Rank(NamedTuple):
    """Score the designs on frozen features, for about so long."""

    seconds: float


Step = Preview | Rank | Candidate


@dataclass(frozen=True)
class Situation:
    state: State
    seconds_left: float
    limit_ms: float | None
    """Unknown until the baseline is timed, if it is a multiple of that."""
    designs: Sequence[Design]
    has_source: bool
    has_unlabelled: bool = False
    sets_thresholds: bool = False
    engine: str = "onnx"

    @property
    def contenders(self) -> list[Contender]:
        return contenders_of(self.state.trials)

    @property
    def max_time(self) -> float:
        assert self.limit_ms is not None
        return self.limit_ms / self.state.baseline_ms

    def share(self, share: float) -> float:
        return share * 60 * self.state.plan.minutes

    def is_fast_enough(self, design: Design) -> bool:
        """Judge a design by the files made of it so far, or else by its estimate."""
        own = [each for each in self.contenders if each.candidate.design == design]
        if lowered := [each.time for each in own if each.measured.precision != "fp32"]:
            return min(lowered) <= self.max_time
        if own:
            return min(each.time for each in own) <= _BEST_SPEED_UP * self.max_time
        plan = self.state.plan
        return plan.on_gpu or design.least_cost * plan.stock_ms <= (self.limit_ms or 0)


def next_step(situation: Situation) -> Step | None:
    """Return the first step of the ladder that has not been taken."""
    done = {t.candidate.name for t in situation.state.trials if t.measured or t.failure}
    begun = {t.candidate.name: t.candidate for t in situation.state.trials}
    for step in _ladder(situation):
        if not isinstance(step, Candidate):
            return step
        if step.name not in done:
            return begun.get(step.name, step)  # a stopped training goes on as it was planned
    return None


def has_nothing_to_gain(contenders: Sequence[Contender], max_time: float) -> bool:
    winner = choose(contenders, max_time)
    return winner.time <= max_time and winner.merit[0] >= _NOTHING_TO_GAIN


def _ladder(situation: Situation) -> Iterator[Step]:
    """Yield each step in turn. Each may assume that the earlier ones are done."""
    state = situation.state
    if _previews(situation):
        yield from (Preview(_probe(d)) for d in situation.designs if situation.is_fast_enough(d))
    yield _baseline(situation)
    yield from (trial.candidate for trial in state.trials)
    if state.previewed:
        yield state.previewed
    if state.plan.training:
        yield from _trainings(situation)
    yield from _exports(situation)


def _previews(situation: Situation) -> bool:
    is_first = not (situation.has_source or situation.state.trials or situation.state.has_previewed)
    return is_first and situation.seconds_left >= _PREVIEW_SECONDS


def _baseline(situation: Situation) -> Candidate:
    images = situation.state.plan.training
    if situation.has_source or images is None:
        return Candidate(name="baseline")
    shape = images.size if images.is_one_size else (1, 1)
    size = images.input_size or shaped(min(_BASELINE_SIDE, *images.size), shape)
    minutes = _minutes(situation.share(_BASELINE_SHARE))
    flags = {"model": STOCK, "image_size": size, "minutes": minutes}
    return Candidate(name="baseline", run="baseline", train=flags)


def _trainings(situation: Situation) -> Iterator[Step]:
    state = situation.state
    if not state.is_ranked:
        yield Rank(min(situation.share(_RANKING_SHARE), _spare(situation) / 2))
    if not (hopefuls := _hopefuls(situation)):
        return
    yield (probe := _probe(hopefuls[0].design))
    if any(c.name == probe.name and c.time > situation.max_time for c in situation.contenders):
        yield from _lower_precisions(situation, probe)
    if has_nothing_to_gain(situation.contenders, situation.max_time):
        return
    for each in hopefuls if len(hopefuls) > 1 else ():
        yield _trained(situation, each, "fast", situation.share(_TRIAL_SHARE))
    tuned = {c.candidate.design: c.merit for c in situation.contenders if c.candidate.is_trial}
    student = max(hopefuls, key=lambda each: tuned.get(each.design, (0, 0)))
    finishing = (2.5 + _INT8_TRIALS) * budget.trial_seconds(state)  # itself, the lock and INT8
    yield _trained(situation, student, "steady", _spare(situation) - finishing)


def _spare(situation: Situation) -> float:
    return situation.seconds_left - budget.proof_seconds(situation.state.plan)


def _hopefuls(situation: Situation) -> list[Ranked]:
    """Return the best design that is fast enough, and another network if that could overtake it."""
    failed = {t.candidate.design for t in situation.state.trials if t.has_failed}
    usable = (each for each in situation.state.ranking if each.design not in failed)
    fitting = [each for each in usable if situation.is_fast_enough(each.design)]
    if not fitting:
        return []
    top = max(each.score for each in fitting)
    tied = [each for each in fitting if each.score >= top - _SAME_SCORE]
    best = min(tied, key=lambda each: each.design.least_cost)
    others = (each for each in fitting if each.design.model != best.design.model)
    rivals = [each for each in others if top - _WITHIN_REACH <= each.score and top < _STRONG_PROBE]
    return [best, *sorted(rivals, key=lambda each: -each.score)[:1]]


def _probe(design: Design) -> Candidate:
    name = f"{design.name}, probe"
    flags = design.flags | {"recipe": "probe"}
    return Candidate(name=name, run=name, design=design, train=flags, images="sample")


def _trained(situation: Situation, ranked: Ranked, recipe: str, seconds: float) -> Candidate:
    design = ranked.design
    seconds = max(seconds, situation.share(_LEAST_TRAINING_SHARE))
    flags: Flags = design.flags | {"recipe": recipe, "minutes": _minutes(seconds)}
    flags |= {"mirror": True} if situation.state.mirrors else {}
    if recipe == "steady":
        best = max(situation.state.ranking, key=lambda each: each.score)
        has_better = best.design.model == TEACHER and best.score > ranked.score + _SAME_SCORE
        flags["epochs"] = _MOST_EPOCHS
        flags |= {} if has_better or situation.has_unlabelled else {"teacher": "none"}
    name = f"{design.name}, {'steady' if recipe == 'steady' else 'fine-tuned'}"
    return Candidate(name=name, run=name, design=design, train=flags, seconds=seconds)


def _minutes(seconds: float) -> float:
    return max(0.01, seconds // 0.6 / 100)


def _exports(situation: Situation) -> Iterator[Candidate]:
    """Yield the lock and lower precisions for the leaders, and then the winner's refit."""
    max_time = situation.max_time

    def could_win(each: Contender) -> bool:
        design = each.candidate.design
        fits = situation.is_fast_enough(design) if design else True
        return fits and each.measured.precision == "fp32" and not each.candidate.refits

    leaders = list(filter(could_win, sound(situation.contenders)))
    for leader in leaders[:1]:
        inputs = leader.measured.quality.preprocessing
        if not (inputs.whole_frame or inputs.margin):
            seconds = _INT8_TRIALS * budget.trial_seconds(situation.state)  # which must follow
            yield leader.candidate.plus("locked", {"phase_lock": True}, seconds=seconds)
        yield from _lower_precisions(situation, leader.candidate)
    winner = choose(situation.contenders, max_time)
    if could_win(winner):
        yield from _lower_precisions(situation, winner.candidate)
    if situation.has_source:  # whose own answers may be what the user wants to keep
        yield from (c for each in leaders[:2] for c in _lower_precisions(situation, each.candidate))
    yield from _refit(situation, winner.candidate)


def _lower_precisions(situation: Situation, candidate: Candidate) -> Iterator[Candidate]:
    plan = situation.state.plan
    if plan.engine != situation.engine:  # the target cannot be timed here
        return
    seconds = (_INT8_TRIALS - 1) * budget.trial_seconds(situation.state)
    if plan.on_gpu:
        yield candidate.plus("fp16", {"precision": "fp16"})
    if plan.engine == "trt" or not plan.on_gpu:
        flags = {"precision": "int8", "int8_for": "gpu" if plan.on_gpu else "cpu"}
        yield candidate.plus("INT8", flags, needs_images=True, seconds=seconds)


def _refit(situation: Situation, winner: Candidate) -> Iterator[Candidate]:
    """Fit a probe again with the images that chose it, unless they set its thresholds."""
    state = situation.state
    is_short = state.plan.images.get("train", 0) <= budget.SAMPLE_IMAGES
    if winner.images == "sample" and is_short and not situation.sets_thresholds:
        name = f"{winner.name}, refitted"
        seconds = (1 + _INT8_TRIALS) * budget.trial_seconds(state)
        yield replace(
            winner, name=name, run=name, images="all", refits=winner.name, seconds=seconds
        )
