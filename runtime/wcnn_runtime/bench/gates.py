"""Pass or fail, for use in a CI job."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from wcnn.errors import WcnnError, some
from wcnn_runtime.results import LEAST_RUNS, ModelResult, Results


@dataclass(frozen=True, kw_only=True)
class Gates:
    """Limits on results. Rates are in percent, and their margins in points."""

    max_latency_ms: float | None
    min_top1: float | None
    min_recall: float | None
    max_flip_rate: float | None
    max_regressions: float | None
    skip_baseline: bool
    no_worse: bool
    top1_margin: float
    flip_margin: float
    time_margin: float

    @property
    def needs_labels(self) -> str:
        """The flags to name if the images have no labels; empty if none needs them."""
        is_set = (self.min_top1, self.min_recall, self.max_regressions) != (None,) * 3
        return "--min-top1, --min-recall and --max-regressions" if is_set else ""

    def check_saved(self, results: Results) -> None:
        first = results.models[0]
        self.check(len(results.models), bool(results.data), first.speeds[0].runs)
        has_limit = self.needs_labels or (self.max_latency_ms, self.max_flip_rate) != (None, None)
        if results.unfinished and (self.no_worse or has_limit):
            raise WcnnError("these results are unfinished, so no gate applies; measure again")
        if self.needs_labels and not (first.quality and first.quality.top1):
            raise WcnnError(f"{self.needs_labels} need labels, and these images have none")
        if self.min_recall is not None and not (first.quality and first.quality.classes):
            raise WcnnError("--min-recall: these results have no classes; measure again")
        compared = results.models[-1].comparison
        if self.max_regressions is not None and not (compared and compared.changes):
            raise WcnnError("--max-regressions: these results count none; measure again")

    def check(self, models: int, has_data: bool, runs: int | None) -> None:
        """Refuse a gate that could not fail."""
        if (self.needs_labels or self.max_flip_rate is not None) and not has_data:
            raise WcnnError(
                "--min-top1, --min-recall, --max-flip-rate and --max-regressions need results "
                "with --data"
            )
        if (self.no_worse or self.skip_baseline or self.max_regressions is not None) and models < 2:
            raise WcnnError(
                "--no-worse, --max-regressions and --skip-baseline need a second model after the "
                "baseline"
            )
        if self.no_worse and (runs or LEAST_RUNS) < LEAST_RUNS:
            raise WcnnError(f"--no-worse needs at least {LEAST_RUNS} timed --runs")

    def failures(self, results: Results) -> list[str]:
        first, *later = results.models
        limited = later if self.skip_baseline else results.models
        found = [(model, line) for model in limited for line in self._broken_limits(model)]
        judged = {model.name: model for model in (*limited, *(later if self.no_worse else ()))}
        found += [(model, line) for model in judged.values() for line in self._unproven(model)]
        if self.no_worse:
            found += [
                (model, f"{loss} than {first.name}, above {margin}")
                for index, model in enumerate(later, 1)
                for loss, margin in chain(
                    self._accuracy_losses(model),
                    self._steadiness_losses(results, index),
                    self._time_losses(model),
                )
            ]
        return [f"{model.name}: {line}" for model, line in found]

    def caveats(self, results: Results) -> Iterator[str]:
        """Say what the gates could not test."""
        quality = results.models[0].quality
        if self.no_worse and not quality:
            compared = "time and flicker" if results.clips else "time"
            yield f"--no-worse compared {compared} alone: accuracy and steadiness need --data."
        elif self.no_worse and quality and not quality.top1:
            yield "--no-worse compared no accuracy, for lack of labels."
        qualities = (model.quality for model in results.models if model.quality)
        qualities = (each for each in qualities if not each.unproven_classes())
        untested = list(dict.fromkeys(name for q in qualities for name in q.untested_classes))
        if untested and (self.no_worse or self.min_recall is not None):
            yield f"No gate tested the recall of {some(untested)}, for lack of images."

    def _unproven(self, model: ModelResult) -> Iterator[str]:
        """Describe what would let a gate pass without having tested anything."""
        if (quality := model.quality) is None:
            return
        judges_classes = self.no_worse or self.min_recall is not None
        if judges_classes and quality.unproven_classes():
            yield f"there was no image of {some(quality.untested_classes)}; add some"
        if model.seen_images and (self.no_worse or self.needs_labels):
            yield f"it learned from {model.seen_images} of these images; use others"
        is_right = quality.top1 is not None and quality.top1.value == 1
        if self.max_flip_rate is not None and quality.only_answer and not is_right:
            yield f"it answers {quality.only_answer!r} for every image, so few flips are no merit"

    def _broken_limits(self, model: ModelResult) -> Iterator[str]:
        """Describe each limit that the model's point estimates break."""
        speed = model.speeds[0]
        quality = model.quality
        if self.max_latency_ms is not None and speed.median_ms.value > self.max_latency_ms:
            yield (
                f"median latency {speed.median_ms.value:.3f} ms at batch {speed.batch} "
                f"is above --max-latency-ms {self.max_latency_ms:g}"
            )
        if quality is None:
            return
        top1 = _percent(quality.top1.value if quality.top1 else 0)
        flips = _percent(quality.flip_rate.value)
        if self.min_top1 is not None and top1 < self.min_top1:
            yield f"top-1 {top1:.2f}% is below --min-top1 {self.min_top1:g}"
        if self.max_flip_rate is not None and flips > self.max_flip_rate:
            yield f"flip rate {flips:.2f}% is above --max-flip-rate {self.max_flip_rate:g}"
        if self.min_recall is not None:
            worst = quality.worst_classes()[0]
            if (recall := _percent(worst.recall.value)) < self.min_recall:
                yield f"{worst.name} at {recall:.2f}% is below --min-recall {self.min_recall:g}"
        changes = model.comparison.changes if model.comparison else None
        regressions = _percent(changes.regression_rate.value if changes else 0)
        if self.max_regressions is not None and regressions > self.max_regressions:
            yield (
                f"{regressions:.2f}% of the images are regressions, above --max-regressions "
                f"{self.max_regressions:g}; --csv lists them"
            )

    # Each of these yields the clear losses that exceed their margin, with that margin.

    def _accuracy_losses(self, model: ModelResult) -> Iterator[tuple[str, str]]:
        if (change := model.comparison) is None:
            return
        losses = [(f"lower recall of {k.name!r}", k.difference) for k in change.recall_losses]
        if change.top1_difference and change.accuracy_verdict == "less accurate":
            losses.insert(0, ("less accurate", change.top1_difference.value))
        for loss, difference in losses:
            if (points := _percent(-difference)) > self.top1_margin:
                yield f"{points:.2f} points {loss}", f"--top1-margin {self.top1_margin:g}"

    def _steadiness_losses(self, results: Results, index: int) -> Iterator[tuple[str, str]]:
        losses = {}
        if change := results.models[index].comparison:
            if change.verdict == "less steady":
                losses["more flips"] = change.flip_rate_difference.value
            for name, each in change.perturbations.items() if len(change.perturbations) > 1 else ():
                if each.verdict == "less steady":
                    losses[f"more flips under {name}"] = each.difference.value
        for name, difference in more_flicker(results, index).items():
            losses[f"more flicker on {name}"] = difference
        for loss, difference in losses.items():
            if (points := _percent(difference)) > self.flip_margin:
                yield f"{points:.2f} points {loss}", f"--flip-margin {self.flip_margin:g}"

    def _time_losses(self, model: ModelResult) -> Iterator[tuple[str, str]]:
        for speed in model.speeds:
            slower = _percent(speed.ratio.value - 1) if speed.ratio and speed.ratio.low > 1 else 0
            if slower > self.time_margin:
                margin = f"--time-margin {self.time_margin:g}"
                yield f"{slower:.0f}% slower at batch {speed.batch}", margin


def more_flicker(results: Results, index: int) -> dict[str, float]:
    """Map each clip on which a model clearly flickers more than the first to the difference."""
    changes = {clip.name: clip.models[index].difference for clip in results.clips}
    return {name: change.value for name, change in changes.items() if change and change.low > 0}


def _percent(share: float) -> float:
    return round(100 * share, 9)
