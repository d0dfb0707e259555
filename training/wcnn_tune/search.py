"""The search: plan, take each step of the schedule, choose, and prove the choice once."""

import math
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from threading import Lock

from msgspec.structs import replace

from wcnn.deadline import OutOfTimeError, deadline
from wcnn.errors import StoppedError, WcnnError, WcnnWarning, brief
from wcnn.io.locking import sole_writer
from wcnn.options import checked
from wcnn.progress import log
from wcnn_runtime import Results, estimate_quality, load_results
from wcnn_tune import budget, folder
from wcnn_tune.auditing import audit
from wcnn_tune.builder import Builder
from wcnn_tune.options import TuneOptions
from wcnn_tune.portfolio import backbones, designs
from wcnn_tune.proof import check_result, proof_path, prove
from wcnn_tune.ranking import rank
from wcnn_tune.report.advice import advise
from wcnn_tune.report.page import write_report
from wcnn_tune.report.review import write_review
from wcnn_tune.report.summary import Summary, describe_plan
from wcnn_tune.schedule import Audit, Preview, Rank, Recover, SearchState, Teach, next_step
from wcnn_tune.selection import SAME_TIME, choose, completed_trials
from wcnn_tune.state import NO_TIME, Candidate, Measurement, State, Trial
from wcnn_tune.teaching import bears_mirroring, teach
from wcnn_tune.timing import exported

_TIMED_RUNS = 60


@dataclass(frozen=True)
class Tuned:
    """What ``tune`` wrote. ``summary`` has the lines that ``wcnn-tune`` ends with.

    ``proof`` measures the baseline, and then the chosen candidate if that is another.
    ``unmet`` lists the constraints that could not be met. ``unfit`` says why the model must not be
    shipped, and is empty if it may be.

    Example:
        >>> list(Tuned.__annotations__)
        ['model', 'report', 'chosen', 'proof', 'summary', 'unmet', 'unfit']
    """

    model: Path
    report: Path
    chosen: str
    proof: Results
    summary: list[str]
    unmet: list[str]
    unfit: list[str] = field(default_factory=list)


def tune(options: TuneOptions) -> Tuned:
    """Find the most accurate steady file that is fast enough, within the minutes.

    The same call goes on with a search that was stopped, and repeats a finished one's result.

    Raises:
        WcnnError: If the images or the source cannot be used, the baseline fails, ``out`` holds
            another search, or a signal stops a training.

    Example:
        >>> flags = {"data": "data/test/red", "perturb": "noise", "minutes": 0.001}
        >>> tuned = tune(TuneOptions(source="twin.onnx", out="tuned", **flags))
        >>> tuned.model.name, tuned.chosen
        ('model.onnx', 'baseline')
    """
    options = checked("options", options, TuneOptions)
    out = Path(options.out)
    if out.resolve().is_relative_to(Path(options.data).resolve()):
        raise WcnnError(f"{out}: lies in --data, where it would count as images; choose another")
    with sole_writer(out):
        summary = _finished_search(options)
        advice = advise(summary)
        write_report(summary, advice, out / "report.html")
    return Tuned(
        model=summary.builder.result(options.engine),
        report=out / "report.html",
        chosen=summary.winner.name,
        proof=summary.proof,
        summary=summary.lines(advice),
        unmet=summary.unmet(),
        unfit=summary.faults(),
    )


def _finished_search(options: TuneOptions) -> Summary:
    clock = budget.Clock(options.minutes)
    if folder.has_search(Path(options.out)):
        state = folder.resume(options, clock)
    else:
        state = folder.begin(options)
        log.info(describe_plan(options, state.plan))
    builder = Builder(options, state.plan)
    if state.proven is None:
        search = _Search(builder, state, clock)
        try:
            with clock.ticking(search.save):  # so that a kill loses no more than a tick
                search.run()
        except (KeyboardInterrupt, StoppedError) as stop:
            search.save()
            best = builder.result(state.plan.engine)
            kept = f"{best} is the best so far, and " if best.exists() else ""
            raise StoppedError(f"stopped; {kept}the same command goes on from here") from stop
    summary = Summary(builder, state, load_results(proof_path(builder)))
    check_result(builder, summary.winner.candidate, summary.written.sha256)
    return summary


class _Search:
    def __init__(self, builder: Builder, state: State, clock: budget.Clock) -> None:
        self._builder = builder
        self._options = builder.options
        self._state = state
        self._plan = state.plan
        self._clock = clock
        self._saving = Lock()

    def save(self) -> None:
        with self._saving:
            self._state.seconds = self._clock.used()
            folder.save_state(self._state, self._builder.out)

    def run(self) -> None:
        if self._state.trials and self._state.trials[0].measured and not self._state.baseline_ms:
            self._time_baseline()
        while (step := next_step(search := self._search_state())) is not None:
            match step:
                case Preview(candidate):
                    self._preview(candidate)
                case Teach(seconds):
                    teach(self._builder, self._state, seconds)
                    self._state.has_answers = True
                case Recover():
                    self._recover()
                case Rank(seconds):
                    fits = search.is_fast_enough
                    rank(self._builder, self._state, search.designs, fits, seconds)
                    self._state.is_ranked = True
                case Audit(seconds):
                    audit(self._builder, self._state, seconds)
                    self._state.is_audited = True
                case _:
                    self._try(step)
            self.save()
        proof = prove(self._builder, self._state, self._clock, search.max_time)
        self.save()
        summary = Summary(self._builder, self._state, proof)
        write_review(summary)

    def _recover(self) -> None:
        from wcnn_tune.recovery import recover  # only here is torch needed

        name = recover(self._builder)
        self._state.mirrors = name is not None and bears_mirroring(self._builder)
        self._state.recovered = name or ""

    def _search_state(self) -> SearchState:
        options, plan = self._options, self._plan
        limit_ms = budget.limit_ms(self._state, bool(options.source))
        # For one image, a GPU's time goes into launching kernels, and does not follow the pixels.
        is_known = limit_ms and plan.stock_ms and not plan.on_gpu
        most_cost = limit_ms / plan.stock_ms if limit_ms and is_known else math.inf
        found = (
            designs(backbones(options.backbones), plan.training, most_cost) if plan.training else []
        )
        return SearchState(
            state=self._state,
            seconds_left=self._clock.until(1),
            limit_ms=limit_ms,
            designs=found,
            has_source=bool(options.source),
            has_unlabelled=bool(options.unlabelled),
            sets_thresholds=bool(plan.recall or plan.unsure),
            engine=options.engine,
        )

    def _preview(self, candidate: Candidate) -> None:
        log.info(f"\nA first file: {candidate.name}.")
        try:
            self._builder.train(candidate)
            self._builder.export(candidate, self._builder.file(candidate), self._plan.engine)
        except StoppedError:
            raise
        except Exception as error:  # the ranking will meet it too, and note it
            log.info(f"{candidate.name} failed: {brief(error, 600)}")
        else:
            self._builder.publish(candidate)
            self._state.previewed = candidate
            result, used = self._builder.result(self._plan.engine), self._clock.used()
            log.info(f"{result} is usable after {used:.0f} s, though neither timed nor proven.")
        self._state.has_previewed = True

    def _try(self, candidate: Candidate) -> None:
        """Make and measure a candidate. Only the baseline must work."""
        state = self._state
        earlier = (each for each in state.trials if each.candidate.name == candidate.name)
        trial = next(earlier, None) or self._begin(candidate)
        if not trial.failure:
            log.info(f"\nTrying {candidate.name}, {self._clock.until(1) / 60:.0f} minutes left.")
            try:
                with deadline(budget.seconds_to_make(state, candidate, self._clock.until(1))):
                    trial.measured = self._measure(trial)
            except OutOfTimeError:
                log.info(f"No time is left to finish {candidate.name}.")
                trial.failure = NO_TIME
            except Exception as error:
                if isinstance(error, StoppedError) or trial is state.trials[0]:
                    raise
                trial.failure = f"failed: {brief(error)}"
                log.info(f"{candidate.name} {trial.failure}")
        if not (state.previewed and len(state.trials) == 1):  # which is likely the better
            best = choose(completed_trials(state), self._search_state().max_time)
            self._builder.publish(best.candidate)

    def _begin(self, candidate: Candidate) -> Trial:
        """Save a trial before its work, so that a stopped training goes on as it was planned."""
        state = self._state
        if state.trials and budget.is_too_late(state, candidate, self._clock.until(1)):
            log.info(f"No time is left for {candidate.name}.")
            trial = Trial(candidate=replace(candidate, seconds=0), failure=NO_TIME)
        else:
            trial = Trial(candidate=candidate)
        state.trials.append(trial)
        self.save()
        return trial

    def _measure(self, trial: Trial) -> Measurement:
        candidate = trial.candidate
        file = self._builder.file(candidate)
        if candidate.run == candidate.name and not self._state.is_previewed(candidate):
            self._builder.train(candidate)
        start = time.monotonic()
        measured = {each.candidate.name: each.measured for each in self._state.trials}
        baseline = measured["baseline"]
        with warnings.catch_warnings(record=True, action="always", category=WcnnWarning) as caught:
            precision = "fp32"
            if not self._state.is_previewed(candidate):
                precision = self._builder.export(candidate, file, self._plan.engine)
            trial.warnings = [str(w.message) for w in caught if w.category is WcnnWarning]
            ratio = self._time_of(candidate) if baseline else self._time_baseline()
            if original := measured.get(candidate.refits or ""):
                if ratio > max(SAME_TIME * original.time, self._search_state().max_time):
                    raise WcnnError("it leaves more layers in float, and so misses the limit")
                return original
            # The warnings of this would repeat export's, or be of the images that set a recall.
            options = self._options.bench(
                data=self._builder.part("choose"), perturb=self._options.perturb
            )
            estimating = time.monotonic()
            quality = estimate_quality(
                file,
                options,
                baseline=baseline.quality if baseline else None,
                new_classes=self._plan.new_classes,
            )
        trial.seconds = time.monotonic() - start
        views = budget.estimate_views(quality.near_share) * self._plan.images["choose"]
        view_seconds = (time.monotonic() - estimating) / views
        if baseline is None:
            self._plan.near_share, self._plan.view_seconds = quality.near_share, view_seconds
        stable = quality.stable_accuracy
        accuracy = f"{stable.value:.1%} stable accuracy and " if stable else ""
        log.info(
            f"{candidate.name}: about {accuracy}{quality.flip_rate.value:.1%} flips, "
            f"in {ratio * self._state.baseline_ms:.3g} ms."
        )
        return Measurement(
            quality=quality, time=ratio, precision=precision, view_seconds=view_seconds
        )

    def _time_of(self, candidate: Candidate) -> float:
        """Other weights take the same time, unless INT8 leaves other layers in float."""

        def form_of(each: Candidate) -> object:
            return each.design, each.export | {"blend": None}

        is_known = candidate.design and not candidate.needs_images
        for each in completed_trials(self._state) if is_known else ():
            if form_of(each.candidate) == form_of(candidate):
                return each.time
        return self._time(self._builder.file(candidate))

    def _time(self, file: Path) -> float:
        """Return a file's time over the baseline's."""
        baseline = self._builder.file(self._state.trials[0].candidate)
        speed = self._builder.benchmark([baseline, file], runs=_TIMED_RUNS).models[1].speeds[0]
        assert speed.ratio is not None
        return speed.ratio.value

    def _time_baseline(self) -> float:
        """Note its time. Where the stock network sets the limit, both meet the same load."""
        baseline = self._builder.file(self._state.trials[0].candidate)
        results = self._builder.benchmark([baseline], runs=_TIMED_RUNS)
        milliseconds = results.models[0].speeds[0].median_ms.value
        if not (self._options.source or self._plan.limits):
            with exported(self._options, None, self._plan.engine) as (stock, _):
                self._plan.stock_ms = self._time(stock) * milliseconds
        self._state.baseline_ms = milliseconds
        return 1.0
