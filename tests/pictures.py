"""Generated pictures with enough structure to be told apart, and near copies of them."""

import numpy as np
from PIL import Image

from planted_copies import exposure


def scene(seed, side=48):
    """Blotches of several sizes, as in a photo."""
    random = np.random.default_rng(seed)
    layers = (Image.fromarray(random.integers(0, 256, (k, k, 3), np.uint8)) for k in (3, 6, 12, 24))
    smooth = [np.asarray(each.resize((side, side), Image.Resampling.BICUBIC)) for each in layers]
    return Image.fromarray(np.mean(smooth, axis=0).astype(np.uint8))


def save(image, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save(path)
    return path


def write_exposures(folder, classes, pieces, each):
    """Plain class folders, in which each piece was shot several times. Its class is arbitrary."""
    random = np.random.default_rng(0)
    for number, (name, piece) in enumerate((n, p) for n in classes for p in range(pieces)):
        for shot in range(each):
            save(exposure(scene(number), random), folder / name / f"{piece:02}-{shot}.png")
    return folder
