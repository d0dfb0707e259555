"""The tables of the paper's experiments: means over seeds, and the gain at each distance."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import starmap

from common import mean_and_deviation, print_table
from wcnn_runtime import Results
from wcnn_runtime.metrics.intervals import Estimate
from wcnn_runtime.results import Quality


def print_summary(runs: Sequence[Results]) -> None:
    """Print each model's mean and standard deviation over seeds.

    Changes are against the first run's first model, trained with the same seed.
    """
    qualities = {
        (model.name, model.training.seed): model.quality
        for results in runs
        for model in results.models
        if model.quality and model.training
    }
    baseline_name = runs[0].models[0].name
    pairs: dict[str, list[tuple[Quality, Quality]]] = {}
    for (name, seed), quality in qualities.items():
        baseline = qualities.get((baseline_name, seed))
        if baseline and baseline.flip_rate.value:
            pairs.setdefault(name, []).append((quality, baseline))
    if not pairs or not (data := runs[0].data):
        print("No summary: the baseline never flips, or was not trained by wcnn.")
        return
    for figures in (_figures, partial(_changes_by_distance, largest=data.max_shift_px)):
        _print_means({name: list(starmap(figures, seeds)) for name, seeds in pairs.items()})


def _print_means(by_model: dict[str, list[dict[str, float]]]) -> None:
    columns = list(next(iter(by_model.values()))[0])
    rows = []
    for name, seeds in by_model.items():
        cells = [mean_and_deviation([seed[column] for seed in seeds]) for column in columns]
        rows.append([name, str(len(seeds)), *cells])
    print_table(["model", "seeds", *columns], rows)


def _figures(quality: Quality, baseline: Quality) -> dict[str, float]:
    """Return one seed's row of the summary, by column."""
    return {
        "top-1 %": _top1_percent(quality),
        "change, points": _top1_percent(quality) - _top1_percent(baseline),
        "flip rate %": 100 * quality.flip_rate.value,
        "change, %": _percent_change(quality.flip_rate, baseline.flip_rate),
        "change in KL, %": _percent_change(quality.kl, baseline.kl),
    }


def _changes_by_distance(quality: Quality, baseline: Quality, largest: int) -> dict[str, float]:
    """Return the change in flips from the unshifted view, in percent, over all directions."""

    def totals(each: Quality) -> list[float]:
        steps = zip(*each.flip_curves.values(), strict=True)
        return [sum(point.value for point in step) for step in steps]

    own, usual = totals(quality), totals(baseline)
    steps = len(own) - 1
    changes = {k: own[k] / usual[k] - 1 if usual[k] else math.nan for k in range(1, steps + 1)}
    return {f"{largest * k / steps:g} px": 100 * change for k, change in changes.items()}


def _top1_percent(quality: Quality) -> float:
    return 100 * quality.top1.value if quality.top1 else math.nan


def _percent_change(own: Estimate, baseline: Estimate) -> float:
    return 100 * (own.value / baseline.value - 1) if baseline.value else math.nan
