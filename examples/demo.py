"""A short wcnn-tune, on generated images or on yours."""

import shutil
from pathlib import Path

import click
import numpy as np
from PIL import Image, ImageDraw

from wcnn.cli.command import Command
from wcnn.cli.flags import PATH
from wcnn.data.folders import require_folder
from wcnn.errors import WcnnError
from wcnn.options import MAX_SEED
from wcnn_tune.cli import tune

CORNERS = {"square": 4, "pentagon": 5, "hexagon": 6}
IMAGES_PER_CLASS = {"train": 220, "test": 200}
MINUTES = 8
_SIDES = (72, 96)
_OVERSAMPLING = 4
_MARKER = ".wcnn-demo"


def nut(corners: int, random: np.random.Generator) -> Image.Image:
    """Draw a dented nut of any colour, size and angle, among specks on an uneven ground.

    It has neither fine texture, which would favour a twin, nor a fixed place.
    """
    size = _OVERSAMPLING * random.integers(*_SIDES, 2)
    blotches = random.uniform(50, 130, 3) + random.normal(0, 20, (5, 5, 3))
    image = _image(blotches).resize(tuple(size), Image.Resampling.BICUBIC)
    pen = ImageDraw.Draw(image)
    for _ in range(8):
        colour = tuple(random.integers(30, 220, 3).tolist())
        pen.circle(tuple(random.uniform(0, size)), random.uniform(0.01, 0.06) * min(size), colour)
    centre = random.uniform(0.4, 0.6, 2) * size
    radius = random.uniform(0.16, 0.28) * min(size)
    angles = 2 * np.pi * (np.arange(corners) / corners + random.uniform())
    outline = np.stack([np.cos(angles), np.sin(angles)], 1) + random.normal(0, 0.07, (corners, 2))
    colour = tuple(random.integers(130, 240, 3).tolist())
    pen.polygon((centre + radius * outline).ravel().tolist(), colour)
    pen.circle(tuple(centre), 0.3 * radius, (40, 40, 40))
    pixels = np.asarray(image.reduce(_OVERSAMPLING))
    return _image(pixels + random.normal(0, 4, pixels.shape))


def _image(pixels: np.ndarray) -> Image.Image:
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))


def write_nuts(root: Path, seed: int) -> Path:
    random = np.random.default_rng(seed)
    for split, count in IMAGES_PER_CLASS.items():
        for name, corners in CORNERS.items():
            folder = root / split / name
            folder.mkdir(parents=True)
            for number in range(count):
                nut(corners, random).save(folder / f"{number}.png")
    return root


def _emptied(out: Path) -> Path:
    if (out / _MARKER).exists() and (out / "nuts").is_dir():
        shutil.rmtree(out)
    elif out.exists() and any(out.iterdir()):
        raise WcnnError(f"{out}: holds something other than a demo; move it, or give --out")
    (out / "nuts").mkdir(parents=True)
    (out / _MARKER).touch()
    return out


@click.command(cls=Command)
@click.option("--data", type=PATH, help="Your class folders. Default: generated images.")
@click.option("--out", type=PATH, help="Output folder. Default: runs/demo, or runs/tuned-NAME.")
@click.option(
    "--seed", type=click.IntRange(0, MAX_SEED), default=0, help="Seed of data and training."
)
def demo(data: Path | None, out: Path | None, seed: int) -> None:
    """Run the demo. One on generated images replaces an earlier one; your own result is kept."""
    if data:
        out = out or Path("runs", f"tuned-{require_folder(data).resolve().name}")
    else:
        out = out or Path("runs", "demo")
        data = write_nuts(_emptied(out) / "nuts", seed)
    tune([f"--data={data}", f"--out={out}", f"--minutes={MINUTES}", f"--seed={seed}"])


if __name__ == "__main__":
    demo()
