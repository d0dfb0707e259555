"""The phase lock: in NumPy, in the graph, and in the card."""

import numpy as np
import onnx
import onnxruntime
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import wcnn
from tests.support import apply_pass, fails, noise_image, relative_error, scrambled, succeeds
from tests.toy_models import linear_model
from wcnn.card import PhaseLock
from wcnn.data.transforms import centre_crop, with_margin
from wcnn.phase_lock import crop_offsets, faint_level, locked_crops
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export
from wcnn_export.graph import with_card
from wcnn_export.passes.phase_lock import AddPhaseLock
from wcnn_runtime import open_engine
from wcnn_runtime.engines.tensorrt.sidecar import read_sidecar

FAINT = faint_level(wcnn.Preprocessing())


def scene(size, down=0.0, right=0.0, seed=0):
    """A band-limited picture with a photo's spectrum, cut at any place."""
    random = np.random.default_rng(seed)
    rates = random.uniform(0.05, 1.3, 300) * np.exp(2j * np.pi * random.random(300))
    rows = np.exp(1j * np.outer(np.arange(size[0]) + down, rates.imag))
    cols = np.exp(1j * np.outer(rates.real, np.arange(size[1]) + right))
    weights = np.exp(2j * np.pi * random.random((3, 1, 300))) / abs(rates) / 50
    return ((rows * weights) @ cols).real.astype(np.float32)


def lock_alone(size, margin, cutoff=0.8):
    """The pass in front of a graph that gives its input back."""
    ports = [
        [onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["N", 3, *size])]
        for name in ("images", "crop")
    ]
    graph = onnx.helper.make_graph(
        [onnx.helper.make_node("Identity", ["images"], ["crop"])], "g", *ports
    )
    proto = onnx.helper.make_model(
        graph, opset_imports=[onnx.helper.make_opsetid("", 13)], ir_version=8
    )
    spec = wcnn.create_model("resnet18", 2).spec
    card = wcnn.ModelCard(
        spec=spec, classes=("a", "b"), preprocessing=wcnn.Preprocessing(size=size)
    )
    options = {"phase_lock": True, "lock_margin": margin, "lock_cutoff": cutoff}
    proto = apply_pass(AddPhaseLock, with_card(proto, card), **options)
    onnx.checker.check_model(proto, full_check=True)
    session = onnxruntime.InferenceSession(proto.SerializeToString())
    return lambda images: session.run(None, {"images": np.array(images, np.float32)})[0]


@settings(max_examples=12)
@given(st.integers(24, 100), st.integers(24, 100), st.integers(2, 6), st.integers(1, 3))
def test_the_graph_follows_numpy(height, width, half_margin, batch):
    margin = 2 * half_margin
    images = np.stack([scene((height + margin, width + margin), seed=k) for k in range(batch)])
    expected = locked_crops(images, PhaseLock(margin=margin, cutoff=0.8), wcnn.Preprocessing())
    assert relative_error(lock_alone((height, width), margin)(images), expected) < 3e-4


@pytest.mark.parametrize("size", [(96, 96), (64, 112)])
def test_a_shifted_picture_gives_the_same_crop(size):
    lock, outer, same = lock_alone(size, 16), np.add(size, 16), 0
    for seed in range(20):
        shift = np.random.default_rng(seed).uniform(0.5, 1.5, 2)
        pictures = [scene(outer, seed=seed), scene(outer, *shift, seed=seed)]
        first, second = lock(pictures)[..., 8:-8, 8:-8]
        assert relative_error(*pictures) > 0.1
        same += relative_error(first, second) < 0.02
    assert same >= 13  # the others go to the next crest, or to the end of the margin


def test_the_crop_goes_to_the_crest():
    rows, cols = np.mgrid[:112, :112] - 55.5
    picture = np.cos(2 * np.pi * (rows - 3.3) / 16) + np.cos(2 * np.pi * (cols + 6.1) / 16)
    np.testing.assert_allclose(
        crop_offsets(np.stack([picture] * 3), 16, FAINT), [3.3, -6.1], atol=1e-3
    )


def test_featureless_images_keep_the_centre():
    lock = lock_alone((64, 64), 16, cutoff=1)
    flat = np.ones((3, 3, 80, 80)) * np.reshape([0, -2.1, 2.6], (3, 1, 1, 1))
    np.testing.assert_allclose(lock(flat), flat[..., 8:-8, 8:-8], atol=1e-5)
    # Stripes too fine for the wave, and coarse ones, which say nothing along their length.
    fine = np.broadcast_to(np.sin(np.arange(80) * np.pi / 2), (1, 3, 80, 80))
    np.testing.assert_allclose(lock(fine), fine[..., 8:-8, 8:-8], atol=0.02)
    coarse = np.broadcast_to(scene((1, 80)), (3, 80, 80))
    assert crop_offsets(coarse, 16, FAINT)[0] == pytest.approx(0, abs=1e-6)
    assert np.isfinite(lock([coarse])).all()


@pytest.mark.parametrize("whole_frame", [False, True])
def test_objects_keep_their_scale(whole_frame):
    image = noise_image(size=(150, 90)).resize((300, 180), Image.Resampling.BICUBIC)
    kind = wcnn.Preprocessing(size=(64, 80), crop_fraction=0.95, whole_frame=whole_frame)
    plain, wide = (centre_crop(image, k).astype(int) for k in (kind, with_margin(kind, 16)))
    assert wide.shape == (80, 96, 3)
    assert np.abs(wide[8:-8, 8:-8] - plain).max() <= 1
    assert (wide[5] == wide[6]).all()  # two rows are real, and then it mirrors
    assert (wide[:, 0] == wide[:, 11]).all() == whole_frame


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
@pytest.mark.usefixtures("brief_int8")
def test_a_checkpoint_is_locked_in_each_precision(colours, tmp_path, precision):
    options = ExportOptions(
        phase_lock=True,
        input_size=(64, 80),
        form="separable",
        precision=precision,
        calibration=colours if precision == "int8" else None,
        triton=tmp_path / "repository",
    )
    card = export_model(scrambled("resnet18-cwcnn", 3), tmp_path / "m.onnx", options)
    margin = card.phase_lock.margin
    assert card.preprocessing.size == (64 + margin, 80 + margin)
    assert (
        f"3, {64 + margin}, {80 + margin}" in (tmp_path / "repository/m/config.pbtxt").read_text()
    )
    with open_engine(tmp_path / "m.onnx") as engine:
        for level in (0, 128, 255):
            image = wcnn.preprocess(Image.new("L", (9, 9), level), card.preprocessing)
            assert np.isfinite(engine.run(image[None])).all()


@pytest.mark.parametrize("model", [{}, {"layout": "NHWC", "softmax": True}, {"batch": 2}])
def test_anyones_onnx_is_locked(tmp_path, model):
    weights = np.random.default_rng(0).normal(size=(3, 3, 64, 64)) / 100
    linear_model(tmp_path / "theirs.onnx", weights, size=64, card=False, **model)
    (tmp_path / "names").write_text("a\nb\nc")
    flags = ["--mean", 0.5, "--std", 0.25, "--labels", tmp_path / "names", "--phase-lock"]
    flags += ["--crop-fraction", 0.9]
    locked, half = tmp_path / "m.onnx", tmp_path / "half.onnx"
    succeeds(export, tmp_path / "theirs.onnx", *flags, "--lock-margin", 8, "--out", locked)
    succeeds(export, locked, "--precision", "fp16", "--out", half)
    with open_engine(half) as engine:
        assert engine.info.input_size == (72, 72)
        assert engine.info.card.phase_lock.margin == 8
    graph = onnx.shape_inference.infer_shapes(onnx.load(half)).graph
    types = {value.name: value.type.tensor_type.elem_type for value in graph.value_info}
    waves = [types[node.output[0]] for node in graph.node if node.op_type == "Cos"]
    assert set(waves) == {onnx.TensorProto.FLOAT}
    fails(export, locked, "--phase-lock", "--out", half, saying="has a lock already")


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_locked_engines_build(rtx, twin_checkpoint, tmp_path, precision):
    flags = ["--engine", "trt-rtx", "--device", "cpu", "--precision", precision, "--phase-lock"]
    succeeds(
        export, twin_checkpoint, *flags, "--input-size", "64x72", "--out", tmp_path / "m.engine"
    )
    assert (tmp_path / "m.engine").stat().st_size > 10**7
    remedy = str(read_sidecar(tmp_path / "m.engine").refusal(tmp_path, "old"))
    assert f"--input-size 64x72 --precision {precision} --phase-lock --lock-margin 12 " in remedy


def test_a_checkpoint_has_no_margin(tmp_path):
    kind = with_margin(wcnn.Preprocessing(), 32)
    with pytest.raises(wcnn.WcnnError, match="belongs to a locked export"):
        wcnn.save(wcnn.create_model("resnet18", 2), tmp_path / "m", preprocessing=kind)


def test_what_cannot_gain_is_told(twin_onnx, tmp_path):
    out = ["--out", tmp_path / "m.onnx"]
    assert "gains little" in succeeds(export, twin_onnx, "--phase-lock", *out).stderr
    fails(export, twin_onnx, "--lock-margin", 8, *out, saying="are for --phase-lock")
    for margin in (7, 18):
        fails(export, twin_onnx, "--phase-lock", "--lock-margin", margin, *out, saying="4 to 16")
    tiny = linear_model(tmp_path / "tiny.onnx", np.eye(3), size=8)
    fails(export, tiny, "--phase-lock", *out, saying="at least 16 pixels")
