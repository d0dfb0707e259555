"""Measuring the baseline and the chosen candidate on the last part, which nothing else has seen."""

from functools import cache, partial
from pathlib import Path

from msgspec.structs import replace

from wcnn.card import SeenImages
from wcnn.data.roots import DataRoot
from wcnn.data.seen import record_proof, with_seen, write_seen
from wcnn.errors import WcnnError, some
from wcnn.io.reading import sha256_of
from wcnn.progress import log
from wcnn_runtime import Results, estimate_quality, open_engine, save_results, write_report
from wcnn_tune import budget
from wcnn_tune.builder import Builder
from wcnn_tune.options import Flags
from wcnn_tune.selection import choose, completed_trials
from wcnn_tune.state import BASELINE, Candidate, State

_REVIEWED = 100


def proof_path(builder: Builder) -> Path:
    return builder.out / "proof.json"


def prove(builder: Builder, state: State, clock: budget.Clock, max_time: float) -> Results:
    """Write the proof, and the result: the baseline, if the proof shows a loss.

    The proof that this returns has pictures, for the private page.
    """
    options = builder.options
    root = DataRoot(builder.part("prove"))
    if not root.images(root.choose("train")).is_labelled:
        _check_sure_answers(builder, state, max_time)
    completed = completed_trials(state)
    baseline = completed[0].candidate
    chosen = choose(completed, max_time)
    winner = chosen.candidate
    if chosen.lacks_classes:
        raise WcnnError(
            f"no network has learned {some(state.plan.new_classes)}; see the failures above, or "
            "run the command again with more --minutes"
        )
    files = list(dict.fromkeys(map(builder.file, (baseline, winner))))
    view_seconds = chosen.measured.view_seconds * (winner != baseline)
    affordable = budget.images_to_prove(state.plan, view_seconds, clock.until(1.05))
    limit = affordable if affordable < state.plan.images["prove"] else None
    flags: Flags = {"data": builder.part("prove"), "perturb": options.perturb, "limit": limit}
    log.info(f"\nProving {winner.name} on images that had no say in the choice.")
    results = builder.benchmark(files, **flags, examples=max(options.examples, _REVIEWED))
    state.proof_losses = _losses(results)
    shared = _with_examples(results, options.examples)
    save_results(shared, proof_path(builder))
    write_report(shared, proof_path(builder).with_suffix(".html"))
    kept = baseline if state.proof_losses else winner
    builder.publish(kept)
    if options.engine != state.plan.engine:
        builder.export(kept, builder.result(options.engine), options.engine)
    _record_proof(builder, kept)
    state.proven = winner.name
    return results


def _check_sure_answers(builder: Builder, state: State, max_time: float) -> None:
    """Drop the winner until one keeps the baseline's sure answers on the proof's images too."""
    options = builder.options.bench(data=builder.part("prove"), perturb=builder.options.perturb)
    of_baseline = cache(partial(estimate_quality, builder.baseline, options))
    state.proof_agreement = None
    while (winner := choose(completed_trials(state), max_time).candidate).name != BASELINE.name:
        found = estimate_quality(builder.file(winner), options, baseline=of_baseline())
        overturned = [f"sure answers of {some(found.overturned)} changed"] * bool(found.overturned)
        if not (losses := found.losses or overturned):
            state.proof_agreement = found.agreement.value if found.agreement else None
            return
        state.plan.notes.append(
            f"{winner.name} was chosen first, but on the proof's images {losses[0]}."
        )
        log.info(state.plan.notes[-1])
        for trial in state.trials:
            # Its other forms would get further tries at the same test.
            is_same = trial.candidate.run == winner.run if winner.run else trial.candidate == winner
            if trial.measured and is_same:
                quality = replace(trial.measured.quality, losses=[f"in the proof, {losses[0]}"])
                trial.measured = replace(trial.measured, quality=quality)


def _record_proof(builder: Builder, kept: Candidate) -> None:
    """Note the proof's images beside the result, with those that proved its source."""
    own, earlier = (_seen_by(builder, file) for file in (builder.file(kept), builder.baseline))
    if own:
        files = DataRoot(builder.part("prove")).to_learn_from(labelled=False).paths()
        recorded = record_proof(own, files, earlier)
        for engine in {builder.options.engine, builder.plan.engine}:
            write_seen(recorded, builder.result(engine))
        if kept.run:  # for wcnn-train --init
            from wcnn.nn.checkpoint import read_checkpoint  # only here is torch needed

            checkpoint = builder.checkpoint(kept)
            if learned := read_checkpoint(checkpoint).card.seen:
                write_seen(replace(learned, proved=recorded.proved), checkpoint)


def _seen_by(builder: Builder, file: Path) -> SeenImages | None:
    with open_engine(file, device=builder.options.device) as engine:
        return with_seen(engine.info.card, file).seen if engine.info.card else None


def check_result(builder: Builder, candidate: Candidate, sha256: str) -> None:
    """Make sure that the result is the file that was proven. A missing one is restored."""
    result = builder.result(builder.plan.engine)
    if not result.exists():
        builder.publish(candidate)
    if not result.exists() or sha256_of(result) != sha256:
        raise WcnnError(f"{result}: is not the file that was proven; move it, or change --out")


def _with_examples(results: Results, count: int) -> Results:
    models = []
    for model in results.models:
        assert model.quality is not None
        quality = replace(model.quality, least_steady=model.quality.least_steady[:count])
        models.append(replace(model, quality=quality))
    return replace(results, models=models)


def _losses(results: Results) -> list[str]:
    if (compared := results.models[-1].comparison) is None:
        return []
    verdicts = compared.verdict, compared.accuracy_verdict
    losses: list[str] = [verdict for verdict in verdicts if verdict.startswith("less")]
    if compared.recall_losses:
        losses.append(f"a lower recall of {some([each.name for each in compared.recall_losses])}")
    quality = results.models[-1].quality
    if quality and quality.unproven_classes():
        losses.append(f"untested on {some(quality.unproven_classes())}, for lack of images")
    return losses
