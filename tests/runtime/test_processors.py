"""The preprocessing that comes with someone's ONNX file is read, in place of flags."""

import json

import numpy as np
import pytest
from PIL import Image

import wcnn
from tests.support import fails, succeeds
from tests.toy_models import graph_model
from wcnn.data.processors import read_processor
from wcnn_export import export_model
from wcnn_export.cli import export
from wcnn_runtime import open_engine, predict

MEAN_COLOUR = [("GlobalAveragePool", "x", "p", {}), ("Flatten", "p", "y", {})]
HALVES = {"image_mean": [0.5] * 3, "image_std": [0.5] * 3}
BILINEAR = {"resample": 2}
SQUARE, SHORT = {"height": 32, "width": 32}, {"shortest_edge": 40}


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        ({"image_processor_type": "ViTImageProcessor", "size": SQUARE}, {"whole_frame": True}),
        ({"feature_extractor_type": "ViTFeatureExtractor", "size": 32}, {"whole_frame": True}),
        (
            {"image_processor_type": "BitImageProcessor", "size": SHORT, "crop_size": SQUARE},
            {"crop_fraction": 0.8, "interpolation": "bicubic"},
        ),
        (
            {"image_processor_type": "ConvNextImageProcessor", "size": 32, "resample": 3},
            {"crop_fraction": 0.875, "interpolation": "bicubic"},
        ),
        (
            {"size": SQUARE, "crop_size": 40, "do_center_crop": False, "include_top": True}
            | BILINEAR,
            {"whole_frame": True, "std": 0.25},
        ),
        (
            {"size": SQUARE, "rescale_factor": 1 / 127.5, "rescale_offset": True} | BILINEAR,
            {"whole_frame": True, "mean": 0.75, "std": 0.25},
        ),
        (
            {"size": SQUARE, "do_normalize": False, "do_rescale": False} | BILINEAR,
            {"whole_frame": True, "mean": 0, "std": round(1 / 255, 9)},
        ),
    ],
)
def test_each_kind_of_processor(tmp_path, config, expected):
    (file := tmp_path / "c.json").write_text(json.dumps(HALVES | config))
    usual = {"size": 32, "mean": 0.5, "std": 0.5}
    assert read_processor(file).preprocessing == wcnn.Preprocessing(**usual | expected)


def test_a_hub_repository_needs_no_flags(tmp_path):
    (tmp_path / "onnx").mkdir()
    model = graph_model(tmp_path / "onnx/model.onnx", MEAN_COLOUR, shape=["N", "C", "H", "W"])
    config = {"size": SHORT, "crop_size": SQUARE, "do_flip_channel_order": True}
    config["image_processor_type"] = "MobileViTImageProcessor"
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(config))
    (tmp_path / "config.json").write_text('{"id2label": {"1": "g", "0": "b", "2": "r"}}')
    with open_engine(model) as engine:
        assert predict(engine, Image.new("RGB", (50, 50), "red")).predictions[0].top[0].label == "r"
    inputs = export_model(model, tmp_path / "m.onnx").preprocessing
    assert inputs == wcnn.Preprocessing(size=32, crop_fraction=0.8, mean=0, std=1)


@pytest.mark.parametrize(
    ("text", "saying"),
    [(json.dumps(HALVES | {"size": 64}), "64x64"), ("[", "processor's"), ("{}", "image_mean")],
)
def test_flags_stand_in_for_a_config_that_does_not_fit(tmp_path, text, saying):
    model = graph_model(tmp_path / "a.onnx", MEAN_COLOUR, names="['r', 'g', 'b']")
    (tmp_path / "preprocessor_config.json").write_text(text)
    flags = model, "--out", tmp_path / "m.onnx"
    fails(export, *flags, saying=["preprocessor_config.json", saying])
    succeeds(export, *flags, "--mean", 0.5, "--std", 0.5)


def test_ultralytics_scales_to_one_and_crops_the_centre(tmp_path):
    metadata = {"author": "Ultralytics", "task": "classify", "names": "{0: 'r', 1: 'g', 2: 'b'}"}
    pixels = np.full((32, 96, 3), (255, 0, 0), np.uint8)
    pixels[:, 32:64] = 90, 100, 95  # which ImageNet's mean and std would turn to blue
    with open_engine(graph_model(tmp_path / "a.onnx", MEAN_COLOUR, **metadata)) as engine:
        assert predict(engine, pixels).predictions[0].top[0].label == "g"
