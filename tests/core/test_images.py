import struct
import zlib

import numpy as np
import pytest
import tifffile
import torchvision.transforms.functional as vision
from PIL import Image, ImageOps

from tests.support import noise_image, shared
from wcnn import Preprocessing
from wcnn.data.images import load_image
from wcnn.data.transforms import centre_crop, preprocess
from wcnn.errors import BadImageError

CLEAN = noise_image()
GREY = CLEAN.convert("L")
# How a camera stores an upright picture under each tag, from the EXIF standard's table.
STORED = {
    1: lambda a: a,
    2: np.fliplr,
    3: lambda a: np.rot90(a, 2),
    4: np.flipud,
    5: lambda a: a.swapaxes(0, 1),
    6: lambda a: np.rot90(a, 1),
    7: lambda a: np.rot90(a, 2).swapaxes(0, 1),
    8: lambda a: np.rot90(a, -1),
}


def reloaded(image, path, **options):
    image.save(path, **options)
    loaded = load_image(path)
    assert loaded.mode == "RGB"
    return np.asarray(loaded).astype(int)


def tagged(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return exif


def png_bytes(width, height, depth, rows):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, depth, 2, 0, 0, 0))
    data = chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row for row in rows)))
    return b"\x89PNG\r\n\x1a\n" + header + data + chunk(b"IEND", b"")


@pytest.mark.parametrize("suffix", ["png", "tiff", "webp"])
@pytest.mark.parametrize("orientation", STORED)
def test_exif_orientations(tmp_path, orientation, suffix):
    stored = Image.fromarray(STORED[orientation](np.asarray(CLEAN)))
    actual = reloaded(stored, tmp_path / f"a.{suffix}", exif=tagged(orientation), lossless=True)
    np.testing.assert_array_equal(actual, CLEAN)


@pytest.mark.parametrize("exif", [tagged(0), tagged(9), tagged(300), b"Exif\0\0MM\0*\xff\xff"])
def test_invalid_orientation_is_ignored(tmp_path, exif):
    clean = reloaded(CLEAN, tmp_path / "clean.jpg")
    np.testing.assert_array_equal(reloaded(CLEAN, tmp_path / "a.jpg", exif=exif), clean)


@pytest.mark.parametrize("orientation", [3, 5, 6, 8])
def test_real_sideways_photos(orientation):
    upright, turned = (load_image(shared(f"data/exif/Landscape_{k}.jpg")) for k in (1, orientation))
    assert np.abs(np.asarray(upright).astype(int) - np.asarray(turned)).mean() < 4


PALETTE = CLEAN.quantize(64)
DEEP = np.asarray(GREY).astype(np.uint16) * 257


@pytest.mark.parametrize(
    ("name", "image", "clean"),
    [
        ("grey.png", GREY, GREY),
        ("grey-alpha.png", GREY.convert("LA"), GREY),
        ("palette.png", PALETTE, PALETTE),
        ("palette.gif", PALETTE, PALETTE),
        ("rgba.png", CLEAN.convert("RGBA"), CLEAN),
        ("cmyk.tiff", CLEAN.convert("CMYK"), CLEAN),
        ("deep.png", Image.fromarray(DEEP), GREY),
        ("deep.tiff", Image.fromarray(DEEP), GREY),
        ("big-endian.tiff", Image.fromarray(DEEP.astype(">u2")), GREY),
        ("float.tiff", Image.fromarray(np.asarray(GREY) / np.float32(255)), GREY),
        ("a.bmp", CLEAN, CLEAN),
        ("a b [1] (копия) 猫.TIF", CLEAN, CLEAN),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_lossless_variants_equal_their_clean_version(tmp_path, name, image, clean):
    np.testing.assert_array_equal(reloaded(image, tmp_path / name), clean.convert("RGB"))


def test_sixteen_bit_colour(tmp_path):
    deep = (np.asarray(CLEAN).astype(np.uint16) * 257).astype(">u2")
    (tmp_path / "a.png").write_bytes(png_bytes(*CLEAN.size, 16, [row.tobytes() for row in deep]))
    np.testing.assert_array_equal(load_image(tmp_path / "a.png"), CLEAN)


def test_jpeg_variants(tmp_path):
    baseline = reloaded(CLEAN, tmp_path / "a.JPG")
    np.testing.assert_array_equal(reloaded(CLEAN, tmp_path / "b.JPEG", progressive=True), baseline)
    np.testing.assert_array_equal(reloaded(CLEAN, tmp_path / "png.jpg", format="PNG"), CLEAN)
    inked = reloaded(CLEAN.convert("CMYK"), tmp_path / "cmyk.jpg", quality=100, icc_profile=b"junk")
    assert np.abs(inked - np.asarray(CLEAN)).max() <= 3


def test_transparency_shows_white_whatever_lies_under_it(tmp_path):
    hidden = CLEAN.convert("RGBA")
    hidden.putalpha(0)
    assert (reloaded(hidden, tmp_path / "a.png") == 255).all()


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "bmp", "tiff"])
def test_truncated_images_are_named(tmp_path, suffix):
    path = tmp_path / f"cut.{suffix}"
    CLEAN.save(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(BadImageError, match=f"cut.{suffix}"):
        load_image(path)


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"<html>404</html>", "not a JPEG"),
        (png_bytes(13_000, 13_000, 8, []), "above the limit"),
        (png_bytes(90_000, 90_000, 8, []), "above the limit"),
    ],
    ids=["empty", "text", "large", "huge"],
)
def test_unusable_files(tmp_path, content, words):
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(BadImageError, match=words):
        load_image(tmp_path / "a.png")


@pytest.mark.parametrize("size", [(500, 375), (333, 501), (100, 80)])
def test_preprocessing_is_torchvisions(size):
    image = noise_image(size=size)
    expected = vision.center_crop(vision.resize(image, 256), 224)
    preprocessing = Preprocessing(crop_fraction=0.875)
    assert np.abs(centre_crop(image, preprocessing).astype(int) - np.asarray(expected)).max() <= 2
    scaled = vision.normalize(vision.to_tensor(CLEAN), preprocessing.mean, preprocessing.std)
    np.testing.assert_allclose(preprocess(CLEAN, Preprocessing(size=(32, 40))), scaled, atol=1e-6)


def test_a_long_thin_picture_is_not_blown_up():
    strip = ImageOps.expand(Image.new("RGB", (9, 1), "red"), (2_000_000, 0))
    assert (centre_crop(strip, Preprocessing()) == (255, 0, 0)).all()


def test_levels_without_a_scale_are_refused(tmp_path):
    GREY.convert("I").save(tmp_path / "a.tiff")
    with pytest.raises(BadImageError, match="no standard scale"):
        load_image(tmp_path / "a.tiff")


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("a.gif", "u1"), ("a.tif", "u1"), ("a.png", "u1"), ("a.webp", "u1"), ("a.tif", "u2")],
)
def test_several_frames_are_refused_unless_the_caller_picks_one(tmp_path, name, dtype):
    top = np.iinfo(dtype).max
    first, second = (Image.fromarray(np.full((4, 4), level, dtype)) for level in (top, 0))
    first.save(tmp_path / name, save_all=True, append_images=[second], lossless=True)
    with pytest.raises(BadImageError, match=f"{name}: it has several frames"):
        load_image(tmp_path / name)
    with Image.open(tmp_path / name) as frames:
        assert load_image(frames).getpixel((0, 0)) == (255, 255, 255)
        frames.seek(1)
        assert load_image(frames).getpixel((0, 0)) == (0, 0, 0)


@pytest.mark.parametrize("pixels", [np.asarray(GREY), DEEP], ids=["8", "16"])
def test_a_thumbnail_is_no_page_and_is_never_taken_for_the_picture(tmp_path, pixels):
    pages = [(pixels, 0), (pixels[::4, ::4], 1)]
    for name, order in ("after.tif", 1), ("before.tif", -1):
        with tifffile.TiffWriter(tmp_path / name) as file:
            for page, is_reduced in pages[::order]:
                file.write(page, subfiletype=is_reduced)
    np.testing.assert_array_equal(load_image(tmp_path / "after.tif"), GREY.convert("RGB"))
    with pytest.raises(BadImageError, match="several frames or pages"):
        load_image(tmp_path / "before.tif")


def test_a_preview_in_a_jpeg_is_no_frame(tmp_path):
    CLEAN.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[CLEAN.resize((8, 8))])
    assert load_image(tmp_path / "a.jpg").size == CLEAN.size
