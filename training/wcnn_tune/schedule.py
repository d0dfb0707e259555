"""The ladder: from the trials so far and the seconds left to the next step. It runs nothing."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from wcnn_tune import budget
from wcnn_tune.options import Flags
from wcnn_tune.portfolio import (
    TEACHER,
    baseline_design,
    gains_from_int8,
    smaller,
    source_design,
    work,
)
from wcnn_tune.selection import CompletedTrial, choose, completed_trials, finalists, sound
from wcnn_tune.shortlist import STRONG_PROBE, is_clearly_above, shortlist
from wcnn_tune.state import BASELINE, Candidate, Design, Ranked, State

# Shares of the minutes.
_BASELINE_SHARE = 0.06
_TEACHING_SHARE = 0.1
_RANKING_SHARE = 0.1
_AUDIT_SHARE = 0.04
_PROBE_SHARE = 0.1
_TRIAL_SHARE = 0.06
_LEAST_TRAINING_SHARE = 0.03

_PREVIEW_SECONDS = 60  # with less, the baseline is the first file
_FIRST_PROBE_SECONDS = 42  # so that the first file is there within two minutes
_LEAST_TRIAL_SECONDS = 30  # a shorter fine-tuning tells less than a probe
_LEAST_RIVAL_SECONDS = 120  # on a CPU; with less, the long training needs a rival's time
_WORTH_REFITTING = 0.15  # of the images to train on, in those to choose on
_MOST_FOR_REFIT = 0.5  # of the long training's time
_NOTHING_TO_GAIN = 0.995
_MOST_EPOCHS = 100
_LARGE_INPUT = 224**2  # pixels; a batch of more than 16 such takes over 3 GB on a CPU
_INT8_TRIALS = 1.5  # its calibration takes about as long as so many plain trials
_INT8_SEARCH = 2.5  # times as long, if it must look for sensitive layers
_BLENDS = 0.45, 0.7, 0.85  # the source's shares of each weight
_BEST_SPEED_UP = 3.5  # from lower precision


class Preview(NamedTuple):
    """Write this candidate as the result, before anything is measured."""

    candidate: Candidate


class Rank(NamedTuple):
    """Score the designs on frozen features, for about so long."""

    seconds: float


class Teach(NamedTuple):
    """Get the source's answers on the images to train on, for about so long."""

    seconds: float


class Audit(NamedTuple):
    """Check the labels with the best frozen network, for about so long."""

    seconds: float


class Recover(NamedTuple):
    """Look for a network that training knows in the source."""


Step = Preview | Teach | Recover | Rank | Audit | Candidate


@dataclass(frozen=True)
class SearchState:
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
    def completed(self) -> list[CompletedTrial]:
        return completed_trials(self.state)

    @property
    def max_time(self) -> float:
        assert self.limit_ms is not None
        return self.limit_ms / self.state.baseline_ms

    def share(self, share: float) -> float:
        return share * 60 * self.state.plan.minutes

    def can_lower_precision(self, design: Design) -> bool:
        return self.state.plan.on_gpu or gains_from_int8(design)

    def is_fast_enough(self, design: Design) -> bool:
        """Judge a design by the files made of its network so far, or else by its estimate."""
        plan = self.state.plan
        kin = [(each, time) for each in self.completed if (time := self._scaled(each, design))]
        own = [(each, time) for each, time in kin if each.candidate.design == design]
        files = own or kin
        least = min((time for _, time in files), default=math.inf)
        lost = (t.candidate for t in self.state.trials if t.has_failed)
        is_final = (
            any(each.measured.precision != "fp32" for each, _ in files)
            or any(each.design == design and "precision" in each.export for each in lost)
            or not self.can_lower_precision(design)
        )
        if files and is_final:
            return least <= self.max_time
        if own:
            return least <= _BEST_SPEED_UP * self.max_time
        return plan.on_gpu or design.least_cost * plan.stock_ms <= (self.limit_ms or 0)

    def _scaled(self, trial: CompletedTrial, design: Design) -> float | None:
        """Return the time that a trial's file would take at a design's size, if it can tell."""
        own = trial.candidate.design
        if own is None or (own.model, own.blocks) != (design.model, design.blocks):
            return None
        if self.state.plan.on_gpu and own.size != design.size:
            return None
        return trial.time * work(design.size) / work(own.size)


def next_step(search: SearchState) -> Step | None:
    """Return the first step of the ladder that has not been taken."""
    done = {t.candidate.name for t in search.state.trials if t.measured or t.failure}
    begun = {t.candidate.name: t.candidate for t in search.state.trials}
    for step in _ladder(search):
        if not isinstance(step, Candidate):
            return step
        if step.name not in done:
            return begun.get(step.name, step)  # a stopped training goes on as it was planned
    return None


def _ladder(search: SearchState) -> Iterator[Step]:
    """Yield each step in turn. Each may assume that the earlier ones are done."""
    state = search.state
    if _previews(search):
        seconds = min(_FIRST_PROBE_SECONDS, search.seconds_left / 4)
        yield from (Preview(_probe(d, seconds)) for d in search.designs if search.is_fast_enough(d))
    yield _baseline(search)
    yield from (trial.candidate for trial in state.trials)
    if state.plan.training:
        yield from _trainings(search)
    elif size := state.plan.enough_pixels:
        shrunk = BASELINE.plus("at {}×{}".format(*size), {"input_size": size})
        yield from _lower_precisions(search, shrunk)
    yield from _exports(search)


def _previews(search: SearchState) -> bool:
    is_first = not (search.has_source or search.state.trials or search.state.has_previewed)
    return is_first and search.seconds_left >= _PREVIEW_SECONDS


def _baseline(search: SearchState) -> Candidate:
    images = search.state.plan.training
    if search.has_source or images is None:
        return BASELINE
    design = baseline_design(images)
    flags: Flags = {"model": design.model, "image_size": design.size}
    flags |= {"augment": "none"} if design.whole_frame else {}  # else training suits their shape
    flags["minutes"] = _minutes(search.share(_BASELINE_SHARE))
    return Candidate(name="baseline", run="baseline", design=design, train=flags)


def _trainings(search: SearchState) -> Iterator[Step]:
    state = search.state
    training = state.plan.training
    assert training is not None
    if not training.has_labels:  # a student may well change too much, so the surer gain comes first
        yield from _lower_precisions(search, BASELINE)
    if training.is_taught and not state.has_answers:
        yield Teach(search.share(_TEACHING_SHARE))
    if training.client and not training.has_labels and state.recovered is None:
        yield Recover()
    if own := _own_network(search):
        yield from _blends(search, _steady(search, own))
        return
    if not training.has_labels:
        for form in _locked(search, search.completed[0]):
            yield from _lower_precisions(search, form)
    if not state.is_ranked:
        yield Rank(min(search.share(_RANKING_SHARE), _spare(search) / 2))
    if training.has_labels and state.ranking and not state.is_audited:
        yield Audit(min(search.share(_AUDIT_SHARE), _spare(search) / 4))
    listed = shortlist(list(_usable(search)), budget.trainable_view_seconds(state.plan))
    if state.previewed and not _is_outranked(search, state.previewed, listed):
        yield state.previewed
    if not listed:
        return
    yield _probe(listed[0].design, search.share(_PROBE_SHARE))
    yield from _within_limit(search, listed[0].design)
    winner = choose(search.completed, search.max_time)
    if winner.time <= search.max_time and winner.merit[0] >= _NOTHING_TO_GAIN:
        return
    seconds = search.share(_TRIAL_SHARE)
    for each in _contenders(search, listed, seconds):
        yield _trained(search, each.design, "fast", seconds)
    # The first file counts even if the ranking put it lower, since more images have judged it.
    hopefuls = [each.design for each in listed] + [t.candidate.design for t in search.completed]
    if student := _student(search, list(filter(None, hopefuls))):
        yield from _within_limit(search, student)
        yield _steady(search, student)


def _own_network(search: SearchState) -> Design | None:
    """Return the source's network, if it can meet the limit. It changes the fewest answers."""
    state = search.state
    training = state.plan.training
    assert training is not None
    if not (state.recovered and training.client):
        return None
    design = source_design(state.recovered, training, state.plan.enough_pixels)
    if any(t.has_failed and t.candidate.run == t.candidate.name for t in state.trials):
        return None
    fastest = min(each.time for each in search.completed if not each.candidate.run)
    if state.plan.on_gpu or training.input_size:
        return design if fastest <= search.max_time else None
    # On still fewer pixels, it would not know the images.
    sizes = design, smaller(design), smaller(smaller(design))
    most_work = work(training.client.crop_size) * search.max_time / fastest
    return next((each for each in sizes if work(each.size) <= most_work), None)


def _blends(search: SearchState, trained: Candidate) -> Iterator[Candidate]:
    """Go back toward the source's weights, until its sure answers hold."""
    blends = (trained.plus(f"{share:.0%} as it was", {"blend": share}) for share in _BLENDS)
    for candidate in (trained, *blends):
        yield candidate
        if not any(each.losses for each in search.completed if each.name == candidate.name):
            return


def _usable(search: SearchState) -> Iterator[Ranked]:
    """Yield the ranked designs that are fast enough. One that just is not gets a smaller input."""
    state = search.state
    assert state.plan.training is not None
    lost = (trial.candidate for trial in state.trials if trial.has_failed)
    failed = {each.design for each in lost if each.run == each.name}  # not just a further export
    timed = {each.candidate.design for each in search.completed}
    may_shrink = not (state.plan.on_gpu or state.plan.training.input_size)
    for each in state.ranking:
        if may_shrink and each.design in timed and not search.is_fast_enough(each.design):
            each = replace(each, design=smaller(each.design))
        if each.design not in failed and search.is_fast_enough(each.design):
            yield each


def _is_outranked(search: SearchState, first: Candidate, listed: Sequence[Ranked]) -> bool:
    """Whether the first file is not worth measuring, as a probe at least as good is about to be."""
    own = [each for each in search.state.ranking if each.design == first.design]
    if not (own and listed) or listed[0].design == first.design:
        return False
    has_time = _spare(search) > search.share(_PROBE_SHARE) + search.share(_TRIAL_SHARE)
    is_made = any(each.candidate.design == listed[0].design for each in search.completed)
    return listed[0].score >= own[0].score and (has_time or is_made)


def _contenders(search: SearchState, listed: Sequence[Ranked], seconds: float) -> Sequence[Ranked]:
    """Return those to fine-tune briefly. A weak probe does not show what a network can learn."""
    training = search.state.plan.training
    if listed[0].score >= STRONG_PROBE or seconds < _LEAST_TRIAL_SECONDS:
        return []
    if training and not training.has_labels:  # then no accuracy would tell them apart
        return []
    if len(listed) > 1 and (search.state.plan.on_gpu or seconds >= _LEAST_RIVAL_SECONDS):
        return listed
    baseline, *others = search.completed
    own = (each for each in others if each.candidate.design == listed[0].design)
    return [] if any(each.is_more_accurate_than(baseline) for each in own) else listed[:1]


def _spare(search: SearchState) -> float:
    return search.seconds_left - budget.proof_seconds(search.state.plan)


def _within_limit(search: SearchState, design: Design) -> Iterator[Candidate]:
    """Show that a design can be fast enough, before more time goes into it."""
    own = [each for each in search.completed if each.candidate.design == design]
    if own and all(each.time > search.max_time for each in own):
        yield from _lower_precisions(search, own[0].candidate)


def _student(search: SearchState, designs: Sequence[Design]) -> Design | None:
    """Return the design that has done best so far. Of equals, the faster gets more steps."""
    fitting = list(filter(search.is_fast_enough, designs))
    tried = [each for each in search.completed if each.candidate.design in fitting]
    if not tried:
        return next(iter(fitting), None)
    tried.sort(key=lambda each: each.merit, reverse=True)
    tied = (each for each in tried if not tried[0].is_more_accurate_than(each))
    return min(tied, key=lambda each: (-each.prior, each.time)).candidate.design


def _probe(design: Design, seconds: float) -> Candidate:
    name = f"{design.name}, probe"
    flags = design.flags | {"recipe": "probe", "minutes": _minutes(seconds)}
    return Candidate(name=name, run=name, design=design, train=flags, images="sample")


def _trained(search: SearchState, design: Design, recipe: str, seconds: float) -> Candidate:
    """Return a training that goes on from the design's best."""
    seconds = max(seconds, search.share(_LEAST_TRAINING_SHARE))
    flags: Flags = design.flags | {"recipe": recipe, "minutes": _minutes(seconds)}
    if not search.state.plan.on_gpu and (pixels := math.prod(design.size)) > _LARGE_INPUT:
        flags["batch_size"] = max(2, 16 * _LARGE_INPUT // pixels)
    flags |= {"mirror": True} if search.state.mirrors else {}
    name = f"{design.name}, {'steady' if recipe == 'steady' else 'fine-tuned'}"
    earlier = (each.candidate for each in sorted(search.completed, key=lambda c: -c.merit[0]))
    start = next((each for each in earlier if each.design == design), None)
    if start and start.refits:  # which has learned from the images that will judge this
        start = start.starts_from
    if start:  # whose framing it keeps
        del flags["augment"]
    return Candidate(
        name=name, run=name, design=design, train=flags, starts_from=start, seconds=seconds
    )


def _steady(search: SearchState, design: Design) -> Candidate:
    """Return the long training, which leaves time to measure it, export it and refit it."""
    trial = budget.trial_seconds(search.state, design)
    lowering = _INT8_TRIALS * trial * search.can_lower_precision(design)
    seconds = _spare(search) - 2 * trial - lowering
    # Only the proof comes after the refit, and would have to make up for a slow one.
    refit = budget.refit_seconds(search.state, design) + _INT8_SEARCH * lowering
    if _is_worth_refitting(search) and refit < _MOST_FOR_REFIT * seconds:
        seconds -= refit
    if search.has_source:  # which has no refit, and lower precision both with the lock and without
        seconds -= _INT8_SEARCH * lowering
    seconds -= len(_BLENDS) * trial * design.is_source
    steady = _trained(search, design, "steady", seconds)
    steady = replace(steady, train=steady.train | {"epochs": _MOST_EPOCHS})
    if design.is_source:  # with the recipe's teacher, since nothing was ranked
        return steady
    if teacher := _trained_teacher(search, design):
        return replace(steady, taught_by=teacher)
    return replace(steady, train=steady.train | _teacher(search, design))


def _trained_teacher(search: SearchState, student: Design) -> Candidate | None:
    """Return a fine-tuning of another design, if that has outdone the best frozen network."""
    frozen = max(search.state.ranking, key=lambda each: each.score).design
    best = max(search.completed, key=lambda each: each.merit).candidate
    has_outdone = any(each.candidate.design == frozen for each in search.completed)
    is_another = best.design not in (None, student)
    return best if has_outdone and is_another and best.recipe == "fast" else None


def _teacher(search: SearchState, student: Design) -> Flags:
    """Name the best frozen network, if it ranks above the student or has images to label for it."""
    ranking = search.state.ranking
    # A teacher has all its blocks and its own pooling, so other forms' scores say nothing of it.
    whole = (each for each in ranking if not (each.design.blocks or each.design.pool))
    best = max(whole, key=lambda each: each.score, default=None)
    own = [each for each in ranking if each.design == student]
    own = own or [each for each in ranking if each.design.model == student.model]
    if not (best and (search.has_unlabelled or all(is_clearly_above(best, each) for each in own))):
        return {"teacher": "none"}
    if best.design.model == TEACHER:
        return {}
    from wcnn.pretrained.hub import imagenet_weights  # only training needs torch

    return {"teacher": imagenet_weights(best.design.model)}


def _minutes(seconds: float) -> float:
    return max(0.01, seconds // 0.6 / 100)


def _exports(search: SearchState) -> Iterator[Candidate]:
    """Yield the lock and lower precisions for the leader, and then the winner's refit."""

    def could_win(each: CompletedTrial) -> bool:
        design = each.candidate.design
        fits = search.is_fast_enough(design) if design else True
        return fits and not (_is_converted(each.candidate) or each.candidate.refits)

    def winner() -> Candidate:
        return choose(search.completed, search.max_time).candidate

    if winner().refits:
        return
    if leaders := list(filter(could_win, sound(search.completed))):
        leader = min(finalists(leaders), key=lambda each: each.flips)
        locked = _locked(search, leader)
        # The likeliest form comes first, since each measurement takes time from training.
        yield from (each for form in locked for each in _lower_precisions(search, form))
        if search.has_source or not winner().export.get("phase_lock"):
            yield from _lower_precisions(search, leader.candidate)
            yield from locked
    if not _is_converted(winner()):
        yield from _lower_precisions(search, winner())
    yield from _refit(search, winner())


def _is_converted(candidate: Candidate) -> bool:
    return not {"phase_lock", "precision"}.isdisjoint(candidate.export)


def _locked(search: SearchState, trial: CompletedTrial) -> list[Candidate]:
    """List its form with the lock, if it sees a crop and has none yet."""
    design = trial.candidate.design
    is_barred = design.whole_frame if design else search.state.plan.source_is_locked
    if is_barred or trial.measured.quality.preprocessing.whole_frame:
        return []
    return [trial.candidate.plus("locked", {"phase_lock": True})]


def _lower_precisions(search: SearchState, candidate: Candidate) -> Iterator[Candidate]:
    plan = search.state.plan
    if plan.engine != search.engine:  # the target cannot be timed here
        return
    seconds = _INT8_TRIALS * budget.trial_seconds(search.state, candidate.design)
    if plan.on_gpu:
        yield candidate.plus("fp16", {"precision": "fp16"})
    if plan.engine == "trt" or (not plan.on_gpu and gains_from_int8(candidate.design)):
        flags = {"precision": "int8", "int8_for": "gpu" if plan.on_gpu else "cpu"}
        yield candidate.plus("INT8", flags, needs_images=True, seconds=seconds)


def _is_worth_refitting(search: SearchState) -> bool:
    images = search.state.plan.images
    adds_enough = images["choose"] >= _WORTH_REFITTING * images.get("train", math.inf)
    # A refit would forget the source's answers, and learn from images that may have proved it.
    return adds_enough and not (search.sets_thresholds or search.has_source)


def _refit(search: SearchState, winner: Candidate) -> Iterator[Candidate]:
    """Fit the winner's last layer again, with the images that chose it.

    Nothing is left to measure a refit on. This fit is convex, where more steps could do harm.
    """
    design = winner.design
    if not design or winner.name == "baseline" or not _is_worth_refitting(search):
        return
    name = f"{winner.name}, refitted"
    yield replace(
        winner,
        name=name,
        run=name,
        train={"recipe": "probe"},
        starts_from=winner,
        taught_by=None,
        images="all",
        refits=winner.name,
        seconds=budget.refit_seconds(search.state, design) + winner.seconds * winner.needs_images,
    )
