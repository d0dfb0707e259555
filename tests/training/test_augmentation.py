import numpy as np
import torch
from PIL import Image

from wcnn import Preprocessing
from wcnn_training.augmentation import random_resized_crop

ROWS, COLS = np.mgrid[:200, :200]
# Each pixel holds its own position.
MAP = Image.fromarray(np.dstack([ROWS, COLS, ROWS]).astype(np.uint8))


def crops(augmentation, seeds):
    size = Preprocessing(size=(50, 60))
    return np.array([augmentation(MAP, size, np.random.default_rng(seed)) for seed in seeds], int)


def test_random_crops_span_the_papers_areas_and_shapes():
    drawn = crops(random_resized_crop, range(400))
    assert drawn.shape[1:] == (50, 60, 3)
    heights = (drawn[:, -1, 0, 0] - drawn[:, 0, 0, 0]) * 50 / 49
    widths = (drawn[:, 0, -1, 1] - drawn[:, 0, 0, 1]) * 60 / 59
    areas, aspects = heights * abs(widths) / 200**2, abs(widths) / heights
    assert 0.075 < areas.min() < 0.1
    assert 0.9 < areas.max() < 1.01
    assert 0.73 < aspects.min() < 0.8
    assert 1.25 < aspects.max() < 1.37
    assert 0.4 < (widths < 0).mean() < 0.6
    assert abs(drawn[..., :2].mean() - 99.5) < 3


def test_a_crop_follows_its_own_seed_alone():
    torch.manual_seed(1)
    before, first = torch.get_rng_state(), crops(random_resized_crop, [7])
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(2)
    np.testing.assert_array_equal(crops(random_resized_crop, [7]), first)
