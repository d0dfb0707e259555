"""Others' ONNX files: what they declare is used, and every pass that can apply does."""

import json
import logging
import warnings
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnxruntime import quantization
from PIL import Image

import wcnn
from tests.support import fails, noise_image, succeeds, write_images
from tests.toy_models import colour_model, graph_model, linear_model, strided_model
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export
from wcnn_runtime import open_engine, predict
from wcnn_runtime.cli.predict import predict as predict_command
from wcnn_runtime.engines.protocol import noise_input

POOL = [("GlobalAveragePool", "x", "p", {}), ("Flatten", "p", "f", {})]
COLOUR = [*POOL, ("Identity", "f", "y", {})]
SCALE = ["--mean", 0.5, "--std", 0.25]
LOCK = {"phase_lock": True, "crop_fraction": 0.9}
RGB = ["red", "green", "blue"]


@pytest.fixture(scope="module")
def described(tmp_path_factory):
    labels = tmp_path_factory.mktemp("labels") / "names.txt"
    labels.write_text("\n".join(RGB))
    return {"mean": 0.5, "std": 0.25, "labels": labels}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("theirs")
    plain = strided_model(folder / "plain", (64, 64))
    strided_model(folder / "fp16", (64, 64), dtype="float16")
    feeds = iter([{"x": np.random.default_rng(0).uniform(-2, 2, (4, 3, 64, 64)).astype("f4")}])
    logging.disable(logging.WARNING)
    quantization.quantize_dynamic(
        plain, folder / "dynamic", weight_type=quantization.QuantType.QUInt8
    )
    reader = SimpleNamespace(get_next=lambda: next(feeds, None))
    quantization.quantize_static(plain, folder / "static", reader)
    logging.disable(logging.NOTSET)
    # Only its middle is in fp16, and its weights are in nodes.
    weights = onnx.numpy_helper.from_array(np.eye(3, dtype="f2") / 3)
    inner = [
        ("Cast", "x", "h", {"to": 10}),
        ("GlobalMaxPool", "h", "p", {}),
        ("Flatten", "p", "f", {}),
        ("Constant", "", "w", {"value": weights}),
        ("MatMul", "f w", "m", {}),
        ("Cast", "m", "y", {"to": 1}),
    ]
    graph_model(folder / "inner", inner, shape=("N", 3, 64, 64))
    # Each of these lets the batch into an image's scores.
    centred = [("ReduceMean", "f", "m", {"axes": [0]}), ("Sub", "f m", "y", {})]
    graph_model(folder / "centred", [*POOL, *centred])
    graph_model(folder / "fixed", [*POOL, ("Softmax", "f", "y", {"axis": 0})], shape=(4, 3, 32, 32))
    graph_model(folder / "running", [*POOL, ("CumSum", "f a", "y", {})], {"a": 0})
    return folder


@pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
@pytest.mark.parametrize("passes", [{}, LOCK, {"input": "uint8", **LOCK}])
@pytest.mark.parametrize(
    ("name", "precision"),
    [("fp16", "fp16"), ("inner", "fp16"), ("dynamic", "int8"), ("static", "int8")],
)
def test_a_low_precision_file_takes_a_card_and_passes(
    files, described, tmp_path, name, precision, passes
):
    card = export_model(files / name, tmp_path / "m.onnx", ExportOptions(**described, **passes))
    assert card.export.precision == precision
    assert bool(card.phase_lock) == bool(passes)


def test_what_cannot_apply_is_refused_for_its_cause(files, described, colours, tmp_path):
    flags = [*SCALE, "--labels", described["labels"], "--out", tmp_path / "m.onnx"]
    succeeds(export, files / "fp16", *flags, "--precision", "fp16")
    fails(export, files / "static", *flags, "--precision", "fp16", saying="is quantised already")
    int8 = ["--precision", "int8", "--calibration", colours]
    fails(export, files / "inner", *flags, *int8, saying="is in fp16 already")


@settings(max_examples=20)
@given(
    name=st.sampled_from(["plain", "fp16", "static", "dynamic", "centred", "fixed", "running"]),
    seeds=st.lists(st.integers(0, 99), min_size=2, max_size=6),
)
def test_a_batch_equals_its_single_images(files, described, name, seeds):
    images = [noise_image(seed).point(lambda level, k=seed: level // (1 + k % 5)) for seed in seeds]

    def scores(images):
        answers = predict(engine, images, **described).predictions
        return [sorted((g.index, g.probability) for g in each.top) for each in answers]

    with open_engine(files / name) as engine, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        alone = [scores([image])[0] for image in images]
        np.testing.assert_allclose(scores(images), alone, atol=1e-5)
    is_said = any("beside others in a batch" in str(each.message) for each in caught)
    assert is_said == (name not in ("plain", "fp16", "static"))


@pytest.mark.parametrize(
    "metadata",
    [
        {"names": str(dict(enumerate(RGB)))},
        {"names": "{2: 'blue', 0: 'red', 1: 'green'}"},
        {"id2label": json.dumps(dict(enumerate(RGB)))},
        {"labels": json.dumps(RGB)},
    ],
)
def test_class_names_in_the_metadata_are_used(tmp_path, metadata):
    model = graph_model(tmp_path / "m.onnx", COLOUR, **metadata)
    Image.new("RGB", (8, 8), "red").save(image := tmp_path / "a.png")
    assert "a.png: red" in succeeds(predict_command, model, image, *SCALE).stdout
    card = export_model(model, tmp_path / "carded.onnx", ExportOptions(mean=0.5, std=0.25))
    assert card.classes == tuple(RGB)
    flags = [model, image, *SCALE, "--labels", tmp_path / "names"]
    (tmp_path / "names").write_text("\n".join(sorted(RGB)))
    fails(predict_command, *flags, saying="'blue', 'red' at other positions than the metadata")
    (tmp_path / "names").write_text("rot\ngrün\nblau", "utf-8")
    assert "a.png: rot" in succeeds(predict_command, *flags).stdout


@pytest.mark.parametrize(
    "names", ["{0: 'a'}", "red, green", "{1: 'a', 2: 'b', 3: 'c'}", "[" * 9999, "f()"]
)
def test_metadata_that_names_no_outputs_is_not_guessed_at(tmp_path, names):
    model = graph_model(tmp_path / "m.onnx", COLOUR, names=names)
    write_images(tmp_path, ["a.png"])
    fails(predict_command, model, tmp_path / "a.png", *SCALE, saying="and --labels")


def test_an_input_size_in_the_metadata_is_used(tmp_path):
    model = graph_model(tmp_path / "m.onnx", COLOUR, shape=("N", 3, "H", "W"), imgsz="[24, 40]")
    for asked, size in ((None, (24, 40)), ((16, 16), (16, 16))):
        with open_engine(model, input_size=asked, threads=0) as engine:
            assert engine.info.input_size == size


@pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
@pytest.mark.parametrize("batch", ["N", 1, 2])
@pytest.mark.parametrize("passes", [LOCK, {"input": "uint8"}, {"precision": "fp16"}])
def test_a_bare_squeeze_takes_passes(described, tmp_path, batch, passes):
    nodes = [POOL[0], ("Squeeze", "p", "y", {})]
    model = graph_model(tmp_path / "theirs.onnx", nodes, shape=(batch, 3, 32, 32))
    export_model(model, tmp_path / "m.onnx", ExportOptions(**described, **passes))
    with open_engine(tmp_path / "m.onnx") as engine:
        for count in (1, 3):
            answers = predict(engine, [Image.new("RGB", (40, 40), "blue")] * count).predictions
            assert [each.top[0].label for each in answers] == ["blue"] * count


def test_the_input_type_is_the_one_asked_for_or_else_kept(described, tmp_path):
    def takes(source, **options):
        out = tmp_path / f"{len(list(tmp_path.iterdir()))}.onnx"
        export_model(source, out, ExportOptions(**options))
        return out, onnx.load(out).graph.input[0].type.tensor_type.elem_type

    in_bytes, _ = takes(colour_model(tmp_path / "m.onnx"), input="uint8")
    assert takes(in_bytes)[1] == onnx.TensorProto.UINT8
    assert takes(in_bytes, input="float32")[1] == onnx.TensorProto.FLOAT
    half = graph_model(tmp_path / "half.onnx", COLOUR, dtype="float16")
    assert takes(half, **described)[1] == onnx.TensorProto.FLOAT16
    assert takes(half, **described, input="float32")[1] == onnx.TensorProto.FLOAT
    with open_engine(in_bytes) as engine:  # as the bench's probes feed it
        assert noise_input(engine.info, 2).nbytes == 2 * 16 * 16 * 3


def test_depth_overrides_a_card_everywhere(tmp_path):
    model = tmp_path / "m.onnx"
    export_model(colour_model(tmp_path / "plain.onnx"), model, ExportOptions(depth=10))
    assert (
        export_model(model, tmp_path / "again.onnx", ExportOptions(depth=12)).preprocessing.depth
        == 12
    )
    frame = np.full((8, 8, 3), (100, 4000, 100), np.uint16)
    with open_engine(model) as engine:
        assert predict(engine, frame, depth=12).predictions[0].top[0].label == "green"
        with pytest.raises(wcnn.WcnnError, match="not within 0 to 1023"):
            predict(engine, frame)


@pytest.fixture
def edge_inspector(described, tmp_path):
    """Says "red" if the top rows are bright, which they are in all 30 images."""
    weights = np.zeros((3, 3, 64, 64))
    weights[0, :, :2] = 1 / 384
    model = linear_model(tmp_path / "theirs.onnx", weights, [0, 1, -9], size=64, card=False)
    (tmp_path / "d").mkdir()
    for number in range(30):
        wave = 100 + 60 * np.cos(2 * np.pi * (np.arange(64) + number / 10 - 3) / (64 / 6))
        pixels = np.tile(np.where(np.arange(64) < 2, 255, wave)[:, None], (1, 64))
        Image.fromarray(pixels.astype(np.uint8)).save(tmp_path / f"d/{number}.png")
    return [model, *SCALE, "--labels", described["labels"], "--out", tmp_path / "m.onnx"]


@pytest.mark.parametrize("more", [[], ["--input", "uint8"], ["--precision", "fp16"]])
def test_the_lock_counts_the_answers_that_it_changes(edge_inspector, tmp_path, more):
    flags = ["--whole-frame", "--phase-lock", "--calibration", tmp_path / "d", *more]
    fails(export, *edge_inspector, *flags, saying=["of 30 unshifted", "loses images of 'red'"])


def test_the_lock_needs_images_only_where_its_margin_is_mirrored(edge_inspector, colours, tmp_path):
    fails(export, *edge_inspector, "--phase-lock", saying="crop fraction of 1")
    succeeds(export, *edge_inspector, "--phase-lock", "--crop-fraction", 0.875)
    fails(export, *edge_inspector, "--calibration", colours, saying="--calibration is for")
    harmless = [
        colour_model(tmp_path / "c.onnx", size=64),
        "--phase-lock",
        "--calibration",
        colours,
    ]
    told = succeeds(export, *harmless, "--out", tmp_path / "m.onnx").stderr
    assert "The lock changes 0 of 21 unshifted answers" in told
    assert "CumSum" not in {node.op_type for node in onnx.load(tmp_path / "m.onnx").graph.node}


def test_triton_does_not_batch_a_model_that_mixes_images(files, described, tmp_path):
    with pytest.warns(match="beside others in a batch"):
        export_model(files / "dynamic", None, ExportOptions(**described, triton=tmp_path))
    assert "max_batch_size: 1\n" in (tmp_path / "onnx/config.pbtxt").read_text()


def test_top_none_gives_every_class(tmp_path):
    names = [f"c{k}" for k in range(9)]
    with open_engine(linear_model(tmp_path / "m.onnx", np.ones((9, 3)), classes=names)) as engine:
        assert len(predict(engine, noise_image(), top=None).predictions[0].top) == 9
