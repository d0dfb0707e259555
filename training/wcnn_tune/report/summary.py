"""The plan and the outcome, in words and figures."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from msgspec.structs import replace

from wcnn.errors import counted, some
from wcnn_runtime import Results
from wcnn_tune import budget
from wcnn_tune.builder import Builder
from wcnn_tune.options import TuneOptions
from wcnn_tune.selection import (
    ENOUGH_TO_CHOOSE,
    CompletedTrial,
    completed_trials,
    why_it_lost,
)
from wcnn_tune.state import NO_TIME, Plan, State, Trial

_EARLY = 0.7  # of the minutes
_OVERRUN = 1.1
_OTHER_MIX = 0.02  # summed over the classes


def describe_plan(options: TuneOptions, plan: Plan) -> str:
    parts = ", ".join(f"{count} to {name} on" for name, count in plan.images.items())
    steps = [f"Split the images: {parts}.", *plan.notes]
    if plan.training:
        if options.source is None:
            steps.append("Write a first file, and fine-tune a plain ResNet-18 as the baseline.")
        ranking = "networks by a head on their frozen features, and train the best."
        if plan.training.has_labels:
            steps.append(f"Rank {ranking}")
        else:
            steps.append("Take your model's answers, averaged over nearby views, as the labels.")
            steps.append(
                f"Train its own network further if that is a usual one. Else rank {ranking}"
            )
    device = "GPU" if plan.on_gpu else "CPU"
    steps.append(f"Try the lock and lower precision where they apply, timed on the {device}.")
    return "\n  ".join([f"The plan for --minutes {options.minutes:g}:", *steps])


@dataclass(frozen=True)
class Summary:
    builder: Builder
    state: State
    proof: Results

    @cached_property
    def completed(self) -> list[CompletedTrial]:
        return completed_trials(self.state)

    @property
    def proven(self) -> CompletedTrial:
        return next(each for each in self.completed if each.name == self.state.proven)

    @property
    def winner(self) -> CompletedTrial:
        """The candidate that was written."""
        return self.completed[0] if self.state.proof_losses else self.proven

    @property
    def written(self) -> Any:
        """The proof's figures of the file that was written."""
        return self.proof.models[0 if self.state.proof_losses else -1]

    @property
    def baseline_ms(self) -> float:
        return self.state.baseline_ms or self.proof.models[0].speeds[0].median_ms.value

    @property
    def max_time(self) -> float:
        """The limit, as a multiple of the baseline's time."""
        state = replace(self.state, baseline_ms=self.baseline_ms)
        return (budget.limit_ms(state, bool(self.builder.options.source)) or 0) / self.baseline_ms

    def faults(self) -> list[str]:
        """Say why the result is unfit to ship, if it is."""
        quality = self.written.quality
        unproven = [] if self.builder.options.source else quality.unproven_classes()
        return quality.faults() + [f"the proof has no image of {some(unproven)}"] * bool(unproven)

    def headline(self) -> str:
        file = self.builder.result(self.builder.options.engine)
        if losses := self.state.proof_losses:
            return (
                f"Kept the baseline as {file}: in the proof, {self.proven.name} did not pass "
                f"({'; '.join(losses)})."
            )
        if len(self.proof.models) == 1:
            return f"Kept the baseline as {file}: no candidate that ran did better."
        return f"Chose {self.winner.name}, and wrote it as {file}."

    def table(self) -> list[list[str]]:
        """Return the proof's figures, with a column for each model after one of names."""
        models = self.proof.models
        qualities = [model.quality for model in models if model.quality]
        rows = [["", *("baseline", "chosen")[: len(models)]]]
        if qualities[0].stable_accuracy:
            rates = (_interval(q.stable_accuracy, 100, 1) for q in qualities)
            rows.append(["stable accuracy, %", *rates])
        rows.append(["flips, %", *(_interval(q.flip_rate, 100, 2) for q in qualities)])
        if len(names := qualities[0].perturbations) > 1:
            for name in names:
                rates = (_interval(q.perturbations[name], 100, 2) for q in qualities)
                rows.append([f"  under {name}", *rates])
        if qualities[0].top1:
            rows.append(["top-1, %", *(_interval(q.top1, 100, 1) for q in qualities)])
            rows.append(["mean recall, %", *(_interval(q.mean_recall, 100, 1) for q in qualities)])
        if self._is_other_mix():
            mixed = (_interval(q.top1_in(self.state.plan.mix), 100, 1) for q in qualities)
            rows.append(["top-1 in your mix, %", *mixed])
        if qualities[-1].refusals:
            refused = (
                _interval(q.refusals.refused, 100, 1) if q.refusals else "" for q in qualities
            )
            rows.append(["called unknown, %", *refused])
        if recalls := self._required_recalls():
            rows.append(
                [f"recall of {recalls[0].name}, %", *(_interval(c.recall, 100, 1) for c in recalls)]
            )
        if (agreement := self.state.proof_agreement) is not None:
            rows.append(["the baseline's answer, %", "100", f"{100 * agreement:.1f}"])
        rows.append(["time, ms", *(f"{model.speeds[0].median_ms.value:.2f}" for model in models)])
        return rows

    def findings(self) -> list[str]:
        """Say what the proof shows, and what it cannot."""
        assert self.proof.data is not None
        images = self.proof.data.images
        first, last = self.proof.models[0], self.proof.models[-1]
        lines = [f"Measured on {images} images that had no say in it, with 95% intervals."]
        if (groups := self.proof.data.groups) < images:
            lines.append(
                f"They form {counted(groups, 'group')} of near copies, which count as one each."
            )
        lines += self.state.plan.notes
        if earlier := self.state.earlier_proofs:
            lines.append(
                f"These images have given {counted(earlier, 'earlier proof')}, under another "
                "limit. If that guided your choice, the figures are a little too good."
            )
        if answer := self.written.quality.only_answer:
            lines.append(
                f"It gave the same answer, {answer!r}, throughout, so its flips say nothing. "
                "Check the model, or add images of its other classes."
            )
        elif (compared := last.comparison) and first.quality and last.quality:
            before = first.quality.flip_rate.value
            share = f"{last.quality.flip_rate.value / before:.0%} of the" if before else "as few"
            time = _interval(last.speeds[0].ratio, 1, 2)
            lines.append(f"The chosen file has {share} flips, and takes {time} times as long.")
            if compared.verdict == "cannot tell":
                lines.append("These images are too few to tell whether it is steadier.")
        if changes := last.comparison and last.comparison.changes:
            lines.append(
                f"Of the baseline's answers, the chosen file mends {changes.fixes} and breaks "
                f"{changes.regressions}."
            )
        if (agreement := self.state.proof_agreement) is not None:
            lines.append(
                f"The chosen file changes {1 - agreement:.1%} of the baseline's answers, and keeps "
                "at least 99% of each class's surer two thirds. review.html shows any that change."
            )
        if self._is_other_mix():
            lines.append("Top-1 in your mix weighs each class by its share of all your images.")
        if self.written.quality.refusals:
            lines.append(
                "Its output 'unknown' marks inputs of no class, as wcnn-inspect explains. The "
                "other figures count a refused image like any other."
            )
        if untested := self.written.quality.untested_classes:
            lines.append(f"The proof has no image of {some(untested)}.")
        if self.written.source_licence:
            lines.append(
                f"It inherits the licence of {self.written.source}: {self.written.source_licence}."
            )
        if (count := self.state.plan.images["choose"]) < ENOUGH_TO_CHOOSE:
            lines.append(f"{count} images are too few to tell candidates apart reliably.")
        if any(each.recipe == "steady" for each in self.winner.candidate.trainings()):
            lines.append("A longer plain training would also have steadied the baseline somewhat.")
        if self.winner.candidate.run and self.builder.options.source:
            options = self.builder.options
            is_asked = options.frame or options.engine != "onnx"
            kept = "order of classes" if is_asked else "input, output and order of classes"
            design = self.winner.candidate.design
            network = (
                "your network, trained further" if design and design.is_source else "a new network"
            )
            lines.append(f"This is {network}, with your model's {kept}.")
        minutes = self.state.seconds / 60
        if minutes < _EARLY * self.state.plan.minutes and not self._untried():
            lines.append(f"It stopped after {minutes:.1f} minutes, with nothing more to gain.")
        lines += [
            f"{name} failed: {cause}" for name, cause in list(self.state.unranked.items())[:1]
        ]
        untested = (
            loss for c in self.completed for loss in c.losses if loss.startswith("untested")
        )
        lines += [
            f"No candidate can pass while it is {loss}." for loss in sorted(set(untested))[:1]
        ]
        failed = (t for t in self.state.trials if t.has_failed)
        lines += [f"{trial.candidate.name} {trial.failure}" for trial in failed]
        return lines + self._trial_of(self.winner).warnings

    def unmet(self) -> list[str]:
        options = self.builder.options
        constraints = []
        speed = self.written.speeds[0]
        ratio = speed.ratio.value if speed.ratio else 1
        if options.max_latency_ms and speed.median_ms.low > options.max_latency_ms:
            taken = speed.median_ms.value
            constraints.append(
                f"--max-latency-ms {options.max_latency_ms:g}: the file takes {taken:.3g}."
            )
        if options.max_time and (speed.ratio.low if speed.ratio else 1) > options.max_time:
            constraints.append(f"--max-time {options.max_time:g}: the file takes {ratio:.2f}.")
        if (constraint := self.state.plan.recall) and (recalls := self._required_recalls()):
            written = recalls[0 if self.state.proof_losses else -1].recall
            if written.high < constraint[1]:
                constraints.append(
                    f"--recall {options.recall}: the proof found {written.value:.1%}."
                )
        if self.state.seconds > _OVERRUN * 60 * options.minutes:
            used = self.state.seconds / 60
            constraints.append(f"--minutes {options.minutes:g}: the search took {used:.1f}.")
        if late := self._untried():
            constraints.append(
                f"--minutes {options.minutes:g} left {counted(late, 'candidate')} untried."
            )
        if options.engine != self.state.plan.engine:
            constraints.append(
                f"--engine {options.engine}: the engine is built, but has not run. The figures "
                f"are of {self.builder.result(self.state.plan.engine)}."
            )
        return constraints

    def lines(self, advice: list[str]) -> list[str]:
        rows = self.table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        unmet = [f"Unmet: {constraint}" for constraint in self.unmet()]
        unfit = [f"Unfit to ship: {fault}." for fault in self.faults()]
        return [self.headline(), *table, *self.findings(), *advice, *unmet, *unfit]

    def verdict(self, trial: Trial) -> str:
        """Say why a candidate won or lost."""
        name = trial.candidate.name
        if trial.measured is None:
            return trial.failure or NO_TIME
        if name == self.winner.name:
            return "written"
        if all(name != each.name for each in self.completed):
            return "refitted on more images"
        if name == self.proven.name:
            return "chosen, but did not pass the proof"
        own = next(each for each in self.completed if each.name == name)
        return why_it_lost(own, self.proven, self.completed[0], self.max_time)

    def _is_other_mix(self) -> bool:
        """Whether the classes' shares in the proof differ from those in all the images."""
        mix = self.state.plan.mix
        proof = {each.name: each.images for each in self.written.quality.classes}
        total = sum(mix.get(name, 0) for name in proof)
        shares = (n / sum(proof.values()) - mix.get(name, 0) / total for name, n in proof.items())
        return bool(total) and sum(map(abs, shares)) > _OTHER_MIX

    def _untried(self) -> int:
        return sum(trial.failure == NO_TIME for trial in self.state.trials)

    def _required_recalls(self) -> list[Any]:
        """Return each model's result for the class of ``--recall``."""
        constraint = self.state.plan.recall
        qualities = [model.quality for model in self.proof.models if model.quality]
        return [
            each
            for q in qualities
            for each in q.classes
            if constraint and each.name == constraint[0]
        ]

    def _trial_of(self, trial: CompletedTrial) -> Trial:
        return next(each for each in self.state.trials if each.candidate.name == trial.name)


def _interval(estimate: Any, scale: float, digits: int) -> str:
    value, low, high = (scale * each for each in (estimate.value, estimate.low, estimate.high))
    return f"{value:.{digits}f} [{low:.{digits}f}, {high:.{digits}f}]"
