"""Near copies of the kinds that data sets hold, to plant among distinct images."""

import io
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from PIL import Image

_SMOOTH = Image.Resampling.BICUBIC


def _levels(pixels: np.ndarray) -> Image.Image:
    return Image.fromarray(np.rint(pixels).clip(0, 255).astype(np.uint8))


def exposure(image: Image.Image, random: Generator) -> Image.Image:
    """Another exposure: 0.6 to 1.3 times the gain, a gamma of 0.8 to 1.25, and sensor noise."""
    shares = (np.asarray(image) / 255) ** random.uniform(0.8, 1.25) * random.uniform(0.6, 1.3)
    return _levels(255 * shares + random.normal(0, 2, (*shares.shape[:2], 1)))


def frame(image: Image.Image, random: Generator) -> Image.Image:
    """A clip's next frame: moved by up to 3% of the side, with sensor noise."""
    right, down = random.uniform(-0.03, 0.03, 2) * image.size
    pad = max(image.size) // 16
    padded = Image.fromarray(np.pad(np.asarray(image), ((pad, pad), (pad, pad), (0, 0)), "edge"))
    box = (pad + right, pad + down, pad + right + image.width, pad + down + image.height)
    moved = np.asarray(padded.resize(image.size, _SMOOTH, box))
    return _levels(moved + random.normal(0, 2, (*moved.shape[:2], 1)))


def recoded(image: Image.Image, random: Generator) -> Image.Image:
    """Saved again: at 0.6 to 1 times the size, as a JPEG of quality 60 to 90."""
    scale = random.uniform(0.6, 1)
    encoded = io.BytesIO()
    smaller = image.resize((round(scale * image.width), round(scale * image.height)), _SMOOTH)
    smaller.save(encoded, "JPEG", quality=int(random.integers(60, 91)))
    return Image.open(encoded)


def mirrored(image: Image.Image, random: Generator) -> Image.Image:
    """Mirrored, or turned by right angles."""
    return image.transpose(list(Image.Transpose)[random.integers(len(Image.Transpose))])


def cropped(image: Image.Image, random: Generator) -> Image.Image:
    """Cropped to between 85 and 97% of each side."""
    size = random.uniform(0.85, 0.97) * np.array(image.size)
    left, top = random.uniform(0, image.size - size)
    return image.resize(image.size, _SMOOTH, (left, top, left + size[0], top + size[1]))


def turned(image: Image.Image, random: Generator) -> Image.Image:
    """Turned by up to 10 degrees, with black corners."""
    return image.rotate(random.uniform(-10, 10), _SMOOTH)


def augmented(image: Image.Image, random: Generator) -> Image.Image:
    """Cropped, mirrored and exposed anew."""
    return exposure(mirrored(cropped(image, random), random), random)


KINDS: dict[str, Callable[[Image.Image, Generator], Image.Image]] = {
    each.__name__: each for each in (exposure, frame, recoded, mirrored, cropped, turned, augmented)
}
