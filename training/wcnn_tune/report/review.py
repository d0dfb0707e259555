"""The one page with the user's pictures: an image as it moves, and the answers that changed."""

import io
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from PIL import Image, ImageOps

import wcnn
from wcnn.data.folders import canonical
from wcnn.data.roots import DataRoot
from wcnn.io.pages import write_page
from wcnn_runtime import Engine, open_engine, predict
from wcnn_tune.report.summary import Summary

_SHIFTS = range(7)  # in the baseline's pixels
_THUMBNAIL = (160, 160)
_MOST_COMPARED, _MOST_SHOWN = 2000, 200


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
    count, changes = _changed(summary)
    changed = {"count": count, "changes": changes}
    write_page(__package__, path, "review.html.jinja", proof=summary.proof, **strip, **changed)


class _Change(NamedTuple):
    file: str
    before: str
    after: str
    picture: bytes


def _changed(summary: Summary) -> tuple[int, list[_Change]]:
    """Count the proof's images whose answer changes, and list the first, the surest before.

    With labels, only those count that the baseline had right.
    """
    builder = summary.builder
    if summary.proven.name == summary.completed[0].name:
        return 0, []
    root = DataRoot(builder.part("prove"))
    images = root.images(root.choose("train")).balanced_sample(_MOST_COMPARED, 0)
    tops = []
    for each in (summary.completed[0], summary.proven):
        with open_engine(builder.file(each.candidate), device=builder.options.device) as engine:
            tops.append(
                [found.top[0] for found in predict(engine, images.paths(), top=1).predictions]
            )
            assert engine.info.card is not None
            classes = engine.info.card.classes
    before, after = tops
    rows = [k for k in range(len(images)) if before[k].label != after[k].label]
    if images.is_labelled:
        targets = images.targets(classes, summary.proven.name)
        rows = [k for k in rows if before[k].label == classes[targets[k]]]
    rows.sort(key=lambda k: -before[k].probability)
    depth = summary.proven.measured.quality.preprocessing.depth
    pictures = {k: _jpeg(wcnn.load_image(images.path(k), depth)) for k in rows[:_MOST_SHOWN]}
    shown = [
        _Change(images.files[k], before[k].label, after[k].label, pictures[k]) for k in pictures
    ]
    return len(rows), shown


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
