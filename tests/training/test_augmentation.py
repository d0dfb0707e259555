from dataclasses import replace
from math import log

import numpy as np
import pytest
import torch
from PIL import Image

from tests.support import noise_image
from wcnn import Preprocessing
from wcnn.data.datasets import read_labelled_images
from wcnn_training.augmentation import AUGMENTATIONS, gentle_crop, random_resized_crop
from wcnn_training.batches import BatchReader
from wcnn_training.consistency import disagreement, two_views

ROWS, COLS = np.mgrid[:200, :200]
# Each pixel holds its own position.
MAP = Image.fromarray(np.dstack([ROWS, COLS, ROWS]).astype(np.uint8))


def crops(augmentation, seeds, size=(60, 60)):
    size = Preprocessing(size=size)
    return np.array([augmentation(MAP, size, np.random.default_rng(seed)) for seed in seeds], int)


def test_random_crops_span_the_papers_areas_and_shapes():
    drawn = crops(random_resized_crop, range(400))
    assert drawn.shape[1:] == (60, 60, 3)
    heights = (drawn[:, -1, 0, 0] - drawn[:, 0, 0, 0]) * 60 / 59
    widths = (drawn[:, 0, -1, 1] - drawn[:, 0, 0, 1]) * 60 / 59
    areas, aspects = heights * widths / 200**2, widths / heights
    assert 0.075 < areas.min() < 0.1
    assert 0.9 < areas.max() < 1.01
    assert 0.73 < aspects.min() < 0.8
    assert 1.25 < aspects.max() < 1.37
    assert abs(drawn[..., :2].mean() - 99.5) < 3


def test_gentle_crops_keep_the_shape_and_most_of_the_image():
    drawn = crops(gentle_crop, range(200), (80, 160))
    heights = (drawn[:, -1, 0, 0] - drawn[:, 0, 0, 0]) * 80 / 79
    widths = (drawn[:, 0, -1, 1] - drawn[:, 0, 0, 1]) * 160 / 159
    np.testing.assert_allclose(widths, 2 * heights, atol=3)
    assert (widths.min(), widths.max()) == pytest.approx((200 * 0.4**0.5, 200), abs=4)
    assert (drawn[..., 0].min(), drawn[..., 0].max()) == pytest.approx((0, 199), abs=4)


def test_small_inputs_are_shifted_by_whole_pixels():
    image, size = noise_image(size=(32, 32)), Preprocessing(size=32)
    inner, shifts = np.asarray(image)[3:-3, 3:-3], set()
    for seed in range(400):
        view = gentle_crop(image, size, np.random.default_rng(seed))
        (shift,) = (
            s for s in np.ndindex(7, 7) if np.array_equal(view[s[0] :, s[1] :][:26, :26], inner)
        )
        shifts.add(shift)
    assert len(shifts) == 49


@pytest.mark.parametrize(
    ("name", "mirror", "shares"),
    [("gentle", True, (0.5, 0.5)), ("standard", True, (0.35, 0.65)), ("standard", False, (0, 0))],
)
def test_how_often_an_image_is_mirrored(tmp_path, name, mirror, shares):
    (tmp_path / "a").mkdir()
    MAP.save(tmp_path / "a/map.png")
    reader = BatchReader(read_labelled_images(tmp_path), np.array([0]), Preprocessing(size=8))
    views = [
        replace(reader, augmentation=AUGMENTATIONS[name], mirror=mirror, seed=(0, epoch))[
            np.array([0])
        ]
        for epoch in range(100)
    ]
    mirrored = np.mean([view.images[0, 1, 0, 1] > view.images[0, 1, 0, -2] for view in views])
    assert shares[0] <= mirrored <= shares[1]


def test_two_views_differ_by_a_small_shift_and_a_little_noise():
    torch.manual_seed(0)
    bytes_ = Preprocessing(mean=0, std=1 / 255)
    ramp = torch.arange(100.0).expand(100, 3, 100, 100)
    errors = (two_views(ramp, bytes_) - ramp[0])[..., 20:80, 20:80]
    shifts, noise = errors.mean(dim=(1, 2, 3)), errors.std(dim=2).mean(dim=(1, 2))
    assert 4.5 < shifts.abs().max() < 5.1
    assert 3.8 < noise.max() < 4.1
    assert (shifts[:100] - shifts[100:]).abs().mean() > 2


def test_the_disagreement_by_hand():
    logits = torch.tensor([[0.5, 0.5], [0.9, 0.1]]).log()
    there, back = 0.5 * log(0.5 / 0.9) + 0.5 * log(5), 0.9 * log(1.8) + 0.1 * log(0.2)
    assert disagreement(logits).item() == pytest.approx((there + back) / 2)


def test_a_crop_follows_its_own_seed_alone():
    torch.manual_seed(1)
    before, first = torch.get_rng_state(), crops(random_resized_crop, [7])
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(2)
    np.testing.assert_array_equal(crops(random_resized_crop, [7]), first)
