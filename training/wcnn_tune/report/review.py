"""The one page with the user's pictures, and the table in which to correct their labels."""

import base64
import io
from collections import Counter, defaultdict
from collections.abc import Callable
from itertools import chain, count, pairwise, zip_longest
from pathlib import Path
from typing import Any

from PIL import Image, ImageOps

import wcnn
from wcnn.data.folders import canonical
from wcnn.data.images import decode_image
from wcnn.data.roots import DataRoot
from wcnn.io.pages import write_page
from wcnn.io.writing import write_atomic
from wcnn.progress import log, silenced
from wcnn_runtime import Engine, open_engine, predict
from wcnn_tune.report.findings import Findings, as_label_file, find
from wcnn_tune.report.summary import Summary
from wcnn_tune.splits import read_dataset

_SHIFTS = range(7)  # in the baseline's pixels
_STRIPS = 6
_THUMBNAIL = (160, 160)
_MOST_PICTURES = 1500
_MOST_IN_MATRIX = 15  # classes


def write_review(summary: Summary) -> None:
    builder = summary.builder
    with silenced():
        dataset = read_dataset(builder.options)
        findings = find(summary)
    table = None
    if builder.audited.exists():
        table = _unused(builder.out)
        write_atomic(table, as_label_file(findings, dataset))
        log.info(f"{table} lists the labels that look wrong.")
    depth = summary.winner.measured.quality.preprocessing.depth

    def picture(file: str) -> bytes:
        return _jpeg(decode_image(dataset.images.folder / file, file, depth, _THUMBNAIL).pixels)

    more = {"strip": _strip(summary), "table": table.name if table else None}
    write_findings(builder.out / "review.html", findings, picture, **more)


def _unused(out: Path) -> Path:
    """Name a new table, since the user may have corrected an earlier search's."""
    names = (out / f"review{f'-{k}' if k > 1 else ''}.csv" for k in count(1))
    return next(path for path in names if not path.exists())


def write_findings(
    path: Path, findings: Findings, picture: Callable[[str], bytes], **more: object
) -> None:
    """Write the page. Its script draws only a few cards at a time, so that thousands stay quick."""
    by_kind = defaultdict(list)
    for row in findings.rows:
        by_kind[row.kind].append(row.file)
    in_turns = filter(None, chain.from_iterable(zip_longest(*by_kind.values())))
    shown = list(dict.fromkeys(in_turns))[:_MOST_PICTURES]
    data = {
        "rows": [
            [row.kind, canonical(row.file), *row[2:], row.file in findings.proof_files]
            for row in findings.rows
        ],
        "pictures": [[canonical(f), base64.b64encode(picture(f)).decode()] for f in shown],
    }
    parts = {"data": data, "kinds": by_kind, "answers": findings.answers}
    parts["classes"] = sorted({name for row in findings.rows for name in row[2:4]} - {""})
    parts["matrix"] = _most_confused(findings.answers)
    write_page(__package__, path, "review.html.jinja", **parts, **more)


def _most_confused(answers: Counter[tuple[str, str]]) -> list[str]:
    errors_first = sorted(answers, key=lambda pair: (pair[0] == pair[1], -answers[pair]))
    return sorted(list(dict.fromkeys(chain(*errors_first)))[:_MOST_IN_MATRIX])


def _strip(summary: Summary) -> dict[str, Any]:
    """Of the baseline's least steady images, show the one whose answer changes most often."""
    builder = summary.builder
    images = DataRoot(builder.part("prove")).to_learn_from(labelled=False)
    paths = dict(zip(map(canonical, images.files), images.paths(), strict=True))
    quality = summary.proof.models[0].quality
    unsteady = [each.file for each in quality.least_steady[:_STRIPS]] if quality else []
    baseline = summary.completed[0]
    inputs = baseline.measured.quality.preprocessing
    sequences = [_shifted(paths[file], inputs) for file in unsteady or [min(paths)]]
    answers: dict[str, list[str]] = {}
    for each in (baseline, summary.proven):
        with open_engine(builder.file(each.candidate), device=builder.options.device) as engine:
            if not answers:
                sequences.sort(key=lambda frames: -_changes(_answers(engine, frames)))
            answers[each.name] = _answers(engine, sequences[0])
    return {"shifts": _SHIFTS, "pictures": list(map(_jpeg, sequences[0])), "answers": answers}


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
    ImageOps.contain(image, _THUMBNAIL).save(encoded, "JPEG", quality=75)
    return encoded.getvalue()
