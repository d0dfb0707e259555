"""The crops and shifted windows of one picture that an evaluation shows a model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from wcnn.card import Preprocessing
from wcnn.transforms import (
    Floats,
    covering_size,
    normalise,
    preprocess,
    resized_window,
    uncropped_size,
)

# Steps down and to the right.
DIRECTIONS = {"horizontal": (0, 1), "vertical": (1, 0), "diagonal": (1, 1)}


@dataclass(frozen=True)
class ViewPlan:
    """Where each view lies in a picture's stack: centre, two random crops, shifts, ten crops."""

    max_shift: int
    ten_crop: bool

    CENTRE = 0
    RANDOM_PAIR = slice(1, 3)
    UNSHIFTED = 3

    @cached_property
    def shifts(self) -> NDArray[np.int64]:
        """Directions × steps of half a pixel. All directions share the unshifted window."""
        steps = 2 * self.max_shift
        moved = self.UNSHIFTED + 1 + np.arange(len(DIRECTIONS) * steps).reshape(-1, steps)
        return np.insert(moved, 0, self.UNSHIFTED, axis=1)

    @property
    def ten_crops(self) -> slice:
        start = int(self.shifts[-1, -1]) + 1
        return slice(start, start + 10 * self.ten_crop)

    @property
    def count(self) -> int:
        return self.ten_crops.stop

    def render(
        self, image: Image.Image, preprocessing: Preprocessing, seed: tuple[int, int]
    ) -> list[Floats]:
        # The margin of the paper's ten crops and of Zhang's consistency: 256 for 224, 36 for 32.
        height, width = preprocessing.size
        roomy = _at_least((height * 8 // 7, width * 8 // 7), uncropped_size(preprocessing))
        resized = covering_size(image, roomy)
        views = [preprocess(image, preprocessing)]
        views += _random_crops(image, preprocessing, resized, roomy, seed)
        views += shifted_windows(image, preprocessing, self.max_shift)
        if self.ten_crop:
            views += _ten_crops(image, preprocessing, resized)
        return views


def _at_least(size: tuple[int, int], other: tuple[int, int]) -> tuple[int, int]:
    return max(size[0], other[0]), max(size[1], other[1])


def _floats(window: Image.Image, preprocessing: Preprocessing) -> Floats:
    return normalise(np.asarray(window), preprocessing)


def shifted_windows(
    image: Image.Image, preprocessing: Preprocessing, max_shift: int
) -> list[Floats]:
    """The unshifted window, then each direction's, half a pixel apart and with real borders.

    The picture is resized to twice the size needed and halved with antialiasing, once for each
    of the four phases. Every window is then a slice of one of those.
    """
    height, width = preprocessing.size
    rows, cols = height + max_shift, width + max_shift
    cover = _at_least((rows, cols), uncropped_size(preprocessing))
    resized = covering_size(image, (2 * cover[0], 2 * cover[1]))
    fine = resized_window(image, preprocessing, resized, (2 * rows, 2 * cols))
    phases = {
        (y, x): _floats(
            fine.resize(
                (cols - x, rows - y), Image.Resampling.BILINEAR, (x, y, 2 * cols - x, 2 * rows - y)
            ),
            preprocessing,
        )
        for y in (0, 1)
        for x in (0, 1)
    }
    offsets = [(0, 0)] + [
        (step * down, step * right)
        for down, right in DIRECTIONS.values()
        for step in range(1, 2 * max_shift + 1)
    ]
    return [
        phases[y % 2, x % 2][:, y // 2 : y // 2 + height, x // 2 : x // 2 + width]
        for y, x in offsets
    ]


def _random_crops(
    image: Image.Image,
    preprocessing: Preprocessing,
    resized: tuple[int, int],
    canvas_size: tuple[int, int],
    seed: tuple[int, int],
) -> list[Floats]:
    canvas = _floats(resized_window(image, preprocessing, resized, canvas_size), preprocessing)
    height, width = preprocessing.size
    slack = np.subtract(canvas_size, preprocessing.size)
    corners = np.random.default_rng(seed).integers(0, slack + 1, (2, 2))
    return [canvas[:, top : top + height, left : left + width] for top, left in corners]


def _ten_crops(
    image: Image.Image, preprocessing: Preprocessing, resized: tuple[int, int]
) -> list[Floats]:
    bottom, right = resized[0] - preprocessing.size[0], resized[1] - preprocessing.size[1]
    crops = [
        _floats(
            resized_window(image, preprocessing, resized, preprocessing.size, corner), preprocessing
        )
        for corner in ((0, 0), (0, right), (bottom, 0), (bottom, right), None)
    ]
    return crops + [crop[:, :, ::-1] for crop in crops]
