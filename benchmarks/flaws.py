"""Grey 512 px frames of a textured surface, of which a tenth have one flaw of 6 px."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

SIDE = 512
FLAW = 6
FRAMES = 600
_CONTRAST = 55, 85  # grey levels; the texture's deviation is about 17


def frame(random: np.random.Generator, has_flaw: bool) -> Image.Image:
    """Draw uneven light, a grain, a weave and sensor noise. A flaw is a dark spot, anywhere."""

    def grain(cells: int) -> np.ndarray:
        coarse = Image.fromarray(random.normal(size=(cells, cells)).astype(np.float32))
        return np.asarray(coarse.resize((SIDE, SIDE), Image.Resampling.BICUBIC))

    across, down = np.sin(0.7 * np.arange(SIDE) + random.uniform(0, 2 * np.pi, (2, 1)))
    pixels = 135 + 10 * grain(4) + 9 * grain(40) + 9 * grain(170) + 12 * np.outer(down, across)
    if has_flaw:
        spot = Image.new("F", (SIDE, SIDE))
        left, top = random.integers(SIDE - FLAW, size=2).tolist()
        ImageDraw.Draw(spot).ellipse((left, top, left + FLAW - 1, top + FLAW - 1), 1)
        pixels -= random.uniform(*_CONTRAST) * np.asarray(spot)
    pixels += random.normal(0, 3, pixels.shape)
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))


def write_flaws(root: Path, seed: int = 1) -> Path:
    """Write 600 frames to train/, and 600 others to test/."""
    random = np.random.default_rng(seed)
    for split in ("train", "test"):
        for number in range(FRAMES):
            has_flaw = number % 10 == 0
            folder = root / split / ("flawed" if has_flaw else "good")
            folder.mkdir(parents=True, exist_ok=True)
            frame(random, has_flaw).save(folder / f"{number}.png")
    return root
