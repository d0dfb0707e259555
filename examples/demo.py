"""The whole job: train a network and its twin, export both, and compare them on unseen images."""

import shutil
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import torch
from PIL import Image

import wcnn
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH
from wcnn.data.datasets import find_splits
from wcnn.data.folders import require_folder
from wcnn.errors import WcnnError
from wcnn_export import export_model
from wcnn_runtime.cli.bench import bench
from wcnn_training import TrainOptions, train

MODELS = ("resnet18", "resnet18-cwcnn")
SIDE = 32
ANGLES = (0, 30, 60, 90, 120, 150)
IMAGES_PER_CLASS = {"train": 250, "val": 30, "test": 150}
EPOCHS = 9
TIMING = ["--batch", "1,8,32"]
TEST_SHARE = 0.2
_MARKER = ".wcnn-demo"


def texture(angle: float, random: np.random.Generator) -> Image.Image:
    """Noisy stripes near ``angle`` degrees, crossed by weaker ones at any angle."""
    rows, cols = np.mgrid[:SIDE, :SIDE]
    grey = np.zeros((SIDE, SIDE))
    for degrees, contrast in (
        (angle + random.uniform(-14, 14), random.uniform(35, 55)),
        (random.uniform(0, 180), random.uniform(5, 35)),
    ):
        across = cols * np.sin(np.radians(degrees)) + rows * np.cos(np.radians(degrees))
        grey += contrast * np.cos(random.uniform(0.9, 2.0) * across + random.uniform(0, 2 * np.pi))
    pixels = grey[..., None] + random.uniform(100, 155, 3) + random.normal(0, 12, (SIDE, SIDE, 3))
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))


def write_textures(root: Path) -> None:
    random = np.random.default_rng(0)
    for split, count in IMAGES_PER_CLASS.items():
        for angle in ANGLES:
            # Training mirrors its images, so a tilt to the left and to the right are one class.
            folder = root / split / f"tilt {min(angle, 180 - angle)}°"
            folder.mkdir(parents=True, exist_ok=True)
            for number in range(count * (2 if angle % 90 == 0 else 1) // 2):
                texture(angle, random).save(folder / f"{angle}-{number}.png")


def on_textures(out: Path) -> tuple[TrainOptions, list[str]]:
    """How to train, and how to measure."""
    write_textures(data := out / "textures")
    options = TrainOptions(data=data, out=out, epochs=EPOCHS, batch_size=40, lr=0.01, lr_step=6)
    return options, ["--min-top1", "60"]  # chance is 25%


def on_photos(data: Path, out: Path) -> tuple[TrainOptions, list[str]]:
    share = None if "test" in find_splits(data) else TEST_SHARE
    size = 224 if torch.cuda.is_available() else 96
    options = TrainOptions(pretrained=True, data=data, out=out, test_share=share, image_size=size)
    return options, ["--test-share", str(share)] if share else []


@click.command(cls=Command)
@click.option(
    "--data", type=PATH, help="Fine-tune on your class folders. Default: generated images."
)
@click.option("--out", type=PATH, default="runs/demo", show_default=True)
def demo(data: Path | None, out: Path) -> None:
    """Run the demo, replacing an earlier one."""
    if data and require_folder(data).resolve().is_relative_to(out.resolve()):
        raise WcnnError(f"{data}: lies in {out}, which the demo replaces; choose another --out")
    if (out / _MARKER).exists():
        shutil.rmtree(out)
    elif out.exists() and any(out.iterdir()):
        raise WcnnError(f"{out}: holds something other than a demo; choose another --out")
    out.mkdir(parents=True, exist_ok=True)
    (out / _MARKER).touch()
    options, flags = on_photos(data, out) if data else on_textures(out)
    for name in MODELS:
        checkpoint = train(replace(options, model=name, out=out / name))
        export_model(wcnn.load(checkpoint), out / f"{name}.onnx")
    arguments = [str(out / f"{name}.onnx") for name in MODELS]
    arguments += ["--json", str(out / "results.json"), "--html", str(out / "report.html")]
    bench([*arguments, f"--data={options.data}", *TIMING, *flags])


if __name__ == "__main__":
    demo()
