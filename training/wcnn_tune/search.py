"""The search: plan, try each remedy's candidates, choose, and prove the choice once."""

import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from threading import Lock

from msgspec.structs import replace

from wcnn.errors import StoppedError, WcnnError, WcnnWarning, brief
from wcnn.io.locking import sole_writer
from wcnn.options import checked
from wcnn.progress import log
from wcnn_runtime import Results, estimate_quality, load_results
from wcnn_tune import budget, folder
from wcnn_tune.choice import choose, contenders_of
from wcnn_tune.options import TuneOptions
from wcnn_tune.planning import STOCK
from wcnn_tune.proof import check_result, proof_path, prove
from wcnn_tune.remedies import REMEDIES
from wcnn_tune.remedies.protocol import Situation
from wcnn_tune.report.page import write_report
from wcnn_tune.report.review import write_review
from wcnn_tune.report.summary import Summary, describe_plan
from wcnn_tune.state import NO_TIME, Candidate, Measurement, State, Trial
from wcnn_tune.workshop import Workshop

_TIMED_RUNS = 60


@dataclass(frozen=True)
class Tuned:
    """What ``tune`` wrote. ``summary`` has the lines that ``wcnn-tune`` ends with.

    ``proof`` measures the baseline, and then the chosen candidate if that is another.
    ``unmet`` lists the wishes that could not be met. ``unfit`` says why the model must not be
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
    """Find the steadiest fast file for a model or for labelled images, within the minutes.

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
        write_report(summary, out / "report.html")
    return Tuned(
        model=summary.workshop.result(options.engine),
        report=out / "report.html",
        chosen=summary.winner.name,
        proof=summary.proof,
        summary=summary.lines(),
        unmet=summary.unmet(),
        unfit=summary.faults(),
    )


def _finished_search(options: TuneOptions) -> Summary:
    clock = budget.Clock(options.minutes)
    if folder.has_search(Path(options.out)):
        state = folder.resume(options, clock)
    else:
        state = folder.begin(options, clock)
        log.info(describe_plan(options, state.plan, clock))
    workshop = Workshop(options, state.plan)
    if state.proven is None:
        search = _Search(workshop, state, clock)
        try:
            with clock.ticking(search.save):  # so that a kill loses no more than a tick
                search.run()
        except (KeyboardInterrupt, StoppedError) as stop:
            search.save()
            best = workshop.result(state.plan.engine)
            kept = f"{best} is the best so far, and " if best.exists() else ""
            raise StoppedError(f"stopped; {kept}the same command goes on from here") from stop
    summary = Summary(workshop, state, load_results(proof_path(workshop)))
    check_result(workshop, summary.winner.candidate, summary.written.sha256)
    return summary


class _Search:
    def __init__(self, workshop: Workshop, state: State, clock: budget.Clock) -> None:
        self._workshop = workshop
        self._options = workshop.options
        self._state = state
        self._plan = state.plan
        self._clock = clock
        self._tried: list[Trial] = []
        self._export_seconds = 0.0
        self._saving = Lock()

    def save(self) -> None:
        with self._saving:
            self._state.seconds = self._clock.used()
            folder.save_state(self._state, self._workshop.out)

    def run(self) -> None:
        self._try(self._baseline())
        for remedy in REMEDIES:
            contenders = contenders_of(self._tried)
            for candidate in remedy(Situation(self._options, self._plan, self._clock, contenders)):
                self._try(candidate)
        proof = prove(self._workshop, self._state, self._clock)
        self.save()
        write_review(
            Summary(self._workshop, self._state, proof), self._workshop.out / "review.html"
        )

    def _baseline(self) -> Candidate:
        training = self._plan.training
        if self._options.source or training is None:
            return Candidate(name="baseline")
        epochs = budget.plain_epochs(training, self._clock.until(budget.TRAINING_SHARE))
        return Candidate(name="baseline", run="baseline", train={"model": STOCK, "epochs": epochs})

    def _try(self, candidate: Candidate) -> None:
        """Make and measure a candidate, unless an earlier call has. Only the baseline must work."""
        earlier = (each for each in self._state.trials if each.candidate.name == candidate.name)
        if (trial := next(earlier, None)) is None:
            trial = self._begin(candidate)
        if not (trial.measured or trial.failure):
            log.info(f"\nTrying {candidate.name}, {self._clock.until(1) / 60:.0f} minutes left.")
            try:
                trial.measured = self._measure(trial)
            except Exception as error:
                if isinstance(error, StoppedError) or not self._tried:
                    raise
                trial.failure = f"failed: {brief(error)}"
                log.info(f"{candidate.name} {trial.failure}")
            self.save()
        self._tried.append(trial)
        best = choose(contenders_of(self._state.trials), self._options.max_time)
        self._workshop.publish(best.candidate)

    def _begin(self, candidate: Candidate) -> Trial:
        """Save a trial before its work, so that a stopped training goes on as it was planned."""
        needed = candidate.seconds + self._export_seconds + budget.estimate_seconds(self._plan)
        is_late = needed + budget.proof_seconds(self._plan) > self._clock.until(1)
        if self._tried and is_late:
            log.info(f"No time is left for {candidate.name}.")
            trial = Trial(candidate=replace(candidate, seconds=0), failure=NO_TIME)
        else:
            trial = Trial(candidate=candidate)
        self._state.trials.append(trial)
        self.save()
        return trial

    def _measure(self, trial: Trial) -> Measurement:
        candidate = trial.candidate
        if candidate.run == candidate.name:
            self._train(candidate)
        file = self._workshop.file(candidate)
        start = time.monotonic()
        with warnings.catch_warnings(record=True, action="always", category=WcnnWarning) as caught:
            precision = self._workshop.export(candidate, file, self._plan.engine)
            trial.warnings = [str(w.message) for w in caught if w.category is WcnnWarning]
            ratio = self._time_ratio(file)
            if not candidate.needs_images:
                self._export_seconds = time.monotonic() - start
            # The warnings of this would repeat export's, or be of the images that set a recall.
            part = self._workshop.part("choose")
            options = self._options.bench(data=part, perturb=self._options.perturb)
            baseline = contenders_of(self._tried)[0].measured.quality if self._tried else None
            start = time.monotonic()
            quality = estimate_quality(file, options, baseline=baseline)
        if baseline is None:
            self._plan.near_share = quality.near_share
            expected = budget.estimate_seconds(self._plan)
            self._plan.view_seconds *= (time.monotonic() - start) / expected
        flips = quality.flip_rate.value
        log.info(f"{candidate.name}: about {flips:.1%} flips, in {ratio:.2f}× the time.")
        return Measurement(quality=quality, time=ratio, precision=precision)

    def _train(self, candidate: Candidate) -> None:
        """Train, and correct the time of an epoch for the trainings to come."""
        training = self._plan.training
        assert training is not None
        start = time.monotonic()
        if self._workshop.train(candidate):
            work = candidate.train["epochs"]
            if candidate.train.get("recipe") == "steady":
                work = budget.steady_work(work, training.size)
            training.epoch_seconds = (time.monotonic() - start) / work

    def _time_ratio(self, file: Path) -> float:
        if not self._tried:
            return 1.0
        baseline = self._workshop.file(self._tried[0].candidate)
        results = self._workshop.benchmark([baseline, file], runs=_TIMED_RUNS)
        ratio = results.models[1].speeds[0].ratio
        assert ratio is not None
        return ratio.value
