"""Networks from timm, under their own names."""

import json

import pytest
import safetensors.torch
import timm
import torch

import wcnn
from tests.support import fails, relative_error, slow, succeeds
from wcnn.card import CARD, CARD_KEY
from wcnn_export import ExportOptions, export_model
from wcnn_runtime import BenchOptions, benchmark
from wcnn_training.cli import train


@pytest.mark.parametrize(
    "name",
    [slow("densenet121-cwcnn"), slow("seresnet18-cwcnn"), "test_vit"],
)
def test_a_family_trains_resumes_exports_and_measures(colours, tmp_path, name):
    flags = ["--model", name, "--data", colours, "--out", tmp_path, "--image-size", "32x48"]
    succeeds(train, *flags, "--epochs", 1, "--lr", 1e-4, "--recipe", "finetune")
    assert "Resuming after 1 epochs" in succeeds(train, *flags, "--epochs", 2, "--resume").stderr
    model = wcnn.load(tmp_path / "model.safetensors")
    card = export_model(model, tmp_path / "m.onnx", ExportOptions(form="separable"))
    assert (card.spec.name, card.preprocessing.size) == (name, (32, 48))
    options = BenchOptions(data=colours, batches=1, runs=10, quick=True)
    (measured,) = benchmark(tmp_path / "m.onnx", options).models
    assert 0 < measured.counts.stem_multiply_adds < measured.counts.multiply_adds


@pytest.mark.parametrize(
    ("name", "size"), [("test_vit", 48), ("test_efficientnet", 32), ("seresnet18-cwcnn", 32)]
)
def test_pretrained_weights_of_any_family_are_taken(colours, tmp_path, name, size):
    theirs = timm.create_model(name.removesuffix("-cwcnn"), num_classes=7)
    torch.save({f"module.{k}": v for k, v in theirs.state_dict().items()}, tmp_path / "net.pth")
    flags = [
        "--data",
        colours,
        "--out",
        tmp_path,
        "--epochs",
        1,
        "--lr",
        1e-12,
        "--image-size",
        size,
    ]
    succeeds(train, "--model", name, "--pretrained", tmp_path / "net.pth", *flags)
    ours = dict(wcnn.load(tmp_path / "model.safetensors").net.named_parameters())
    inner = [(k, v) for k, v in theirs.named_parameters() if k.startswith(("blocks", "layer"))]
    assert max(relative_error(ours[k].detach() + 1, v.detach() + 1) for k, v in inner) < 1e-6


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (
            ["--model", "test_efficientnet-cwcnn"],
            "7×7 stride-2 convolution and a max pool, and this",
        ),
        (["--model", "densenet121-blur"], "have that blur"),
        (["--model", "densenet12"], "Did you mean densenet121"),
        (["--model", "densenet121", "--image-size", 8], "does not take 8x8 pixels"),
        (["--model", "resnet50.a1_in1k"], "add --pretrained"),
    ],
)
def test_refusals(colours, tmp_path, more, words):
    fails(train, "--data", colours, "--out", tmp_path / "run", *more, saying=words)
    assert not (tmp_path / "run").exists()


def test_a_card_cannot_make_timm_fetch_anything(tmp_path):
    card = json.loads(CARD.encode(wcnn.create_model("test_vit", 2).card, "f"))
    card["spec"]["backbone"] = f"local-dir:{tmp_path}"
    safetensors.torch.save_file({"x": torch.zeros(1)}, tmp_path / "m", {CARD_KEY: json.dumps(card)})
    with pytest.raises(wcnn.WcnnError, match="there is no 'local-dir"):
        wcnn.load(tmp_path / "m")


@pytest.mark.parametrize(
    ("name", "side"),
    [("test_vit", 16), ("test_convnext", 4), ("pit_ti_224", 8), ("test_resnet", 1)],
)
def test_the_patch_size_is_the_step_of_an_unpadded_first_convolution(name, side):
    assert wcnn.create_model(name, 2).patch_size == (side, side)


def test_a_twins_stem_cuts_no_patches():
    assert wcnn.create_model("seresnet18-cwcnn", 2).patch_size == (1, 1)
