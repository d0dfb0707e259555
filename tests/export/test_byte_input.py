"""--input uint8: the same answers from a quarter of the bytes."""

import numpy as np
import onnx
import onnxruntime
import pytest

import wcnn
from tests.support import noise_image, relative_error, succeeds
from tests.toy_models import linear_model
from wcnn.data.transforms import centre_crop
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export
from wcnn_runtime import BenchOptions, benchmark, open_engine, predict


@pytest.mark.filterwarnings("ignore:.*gains little")
@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
@pytest.mark.parametrize("phase_lock", [False, True])
@pytest.mark.usefixtures("brief_int8")
def test_bytes_give_the_answers_of_floats(twin_onnx, colours, tmp_path, precision, phase_lock):
    usual = {"precision": precision, "phase_lock": phase_lock, "device": "cpu"}
    usual |= {"calibration": colours, "int8_for": "cpu"} if precision == "int8" else {}
    export_model(twin_onnx, tmp_path / "floats.onnx", ExportOptions(**usual))
    card = export_model(twin_onnx, tmp_path / "bytes.onnx", ExportOptions(input="uint8", **usual))
    assert card.export.input == "uint8"
    pixels = centre_crop(image := noise_image(), card.preprocessing)[None]
    floats = wcnn.preprocess(image, card.preprocessing)[None]
    (bare,) = onnxruntime.InferenceSession(tmp_path / "bytes.onnx").run(None, {"images": pixels})
    with (
        open_engine(tmp_path / "floats.onnx") as plain,
        open_engine(tmp_path / "bytes.onnx") as engine,
    ):
        assert relative_error(bare, plain(floats)) < (1e-5 if precision == "fp32" else 1e-2)
        for given in (pixels, floats):
            assert relative_error(engine(given), bare) < 1e-2 * (precision != "fp32") + 1e-5
        with pytest.raises(
            wcnn.WcnnError, match=r"takes uint8 of shape N×\d+×\d+×3, or normalised"
        ):
            engine(pixels.transpose(0, 3, 1, 2))
        with pytest.raises(wcnn.WcnnError, match="takes normalised floats"):
            plain(pixels)


def test_a_checkpoint_is_measured_alike_and_never_in_floats(
    twin_checkpoint, twin_onnx, colours, tmp_path, monkeypatch
):
    path = tmp_path / "m.onnx"
    succeeds(export, twin_checkpoint, "--input", "uint8", "--form", "separable", "--out", path)
    options = BenchOptions(data=colours, batches=1, runs=1, quick=True)
    first, second = (model.quality for model in benchmark([twin_onnx, path], options).models)
    assert second.kl.value == pytest.approx(first.kl.value, rel=1e-2)
    monkeypatch.delattr("wcnn_runtime.inference.classifier.normalise_batch")
    with open_engine(path) as engine:
        assert len(predict(engine, colours / "val").predictions) == 9


@pytest.mark.parametrize("more", [[], ["--phase-lock"], ["--precision", "fp16"]])
def test_a_second_export_keeps_one_byte_input(tmp_path, more):
    weights = np.random.default_rng(0).normal(size=(3, 3, 64, 64)) / 100
    theirs = linear_model(tmp_path / "theirs.onnx", weights, size=64, card=False, layout="NHWC")
    (tmp_path / "names").write_text("a\nb\nc")
    flags = ["--mean", "0.3,0.4,0.5", "--std", 0.25, "--labels", tmp_path / "names"]
    flags += ["--crop-fraction", 0.9]
    succeeds(export, theirs, *flags, "--input", "uint8", "--out", tmp_path / "first.onnx")
    succeeds(export, tmp_path / "first.onnx", *more, "--out", tmp_path / "second.onnx")
    graph = onnx.load(tmp_path / "second.onnx").graph
    assert graph.input[0].type.tensor_type.elem_type == onnx.TensorProto.UINT8
    assert (
        sum(node.name.startswith("byte_input/") and node.op_type == "Sub" for node in graph.node)
        == 1
    )
