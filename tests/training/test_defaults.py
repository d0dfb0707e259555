"""What a run does when no flag says otherwise."""

import numpy as np
import pytest
import torch
from PIL import Image

import wcnn
from tests.pictures import save
from tests.support import fails, succeeds, write_images
from wcnn_training import TrainOptions
from wcnn_training.cli import train
from wcnn_training.data.views import shaken_pairs, two_views
from wcnn_training.distributed import World
from wcnn_training.run.job import prepare_job


def job_for(data, out, **flags):
    flags = flags if "init" in flags else {"model": "test_resnet"} | flags
    return prepare_job(TrainOptions(data=data, out=out, **flags), World(torch.device("cpu")))


def test_arrows_that_point_left_or_right_are_learned(tmp_path):
    random = np.random.default_rng(0)
    y, x = np.indices((32, 32))
    for k in range(160):
        top, left = random.integers(8, 16, 2)
        arrow = (x >= left) & (np.abs(y - top - 4) < 8 - (x - left) / 1.5)
        pixels = (random.integers(0, 90, (32, 32)) + 150 * arrow).astype(np.uint8)
        name = ("right", "left")[k % 2]
        save(Image.fromarray(pixels[:, :: (-1) ** k]), tmp_path / f"data/{name}/{k}.png")
    flags = ["--data", tmp_path / "data", "--out", tmp_path / "run", "--epochs", 12, "--lr", 0.01]
    succeeds(train, "--model", "test_resnet", *flags)
    assert wcnn.load(tmp_path / "run/model.safetensors").card.training.val_top1 > 0.9


@pytest.mark.parametrize(
    ("flags", "recipe", "mirrors"),
    [
        ({}, "fast", False),
        ({"mirror": True}, "fast", True),
        ({"lr_step": 4}, "cifar10", False),
        ({"recipe": "steady"}, "steady", False),
        ({"recipe": "cifar10"}, "cifar10", True),
        ({"recipe": "cifar10", "no_mirror": True}, "cifar10", False),
    ],
)
def test_only_a_named_recipe_of_the_paper_mirrors_unasked(
    colours, tmp_path, flags, recipe, mirrors
):
    job = job_for(colours, tmp_path, **flags)
    assert (job.state.settings.recipe, job.train.mirror) == (recipe, mirrors)


def test_a_small_folder_gets_small_batches(colours, tmp_path):
    settings = job_for(colours, tmp_path).state.settings
    assert (settings.batch_size, settings.lr) == (16, 0.001)


@pytest.mark.parametrize(
    ("rare", "flags", "is_balanced"),
    [(4, {}, True), (9, {}, False), (4, {"balance": False}, False)],
)
def test_a_rare_class_is_balanced(tmp_path, rare, flags, is_balanced):
    names = [f"good/{k}.png" for k in range(20)] + [f"bad/{k}.png" for k in range(rare)]
    job = job_for(write_images(tmp_path / "data", names), tmp_path / "run", **flags)
    assert job.state.settings.balance == is_balanced


@pytest.mark.parametrize(("width", "is_whole"), [(48, False), (128, True)])
def test_a_crop_that_would_hide_most_of_the_frame_is_not_taken(tmp_path, width, is_whole):
    data = write_images(
        tmp_path / "data", [f"{c}/{k}.png" for c in "ab" for k in "12"], (width, 32)
    )
    assert job_for(data, tmp_path / "run").model.card.preprocessing.whole_frame == is_whole


def test_init_goes_on_as_its_source_was_trained(colours, tmp_path):
    flags = ["--recipe", "steady", "--teacher", "none", "--mirror", "--balance", "--epochs", 1]
    flags += ["--feature-consistency", 3, "--test-share", 0.2, "--augment", "standard"]
    succeeds(train, "--model", "test_resnet", "--data", colours, "--out", tmp_path / "a", *flags)
    source = tmp_path / "a/model.safetensors"
    new = job_for(colours, tmp_path / "b", init=source).state.settings
    assert (new.recipe, new.teacher, new.feature_consistency) == ("steady", "none", 3)
    assert (new.mirror, new.balance, new.test_share, new.augment) == (True, True, 0.2, "standard")
    plain = job_for(colours, tmp_path / "b", init=source, recipe="fast", test_share=0)
    assert (plain.state.settings.feature_consistency, plain.test_images) == (0, [])
    other = write_images(tmp_path / "arrows", [f"{c}/{k}.png" for c in "lr" for k in range(5)])
    assert not job_for(other, tmp_path / "b", init=source).train.mirror


@pytest.mark.parametrize(("model", "size"), [("test_vit", "44"), ("test_convnext", "32x34")])
def test_a_size_that_leaves_pixels_out_of_every_patch_is_refused(colours, tmp_path, model, size):
    flags = ["--model", model, "--data", colours, "--out", tmp_path / "run", "--image-size", size]
    fails(train, *flags, saying="cuts patches of")
    assert not (tmp_path / "run").exists()


def test_a_size_that_follows_the_frames_is_whole_patches(tmp_path):
    data = write_images(tmp_path / "data", [f"{c}/{k}.png" for c in "ab" for k in "12"], (104, 72))
    job = job_for(data, tmp_path / "run", model="test_vit", augment="none")
    assert [side % 16 for side in job.model.card.preprocessing.size] == [0, 0]


@pytest.mark.parametrize("views", [two_views, lambda *both: shaken_pairs(*both, share=1)])
def test_grey_pictures_get_grey_noise_and_others_coloured(views):
    inputs = wcnn.Preprocessing(size=16)
    pictures = [Image.new("RGB", (16, 16), colour) for colour in [(120,) * 3, (120, 120, 140)]]
    images = torch.from_numpy(np.stack([wcnn.preprocess(each, inputs) for each in pictures]))
    torch.manual_seed(0)
    noise = (views(images, inputs)[:2] - images) * torch.tensor(inputs.std)[:, None, None] * 255
    assert (noise.std(dim=(1, 2, 3)) > 0.05).all()
    assert (noise.std(dim=1).mean(dim=(1, 2)) > 0.01).tolist() == [False, True]
