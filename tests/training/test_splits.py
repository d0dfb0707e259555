"""Which images a run learns from, what its card says of them, and what its splits share."""

import shutil

import numpy as np
import pytest
from PIL import Image, ImageOps

import wcnn
from tests.pictures import write_exposures
from tests.support import fails, succeeds, write_images
from wcnn.data import seen
from wcnn.data.seen import digests_of, file_digest, hash_files, record_seen
from wcnn_training.cli import train
from wcnn_training.run.folder import TrainingFolder


def trained(data, run, *flags):
    quick = ["--model", "test_resnet", "--epochs", 1, "--lr", 1e-3, "--device", "cpu"]
    return succeeds(train, *quick, "--data", data, "--out", run, *flags).stderr


def listed(run, name="model"):
    return digests_of(wcnn.load(run / f"{name}.safetensors").card.seen)


def digests(*folders):
    return {file_digest(file) for folder in folders for file in folder.rglob("*.png")}


def test_the_list_beside_the_checkpoint_has_validation_too(colours, tmp_path):
    assert "near copy" not in trained(colours, tmp_path)
    assert listed(tmp_path) == digests(colours / "train", colours / "val")
    (tmp_path / "model.safetensors.seen.json").unlink()
    assert wcnn.load(tmp_path / "model.safetensors").card.seen is None


def test_a_near_copy_of_a_training_image_does_not_validate(colours, tmp_path):
    data = shutil.copytree(colours, tmp_path / "data")
    ImageOps.mirror(Image.open(data / "train/red/0.png")).save(data / "val/red/other.png")
    told = trained(data, tmp_path / "run")
    assert "Left out 1 image of val/ with a near copy" in told
    assert "9 for validation" in told


@pytest.mark.parametrize("name", ["dev", "Validation"])
def test_other_names_of_the_validation_split(colours, tmp_path, name):
    data = shutil.copytree(colours, tmp_path / "data")
    (data / "val").rename(data / name)
    assert f"9 for validation from {data / name}" in trained(data, tmp_path / "run")


def test_the_hold_out_and_the_test_share_take_whole_pieces(tmp_path):
    data = write_exposures(tmp_path / "data", "ab", pieces=10, each=3)
    trained(data, tmp_path / "run", "--test-share", 0.2)
    roles = TrainingFolder(tmp_path / "run").read_last()[1].roles
    by_piece = np.frombuffer(roles, np.uint8).reshape(20, 3)
    assert (by_piece == by_piece[:, :1]).all()
    assert np.bincount(by_piece[:, 0]).tolist() == [0, 14, 2, 4]


@pytest.mark.parametrize("changed", ["train/red/0.png", "val/blue/1.png"])
def test_a_run_does_not_go_on_with_other_pictures_under_the_old_names(colours, tmp_path, changed):
    data = shutil.copytree(colours, tmp_path / "data")
    trained(data, tmp_path / "run")
    ImageOps.invert(Image.open(data / changed)).save(data / changed)
    flags = ["--data", data, "--out", tmp_path / "run", "--resume"]
    fails(train, *flags, saying=["1 image changed since the run began", changed])


def test_a_large_set_is_sampled(colours, monkeypatch):
    monkeypatch.setattr(seen, "_MOST_REMEMBERED", 7)
    whole = hash_files(sorted(colours.glob("train/red/*")))
    assert not record_seen([whole], None).is_sample
    for parts in ([hash_files(sorted(colours.glob("train/*/*")))], [whole, hash_files([__file__])]):
        recorded = record_seen(parts, None)
        assert (len(digests_of(recorded)), recorded.is_sample) == (7, True)


@pytest.mark.parametrize(
    ("classes", "is_suspect"),
    [
        (["seg_train", "seg_test", "seg_pred"], True),
        (["train2017", "val2017"], True),
        (["TrainingSet", "TestSet"], True),
        (["train", "test", "masks", "extra", "old"], True),
        (["train", "tram"], False),
        (["bullet train", "test tube", "cat", "dog", "eel"], False),
    ],
)
def test_classes_that_look_like_splits(tmp_path, classes, is_suspect):
    data = write_images(tmp_path / "data", [f"{c}/{k}.png" for c in classes for k in range(2)])
    if is_suspect:
        flags = ["--model", "test_resnet", "--data", data, "--out", tmp_path / "run"]
        fails(train, *flags, saying="look like splits")
    else:
        assert f"{len(classes)} classes" in trained(data, tmp_path / "run")


def test_training_on_a_split_given_as_a_list(tmp_path):
    data = write_images(tmp_path / "images", [f"{c}/{k}.png" for c in "ab" for k in range(5)])
    names = [f"{c}/{k}" for c in "ab" for k in range(3)]
    (file := tmp_path / "train.txt").write_text("\n".join(names))
    trained(data, tmp_path / "train", "--label-file", file)
    assert listed(tmp_path / "train") == {file_digest(data / f"{name}.png") for name in names}


def test_what_tested_a_model_stays_out_of_its_successors(colours, tmp_path):
    every = {file_digest(file) for file in colours.glob("train/*/*")}
    flags = "--data", colours / "train", "--epochs", 1
    first = "--model", "test_resnet", "--test-share", 0.3, "--out", tmp_path / "0"
    succeeds(train, *flags, *first)
    tested = every - listed(tmp_path / "0")
    assert len(tested) == 6
    for run in (1, 2):
        start = "--init", tmp_path / f"{run - 1}/model.safetensors", "--test-share", 0
        said = succeeds(train, *flags, *start, "--out", tmp_path / str(run)).stderr
        assert "Left out 6 images that tested" in said
        assert every - listed(tmp_path / str(run)) == tested
