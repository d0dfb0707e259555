"""How closely raw frames and operating points keep their promises, from exported files."""

from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

import click
import numpy as np
from PIL import Image

import wcnn
from common import print_table, timer, with_interval
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH
from wcnn.data.datasets import read_labelled_images
from wcnn.data.selections import write_selection
from wcnn_export import ExportOptions, export_model
from wcnn_runtime import open_engine, predict
from wcnn_runtime.bench.speed import time_interleaved
from wcnn_runtime.metrics.intervals import proportion

VGA = (480, 640)
FULL_HD = (1080, 1920)
PHOTOS = 300
HALVINGS = 20


@click.group(help=__doc__, context_settings={"show_default": True})
def deployment() -> None:
    pass


@deployment.command(cls=Command)
@click.argument("model", type=PATH)
@click.option("--data", type=PATH, required=True, help="Class folders of photos.")
def frame_answers(model: Path, data: Path) -> None:
    """Count the photos, stretched to 480×640, for which --frame keeps MODEL's answer."""
    images = read_labelled_images(data).balanced_sample(PHOTOS, seed=0)
    frames = [wcnn.load_image(path).resize(VGA[::-1]) for path in images.paths()]
    with TemporaryDirectory() as scratch:
        framed = Path(scratch, "framed.onnx")
        export_model(model, framed, ExportOptions(frame=VGA))
        same = np.equal(_answers(model, frames), _answers(framed, frames))
    share = with_interval(proportion(same.mean(), len(same)), ".1f", 100)
    print(f"The same class for {same.sum()} of {len(same)}, in %: {share}")


@deployment.command(cls=Command)
@click.argument("model", type=PATH)
def frame_time(model: Path) -> None:
    """Time a 1080×1920 frame on one thread: --frame, against Pillow's resize and MODEL."""
    pixels = np.random.default_rng(0).integers(256, size=(1, *FULL_HD, 3), dtype=np.uint8)
    image = Image.fromarray(pixels[0])  # not timed, which favours Pillow
    with TemporaryDirectory() as scratch:
        framed = Path(scratch, "framed.onnx")
        card = export_model(model, framed, ExportOptions(frame=FULL_HD))
        with (
            open_engine(model, device="cpu", threads=1) as plain,
            open_engine(framed, device="cpu", threads=1) as raw,
        ):
            with_pillow = timer(lambda: plain(wcnn.preprocess(image, card.preprocessing)[None]))
            usual, in_graph = time_interleaved([with_pillow, timer(lambda: raw(pixels))])
    print(f"{with_interval(in_graph.ratio_to(usual))} of {usual.median().value:.1f} ms")


@deployment.command(cls=Command)
@click.argument("model", type=PATH)
@click.option("--data", type=PATH, required=True, help="Class folders that MODEL has not seen.")
@click.option("--recall", default="defective=95", help="As wcnn-export takes it.")
def operating_point(model: Path, data: Path, recall: str) -> None:
    """Set --recall on a random half of the images and score the other half, 20 times."""
    images = read_labelled_images(data)
    recalls: dict[str, list[float]] = {name: [] for name in images.class_names()}
    for seed in range(HALVINGS):
        first, second = np.array_split(np.random.default_rng(seed).permutation(len(images)), 2)
        with TemporaryDirectory() as scratch:
            half = Path(scratch, "half.json")
            write_selection(images.subset(first), half)
            decided = Path(scratch, "decided.onnx")
            export_model(model, decided, ExportOptions(recall=recall, calibration=half))
            answers = _answers(decided, [images.path(k) for k in second])
        labels = np.array(images.labels)[second]
        for name, found in recalls.items():
            found.append(100 * np.mean(answers[labels == name] == name))
    rows = [[n, *(f"{f(found):.1f}" for f in (mean, min, max))] for n, found in recalls.items()]
    print_table(["recall %", "mean", "least", "most"], rows)


def _answers(model: Path, images: list[Image.Image] | list[Path]) -> np.ndarray:
    with open_engine(model) as engine:
        return np.array([each.top[0].label for each in predict(engine, images).predictions])


if __name__ == "__main__":
    deployment()
