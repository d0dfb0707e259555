"""PNG, TIFF, PGM and PPM files of over 8 bits, of which Pillow drops or misreads some kinds."""

import io
import math
import re
from itertools import islice
from typing import Any, BinaryIO, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from PIL.ImageFile import ImageFile

from wcnn.errors import BadValueError
from wcnn.limits import MAX_IMAGE_PIXELS

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = 0, 1, 2
_FULL = 2**16 - 1
# A camera of 14 bits or fewer stays below this. So does a very dark image.
_LOW_BITS = 2**14


class Levels(NamedTuple):
    """An image's raw values, before they are scaled to 8 bits."""

    values: NDArray[Any]
    """H×W, or H×W×channels with any alpha last."""
    white: float = _FULL
    is_inverted: bool = False
    has_alpha: bool = False
    orientation: int = 1


def read_deep_levels(stream: BinaryIO, *, is_whole_file: bool = True) -> Levels | None:
    """Read a file of over 8 bits. Return ``None`` where Pillow reads the file rightly."""
    stream.seek(0)
    head = stream.read(26)
    stream.seek(0)
    if head.startswith(_TIFF_MARKS):
        return _from_tiff(stream, is_whole_file)
    if head.startswith((b"P2", b"P3", b"P5", b"P6")):
        return _from_netpbm(stream)
    if not (head.startswith(b"\x89PNG") and head[24:] in (b"\x10\x02", b"\x10\x04", b"\x10\x06")):
        return None
    import imagecodecs

    data = stream.read()
    with Image.open(io.BytesIO(data), formats=["PNG"]) as outline:
        check_pixel_count(outline.width * outline.height)
        check_one_frame(is_whole_file and getattr(outline, "is_animated", False))
        orientation = outline.getexif().get(0x0112, 1) if "exif" in outline.info else 1
    values = imagecodecs.png_decode(data)
    return Levels(values, has_alpha=values.shape[2] in (2, 4), orientation=orientation)


def unread_levels(image: Image.Image) -> Levels | None:
    """Read the file that Pillow has opened but not yet decoded, and would cut to 8 bits."""
    if isinstance(image, ImageFile) and image.fp and image.tile and not image.tell():
        return read_deep_levels(cast(BinaryIO, image.fp), is_whole_file=False)
    return None


def _from_netpbm(stream: BinaryIO) -> Levels | None:
    image = Image.open(stream, formats=["PPM"])
    decoder, _, offset, layout = image.tile[0]
    white = layout[-1] if isinstance(layout, tuple) else _FULL if layout == "I;16B" else 255
    if white <= 255:
        return None
    check_pixel_count(image.width * image.height)
    shape = image.height, image.width, len(image.getbands())
    stream.seek(offset)
    if decoder == "ppm_plain":
        values = np.array(re.sub(rb"#.*", b"", stream.read()).split(), np.uint16)
    else:
        values = np.frombuffer(stream.read(2 * math.prod(shape)), ">u2")
    return Levels(values.reshape(shape), white)


def _from_tiff(stream: BinaryIO, is_whole_file: bool) -> Levels | None:
    import tifffile

    with tifffile.TiffFile(stream, name="image.tif") as tiff:
        page = tiff.pages.first
        if is_whole_file:
            others = (each.keyframe for each in islice(tiff.pages, 1, None))
            has_others = any(not (each.is_reduced or each.is_mask) for each in others)
            check_one_frame(has_others or bool(page.is_reduced and page.subifds))
        bits = int(np.max(page.bitspersample))
        if bits <= 8 or page.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB):
            return None
        check_pixel_count(page.size // page.samplesperpixel)
        if page.dtype.kind == "i" or (page.dtype.kind != "f" and bits > 16):
            raise BadValueError("signed and 32-bit levels have no standard scale")
        colours = 3 if page.photometric == _RGB else 1
        has_alpha = page.samplesperpixel == colours + 1 and any(page.extrasamples)
        if page.samplesperpixel > colours + 1 or "Z" in page.axes:
            raise BadValueError(f"it has {page.samplesperpixel} bands, and is neither grey nor RGB")
        values = page.asarray()
        if "S" in page.axes:
            values = np.moveaxis(values, page.axes.index("S"), -1)
        return Levels(
            np.atleast_3d(values)[..., : colours + 1 if has_alpha else colours],
            white=1 if page.dtype.kind == "f" else 2**bits - 1,
            is_inverted=page.photometric == _WHITE_IS_ZERO,
            has_alpha=has_alpha,
            orientation=int(page.tags.valueof("Orientation", 1)),
        )


def check_one_frame(has_more: bool) -> None:
    if has_more:
        raise BadValueError(
            "it has several frames or pages; save the one that you mean, or each, as its own file"
        )


def check_pixel_count(pixels: int) -> None:
    if pixels > MAX_IMAGE_PIXELS:
        raise Image.DecompressionBombError


def to_eight_bits(levels: Levels, depth: int | None) -> Image.Image:
    """Scale to 8 bits, over white. ``depth`` is how many low bits hold a 16-bit image's data."""
    values = np.atleast_3d(levels.values)
    colours = values[..., :-1] if levels.has_alpha else values
    white = 2**depth - 1 if depth and levels.white == _FULL else levels.white
    if not (colours.min() >= 0 and colours.max() <= white):
        stated = f", as a depth of {depth} bits has them" if white != levels.white else ""
        raise BadValueError(f"its levels are not within 0 to {white}{stated}")
    if depth is None and white == _FULL and 0 < colours.max() < _LOW_BITS:
        raise BadValueError(
            f"its levels reach only {colours.max():.0f} of {_FULL}; say how many bits your camera "
            "fills, as in --depth 12, or give --depth 16 if the picture really is that dark"
        )
    shares = colours * np.float32(1 / white)
    shares = 1 - shares if levels.is_inverted else shares
    if levels.has_alpha:
        alpha = values[..., -1:]
        opaque = white if alpha.max() <= white else levels.white  # cameras write either
        shares = 1 - (1 - shares) * (alpha * np.float32(1 / opaque)).clip(0, 1)
    pixels = np.rint(255 * shares).astype(np.uint8)
    return Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
