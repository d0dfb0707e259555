"""The page of a search: before and after, every candidate, and how to rebuild the winner."""

import io
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from PIL import Image, ImageOps

import wcnn
from wcnn.data.folders import canonical, walk_images
from wcnn.io.pages import as_svg, chart_axes, write_page
from wcnn_runtime import Engine, open_engine, predict
from wcnn_tune.report.summary import Summary

_SHIFTS = range(7)  # in the baseline's pixels
_THUMBNAIL = (160, 160)


class Strip(NamedTuple):
    """One image at each shift, and each model's answers."""

    pictures: list[bytes]
    answers: dict[str, list[str]]


def write_report(summary: Summary, path: Path) -> None:
    commands = summary.workshop.commands(summary.winner.candidate)
    parts = {"strip": _strip(summary), "chart": _chart(summary), "commands": commands}
    write_page(__package__, path, summary=summary, shifts=_SHIFTS, **parts)


def _strip(summary: Summary) -> Strip:
    """Of the baseline's least steady images, show the one whose answer changes most often."""
    workshop = summary.workshop
    folder = workshop.part("prove")
    paths = {canonical(file): folder / file for file in walk_images(folder)}
    quality = summary.proof.models[0].quality
    unsteady = [each.file for each in quality.least_steady] if quality else []
    baseline = summary.contenders[0]
    inputs = baseline.measured.quality.preprocessing
    sequences = [_shifted(paths[file], inputs) for file in unsteady or [min(paths)]]
    answers: dict[str, list[str]] = {}
    for each in (baseline, summary.proven):
        with open_engine(workshop.file(each.candidate), device=workshop.options.device) as engine:
            if not answers:
                sequences.sort(key=lambda frames: -_changes(_answers(engine, frames)))
            answers[each.name] = _answers(engine, sequences[0])
    return Strip(list(map(_jpeg, sequences[0])), answers)


def _shifted(path: Path, inputs: wcnn.Preprocessing) -> list[Image.Image]:
    """Return windows that move to the right, one of the network's pixels at a time."""
    image = wcnn.load_image(path, inputs.depth)
    rows, cols = inputs.crop_size
    across = image.width / cols
    scale = across if inputs.whole_frame else min(across, image.height / rows)
    pixel = inputs.crop_fraction * scale
    width = max(1, int(image.width - pixel * max(_SHIFTS)))
    boxes = [(pixel * shift, 0, pixel * shift + width, image.height) for shift in _SHIFTS]
    size = width, image.height
    return [image.resize(size, Image.Resampling.BICUBIC, box) for box in boxes]


def _answers(engine: Engine, frames: list[Image.Image]) -> list[str]:
    return [each.top[0].label for each in predict(engine, frames, top=1).predictions]


def _changes(answers: list[str]) -> int:
    return sum(before != after for before, after in pairwise(answers))


def _jpeg(image: Image.Image) -> bytes:
    encoded = io.BytesIO()
    ImageOps.contain(image, _THUMBNAIL).save(encoded, "JPEG", quality=85)
    return encoded.getvalue()


def _chart(summary: Summary) -> bytes:
    """Draw flips against time as SVG, with each candidate's number from the table."""
    axes = chart_axes("time ÷ the baseline's", "estimated flips (%)", inches=(6.4, 3.6))
    for number, trial in enumerate(summary.state.trials, 1):
        if (measured := trial.measured) is None:
            continue
        rate = measured.quality.flip_rate
        is_winner = trial.candidate.name == summary.winner.name
        colour = "#b84a00" if measured.quality.losses else "#555555"
        colour = "#007a59" if is_winner else colour
        axes.vlines(measured.time, 100 * rate.low, 100 * rate.high, colour, linewidth=1, alpha=0.5)
        disc = {"boxstyle": "circle", "color": colour}
        point = measured.time, 100 * rate.value
        label = axes.text(*point, str(number), color="white", ha="center", va="center", size=8)
        label.set(bbox=disc, zorder=4 if is_winner else 3)
    slowest = max(each.time for each in summary.contenders)
    axes.axvline(summary.workshop.options.max_time, color="#999999", linestyle=":")
    axes.set_xlim(0, 1.2 * slowest)
    axes.set_ylim(bottom=0)
    return as_svg(axes)
