"""What tuned files refuse, how many wrong labels tuning finds, and how soon its review opens."""

import io
import shutil
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import numpy as np
from PIL import Image, ImageFilter

import wcnn
from common import print_table, with_interval
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH
from wcnn.data.groups import with_groups
from wcnn.data.roots import DataRoot
from wcnn.data.selections import write_selection
from wcnn_export import ExportOptions, export_model
from wcnn_runtime import BenchOptions, Engine, benchmark, open_engine, predict
from wcnn_runtime.metrics.intervals import proportion
from wcnn_training import TrainOptions, audit_labels
from wcnn_tune.auditing import with_answers
from wcnn_tune.portfolio import TEACHER
from wcnn_tune.report.findings import Finding, Findings, doubtful
from wcnn_tune.report.review import write_findings

DEFOCUS = 0.04  # a Gaussian's deviation, as a share of the short side
BROKEN = 50  # frames of noise, and defocused ones
WRONG = 0.05


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command(cls=Command)
@click.argument("model", type=PATH)
@click.option("--data", type=PATH, required=True, help="The root whose test/ it should know.")
@click.option("--unknown-data", type=PATH, required=True, help="Unrelated photos.")
def refusals(model: Path, data: Path, unknown_data: Path) -> None:
    """Count what a MODEL refuses, and time it against the same file without that output."""
    test = DataRoot(data).labelled("test")
    with open_engine(model) as engine:
        own = _refused(engine, test.paths())
        sets = {"test images": own, "unrelated photos": _refused(engine, [unknown_data])}
        sets |= {name: own[np.array(test.labels) == name] for name in test.class_names()}
        sample = test.balanced_sample(BROKEN, 0).paths()
        sets |= {name: _refused(engine, frames) for name, frames in _broken_frames(sample)}
    rows = [[name, str(len(each)), _share(each)] for name, each in sets.items()]
    with TemporaryDirectory() as scratch:
        export_model(model, plain := Path(scratch, "plain.onnx"), ExportOptions(unknown=0))
        speed = benchmark([plain, model], BenchOptions(batches=(1,), runs=1000)).models[1].speeds[0]
    rows.append(["time ÷ without", "", with_interval(speed.ratio)])
    print_table(["", "images", "refused, %"], rows)


def _refused(engine: Engine, images: Iterable[Any]) -> Any:
    return np.array([each.unknown for each in predict(engine, images, top=1).predictions])


def _share(marks: Any) -> str:
    return with_interval(proportion(float(marks.mean()), len(marks)), ".1f", 100)


def _broken_frames(files: list[Path]) -> Iterator[tuple[str, list[Image.Image]]]:
    images = [wcnn.load_image(file) for file in files]
    yield "black, grey, white", [Image.new("RGB", images[0].size, (k,) * 3) for k in (0, 128, 255)]
    random = np.random.default_rng(0)
    shapes = ((*each.size[::-1], 1 + 2 * (k % 2)) for k, each in enumerate(images))
    noises = (random.integers(256, size=shape, dtype=np.uint8).squeeze() for shape in shapes)
    yield "noise, grey and coloured", list(map(Image.fromarray, noises))
    yield "defocused", [i.filter(ImageFilter.GaussianBlur(DEFOCUS * min(i.size))) for i in images]


@main.command(cls=Command)
@click.option("--data", type=PATH, required=True, help="The root whose train/ is mislabelled.")
@click.option("--seeds", default=3)
def labels(data: Path, seeds: int) -> None:
    """Give 5% of the images another class, and count those among as many of tuning's suspects."""
    images = DataRoot(data).labelled("train")
    classes = images.class_names()
    rows = []
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        planted = random.choice(len(images), round(WRONG * len(images)), replace=False)
        given = list(images.labels)
        for k in planted:
            given[k] = str(random.choice([name for name in classes if name != given[k]]))
        with TemporaryDirectory() as scratch:
            selection = Path(scratch, "labels.json")
            write_selection(with_groups(replace(images, labels=tuple(given)), None), selection)
            flags: dict[str, Any] = {"model": TEACHER, "pretrained": True, "image_size": 112}
            found = audit_labels(TrainOptions(**flags, data=selection, out=Path(scratch, "unused")))
        suspects = [row.file for row in doubtful(with_answers(found))]
        is_found = np.isin([images.files[k] for k in planted], suspects[: len(planted)])
        rows.append([str(seed), str(len(planted)), _share(is_found), str(len(suspects))])
    print_table(["seed", "made wrong", "found, %", "all suspects"], rows)


@main.command(cls=Command)
@click.option("--photos", type=PATH, required=True, help="Some photos for the thumbnails.")
@click.option("--images", default=20_000)
def page(photos: Path, images: int) -> None:
    """Time review.html in Chromium, with 1,000 classes and a finding for every image."""
    from playwright.sync_api import sync_playwright

    files = DataRoot(photos).to_learn_from(labelled=False).paths()
    rows = [Finding("wrong", str(k), str(k % 1000), str(k % 999), "") for k in range(images)]

    def picture(file: str) -> bytes:
        (image := wcnn.load_image(files[int(file) % len(files)])).thumbnail((160, 160))
        image.save(encoded := io.BytesIO(), "JPEG")
        return encoded.getvalue()

    with TemporaryDirectory() as scratch, sync_playwright() as playwright:
        findings = Findings(rows, Counter((row.label, row.answer) for row in rows), set())
        write_findings(path := Path(scratch, "a.html"), findings, picture, strip=None, table=None)
        tab = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        start = time.perf_counter()
        tab.goto(path.as_uri())
        tab.wait_for_selector("figure img")
        print(f"{path.stat().st_size / 1e6:.1f} MB open in {time.perf_counter() - start:.2f} s.")


if __name__ == "__main__":
    main()
