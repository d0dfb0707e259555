"""The report's charts, as SVG. The page's key names the models."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from wcnn.io.pages import as_svg, chart_axes
from wcnn_runtime.metrics.intervals import Estimate
from wcnn_runtime.results import Extent, ModelResult, Quality, Results

# Okabe and Ito's colours, which stay apart for colour-blind readers; shapes help beyond that.
_COLOURS = ("#555555", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_SHAPES = (("o", "●"), ("s", "■"), ("^", "▲"), ("D", "◆"), ("v", "▼"))


def captioned_charts(results: Results) -> Iterator[tuple[str, bytes]]:
    qualities = [model.quality for model in results.models if model.quality]
    if qualities and results.data:
        for measure, axis, scale, curves in (
            ("Flips", "images flipped (%)", 100, [quality.flip_curves for quality in qualities]),
            ("KL", "mean KL (nats)", 1, [quality.kl_curves for quality in qualities]),
        ):
            for name in curves[0]:
                chart = curve_chart(curves, name, results.data.extent(name), axis, scale)
                yield f"{measure}, {name}: lower is steadier", chart
        if qualities[0].top1:
            yield "Accuracy against flip rate: upper left is best", trade_off_chart(qualities)
        if all(quality.recall_curve for quality in qualities):
            label = _positive_class(results.models, qualities[0])
            caption = f"Recall of {label} against false alarms: a mark is the file's own decision"
            yield caption, recall_chart(qualities, label)
        if any(quality.sure for quality in qualities):
            caption = "among the sure, as more answers are called unsure: a mark is the file's own"
            yield f"Flips {caption}", sure_chart(qualities, "flip_rate", "flip rate (%)")
            if qualities[0].top1:
                yield f"Accuracy {caption}", sure_chart(qualities, "top1", "top-1 (%)")
    yield "Latency against batch size", latency_chart(results.models)


def key_of(index: int) -> tuple[str, str]:
    """Return the colour and the symbol of a model."""
    return _COLOURS[index % len(_COLOURS)], _SHAPES[index % len(_SHAPES)][1]


def _style(index: int) -> dict[str, Any]:
    return {"color": key_of(index)[0], "marker": _SHAPES[index % len(_SHAPES)][0]}


def _bars(estimates: Sequence[Estimate], scale: float = 1) -> list[list[float]]:
    return [
        [scale * abs(e.value - e.low) for e in estimates],
        [scale * abs(e.high - e.value) for e in estimates],
    ]


def curve_chart(
    models: Sequence[dict[str, list[Estimate]]], name: str, extent: Extent, axis: str, scale: float
) -> bytes:
    axes = chart_axes(f"{name} ({extent.unit})", axis)
    for index, curves in enumerate(models):
        points = [(point.value, point.low, point.high) for point in curves.get(name, [])]
        values, lows, highs = scale * np.reshape(points, (-1, 3)).T
        amounts = np.linspace(0, extent.largest, len(values))
        axes.plot(amounts, values, markersize=3.5, **_style(index))
        axes.fill_between(amounts, lows, highs, color=key_of(index)[0], alpha=0.15, linewidth=0)
    axes.set_ylim(bottom=0)
    return as_svg(axes)


def trade_off_chart(qualities: Sequence[Quality]) -> bytes:
    axes = chart_axes("flip rate (%)", "top-1 (%)")
    for index, quality in enumerate(qualities):
        if quality.top1 is None:
            continue
        axes.errorbar(
            100 * quality.flip_rate.value,
            100 * quality.top1.value,
            xerr=_bars([quality.flip_rate], 100),
            yerr=_bars([quality.top1], 100),
            elinewidth=1,
            **_style(index),
        )
    return as_svg(axes)


def _positive_class(models: Sequence[ModelResult], quality: Quality) -> str:
    """Name the class with an operating point, or else the rarer one."""
    points = (model.export.operating_point for model in models if model.export)
    chosen = {point.label for point in points if point}
    return min(quality.classes, key=lambda each: (each.name not in chosen, each.images)).name


def recall_chart(qualities: Sequence[Quality], label: str) -> bytes:
    axes = chart_axes("false alarms (%)", "recall (%)")
    for index, quality in enumerate(qualities):
        positive = int(quality.classes[-1].name == label)
        recalls = 100 * np.array(quality.recall_curve)
        axes.plot(100 - recalls[:, 1 - positive], recalls[:, positive], color=key_of(index)[0])
        caught = quality.classes[positive].recall
        passed = quality.classes[1 - positive].recall
        point = 100 - 100 * passed.value, 100 * caught.value
        bars = _bars([caught], 100), _bars([passed], 100)[::-1]
        axes.errorbar(*point, *bars, elinewidth=1, zorder=3, **_style(index))
    return as_svg(axes)


def sure_chart(qualities: Sequence[Quality], figure: str, axis: str) -> bytes:
    """Draw one ``figure`` of ``SureAnswers`` against the share of unsure answers."""
    axes = chart_axes("unsure (% of images)", axis)
    for index, quality in enumerate(qualities):
        known = [each for each in quality.sure_curve if getattr(each, figure)]
        shares = [100 - 100 * each.share.value for each in known]
        values = [100 * getattr(each, figure).value for each in known]
        axes.plot(shares, values, color=key_of(index)[0])
        if quality.sure and (own := getattr(quality.sure, figure)):
            point = 100 - 100 * quality.sure.share.value, 100 * own.value
            axes.errorbar(*point, _bars([own], 100), elinewidth=1, zorder=3, **_style(index))
    return as_svg(axes)


def latency_chart(models: Sequence[ModelResult]) -> bytes:
    axes = chart_axes("batch size", "median latency (ms)")
    for index, model in enumerate(models):
        speeds = sorted(model.speeds, key=lambda speed: speed.batch)
        medians = [speed.median_ms for speed in speeds]
        batches = [speed.batch for speed in speeds]
        values = [median.value for median in medians]
        axes.errorbar(batches, values, yerr=_bars(medians), elinewidth=1, **_style(index))
    ticks = sorted({speed.batch for model in models for speed in model.speeds})
    axes.set_xscale("log", base=2)
    axes.set_xticks(ticks, [str(tick) for tick in ticks])
    axes.minorticks_off()
    axes.set_ylim(bottom=0)
    return as_svg(axes)
