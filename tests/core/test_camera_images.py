"""Files of more than 8 bits, as cameras write them, and those of phones."""

import sys

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image

import wcnn
from tests.support import fails, noise_image, succeeds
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


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("pixels", [GREY, COLOUR], ids=["grey", "colour"])
def test_data_in_the_low_bits_needs_its_depth(tmp_path, pixels, suffix):
    encode = imagecodecs.png_encode if suffix == "png" else imagecodecs.tiff_encode
    (path := tmp_path / f"a.{suffix}").write_bytes(encode(deep(pixels, 12)))
    with pytest.warns(wcnn.WcnnWarning, match="--depth"):
        assert np.max(wcnn.load_image(path)) == 16
    assert_shows(path, pixels, depth=12)
    assert_shows(deep(pixels, 12), pixels, depth=12)
    with pytest.raises(wcnn.WcnnError, match="not within 0 to 1023, as a depth of 10"):
        wcnn.load_image(path, 10)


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
    assert "low bits" not in succeeds(train, *flags, "--depth", 12).stderr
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
