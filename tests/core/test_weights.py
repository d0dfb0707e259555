"""Reading others' weights, as `--pretrained`, `wcnn-export` and `wcnn-tune` do."""

import json
import os
import shutil
from argparse import Namespace

import huggingface_hub
import numpy as np
import pytest
import safetensors.torch
import timm
import torch
import torchvision

import wcnn
from tests.support import fails, relative_error, require_hub, scrambled, shared
from wcnn.pretrained.source import load_source
from wcnn_export.cli import export

LEFTOVERS = ("total_ops", "layer1.total_params", "n_averaged", "criterion.weight")
HUB_NAME = "timm/resnet18.a1_in1k"
CONFIG = {
    "architecture": "resnet18",
    "label_names": ["cat", "dog", "eel"],
    "pretrained_cfg": {
        "input_size": [3, 48, 40],
        "interpolation": "bicubic",
        "crop_pct": 0.9,
        "mean": [0.5] * 3,
        "std": [0.25] * 3,
    },
}


@pytest.fixture(scope="module")
def weights():
    return scrambled("resnet18", 3).state_dict()


def imported(source, key=None):
    return load_source(str(source), key=key, as_is=True).model


def refused(source, folder, *flags, saying):
    out = folder / "m.onnx"
    fails(export, source, "--mean", 0.5, "--std", 0.5, "--out", out, *flags, saying=saying)
    assert not out.exists()


def assert_same_logits(ours, theirs):
    images = torch.randn(2, 3, 64, 64)
    with torch.no_grad():
        assert relative_error(ours(images), theirs.eval()(images)) < 1e-4


def test_a_resnet_of_transformers_knows_its_photos():
    require_hub("microsoft/resnet-50")
    model = imported("microsoft/resnet-50")
    card = model.card
    assert card.preprocessing == wcnn.Preprocessing(crop_fraction=0.875, interpolation="bicubic")
    assert card.classes[0] == "n01440764 tench, Tinca tinca"
    photos = sorted(shared("data/photos").glob("*/*"))[:4]
    images = [wcnn.preprocess(wcnn.load_image(photo), card.preprocessing) for photo in photos]
    with torch.no_grad():
        assert model(torch.tensor(np.stack(images))).argmax(dim=1).tolist() == [0, 1, 2, 3]


def test_of_several_weights_a_flag_must_choose(weights, tmp_path):
    averaged = weights | {"fc.bias": torch.ones(3)}
    file = tmp_path / "net.pth"
    for other in ("teacher", "state_dict_ema"):
        torch.save({"state_dict": weights, other: averaged}, file)
        refused(file, tmp_path, saying=[other, "choose with --weights-key"])
    refused(
        file, tmp_path, "--weights-key", "net", saying="it has ['state_dict', 'state_dict_ema']"
    )
    plain = imported(file, "state_dict")
    assert torch.equal(plain.fc.bias, weights["fc.bias"])


def test_a_call_beside_the_weights_is_not_made(weights, tmp_path):
    class Trap:
        def __reduce__(self):
            return shutil.copy, (__file__, str(tmp_path / "sprung"))

    torch.save({"state_dict": weights, "args": Trap()}, tmp_path / "net.pth")
    assert imported(tmp_path / "net.pth").spec.name == "resnet18"
    assert not (tmp_path / "sprung").exists()


def test_a_hub_model_is_imported_unchanged():
    require_hub(HUB_NAME)
    model = imported(HUB_NAME)
    assert_same_logits(model, timm.create_model(f"hf-hub:{HUB_NAME}", pretrained=True))
    card = model.card
    assert card.preprocessing == wcnn.Preprocessing(crop_fraction=0.95, interpolation="bicubic")
    assert (card.source, card.classes[0], card.classes[-1]) == (HUB_NAME, "n01440764", "n15075141")


@pytest.mark.parametrize("backbone", ["resnet34", "resnet50"])
def test_a_torchvision_file_is_imported_unchanged(backbone, tmp_path):
    theirs = torchvision.models.get_model(backbone, num_classes=3)
    theirs.load_state_dict(scrambled(backbone, 3).state_dict())
    torch.save(theirs.state_dict(), tmp_path / "net.pth")
    model = imported(tmp_path / "net.pth")
    assert_same_logits(model, theirs)
    assert model.card.source == "net.pth"


@pytest.mark.parametrize(
    "save",
    [
        safetensors.torch.save_file,
        lambda w, p: torch.save(w, p, _use_new_zipfile_serialization=False),
        lambda w, p: torch.save({"model": {f"module.{k}": v for k, v in w.items()}, "epoch": 3}, p),
        lambda w, p: torch.save({"state_dict": {f"net._orig_mod.{k}": v for k, v in w.items()}}, p),
        lambda w, p: torch.save({k.replace("fc.", "fc.1."): v for k, v in w.items()}, p),
        lambda w, p: torch.save({k.replace("fc.", "fc.0."): v for k, v in w.items()}, p),
        lambda w, p: torch.save({"model": w, "args": Namespace(x=p), "best": np.float64(1)}, p),
        lambda w, p: torch.save(
            {"my weights": w, "losses": np.ones(3), "best": {"top1": torch.ones(1)}}, p
        ),
        lambda w, p: torch.save(w | dict.fromkeys(LEFTOVERS, torch.ones(1)), p),
        lambda w, p: torch.save({k: v.double() for k, v in w.items() if "tracked" not in k}, p),
    ],
    ids=[
        "safetensors",
        "legacy",
        "parallel",
        "compiled",
        "dropout",
        "sequential",
        "settings",
        "own key",
        "leftovers",
        "double",
    ],
)
def test_state_dicts_as_people_save_them(save, weights, tmp_path):
    save(weights, tmp_path / "my net.pt")
    model = imported(tmp_path / "my net.pt")
    torch.testing.assert_close(model.state_dict(), weights, rtol=0, atol=0)


def test_a_timm_folder_and_our_own_checkpoint_bring_their_description(weights, tmp_path):
    safetensors.torch.save_file(weights, tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text(json.dumps(CONFIG | {"model_args": None}))
    card = imported(tmp_path).card
    assert (card.classes, card.preprocessing.size) == (("cat", "dog", "eel"), (48, 40))
    wcnn.save(imported(tmp_path), tmp_path / "ours.safetensors")
    assert imported(tmp_path / "ours.safetensors").card == card


def test_a_users_own_config_is_not_taken_for_timms(weights, tmp_path):
    safetensors.torch.save_file(weights, tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text('{"lr": 0.1}')
    assert imported(tmp_path / "model.safetensors").card.classes == ("0", "1", "2")


def test_another_hub_architecture_is_refused_before_its_weights_are_fetched(monkeypatch, tmp_path):
    (tmp_path / "config.json").write_text('{"model_type": "swin"}')
    asked = []

    def download(repository, name, revision):
        asked.append((repository, name))
        return (tmp_path / name).resolve(strict=True)

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    refused("theirs/swin", tmp_path, saying="is a swin of transformers")
    assert asked == [("theirs/swin", "config.json")]
    (tmp_path / "config.json").unlink()
    refused("timm/none", tmp_path, saying="could not be fetched")


def test_unsupported_and_damaged_files_are_refused(weights, tmp_path):
    file = tmp_path / "net.pth"
    refused(file, tmp_path, saying="no such file")
    for stored, words in (
        (weights | {"conv1.weight": torch.zeros(64, 1, 7, 7)}, "in conv1.weight"),
        (weights | {"layer1.0.se.fc1.weight": torch.zeros(4)}, "in layer1.0.se.fc1.weight"),
        ({k: v for k, v in weights.items() if k != "bn1.bias"}, "in bn1.bias"),
        (weights | {"fc.bias": torch.full((3,), torch.nan)}, "not finite"),
        ({"features.0.weight": torch.zeros(1)}, "no ResNet"),
        (weights | {"fc.weight": torch.zeros(1, 512)}, "a single output"),
        ([1, 2], "no ResNet"),
        (weights, "names 2 classes"),
    ):
        torch.save(stored, file)
        (tmp_path / "two.txt").write_text("cat\ndog")
        refused(file, tmp_path, "--labels", tmp_path / "two.txt", saying=[str(file), words])
    os.truncate(file, 5000)
    refused(file, tmp_path, saying="is damaged")


def test_a_pickle_is_never_executed(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    torch.save({"state_dict": Trap()}, tmp_path / "net.pth")
    refused(tmp_path / "net.pth", tmp_path, saying="never loaded")
    assert not (tmp_path / "sprung").exists()
