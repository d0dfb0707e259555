"""Random crops of training images.

An image is decoded the same way in every epoch, so it can be cached. Only the crop's box varies.
"""

from pathlib import Path

import numpy as np

from wcnn.card import Preprocessing
from wcnn.data.transforms import decode_for, read_centre_crop
from wcnn.types import Doubles, Indices, Pixels, Size

_ATTEMPTS = 10
UNIFORMS_PER_CROP = 2 + 2 * _ATTEMPTS
"""Random numbers in [0, 1): two for the box's position, and an area and a ratio per attempt."""


class Augmentation:
    """No augmentation: the image as validation sees it. Subclasses crop at random."""

    alternates = False
    """Mirror an image in every other epoch, which beats random mirroring in a short run."""

    def decode(self, path: Path, preprocessing: Preprocessing) -> Pixels:
        """Return the H×W×3 image that crops are cut from."""
        return read_centre_crop(path, preprocessing)

    def box_sizes(self, image_sizes: Indices, size: Size, uniforms: Doubles) -> Doubles:
        """Return N×2 heights and widths of boxes, for a network with the input ``size``."""
        return image_sizes.astype(np.float64)

    def describe(self, size: Size) -> str:
        return "the whole frame"

    def boxes(self, image_sizes: Indices, size: Size, uniforms: Doubles) -> Indices:
        """Return N×4 boxes: top, left, height and width."""
        sizes = self.box_sizes(image_sizes, size, uniforms[:, 2:]).round().clip(1, image_sizes)
        corners = uniforms[:, :2] * (image_sizes - sizes + 1)
        return np.hstack([corners, sizes]).astype(np.int64)


class GentleCrop(Augmentation):
    """Large crops in the input's aspect ratio. Small inputs are only shifted."""

    alternates = True
    _AREA = (0.4, 1.0)
    _SMALL_SIDE = 64  # up to here, resampling would blur what little detail there is

    def _max_shift(self, size: Size) -> int:
        return max(1, min(size) // 10) if min(size) <= self._SMALL_SIDE else 0

    def decode(self, path: Path, preprocessing: Preprocessing) -> Pixels:
        if shift := self._max_shift(preprocessing.size):
            padding = (shift, shift), (shift, shift), (0, 0)
            return np.pad(super().decode(path, preprocessing), padding, "reflect")
        return np.asarray(decode_for(path, str(path), preprocessing, self._AREA[0] ** -0.5).pixels)

    def box_sizes(self, image_sizes: Indices, size: Size, uniforms: Doubles) -> Doubles:
        if self._max_shift(size):
            return np.full(image_sizes.shape, size, np.float64)
        areas = np.interp(uniforms[:, :1], (0, 1), self._AREA)
        return (image_sizes / size).min(axis=1, keepdims=True) * np.sqrt(areas) * size

    def describe(self, size: Size) -> str:
        if shift := self._max_shift(size):
            return f"the centre crop, shifted by up to {shift} px"
        return "crops of {:.0%} to {:.0%} of the largest that fits".format(*self._AREA)


class RandomResizedCrop(Augmentation):
    """As in torchvision: the first of ten random boxes that fits, or else the largest."""

    _AREA = (0.08, 1.0)
    _MAX_RATIO = 4 / 3
    _TYPICAL_ZOOM = 1.5  # the decoder's headroom covers the smallest crops

    def decode(self, path: Path, preprocessing: Preprocessing) -> Pixels:
        return np.asarray(decode_for(path, str(path), preprocessing, self._TYPICAL_ZOOM).pixels)

    def box_sizes(self, image_sizes: Indices, size: Size, uniforms: Doubles) -> Doubles:
        for_areas, for_ratios = np.split(uniforms, 2, axis=1)
        areas = image_sizes.prod(axis=1, keepdims=True) * np.interp(for_areas, (0, 1), self._AREA)
        ratios = size[1] / size[0] * self._MAX_RATIO ** (2 * for_ratios - 1)
        attempts = np.sqrt(np.stack([areas / ratios, areas * ratios], axis=2)).round()
        longest = self._MAX_RATIO * image_sizes[:, ::-1] * np.divide(size, size[::-1])
        candidates = np.concatenate([attempts, np.minimum(image_sizes, longest)[:, None]], axis=1)
        fits = (candidates <= image_sizes[:, None]).all(axis=2)
        return candidates[np.arange(len(candidates)), fits.argmax(axis=1)]

    def describe(self, size: Size) -> str:
        return "crops of {:.0%} to {:.0%} of the area".format(*self._AREA)


AUGMENTATIONS = {"none": Augmentation(), "gentle": GentleCrop(), "standard": RandomResizedCrop()}
