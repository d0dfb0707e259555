"""The crops and shifted windows of one picture that an evaluation shows a model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from wcnn.card import Preprocessing
from wcnn.data.transforms import (
    Floats,
    covering_size,
    normalise,
    preprocess,
    resized_window,
    uncropped_size,
)

# Steps down and to the right.
_DIRECTIONS = {"horizontal": (0, 1), "vertical": (1, 0), "diagonal": (1, 1)}


def usual_max_shift(side: int) -> int:
    """The paper's: 4 pixels on CIFAR-10, and 8 on ImageNet."""
    return 4 if side <= 64 else 8


@dataclass(frozen=True)
class ViewPlan:
    """Where each view lies in a picture's stack: centre, two random crops, shifts, ten crops."""

    max_shift: int
    ten_crop: bool
    quick: bool = False
    """Whole-pixel diagonal shifts only."""

    CENTRE = 0
    RANDOM_PAIR = slice(1, 3)
    UNSHIFTED = 3

    @property
    def directions(self) -> list[str]:
        return ["diagonal"] if self.quick else list(_DIRECTIONS)

    @property
    def steps_per_pixel(self) -> int:
        return 1 if self.quick else 2

    @cached_property
    def shifts(self) -> NDArray[np.int64]:
        """Directions × steps. All directions share the unshifted window."""
        steps = self.steps_per_pixel * self.max_shift
        moved = self.UNSHIFTED + 1 + np.arange(len(self.directions) * steps).reshape(-1, steps)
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
        views += shifted_windows(image, preprocessing, self)
        if self.ten_crop:
            views += _ten_crops(image, preprocessing, resized)
        return views


def _at_least(size: tuple[int, int], other: tuple[int, int]) -> tuple[int, int]:
    return max(size[0], other[0]), max(size[1], other[1])


def _floats(window: Image.Image, preprocessing: Preprocessing) -> Floats:
    return normalise(np.asarray(window), preprocessing)


def shifted_windows(
    image: Image.Image, preprocessing: Preprocessing, plan: ViewPlan
) -> list[Floats]:
    """The unshifted window, then each direction's, one step apart and with real borders.

    The picture is resized to twice the size needed and halved with antialiasing, once for each
    of the phases. Every window is then a slice of one of those.
    """
    height, width = preprocessing.size
    rows, cols = height + plan.max_shift, width + plan.max_shift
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
        for y in range(plan.steps_per_pixel)
        for x in range(plan.steps_per_pixel)
    }
    stride = 2 // plan.steps_per_pixel
    offsets = [(0, 0)] + [
        (step * down, step * right)
        for down, right in (_DIRECTIONS[name] for name in plan.directions)
        for step in range(stride, 2 * plan.max_shift + 1, stride)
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
