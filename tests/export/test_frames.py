"""--frame: raw frames in, and the answers of the plain file out."""

import json

import numpy as np
import onnx
import onnxruntime
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import helper
from PIL import Image

import wcnn
from tests.support import apply_pass, fails, noise_image, relative_error, succeeds
from tests.toy_models import colour_model, jumpy_model
from wcnn.card import ModelCard
from wcnn.data.frames import frame_showing, resize_frame
from wcnn.data.transforms import centre_crop, with_margin
from wcnn.spec import ModelSpec
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export
from wcnn_export.graph import with_card
from wcnn_export.passes.frame_input import FrameInput
from wcnn_runtime import BenchOptions, benchmark, open_engine, predict

pytestmark = pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")

PREPROCESSINGS = st.builds(
    with_margin,
    st.builds(
        wcnn.Preprocessing,
        size=st.tuples(st.integers(16, 41), st.integers(16, 41)),
        crop_fraction=st.sampled_from([1, 0.95, 0.6]),
        interpolation=st.sampled_from(["bilinear", "bicubic"]),
        whole_frame=st.booleans(),
    ),
    st.sampled_from([0, 6]),
)


def front_end(frame, preprocessing):
    """The pass in front of a graph that returns its input."""
    shape = ["N", 3, *preprocessing.size]
    ends = [[helper.make_tensor_value_info(name, 1, shape)] for name in ("images", "y")]
    graph = helper.make_graph([helper.make_node("Identity", ["images"], ["y"])], "g", *ends)
    proto = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    spec = ModelSpec("onnx", num_classes=1)
    card = ModelCard(spec=spec, classes=("a",), preprocessing=preprocessing)
    framed = apply_pass(FrameInput, with_card(proto, card), frame=frame)
    onnx.checker.check_model(framed, full_check=True)
    return onnxruntime.InferenceSession(framed.SerializeToString())


@settings(max_examples=60)
@given(st.tuples(st.integers(1, 200), st.integers(1, 200)), PREPROCESSINGS)
def test_the_graph_is_within_a_grey_level_of_preprocess(frame, preprocessing):
    images = [noise_image(seed, frame[::-1]) for seed in (0, 1)]
    (actual,) = front_end(frame, preprocessing).run(None, {"images": np.stack(images)})
    expected = [wcnn.preprocess(image, preprocessing) for image in images]
    levels = np.abs(actual - expected) * 255 * np.reshape(preprocessing.std, (3, 1, 1))
    assert levels.mean() < 1


@settings(max_examples=30)
@given(st.tuples(st.integers(130, 300), st.integers(130, 300)), PREPROCESSINGS)
def test_a_view_drawn_into_a_frame_comes_out_again(frame, preprocessing):
    view = centre_crop(noise_image(0, frame[::-1]), preprocessing)
    again = resize_frame(frame_showing(view, frame, preprocessing), preprocessing)
    assert np.abs(again.transpose(1, 2, 0) - view).mean() < 0.4


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"precision": "fp16", "phase_lock": True},
        {"precision": "int8", "int8_for": "cpu", "phase_lock": True},
        {"precision": "int8"},
    ],
)
def test_a_bare_client_gets_the_answers_of_predict(twin_onnx, colours, tmp_path, more):
    more |= {"calibration": colours} if more.get("precision") == "int8" else {}
    card = export_model(twin_onnx, tmp_path / "m.onnx", ExportOptions(frame=(20, 24), **more))
    assert (card.export.frame, card.format_version) == ((20, 24), 4)
    files = sorted(colours.glob("test/*/*"))
    frames = np.stack([Image.open(file) for file in files])
    (logits,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"images": frames})
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    with open_engine(tmp_path / "m.onnx") as engine:
        answers = [each.top[0] for each in predict(engine, files).predictions]
    assert [each.index for each in answers] == logits.argmax(axis=1).tolist()
    np.testing.assert_allclose([a.probability for a in answers], 1 / odds.sum(axis=1), atol=1e-5)


@pytest.mark.parametrize("size", [(96, 72), (50, 90), (16, 16)])
def test_an_image_of_any_size_gets_the_plain_files_answer(tmp_path, size):
    plain = jumpy_model(tmp_path / "plain.onnx")
    succeeds(export, plain, "--frame", "72x96", "--out", tmp_path / "m.onnx")
    image = Image.fromarray(np.asarray(noise_image(1, size)) // 2 + 64)
    rows = []
    for path in (plain, tmp_path / "m.onnx"):
        with open_engine(path) as engine:
            top = predict(engine, image).predictions[0].top
        rows.append([np.log(each.probability) for each in sorted(top, key=lambda g: g.index)])
    np.testing.assert_allclose(*rows, atol=0.1 * np.ptp(rows[0]))


def test_the_bench_moves_the_scene_by_the_networks_pixels(colours, tmp_path):
    plain = jumpy_model(tmp_path / "plain.onnx")
    export_model(plain, tmp_path / "m.onnx", ExportOptions(frame=(72, 96)))
    options = BenchOptions(data=colours, batches=2, runs=1, perturb="subpixel,noise")
    framed, plain = benchmark([tmp_path / "m.onnx", plain], options).models
    assert framed.quality.flip_rate.value > 0.05
    assert framed.quality.kl.value == pytest.approx(plain.quality.kl.value, rel=0.05)
    assert plain.comparison.verdict == "cannot tell"
    assert framed.counts.multiply_adds > plain.counts.multiply_adds


def test_a_second_export_keeps_changes_or_drops_the_frame(twin_onnx, tmp_path):
    first = tmp_path / "first.onnx"
    export_model(twin_onnx, first, ExportOptions(frame=(50, 70)))
    for more, frame in (({"precision": "fp16"}, (50, 70)), ({"frame": 40}, (40, 40))):
        assert export_model(first, tmp_path / "m.onnx", ExportOptions(**more)).frame == frame
    assert export_model(first, tmp_path / "m.onnx", ExportOptions(input="float32")).frame is None
    images = np.random.default_rng(0).normal(size=(2, 3, 32, 32))
    with open_engine(tmp_path / "m.onnx") as again, open_engine(twin_onnx) as plain:
        assert relative_error(again(images), plain(images)) < 1e-6


def test_it_builds_with_tensorrt(rtx, twin_onnx, tmp_path):
    flags = "--frame 120x160 --phase-lock --precision fp16 --engine trt-rtx --device cpu"
    succeeds(export, twin_onnx, *flags.split(), "--out", tmp_path / "m.engine")
    card = json.loads((tmp_path / "m.engine.json").read_text())["card"]
    assert card["export"]["frame"] == [120, 160]


def test_triton_is_told_the_frames_shape(tmp_path):
    succeeds(export, colour_model(tmp_path / "a.onnx"), "--frame", "30x50", "--triton", tmp_path)
    config = (tmp_path / "resnet18/config.pbtxt").read_text()
    assert "TYPE_UINT8\n    dims: [ 30, 50, 3 ]" in config
    assert "resize_to" not in config


@pytest.mark.parametrize(
    ("flags", "saying"),
    [
        ("--frame 0x10", "--frame"),
        ("--frame 9000", "1 to 8192"),
        ("--frame wide", "is not a size"),
        ("--frame 64 --input float32", "--frame takes bytes"),
    ],
)
def test_bad_frames_are_refused(tmp_path, flags, saying):
    source = colour_model(tmp_path / "a.onnx")
    fails(export, source, *flags.split(), "--out", tmp_path / "m.onnx", saying=saying)
    assert not (tmp_path / "m.onnx").exists()
