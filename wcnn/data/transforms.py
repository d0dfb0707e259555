"""From a decoded image to a network's input, for training and runtime alike."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from PIL import Image

from wcnn.card import Preprocessing
from wcnn.data.images import ImageSource, ReducedImage, decode_image, to_rgb
from wcnn.errors import WcnnError
from wcnn.options import checked
from wcnn.types import Floats, Pixels, Size

AnyImage = Image.Image | ReducedImage

RESAMPLING = {"bilinear": Image.Resampling.BILINEAR, "bicubic": Image.Resampling.BICUBIC}
GREY_SPREAD = 3
"""The levels by which a grey picture's colours may differ, once it was stored as a colour JPEG."""


def decode_for(
    source: ImageSource, file: str, preprocessing: Preprocessing, zoom: float = 1
) -> ReducedImage:
    """Decode with enough detail for ``preprocessing``, on a view magnified by ``zoom``."""
    height, width = uncropped_size(preprocessing)
    needed = round(zoom * height), round(zoom * width)
    return decode_image(source, file, preprocessing.depth, needed)


def decode_for_each(
    source: ImageSource, file: str, preprocessings: Collection[Preprocessing]
) -> dict[Preprocessing, ReducedImage]:
    """Decode an image for several models, once for each distinct depth and size."""
    needs = {each: (each.depth, uncropped_size(each)) for each in preprocessings}
    decoded = {need: decode_image(source, file, *need) for need in set(needs.values())}
    return {preprocessing: decoded[need] for preprocessing, need in needs.items()}


def covering_size(image: AnyImage, size: Size, preprocessing: Preprocessing) -> Size:
    """Return the least size that covers ``size``: in the image's shape, unless it stretches."""
    if preprocessing.whole_frame:
        return size
    height, width = size
    if image.width * height >= image.height * width:
        return height, height * image.width // image.height
    return width * image.height // image.width, width


def resized_window(
    image: AnyImage,
    preprocessing: Preprocessing,
    resized: Size,
    size: Size,
    corner: Size | None = None,
) -> Image.Image:
    """Cut a window, by default the central one, of the image as if resized to ``resized``.

    Only the window is computed, so a long thin image costs no more than a square one.
    """
    top, left = corner or central_corner(resized, size)
    cols = [x * image.width / resized[1] for x in (left, left + size[1])]
    rows = [y * image.height / resized[0] for y in (top, top + size[0])]
    box = (cols[0], rows[0], cols[1], rows[1])
    return image.resize(size[::-1], RESAMPLING[preprocessing.interpolation], box)


def central_corner(resized: Size, size: Size) -> Size:
    return round((resized[0] - size[0]) / 2), round((resized[1] - size[1]) / 2)


def window_with_margin(
    image: AnyImage,
    preprocessing: Preprocessing,
    resized: Size,
    size: Size,
    margin: int,
    corner: Size | None = None,
) -> Pixels:
    """Cut ``resized_window`` grown by ``margin``: the picture where it reaches, then mirrored."""
    if not margin:
        return np.asarray(resized_window(image, preprocessing, resized, size, corner))
    start = np.subtract(corner or central_corner(resized, size), margin // 2)
    end = start + size + margin
    first, last = start.clip(0), np.minimum(end, resized)
    real = resized_window(image, preprocessing, resized, tuple(last - first), tuple(first))
    missing = [*zip(first - start, end - last, strict=True), (0, 0)]
    return np.pad(np.asarray(real), missing, "symmetric")


def uncropped_size(preprocessing: Preprocessing) -> Size:
    """Return the size that the image is made to cover before the centre crop."""
    height, width = np.array(preprocessing.crop_size) / preprocessing.crop_fraction + 1e-6
    return int(height), int(width)


def centre_crop(image: AnyImage, preprocessing: Preprocessing) -> Pixels:
    resized = covering_size(image, uncropped_size(preprocessing), preprocessing)
    size = preprocessing.crop_size
    return window_with_margin(image, preprocessing, resized, size, preprocessing.margin)


def read_centre_crop(path: Path, preprocessing: Preprocessing) -> Pixels:
    return centre_crop(decode_for(path, str(path), preprocessing), preprocessing)


def with_margin(preprocessing: Preprocessing, margin: int) -> Preprocessing:
    """Grow the input by a lock's margin, so that objects keep their scale."""
    height, width = preprocessing.crop_size
    return replace(preprocessing, size=(height + margin, width + margin), margin=margin)


def is_grey(pixels: Pixels) -> bool:
    red, green, blue = np.moveaxis(pixels[::2, ::2].astype(np.int16), -1, 0)
    return bool(max(np.abs(red - green).max(), np.abs(blue - green).max()) <= GREY_SPREAD)


def normalise(pixels: Pixels, preprocessing: Preprocessing) -> Floats:
    """Normalise …×H×W×3 bytes to …×3×H×W floats."""
    *outer, rows, cols, _ = pixels.shape
    batch = normalise_batch(list(pixels.reshape(-1, rows, cols, 3)), preprocessing)
    return batch.reshape(*outer, 3, rows, cols)


def normalise_batch(views: Sequence[Pixels], preprocessing: Preprocessing) -> Floats:
    """Normalise views to N×3×H×W, one at a time, so that the floats stay in the CPU's cache."""
    mean, std = 255 * np.array([preprocessing.mean, preprocessing.std], np.float32)[..., None, None]
    gain = 1 / std
    batch = np.empty((len(views), 3, *views[0].shape[:2]), np.float32)
    for planes, view in zip(batch, views, strict=True):
        planes[:] = view.transpose(2, 0, 1).copy()  # only contiguous bytes convert quickly
        planes -= mean
        planes *= gain
    return batch


def denormalise(images: Floats, preprocessing: Preprocessing) -> Pixels:
    """Undo ``normalise``, to the nearest byte."""
    levels = 255 * (np.moveaxis(images, -3, -1) * preprocessing.std + preprocessing.mean)
    return np.rint(levels).clip(0, 255).astype(np.uint8, order="C")


def preprocess(image: Image.Image, preprocessing: Preprocessing) -> Floats:
    """Return the 3×H×W float32 input for a Pillow image of any mode.

    Other modes become RGB as in ``load_image``, which alone applies the EXIF orientation.

    Raises:
        WcnnError: If ``image`` is no Pillow image, is empty, or has levels on no known scale.

    Example:
        >>> wcnn.preprocess(wcnn.load_image("photo.jpg"), wcnn.Preprocessing(size=(24, 32))).shape
        (3, 24, 32)
    """
    if not (isinstance(image, Image.Image) and image.width and image.height):
        raise WcnnError(f"{image!r:.80} is not a Pillow image with pixels; use wcnn.load_image")
    checked("preprocessing", preprocessing, Preprocessing)
    return normalise(centre_crop(to_rgb(image, preprocessing.depth), preprocessing), preprocessing)
