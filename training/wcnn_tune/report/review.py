"""The one page with the user's pictures: an image as it moves, and each model's answers."""

import io
from itertools import pairwise
from pathlib import Path

from PIL import Image, ImageOps

import wcnn
from wcnn.data.folders import canonical
from wcnn.data.roots import DataRoot
from wcnn.io.pages import write_page
from wcnn_runtime import Engine, open_engine, predict
from wcnn_tune.report.summary import Summary

_SHIFTS = range(7)  # in the baseline's pixels
_THUMBNAIL = (160, 160)


def write_review(summary: Summary, path: Path) -> None:
    """Of the baseline's least steady images, show the one whose answer changes most often."""
    builder = summary.builder
    images = DataRoot(builder.part("prove")).to_learn_from(labelled=False)
    paths = dict(zip(map(canonical, images.files), images.paths(), strict=True))
    quality = summary.proof.models[0].quality
    unsteady = [each.file for each in quality.least_steady] if quality else []
    baseline = summary.completed[0]
    inputs = baseline.measured.quality.preprocessing
    sequences = [_shifted(paths[file], inputs) for file in unsteady or [min(paths)]]
    answers: dict[str, list[str]] = {}
    for each in (baseline, summary.proven):
        with open_engine(builder.file(each.candidate), device=builder.options.device) as engine:
            if not answers:
                sequences.sort(key=lambda frames: -_changes(_answers(engine, frames)))
            answers[each.name] = _answers(engine, sequences[0])
    strip = {"shifts": _SHIFTS, "pictures": list(map(_jpeg, sequences[0])), "answers": answers}
    write_page(__package__, path, "review.html.jinja", proof=summary.proof, **strip)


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
