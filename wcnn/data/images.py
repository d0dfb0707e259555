"""The one image decoder, for training and runtime alike."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageCms, UnidentifiedImageError
from PIL.Image import Transpose
from PIL.JpegImagePlugin import JpegImageFile

from wcnn.data.deep_images import (
    Levels,
    check_one_frame,
    check_pixel_count,
    read_deep_levels,
    to_eight_bits,
    unread_levels,
)
from wcnn.errors import BadImageError, BadValueError, WcnnError, brief, install_hint
from wcnn.io.reading import require_file
from wcnn.limits import MAX_IMAGE_PIXELS
from wcnn.options import checked
from wcnn.types import Size, StrPath

Box = tuple[float, float, float, float]

# So many decoded pixels are left for each one needed along a side. With fewer, fine detail comes
# out over a grey level off on average.
_HEADROOM = 2.5
_UPRIGHT = {
    2: Transpose.FLIP_LEFT_RIGHT,
    3: Transpose.ROTATE_180,
    4: Transpose.FLIP_TOP_BOTTOM,
    5: Transpose.TRANSPOSE,
    6: Transpose.ROTATE_270,
    7: Transpose.TRANSVERSE,
    8: Transpose.ROTATE_90,
}
"""By EXIF orientation, as are the next three."""
_SWAPS_SIDES = (5, 6, 7, 8)
_LAST_COLUMN_FIRST = (2, 3, 6, 7)
_LAST_ROW_FIRST = (3, 4, 7, 8)

# Pillow knows other formats too, some of which run external programs.
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "AVIF")
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx")

ImageSource = StrPath | bytes | BinaryIO | Image.Image | NDArray[Any]


@dataclass(frozen=True)
class ReducedImage:
    """An image decoded at 1/``step`` of its size. Sizes and boxes are in full-size pixels."""

    pixels: Image.Image
    step: int = 1
    unused: Size = (0, 0)
    """The rows and columns by which rounding up makes the pixels overhang the image."""
    origin: Size = (0, 0)
    """How many of those lie above it and to its left."""

    @property
    def height(self) -> int:
        return self.pixels.height * self.step - self.unused[0]

    @property
    def width(self) -> int:
        return self.pixels.width * self.step - self.unused[1]

    def resize(self, size: Size, resample: Image.Resampling, box: Box) -> Image.Image:
        shifts = self.origin[::-1] * 2
        left, top, right, bottom = ((a + b) / self.step for a, b in zip(box, shifts, strict=True))
        return self.pixels.resize(size, resample, (left, top, right, bottom))

    def upright(self, orientation: int) -> "ReducedImage":
        if orientation not in _UPRIGHT:
            return self
        rows, cols = self.unused[::-1] if orientation in _SWAPS_SIDES else self.unused
        top = rows if orientation in _LAST_ROW_FIRST else 0
        left = cols if orientation in _LAST_COLUMN_FIRST else 0
        pixels = self.pixels.transpose(_UPRIGHT[orientation])
        return ReducedImage(pixels, self.step, (rows, cols), (top, left))


def load_image(path: ImageSource, depth: int | None = None) -> Image.Image:
    """Load an image as a viewer shows it: upright, 8-bit RGB, transparency over white.

    Args:
        path: A file's name, its bytes, or the open file. Or a Pillow image, or an array of H×W or
            of H×W×(1, 3 or 4) in RGB order: uint8 or uint16.
        depth: The bits that a camera fills of a 16-bit image: ``card.preprocessing.depth``.

    Raises:
        WcnnError: If it is missing, damaged or too large, or is not JPEG, PNG, WebP, BMP, TIFF,
            GIF, PPM, AVIF or, with the ``heic`` extra, HEIC. If a file has several frames, or if
            16-bit levels stay below a quarter of their range and there is no ``depth``.

    Example:
        >>> wcnn.load_image("photo.jpg").mode
        'RGB'
    """
    depth = checked("depth", depth, int | None, ge=8, le=16)
    return decode_image(path, name_of(path) or "the image", depth).pixels


def name_of(source: object) -> str | None:
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return str(Path(name)) if isinstance(name, str | os.PathLike) else None


@contextmanager
def _opened(source: Any) -> Iterator[Image.Image | Levels]:
    if isinstance(source, Image.Image):
        yield unread_levels(source) or source
    elif isinstance(source, np.ndarray):
        pixels = source[..., 0] if source.shape[2:] == (1,) else source
        is_image = pixels.ndim == 2 or pixels.shape[2:] in ((3,), (4,))
        if not (is_image and pixels.dtype in (np.uint8, np.uint16)):
            raise BadValueError(f"it is {source.dtype} {list(source.shape)}, not H×W×3 uint8")
        levels = Levels(pixels, has_alpha=pixels.shape[2:] == (4,))
        yield levels if pixels.dtype == np.uint16 else Image.fromarray(pixels)
    else:
        data = source.read() if hasattr(source, "read") else source
        with data.open("rb") if isinstance(data, Path) else io.BytesIO(data) as stream:
            yield read_deep_levels(stream) or _by_pillow(stream)


def _by_pillow(stream: BinaryIO) -> Image.Image:
    stream.seek(0)
    head = stream.read(32)
    if head.startswith((b"\xff\x0a", b"\0\0\0\x0cJXL")):
        raise BadValueError("JPEG XL is not supported")
    if not (head[4:8] == b"ftyp" and any(brand in head for brand in _HEIC_BRANDS)):
        return _single(Image.open(stream, formats=_FORMATS))
    try:
        import pillow_heif
    except ImportError as error:
        raise BadValueError(f"HEIC needs an extra: {install_hint('heic')}") from error
    stream.seek(0)
    return _single(pillow_heif.HeifImageFile(stream))


def _single(image: Image.Image) -> Image.Image:
    # A JPEG's preview or depth map is no frame. ``read_deep_levels`` has counted a TIFF's pages.
    if not (isinstance(image, JpegImageFile) or image.format == "TIFF"):
        check_one_frame(getattr(image, "is_animated", False))
    return image


def decode_image(
    source: ImageSource, file: str, depth: int | None = None, needed: Size | None = None
) -> ReducedImage:
    """Decode an image, which errors call ``file``. A JPEG is reduced to about cover ``needed``."""
    try:
        source = require_file(source) if isinstance(source, str | os.PathLike) else source
    except WcnnError as error:
        raise BadImageError(str(error)) from error
    try:
        with _opened(source) as image:
            if isinstance(image, Levels):
                rgb = to_eight_bits(image, depth).convert("RGB")
                return ReducedImage(rgb).upright(image.orientation)
            return _decode(image, depth, None if image is source else needed)
    except Image.DecompressionBombError as error:
        raise BadImageError(
            f"{file}: the image is above the limit of {MAX_IMAGE_PIXELS:,} pixels; scale it down"
        ) from error
    except UnidentifiedImageError as error:
        raise BadImageError(
            f"{file}: damaged, or not a JPEG, PNG, WebP, BMP, TIFF, GIF, PPM, AVIF or HEIC "
            "image; replace or convert it"
        ) from error
    except BadValueError as error:
        raise BadImageError(f"{file}: {error}") from error
    except MemoryError:
        raise
    except Exception as error:  # decoders raise many kinds on damaged data
        raise BadImageError(f"{file}: cannot decode ({brief(error)}); replace it") from error


def decoding_fault(path: Path, depth: int | None) -> BadImageError | None:
    """Return what stops an image from being decoded, if anything does."""
    try:
        decode_image(path, str(path), depth, (1, 1))  # a JPEG is read to its end at any scale
    except BadImageError as error:
        return error
    return None


def _decode(image: Image.Image, depth: int | None, needed: Size | None) -> ReducedImage:
    width, height = image.size
    check_pixel_count(width * height)
    if not width * height:
        raise BadValueError("it has no pixels")
    step = 1
    # A lossless JPEG has no quantisation tables, and only one scale.
    is_scalable = isinstance(image, JpegImageFile) and image.quantization
    if needed and is_scalable:
        rows, cols = needed[::-1] if _orientation(image) in _SWAPS_SIDES else needed
        if draft := image.draft(None, (round(_HEADROOM * cols), round(_HEADROOM * rows))):
            step = round(width / draft[1][2])
    image.load()
    orientation = _orientation(image)
    is_ready = needed and is_scalable and image.mode == "RGB"  # converting would copy it
    rgb = image if is_ready else to_rgb(image, depth)
    rgb.info = {}  # or decoding the result would turn it again
    return ReducedImage(rgb, step, (-height % step, -width % step)).upright(orientation)


def _orientation(image: Image.Image) -> int:
    # ImageOps.exif_transpose also rewrites the metadata, which fails on many real photos.
    try:
        return image.getexif().get(ExifTags.Base.Orientation, 1)
    except Exception:  # damaged metadata does not spoil the pixels
        return 1


def to_rgb(image: Image.Image, depth: int | None = None) -> Image.Image:
    if levels := unread_levels(image):
        image = to_eight_bits(levels, depth)
    if image.mode in ("La", "RGBa"):  # premultiplied, which Pillow converts no further
        image = image.convert(image.mode.upper())
    if image.mode.startswith(("I", "F")):
        image = to_eight_bits(_grey_levels(image, depth), depth)
    if image.mode == "CMYK" and (profile := image.info.get("icc_profile")):
        image = _apply_ink_profile(image, profile)
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image.convert("RGB")


def _grey_levels(image: Image.Image, depth: int | None) -> Levels:
    """Take the raw values of a deep grey image, which Pillow's conversion would clip at 255."""
    if image.mode == "I" and image.format == "TIFF":
        raise BadValueError("signed and 32-bit grey levels have no standard scale")
    values = np.asarray(image)
    is_converted = image.format is None and (image.mode == "F" or (image.mode == "I" and not depth))
    if is_converted and 1 < values.max() <= 255:
        return Levels(values, 255)  # not from a file: Pillow's conversions keep the 8-bit scale
    return Levels(values, 1) if image.mode == "F" else Levels(values)


def _apply_ink_profile(image: Image.Image, profile: bytes) -> Image.Image:
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        target = ImageCms.createProfile("sRGB")
        return ImageCms.profileToProfile(image, source, target, outputMode="RGB") or image
    except (ImageCms.PyCMSError, OSError):
        return image  # an unusable profile: fall back on the plain ink formula
