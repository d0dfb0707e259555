"""Files of more than 8 bits, as cameras write them, and those of phones."""

import io
import sys

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image

import wcnn
from tests.support import fails, noise_image, succeeds
from wcnn.errors import BadImageError
from wcnn_export import export_model
from wcnn_runtime import open_engine, predict
from wcnn_training.cli import train

COLOUR = np.asarray(noise_image())
GREY = COLOUR[..., 0]


def deep(pixels, bits):
    return np.rint(pixels / 255 * (2**bits - 1)).astype(np.uint16)


def assert_shows(path, pixels, depth=None):
    expected = np.asarray(Image.fromarray(pixels).convert("RGB"))
    np.testing.assert_array_equal(wcnn.load_image(path, depth), expected)


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize(
    ("stored", "layout", "shown"),
    [
        (deep(GREY, 16), {}, GREY),
        (deep(255 - GREY, 16), {"photometric": "miniswhite"}, GREY),
        (deep(COLOUR, 16), {"photometric": "rgb", "tile": (16, 16)}, COLOUR),
        (
            deep(COLOUR, 16).transpose(2, 0, 1),
            {"photometric": "rgb", "planarconfig": "separate"},
            COLOUR,
        ),
        (
            deep(np.rot90(COLOUR), 16),
            {"photometric": "rgb", "extratags": [(274, "H", 1, 6)]},
            COLOUR,
        ),
        (np.float32(COLOUR / 255), {"photometric": "rgb"}, COLOUR),
    ],
    ids=["grey", "inverted", "tiles", "planes", "turned", "floats"],
)
def test_tiff_layouts(tmp_path, stored, layout, shown, compression, byteorder):
    tifffile.imwrite(
        tmp_path / "a.tif", stored, compression=compression, byteorder=byteorder, **layout
    )
    assert_shows(tmp_path / "a.tif", shown)


@pytest.mark.parametrize("bits", [10, 12, 14])
@pytest.mark.parametrize("pixels", [GREY, COLOUR], ids=["grey", "colour"])
def test_a_tiff_that_declares_its_bits_fills_the_range(tmp_path, pixels, bits):
    tifffile.imwrite(tmp_path / "a.tif", deep(pixels, bits), bitspersample=bits)
    assert_shows(tmp_path / "a.tif", pixels)


def netpbm(levels, white=65535, *, is_plain=False):
    kind = (2 if levels.ndim == 2 else 3) + (0 if is_plain else 3)
    body = " ".join(map(str, levels.flat)).encode() if is_plain else levels.astype(">u2").tobytes()
    return f"P{kind}\n# camera\n{levels.shape[1]} {levels.shape[0]}\n{white}\n".encode() + body


def opened(encode):
    return lambda levels: Image.open(io.BytesIO(encode(levels)))


FORMS = {
    "png": imagecodecs.png_encode,
    "tiff": imagecodecs.tiff_encode,
    "netpbm": netpbm,
    "plain netpbm": lambda levels: netpbm(levels, is_plain=True),
    "array": np.asarray,
    "opened png": opened(imagecodecs.png_encode),
    "opened tiff": opened(imagecodecs.tiff_encode),
    "opened netpbm": opened(netpbm),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("bits", [10, 12, 14])
@pytest.mark.parametrize("pixels", [GREY, COLOUR], ids=["grey", "colour"])
def test_data_in_the_low_bits_needs_its_depth(pixels, bits, form):
    image = FORMS[form](deep(pixels, bits))
    with pytest.raises(BadImageError, match=r"--depth 12, or give --depth 16"):
        wcnn.load_image(image)
    assert_shows(image, pixels, depth=bits)
    assert np.max(wcnn.load_image(image, 16)) == 2 ** (bits - 8)
    with pytest.raises(wcnn.WcnnError, match="not within 0 to 511, as a depth of 9"):
        wcnn.load_image(image, 9)


@pytest.mark.parametrize("pixels", [GREY, COLOUR], ids=["grey", "colour"])
def test_preprocess_needs_the_depth_too(pixels):
    image = FORMS["opened png"](deep(pixels, 12))
    with pytest.raises(wcnn.WcnnError, match="--depth"):
        wcnn.preprocess(image, wcnn.Preprocessing(size=16))
    inputs = wcnn.Preprocessing(size=16, depth=12)
    expected = wcnn.preprocess(Image.fromarray(pixels), inputs)
    np.testing.assert_array_equal(wcnn.preprocess(image, inputs), expected)


@pytest.mark.parametrize("depth", [None, 12])
def test_a_dark_picture_that_declares_its_range_is_read(depth):
    assert_shows(netpbm(deep(GREY // 20, 12), 4095), GREY // 20, depth)


def test_a_depth_holds_for_a_dark_pillow_image_and_for_alpha():
    assert_shows(Image.fromarray(np.int32(deep(GREY // 20, 12))), GREY // 20, 12)
    for opaque in 4095, 65535:
        assert_shows(np.dstack([deep(COLOUR, 12), np.full_like(GREY, opaque, "u2")]), COLOUR, 12)


def test_deep_transparency_shows_white(tmp_path):
    hidden = np.dstack([deep(COLOUR, 16), 0 * deep(GREY, 16)])
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(hidden))
    assert_shows(tmp_path / "a.png", np.full_like(GREY, 255))


def test_the_card_keeps_the_depth(tmp_path):
    for number in range(8):
        (folder := tmp_path / "data" / "ab"[number % 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(deep(np.roll(GREY, number), 12)).save(folder / f"{number}.png")
    flags = [
        "--model",
        "test_resnet",
        "--data",
        tmp_path / "data",
        "--out",
        tmp_path,
        "--epochs",
        1,
    ]
    succeeds(train, *flags, "--depth", 12)
    fails(train, *flags, "--resume", "--depth", 14, saying="--depth 12, not 14")
    export_model(wcnn.load(tmp_path / "model.safetensors"), tmp_path / "m.onnx")
    with open_engine(tmp_path / "m.onnx") as engine:
        from_camera, plain = predict(engine, [tmp_path / "data/a/0.png", GREY]).predictions
    assert from_camera.top == plain.top


def test_avif_and_heic(tmp_path, monkeypatch):
    image = noise_image(size=(4, 4)).resize((64, 48), Image.Resampling.BICUBIC)
    image.save(tmp_path / "a.avif", quality=100)
    pillow_heif.from_pillow(image).save(tmp_path / "a.heic", quality=100)
    for name in ("a.avif", "a.heic"):
        assert np.abs(np.asarray(wcnn.load_image(tmp_path / name), int) - image).mean() < 4
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(wcnn.WcnnError, match=r"a\.heic: HEIC needs an extra.*heic"):
        wcnn.load_image(tmp_path / "a.heic")


def test_other_bands_are_refused_for_that(tmp_path):
    bands = np.zeros((8, 8, 5), np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", bands, photometric="minisblack", planarconfig="contig")
    with pytest.raises(wcnn.WcnnError, match="has 5 bands"):
        wcnn.load_image(tmp_path / "a.tif")
