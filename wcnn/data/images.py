"""The one image decoder, for training and runtime alike."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageCms, UnidentifiedImageError

from wcnn.errors import BadImageError, BadValueError, WcnnError, brief
from wcnn.io.reading import require_file
from wcnn.limits import MAX_IMAGE_PIXELS
from wcnn.options import StrPath

# Pillow knows other formats too, some of which run external programs.
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF", "PPM")

_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_TOO_LARGE = f"above the limit of {MAX_IMAGE_PIXELS:,} pixels; scale it down"


ImageSource = StrPath | bytes | BinaryIO | Image.Image | NDArray[Any]


def load_image(path: ImageSource) -> Image.Image:
    """An image as a viewer shows it: upright, 8-bit RGB, transparency over white.

    Args:
        path: A file's name, its bytes, or the open file. Or a Pillow image, or an array of H×W or
            of H×W×(1, 3 or 4) in RGB order: uint8, or for grey also uint16.

    Raises:
        WcnnError: If it is missing, damaged or too large, or is not JPEG, PNG, WebP, BMP, TIFF,
            GIF or PPM.

    Example:
        >>> wcnn.load_image("photo.jpg").mode
        'RGB'
    """
    return decode_image(path, name_of(path) or "the image")


def name_of(source: object) -> str | None:
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return str(Path(name)) if isinstance(name, str | os.PathLike) else None


@contextmanager
def _opened(source: Any) -> Iterator[Image.Image]:
    if isinstance(source, Image.Image):
        yield source
    elif isinstance(source, np.ndarray):
        pixels = source[..., 0] if source.shape[2:] == (1,) else source
        is_colour = pixels.shape[2:] in ((3,), (4,)) and pixels.dtype == np.uint8
        if not (is_colour or (pixels.ndim == 2 and pixels.dtype in (np.uint8, np.uint16))):
            raise BadValueError(f"it is {source.dtype} {list(source.shape)}, not H×W×3 uint8")
        yield Image.fromarray(pixels)
    else:
        is_bytes = isinstance(source, bytes | bytearray | memoryview)
        with Image.open(io.BytesIO(source) if is_bytes else source, formats=_FORMATS) as image:
            yield image


def decode_image(source: ImageSource, file: str) -> Image.Image:
    """``file`` is what errors call it."""
    try:
        source = require_file(source) if isinstance(source, str | os.PathLike) else source
    except WcnnError as error:
        raise BadImageError(str(error)) from error
    try:
        with _opened(source) as image:
            if image.width * image.height > MAX_IMAGE_PIXELS:
                raise Image.DecompressionBombError
            if not image.width * image.height:
                raise BadValueError("it has no pixels")
            image.load()
            turn = _turn_to_upright(image)
            rgb = to_rgb(image)
    except Image.DecompressionBombError as error:
        raise BadImageError(f"{file}: the image is {_TOO_LARGE}") from error
    except UnidentifiedImageError as error:
        raise BadImageError(
            f"{file}: damaged, or not a JPEG, PNG, WebP, BMP, TIFF, GIF or PPM image; "
            "replace or convert it"
        ) from error
    except MemoryError:
        raise
    except Exception as error:  # decoders raise many kinds on damaged data
        raise BadImageError(f"{file}: cannot decode ({brief(error)}); replace it") from error
    rgb.info = {}  # or decoding the result would turn it again
    return rgb if turn is None else rgb.transpose(turn)


def _turn_to_upright(image: Image.Image) -> Image.Transpose | None:
    # ImageOps.exif_transpose also rewrites the metadata, which fails on many real photos.
    try:
        return _UPRIGHT.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # damaged metadata does not spoil the pixels
        return None


def to_rgb(image: Image.Image) -> Image.Image:
    if image.mode in ("La", "RGBa"):  # premultiplied, which Pillow converts no further
        image = image.convert(image.mode.upper())
    if image.mode.startswith(("I", "F")):
        image = _to_eight_bits(image)
    if image.mode == "CMYK" and (profile := image.info.get("icc_profile")):
        image = _apply_ink_profile(image, profile)
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image.convert("RGB")


def _to_eight_bits(image: Image.Image) -> Image.Image:
    """Scale deep grey levels down. Pillow's own conversion clips them at 255."""
    if image.mode == "I" and image.format == "TIFF":
        raise BadValueError("signed and 32-bit grey levels have no standard scale")
    levels = np.asarray(image)
    white = 1 if image.mode == "F" else 65535
    if image.format is None and image.mode in ("I", "F") and 1 < levels.max() <= 255:
        white = 255  # not from a file: Pillow's conversions to these modes keep the 8-bit scale
    if not (levels.min() >= 0 and levels.max() <= white):
        raise BadValueError(f"its grey levels are not within 0 to {white}")
    return Image.fromarray(np.rint(levels * np.float32(255 / white)).astype(np.uint8))


def _apply_ink_profile(image: Image.Image, profile: bytes) -> Image.Image:
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        target = ImageCms.createProfile("sRGB")
        return ImageCms.profileToProfile(image, source, target, outputMode="RGB") or image
    except (ImageCms.PyCMSError, OSError):
        return image  # an unusable profile: fall back on the plain ink formula
