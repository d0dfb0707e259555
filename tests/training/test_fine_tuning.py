import pytest
import torch

import wcnn
from tests.support import fails, scrambled, succeeds
from wcnn_training.cli import train

PREPROCESSING = wcnn.Preprocessing(size=(24, 32), crop_fraction=0.9, mean=(0.1, 0.2, 0.3))


@pytest.fixture(scope="module")
def pretrained(tmp_path_factory):
    path = tmp_path_factory.mktemp("pretrained") / "start.safetensors"
    model = scrambled("resnet18-shortcutblur", 4)
    wcnn.save(model, path, classes=["red", "cat", "dog", "blue"], preprocessing=PREPROCESSING)
    return path


def test_init_keeps_weights_preprocessing_and_the_rows_of_known_classes(
    pretrained, colours, tmp_path
):
    flags = ["--data", colours, "--out", tmp_path, "--device", "cpu"]
    said = succeeds(train, "--init", pretrained, *flags, "--epochs", 1, "--lr", 1e-12).stderr
    assert "without images of 'cat', 'dog', the index of 'blue' changes" in said
    before, after = wcnn.load(pretrained), wcnn.load(tmp_path / "model.safetensors")
    card = after.card
    assert (card.spec.name, card.classes) == ("resnet18-shortcutblur", ("red", "blue", "green"))
    assert (card.preprocessing, card.source) == (PREPROCESSING, "start.safetensors")
    assert card.training.recipe == "finetune"
    torch.testing.assert_close(after.layer3[0].conv1.weight, before.layer3[0].conv1.weight)
    torch.testing.assert_close(after.fc.weight[:2], before.fc.weight[[0, 3]])

    succeeds(train, *flags, "--epochs", 2, "--resume")
    succeeds(train, "--init", pretrained, *flags, "--resume")
    other = tmp_path / "model.safetensors"
    fails(train, "--init", other, *flags, "--resume", saying="did not start from")


@pytest.mark.parametrize("old", [("red", "green"), ("red", "blue", "green")])
def test_an_update_keeps_each_old_index(old, colours, tmp_path):
    source = tmp_path / "old.safetensors"
    wcnn.save(scrambled("resnet18", len(old)), source, classes=old, preprocessing=PREPROCESSING)
    flags = ["--data", colours, "--out", tmp_path / "new", "--recipe", "probe"]
    said = succeeds(train, "--init", source, *flags).stderr
    assert ("from index 2: 'blue'" in said) == (len(old) == 2)
    assert "Warning" not in said
    card = wcnn.load(tmp_path / "new/model.safetensors").card
    assert card.classes == tuple(dict.fromkeys((*old, "blue")))
    assert card.training.val_top1 == 1


def test_init_and_model_must_agree_and_one_is_needed(pretrained, colours, tmp_path):
    flags = ["--data", colours, "--out", tmp_path / "run"]
    fails(train, *flags, saying=["--model", "--init"])
    fails(train, "--init", pretrained, "--model", "resnet34", *flags, saying="not resnet34")
    fails(train, "--init", tmp_path / "gone.safetensors", *flags, saying="no such file")
    assert not (tmp_path / "run").exists()
