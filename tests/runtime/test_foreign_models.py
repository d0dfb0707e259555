"""Other people's graphs give their own answers, as they are and after an export."""

import subprocess
import sys

import numpy as np
import onnx
import pytest
from PIL import Image

import wcnn
from tests.support import fails, succeeds
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export
from wcnn_export.sources import interface
from wcnn_runtime import BenchOptions, benchmark, open_engine, predict
from wcnn_runtime.cli.bench import bench
from wcnn_runtime.engines.tensorrt.sidecar import read_sidecar

COLOUR = np.array([204, 51, 102])
LOGITS = COLOUR / 255
SOFTMAX, SIGMOID = np.exp(LOGITS) / np.exp(LOGITS).sum(), 1 / (1 + np.exp(-LOGITS))
GREY = LOGITS @ [0.299, 0.587, 0.114] * np.array([1, 2, 3])
PLANES = "float[N,3,8,8] x"
# Each makes `m`, the mean of each colour, from `p`.
MEANS = "c = Conv(p, eye)\n g = GlobalAveragePool(c)\n m = Flatten(g)\n"
CONSTANTS = """
    float[3,3,1,1] eye = {1,0,0, 0,1,0, 0,0,1}, float[3,1,1,1] rising = {1,2,3},
    float[3,1] first = {1,0,0}, float step = {0.00390625}, uint8 zero = {0}, float full = {255},
    int64[3] reversed = {2,1,0}, int64[2] one_row = {1,-1}, int64[1] three = {3},
    int64[1] axis = {1}
"""


def model(folder, body, given=PLANES, gives="float[N,3] y", notes=None, opset=17):
    body = body if "p =" in body else "p = Identity(x)\n" + body
    proto = onnx.parser.parse_model(
        f'<ir_version: 8, opset_import: ["": {opset}]> '
        f"g ({given}) => ({gives}) <{CONSTANTS}> {{{body}}}"
    )
    onnx.helper.set_model_props(proto, notes or {})
    onnx.save(proto, folder / "theirs.onnx")
    return folder / "theirs.onnx"


def described(folder, classes=3):
    (folder / "names.txt").write_text("\n".join("abc"[:classes]))
    return {"mean": 0, "std": 1, "labels": folder / "names.txt"}


def answer(path, opening=None, **description):
    image = Image.new("RGB", (8, 8), tuple(COLOUR))
    with open_engine(path, **opening or {}) as engine:
        first, _ = predict(engine, [image, image], **description).predictions
    return [guess.probability for guess in sorted(first.top, key=lambda guess: guess.index)]


QUANTISED = MEANS + "s = Softmax(m)\n q = QuantizeLinear(s, step, zero)\n"
BGR = "p = Gather<axis=1>(x, reversed)\n" + MEANS + "y = Identity(m)"
KINDS = {
    "logits": ({"body": MEANS + "y = Identity(m)"}, SOFTMAX),
    "old opset": ({"body": MEANS + "y = Softmax(m)", "opset": 11}, SOFTMAX),
    "softmax by hand": (
        {"body": MEANS + "e = Exp(m)\n t = ReduceSum(e, axis)\n y = Div(e, t)"},
        SOFTMAX,
    ),
    "sigmoids": ({"body": MEANS + "y = Sigmoid(m)"}, SIGMOID),
    "quantised": (
        {"body": QUANTISED + "y = DequantizeLinear(q, step, zero)"},
        np.rint(256 * SOFTMAX) / 256,
    ),
    "bytes out": (
        {"body": QUANTISED + "y = Identity(q)", "gives": "uint8[N,3] y"},
        np.rint(256 * SOFTMAX) / 256,
    ),
    "one logit": (
        {"body": MEANS + "y = MatMul(m, first)", "gives": "float[N,1] y"},
        [1 - SIGMOID[0], SIGMOID[0]],
    ),
    "one sigmoid": (
        {
            "body": MEANS + "z = MatMul(m, first)\n s = Squeeze(z, axis)\n y = Sigmoid(s)",
            "gives": "float[N] y",
        },
        [1 - SIGMOID[0], SIGMOID[0]],
    ),
    "bgr": ({"body": BGR, "notes": {"Image.BitmapPixelFormat": "Bgr8"}}, SOFTMAX),
    "bytes in": (
        {
            "body": "t = Transpose<perm=[0,3,1,2]>(x)\n f = Cast<to=1>(t)\n p = Div(f, full)\n"
            + MEANS
            + "y = Identity(m)",
            "given": "uint8[N,8,8,3] x",
        },
        SOFTMAX,
    ),
    "grey": (
        {
            "body": "p = Transpose<perm=[0,3,1,2]>(x)\n"
            + MEANS.replace("eye", "rising")
            + "y = Identity(m)",
            "given": "float[N,8,8,1] x",
        },
        np.exp(GREY) / np.exp(GREY).sum(),
    ),
    "batch inside": ({"body": MEANS + "y = Reshape(m, one_row)"}, SOFTMAX),
    "batch outside": ({"body": MEANS + "y = Identity(m)", "given": "float[3,3,8,8] x"}, SOFTMAX),
}


@pytest.mark.parametrize("kind", KINDS)
def test_its_own_probabilities_bare_stamped_and_in_half_precision(tmp_path, kind):
    graph, expected = KINDS[kind]
    theirs, description = model(tmp_path, **graph), described(tmp_path, len(expected))
    assert answer(theirs, **description) == pytest.approx(expected, abs=1e-5)
    card = export_model(theirs, tmp_path / "stamped.onnx", ExportOptions(**description))
    assert card.source == "theirs.onnx"
    assert onnx.load(tmp_path / "stamped.onnx").graph == onnx.load(theirs).graph
    assert answer(tmp_path / "stamped.onnx") == pytest.approx(expected, abs=1e-5)
    if "Quantize" not in graph["body"]:
        export_model(theirs, tmp_path / "half.onnx", ExportOptions(precision="fp16", **description))
        assert [value.name for value in onnx.load(tmp_path / "half.onnx").graph.input] == ["x"]
        assert answer(tmp_path / "half.onnx") == pytest.approx(expected, abs=2e-3)


@pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
@pytest.mark.parametrize("kind", ["bytes in", "grey", "bgr", "one sigmoid", "batch inside"])
def test_it_builds_an_engine(rtx, tmp_path, kind):
    graph, expected = KINDS[kind]
    options = ExportOptions(engine="trt-rtx", device="cpu", **described(tmp_path, len(expected)))
    export_model(model(tmp_path, **graph), tmp_path / "m.engine", options)
    sidecar = read_sidecar(tmp_path / "m.engine")
    assert sidecar.batch_profile == ((1, 1, 1) if kind == "batch inside" else (1, 8, 32))
    assert sidecar.card.graph.scores == ("sigmoids" if kind == "one sigmoid" else "logits")


def test_int8_and_triton_without_torch(colours, tmp_path):
    theirs = model(
        tmp_path,
        MEANS.replace("g = GlobalAveragePool(c)", "d = Conv(c, eye)\n g = GlobalAveragePool(d)")
        + "y = Softmax(m)",
    )
    flags = [
        theirs,
        "--mean",
        0,
        "--std",
        1,
        "--labels",
        described(tmp_path)["labels"],
        "--triton",
        tmp_path,
    ]
    flags += ["--precision", "int8", "--int8-for", "gpu", "--calibration", colours]
    program = (
        "import sys; sys.modules['torch'] = None; from wcnn_export.cli import export; export()"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, *map(str, flags)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert answer(tmp_path / "onnx/1/model.onnx") == pytest.approx(SOFTMAX, abs=0.01)
    operators = [node.op_type for node in onnx.load(tmp_path / "onnx/1/model.onnx").graph.node]
    assert (operators.count("Conv"), operators.count("DequantizeLinear")) == (2, 2)


def test_a_changed_graph_is_verified_against_the_file_that_came_in(tmp_path, monkeypatch):
    monkeypatch.setattr(interface, "LUMA", (1.0, 0, 0))
    options = ExportOptions(precision="fp16", input="float32", **described(tmp_path))
    with pytest.raises(wcnn.WcnnError, match=r"differ from those of .*theirs\.onnx"):
        export_model(model(tmp_path, **KINDS["grey"][0]), tmp_path / "m.onnx", options)


def test_flags_overrule_the_graph_and_the_card_keeps_them(tmp_path):
    body = BGR.replace("y = Identity(m)", "y = ArgMax<axis=1>(m)\n z = Identity(m)")
    theirs, description = (
        model(tmp_path, body, gives="int64[N,1] y, float[N,3] z"),
        described(tmp_path),
    )
    with pytest.raises(wcnn.WcnnError, match=r"ends in ArgMax.*--output"):
        answer(theirs, **description)
    opening = {"output": "z", "channel_order": "bgr", "scores": "sigmoids"}
    assert answer(theirs, opening, **description) == pytest.approx(LOGITS)
    export_model(theirs, tmp_path / "m.onnx", ExportOptions(**opening, **description))
    assert answer(tmp_path / "m.onnx") == pytest.approx(LOGITS)


def test_the_command_says_what_it_took(tmp_path):
    flags = [
        "--mean",
        0,
        "--std",
        1,
        "--labels",
        described(tmp_path, 2)["labels"],
        "--out",
        tmp_path / "m.onnx",
    ]
    told = succeeds(export, model(tmp_path, **KINDS["one sigmoid"][0]), *flags).stderr
    assert "RGB (--channel-order), and to give sigmoids (--scores)" in told
    assert "a high score means b" in told


def test_a_softmax_appended_to_our_export_is_not_applied_twice(twin_onnx, tmp_path):
    proto = onnx.load(twin_onnx)
    proto.graph.node.append(onnx.helper.make_node("Softmax", ["logits"], ["p"]))
    proto.graph.output[0].name = "p"
    onnx.save(proto, tmp_path / "m.onnx")
    assert answer(tmp_path / "m.onnx") == pytest.approx(answer(twin_onnx), abs=1e-6)


def test_only_the_batches_of_the_graph_are_run(colours, tmp_path):
    (tmp_path / "names.txt").write_text("red\ngreen\nblue")
    options = BenchOptions(
        data=colours, batches=1, runs=10, mean=0, std=1, labels=tmp_path / "names.txt"
    )
    (measured,) = benchmark(model(tmp_path, **KINDS["batch inside"][0]), options).models
    assert (measured.batch_range, measured.quality.top1.value) == ((1, 1), 1)


@pytest.mark.parametrize(
    ("graph", "words"),
    [
        ({"body": MEANS + "y, i = TopK(m, three)"}, "ends in TopK"),
        ({"body": "y = Identity(p)", "gives": "float[N,3,8,8] y"}, "is not one score for each"),
        ({"body": MEANS + "y = Identity(m)", "given": "float[1000000,3,8,8] x"}, "out of range"),
        ({"body": MEANS + "y = Identity(m)", "given": "float[N,4,8,8] x"}, "neither 1 nor 3"),
        (
            {"body": "y = Flatten(p)", "given": "float[N,3,300,300] x", "gives": "float[N,K] y"},
            "limit",
        ),
    ],
)
@pytest.mark.measures_memory
def test_what_is_no_classifier_is_refused(tmp_path, graph, words):
    fails(bench, model(tmp_path, **graph), "--batch", 1, saying=["theirs.onnx", words])
