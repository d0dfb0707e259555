"""Exporting pretrained weights by name, and anyone's module."""

import json

import numpy as np
import onnx
import pytest
import safetensors.torch
import timm
import torch
import torchvision
from torch import nn

import wcnn
from tests.support import fails, relative_error, succeeds
from wcnn_export import ExportOptions, export_model, fold
from wcnn_export.cli import export
from wcnn_runtime import open_engine, predict

IMAGES = torch.randn(3, 3, 32, 32, generator=torch.Generator().manual_seed(0))
DESCRIBED = {"classes": ["a", "b"], "preprocessing": wcnn.Preprocessing(size=32, mean=0.5, std=0.2)}


def assert_gives(path, expected, images=IMAGES):
    with open_engine(path) as engine:
        assert relative_error(engine(images.numpy()), expected.detach()) < 1e-4


def test_a_hub_name_brings_its_preprocessing_and_classes(tmp_path, monkeypatch):
    net = timm.create_model("test_resnet").eval()
    safetensors.torch.save_file(net.state_dict(), tmp_path / "model.safetensors")
    inputs = {"input_size": [3, 32, 32], "crop_pct": 0.9, "mean": [0.4] * 3, "std": [0.3] * 3}
    config = {"architecture": "test_resnet", "num_classes": 1000, "pretrained_cfg": inputs}
    (tmp_path / "config.json").write_text(json.dumps(config))
    (tmp_path / "README.md").write_text("---\nlicense: mit\n---\n")
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda _, name, **__: tmp_path / name)
    card = export_model("timm/test_resnet.r160_in1k", tmp_path / "m.onnx")
    assert (card.preprocessing.crop_fraction, card.preprocessing.mean) == (0.9, (0.4,) * 3)
    assert (card.classes[0], card.source) == (
        "n01440764 tench, Tinca tinca",
        "timm/test_resnet.r160_in1k",
    )
    assert_gives(tmp_path / "m.onnx", net(IMAGES))
    usual = ExportOptions(crop_fraction=1, interpolation="bilinear")  # they override it too
    inputs = export_model(tmp_path, tmp_path / "m.onnx", usual).preprocessing
    assert (inputs.crop_fraction, inputs.interpolation) == (1, "bilinear")


def test_bare_weights_are_described_by_flags(tmp_path):
    net = timm.create_model("test_resnet", num_classes=2).eval()
    torch.save(net.state_dict(), tmp_path / "net.pth")
    (tmp_path / "names").write_text("cat\ndog")
    usual = tmp_path / "net.pth", "--model", "test_resnet", "--input-size", 32
    usual += "--out", tmp_path / "m.onnx"
    levels, names = ("--mean", 0.5, "--std", 0.5), ("--labels", tmp_path / "names")
    fails(export, *usual, *levels, *names, "--output", "y", saying="--output is for")
    fails(export, *usual, *levels, saying="names no classes")
    fails(export, *usual, *names, saying="does not store its preprocessing")
    fails(export, *usual, *names, "--mean", 0.5, saying="does not store its preprocessing")
    succeeds(export, *usual, *levels, *names)
    with open_engine(tmp_path / "m.onnx") as engine:
        assert engine.info.card.classes == ("cat", "dog")
    assert_gives(tmp_path / "m.onnx", net(IMAGES))


def test_neither_a_last_layer_nor_imagenets_names_are_made_up(tmp_path):
    flags = "--model", "test_resnet", "--mean", 0.5, "--std", 0.5, "--out", tmp_path / "m.onnx"
    for count, words in ((0, "has no last layer"), (1000, "names no classes")):
        net = timm.create_model("test_resnet", num_classes=count)
        torch.save(net.state_dict(), tmp_path / "net.pth")
        fails(export, tmp_path / "net.pth", *flags, saying=words)


def small(first, width, *last):
    torch.manual_seed(0)
    pool = nn.AdaptiveAvgPool2d(1), nn.Flatten()
    return nn.Sequential(first, nn.Conv2d(width, 8, 3), nn.Dropout(), *pool, nn.Linear(8, 2), *last)


def test_a_module_is_left_as_it_is_and_keeps_its_softmax(tmp_path):
    net = small(nn.Conv2d(3, 4, 3), 4, nn.Softmax(dim=1))
    card = export_model(net, tmp_path / "m.onnx", **DESCRIBED)
    assert net.training
    assert (card.scores, card.classes, card.untrained) == ("probabilities", ("a", "b"), False)
    assert_gives(tmp_path / "m.onnx", net.eval()(IMAGES))


def test_a_grey_module_takes_every_pass(tmp_path, colours):
    net = small(nn.Conv2d(1, 4, 3), 4).eval()
    options = ExportOptions(precision="int8", calibration=colours, frame=(20, 24))
    export_model(net, tmp_path / "m.onnx", options, **DESCRIBED)
    grey = wcnn.load_image(colours / "val/red/0.png").convert("L")
    images = torch.from_numpy(wcnn.preprocess(grey, DESCRIBED["preprocessing"]))[None, :1]
    with open_engine(tmp_path / "m.onnx") as engine:
        best = predict(engine, grey).predictions[0].top[0]
    assert best.probability == pytest.approx(net(images).softmax(1)[0, best.index].item(), abs=0.01)


def test_a_twins_stem_inside_a_module_is_folded(tmp_path):
    net = small(wcnn.TwinStem(), 64).eval()
    export_model(net, tmp_path / "m.onnx", **DESCRIBED)
    operators = {node.op_type for node in onnx.load(tmp_path / "m.onnx").graph.node}
    assert "Einsum" not in operators
    assert_gives(tmp_path / "m.onnx", net(IMAGES))


def test_a_twins_stem_takes_grey_images():
    stem = wcnn.TwinStem().eval()
    expected = stem(IMAGES[:, :1].repeat(1, 3, 1, 1)).detach()
    for module in (stem, fold(stem), torch.fx.symbolic_trace(stem)):
        np.testing.assert_allclose(module(IMAGES[:, :1]).detach(), expected, atol=1e-4)


def test_a_module_that_cannot_be_exported_says_why(tmp_path):
    net = small(nn.Conv2d(3, 4, 3), 4)
    for model, described, saying in (
        (net, {}, "give its classes and preprocessing"),
        (net, {"classes": ["a", "b"]}, "needs both"),
        (net, DESCRIBED | {"classes": ["a", "b", "c"]}, "has 2 outputs for 3 classes"),
        (torchvision.ops.MLP(5, [2]), DESCRIBED, "cannot be exported for N×3×32×32"),
        (tmp_path / "theirs.onnx", DESCRIBED, "are for a module"),
    ):
        with pytest.raises(wcnn.WcnnError, match=saying):
            export_model(model, tmp_path / "m.onnx", **described)
    assert not list(tmp_path.iterdir())
