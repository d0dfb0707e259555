import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from PIL import Image
from torch.nn import functional as F

import wcnn
from tests.support import SAMPLES, fails, succeeds
from tests.toy_models import graph_model, jumpy_model
from wcnn.nn.plots import draw, summary
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import inspect
from wcnn_export.client import CLIENT_CHECK
from wcnn_runtime import open_engine, predict


def test_the_command_draws_a_picture(twin_checkpoint, tmp_path):
    result = succeeds(inspect, twin_checkpoint, "--out", tmp_path / "layer.png")
    assert "24 Gabor channels from 16 packets" in result.stdout
    with Image.open(tmp_path / "layer.png") as picture:
        assert 0.2 < (np.asarray(picture.convert("L")) < 250).mean() < 0.9
    fails(inspect, twin_checkpoint, "--out", tmp_path / "layer.doc", saying=".png, .svg or .pdf")


def test_sparsity_counts_channels_that_settled_on_one_packet():
    model = wcnn.create_model("alexnet-cwcnn", 2).requires_grad_(False)
    block = model.gabor.block
    block.mix.copy_(block.mask)
    block.mix[6:9] = torch.nn.functional.one_hot(block.mask[6:9].argmax(dim=1), 94)
    assert "of the 26 channels with a choice, 3 put" in summary(model)[-1]


def test_a_stock_network_has_only_free_channels(tmp_path):
    model = wcnn.create_model("resnet18", 2)
    draw(model, tmp_path / "stock.svg")
    assert "Gabor" not in (tmp_path / "stock.svg").read_text()
    assert summary(model) == ["resnet18: 64 free channels, and no feature mix."]


@pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
def test_an_export_states_its_crop_and_margin_apart(twin_onnx, tmp_path):
    export_model(twin_onnx, tmp_path / "m.onnx", ExportOptions(phase_lock=True))
    text = " ".join(succeeds(inspect, tmp_path / "m.onnx").stdout.split())
    for words in (
        "'images': float32, N x 3 x 40 x 40",
        "covers 32 high x 32 wide",
        "with antialiasing",
        "by 4 pixels on each side, to 40 high x 40 wide",
        "mean [0.485, 0.456, 0.406]",
        "0 blue 1 green 2 red",
    ):
        assert words in text


@pytest.mark.parametrize("kind", ["ours", "frame", "theirs"])
def test_the_check_holds_the_exact_input_and_scores(tmp_path, kind):
    path = tmp_path / "m.onnx"
    layout = {"layout": "NHWC", "batch": 2, "card": False} if kind == "theirs" else {}
    flags = {"ours": {}, "frame": {"frame": (30, 50)}}.get(kind)
    (tmp_path / "names").write_text("a\nb\nc")
    theirs = {"mean": 0.5, "std": 0.25, "labels": tmp_path / "names", "channel_order": "bgr"}
    source = jumpy_model(tmp_path / "a.onnx", **layout)
    export_model(source, path, ExportOptions(**theirs if flags is None else flags))
    for _ in range(2):  # it replaces its own files
        printed = succeeds(inspect, path, "--out", tmp_path / "check").stdout
    assert ("8-bit BGR" in printed) == (kind == "theirs")
    assert ("send the whole frame" in printed) == (kind == "frame")
    check = CLIENT_CHECK.decode((tmp_path / "check/expected.json").read_text(), "check")
    feed = np.fromfile(tmp_path / "check/input.bin", check.input_type).reshape(check.input_shape)
    (scores,) = onnxruntime.InferenceSession(path).run(None, {check.input_name: feed})
    np.testing.assert_allclose(scores[0], check.scores, rtol=1e-6)
    with open_engine(path) as engine:
        best = predict(engine, tmp_path / "check/image.png").predictions[0].top[0]
    assert best.label == check.answer


def test_the_check_shows_a_resize_without_antialiasing(twin_onnx, tmp_path):
    succeeds(inspect, twin_onnx, "--out", tmp_path)
    check = CLIENT_CHECK.decode((tmp_path / "expected.json").read_text(), "check")
    wanted = np.fromfile(tmp_path / "input.bin", "<f4").reshape(3, 32, 32)
    levels = torch.tensor(np.array(Image.open(tmp_path / "image.png"))).permute(2, 0, 1) / 255
    mean, std = np.reshape([wcnn.Preprocessing().mean, wcnn.Preprocessing().std], (2, 3, 1, 1))
    for antialias in (True, False):
        resized = F.interpolate(levels[None], (32, 42), mode="bilinear", antialias=antialias)
        error = np.abs((resized[0, :, :, 5:37].numpy() - mean) / std - wanted).mean()
        assert (error < check.grey_level) == antialias


def test_the_check_replaces_no_one_elses_file(twin_onnx, tmp_path):
    (tmp_path / "image.png").write_text("mine")
    fails(inspect, twin_onnx, "--out", tmp_path, saying="image.png: exists already")
    assert [file.name for file in tmp_path.iterdir()] == ["image.png"]
    fails(inspect, jumpy_model(tmp_path / "a.onnx", card=False), saying="has no card")


def test_an_export_is_explained_without_torch(twin_onnx, tmp_path):
    code = "import sys; sys.modules['torch'] = None; from wcnn_export.cli import inspect; inspect()"
    subprocess.run([sys.executable, "-c", code, twin_onnx, "--out", tmp_path], check=True)
    assert (tmp_path / "input.bin").stat().st_size == 4 * 3 * 32 * 32


def test_an_engine_is_explained_without_a_gpu(rtx, twin_onnx, tmp_path):
    with pytest.warns(wcnn.WcnnWarning, match="has not run"):
        export_model(twin_onnx, tmp_path / "m", ExportOptions(engine="trt-rtx", device="cpu"))
    assert "N, the batch, is 1 to 32" in " ".join(succeeds(inspect, tmp_path / "m").stdout.split())


def explained(source, folder, **flags):
    export_model(source, folder / "m.onnx", ExportOptions(**flags))
    return " ".join(succeeds(inspect, folder / "m.onnx").stdout.split())


@pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
def test_it_names_the_runtimes_that_take_an_export(twin_onnx, colours, tmp_path):
    assert "OpenVINO, OpenCV 4.14 DNN, OpenCV 5.1 DNN. Input" in explained(twin_onnx, tmp_path)
    for flags in ({"phase_lock": True}, {"frame": (40, 40)}):
        assert "OpenVINO, OpenCV 5.1 DNN. Not OpenCV 4.14" in explained(
            twin_onnx, tmp_path, **flags
        )


@pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
@pytest.mark.parametrize(
    ("nodes", "words"),
    [
        ([("HardSigmoid", "x", "a", {})], "Not OpenCV 5.1 DNN, which gives wrong scores"),
        ([("Softplus", "x", "a", {})], "'Softplus' have not been tried"),
        (
            [("QuantizeLinear", "x step", "q", {}), ("DequantizeLinear", "q step", "a", {})],
            "OpenCV 4.14 DNN. Not OpenCV 5.1 DNN, which fails on many INT8 files",
        ),
        (
            [("ReduceMean", "x", "m", {"axes": [0]}), ("Sub", "x m", "a", {})],
            "N, the batch, is 1.",
        ),
    ],
)
def test_it_judges_someones_graph_by_what_it_holds(tmp_path, nodes, words):
    head = [("GlobalAveragePool", "a", "p", {}), ("Flatten", "p", "y", {})]
    theirs = graph_model(tmp_path / "a.onnx", nodes + head, {"step": np.float32(0.1)})
    (tmp_path / "names").write_text("a\nb\nc")
    assert words in explained(theirs, tmp_path, mean=0.5, std=0.5, labels=tmp_path / "names")


def test_a_stored_check_opens():
    check = CLIENT_CHECK.decode((SAMPLES / "v1/expected.json").read_text(), "sample")
    assert check.input_shape == (1, 20, 30, 3)
