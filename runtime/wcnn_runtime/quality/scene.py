"""One image at the scale of one model: its crops and shifted windows, as H×W×3 bytes."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from PIL import Image

from wcnn.card import Preprocessing
from wcnn.data.transforms import Pixels, covering_size, resized_window, uncropped_size
from wcnn.options import Size


@dataclass
class Scene:
    image: Image.Image
    preprocessing: Preprocessing
    max_shift: int
    seed: tuple[int, int] = (0, 0)
    """Of the evaluation and the image, so that all models get the same random views."""
    _phases: dict[tuple[int, int], Pixels] = field(default_factory=dict)

    def window(self, down: int = 0, right: int = 0) -> Pixels:
        """The input moved by so many half pixels, with real content at its borders.

        The image is resized to twice the size needed and halved with antialiasing, once for each
        of the four phases. Every window is then a slice of one of those.
        """
        (top, y), (left, x) = divmod(down, 2), divmod(right, 2)
        if (y, x) not in self._phases:
            cols, rows = self._doubled.size
            size, box = (cols // 2 - x, rows // 2 - y), (x, y, cols - x, rows - y)
            self._phases[y, x] = np.asarray(
                self._doubled.resize(size, Image.Resampling.BILINEAR, box)
            )
        return self._cut(self._phases[y, x], top, left)

    def random_crops(self) -> list[Pixels]:
        canvas = self._roomy(self._with_margin)
        slack = np.subtract(self._with_margin, self.preprocessing.size)
        corners = np.random.default_rng(self.seed).integers(0, slack + 1, (2, 2))
        return [self._cut(canvas, top, left) for top, left in corners]

    def ten_crops(self) -> list[Pixels]:
        size = self.preprocessing.size
        bottom, right = np.subtract(
            covering_size(self.image, self._with_margin, self.preprocessing), size
        ).tolist()
        corners = (0, 0), (0, right), (bottom, 0), (bottom, right), None
        crops = [self._roomy(size, corner) for corner in corners]
        return crops + [crop[:, ::-1] for crop in crops]

    @cached_property
    def _doubled(self) -> Image.Image:
        rows, cols = (side + self.max_shift for side in self.preprocessing.size)
        height, width = self._at_least_uncropped(rows, cols)
        resized = covering_size(self.image, (2 * height, 2 * width), self.preprocessing)
        return resized_window(self.image, self.preprocessing, resized, (2 * rows, 2 * cols))

    @cached_property
    def _with_margin(self) -> Size:
        """That of the paper's ten crops and of Zhang's consistency: 256 for 224, 36 for 32."""
        return self._at_least_uncropped(*(side * 8 // 7 for side in self.preprocessing.size))

    def _at_least_uncropped(self, rows: int, cols: int) -> Size:
        height, width = uncropped_size(self.preprocessing)
        return max(rows, height), max(cols, width)

    def _roomy(self, size: Size, corner: tuple[int, int] | None = None) -> Pixels:
        resized = covering_size(self.image, self._with_margin, self.preprocessing)
        return np.asarray(resized_window(self.image, self.preprocessing, resized, size, corner))

    def _cut(self, pixels: Pixels, top: int, left: int) -> Pixels:
        height, width = self.preprocessing.size
        return pixels[top : top + height, left : left + width]
