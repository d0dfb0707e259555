"""Folders that timm saved, in today's form and in older ones."""

import json

import pytest
import timm
import torch
from timm.models._hub import save_for_hf

import wcnn
from tests.support import fails, relative_error, succeeds
from wcnn.pretrained.source import load_source
from wcnn_export.cli import export
from wcnn_training.cli import train

FLAT = {
    "architecture": "test_resnet",
    "input_size": [3, 48, 48],
    "mean": [0.5] * 3,
    "std": [0.25] * 3,
    "crop_pct": 0.9,
}
NAMES = ("cat", "dog", "eel")


def saved(folder, name="test_resnet", safe=False, **arguments):
    model = timm.create_model(name, num_classes=3, **arguments).eval()
    save_for_hf(model, folder, {"label_names": NAMES}, safe_serialization=safe)
    return model


def card_from(folder, config):
    saved(folder)
    (folder / "config.json").write_text(json.dumps(config))
    return load_source(str(folder)).model.card


def nested(**changes):
    return {"architecture": "test_resnet", "pretrained_cfg": FLAT | changes}


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("resnet18", {"safe": True}),
        ("test_vit", {"img_size": (32, 48)}),
        ("test_vit3", {}),
        ("test_convnext", {"drop_path_rate": 0.1}),
        ("test_efficientnet", {}),
        ("test_mambaout", {}),
        ("mobilenetv3_small_050", {}),
    ],
)
def test_what_timm_saves_gives_timms_logits(tmp_path, name, arguments):
    theirs = saved(tmp_path, name, **arguments)
    ours = load_source(str(tmp_path)).model
    images = torch.randn(1, 3, *ours.card.preprocessing.size)
    with torch.no_grad():
        assert relative_error(ours(images), theirs(images)) < 1e-4
    assert ours.card.classes == NAMES


def test_a_saved_folder_starts_a_run_that_resumes(colours, tmp_path):
    saved(tmp_path / "saved", "test_vit", img_size=32)
    flags = ["--init", tmp_path / "saved", "--data", colours, "--out", tmp_path, "--epochs", 1]
    succeeds(train, *flags)
    succeeds(train, *flags, "--resume")


@pytest.mark.parametrize(
    ("config", "classes"),
    [
        (FLAT | {"labels": NAMES}, NAMES),
        (nested(label_names=NAMES), NAMES),
        (nested() | {"label_names": {"2": "eel", "0": "cat", "1": "dog"}}, NAMES),
        (nested() | {"label_names": {"2": "eel", "0": "cat"}}, ("cat", "1", "eel")),
        (nested() | {"model_args": {"drop_rate": 0.2}}, ("0", "1", "2")),
    ],
)
def test_other_forms_of_the_config(tmp_path, config, classes):
    card = card_from(tmp_path, config)
    expected = wcnn.Preprocessing(
        size=48, mean=0.5, std=0.25, crop_fraction=0.9, interpolation="bicubic"
    )
    assert (card.classes, card.preprocessing) == (classes, expected)


def test_the_size_that_a_network_was_built_for_comes_first(tmp_path):
    saved(tmp_path, "test_vit", img_size=32)
    config = nested(fixed_input_size=True) | {"architecture": "test_vit"}
    (tmp_path / "config.json").write_text(json.dumps(config | {"model_args": {"img_size": 32}}))
    assert load_source(str(tmp_path)).model.card.preprocessing.size == (32, 32)


def test_crop_modes(tmp_path):
    assert card_from(tmp_path, nested(crop_mode="squash")).preprocessing.whole_frame
    for padding in ({"crop_mode": "border"}, {"crop_pct": 1.15}):
        card_from(tmp_path, nested(**padding))  # to train on
        fails(export, tmp_path, "--out", tmp_path / "m.onnx", saying="pads its images")


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("resnet18", {"global_pool": "max"}, "global_pool='max' alters the architecture"),
        ("test_convnext", {"global_pool": "max"}, "global_pool='max' alters the architecture"),
        ("test_vit", {"global_pool": "avg"}, "global_pool='avg' alters the architecture"),
        ("test_resnet", {"output_stride": 16}, "output_stride=16 alters the architecture"),
        ("test_resnet", {"in_chans": 1}, "has 1 channel"),
    ],
)
def test_another_network_is_refused_with_its_setting(tmp_path, name, arguments, words):
    saved(tmp_path, name, **arguments)
    with pytest.raises(wcnn.WcnnError, match=words):
        load_source(str(tmp_path))


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (nested() | {"label_names": {"1": "cat", "3": "eel"}}, "names an output 3"),
        (nested(interpolation="lanczos"), "cannot be read .*'lanczos'"),
        (nested() | {"model_args": {"img_size": "big"}}, "cannot be read"),
    ],
)
def test_faults_in_a_config(tmp_path, config, words):
    with pytest.raises(wcnn.WcnnError, match=words):
        card_from(tmp_path, config)
