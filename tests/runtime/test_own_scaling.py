"""Someone's graph that normalises levels of 0 to 255 itself."""

import numpy as np
import pytest
from onnx import numpy_helper

from tests.support import fails, succeeds
from tests.toy_models import graph_model
from wcnn_export.cli import export
from wcnn_runtime.cli.bench import bench
from wcnn_runtime.cli.predict import predict

HALF = numpy_helper.from_array(np.float32(127.5))
TAKE_BYTE_LEVELS = {
    "keras": [("Mul", "x per_255", "s", {})],
    "constant first": [("Identity", "x", "i", {}), ("Mul", "per_255 i", "s", {})],
    "inception": [
        ("Constant", "", "half", {"value": HALF}),
        ("Shape", "x", "unused", {}),
        ("Div", "x half", "d", {}),
        ("Sub", "d one", "s", {}),
    ],
    "caffe": [("Sub", "x mean", "s", {})],
}
TAKE_FRACTIONS = {
    "doubles": [("Add", "x x", "s", {})],
    "centres": [("Sub", "x one", "s", {})],
    "scales up first": [("Div", "x per_255", "d", {}), ("Sub", "d mean", "s", {})],
    "scales its features": [("Relu", "x", "r", {}), ("Mul", "r per_255", "s", {})],
}


def described(folder, first_nodes):
    """A model that names the strongest colour, or green if it sees little; and its --labels."""
    constants = {"per_255": 1 / 255, "one": 1, "mean": np.full((3, 1, 1), 120)}
    constants |= {"w": 5 * np.eye(3), "b": [0, 0.3, 0]}
    head = [("GlobalAveragePool", "s", "p", {}), ("Flatten", "p", "f", {})]
    nodes = [*first_nodes, *head, ("Gemm", "f w b", "y", {})]
    (folder / "names").write_text("red\ngreen\nblue")
    model = graph_model(folder / "m.onnx", nodes, {k: np.float32(v) for k, v in constants.items()})
    return model, "--labels", folder / "names"


@pytest.mark.parametrize("kind", TAKE_BYTE_LEVELS)
def test_scaling_twice_is_refused_and_the_remedy_is_right(colours, tmp_path, kind):
    model = described(tmp_path, TAKE_BYTE_LEVELS[kind])
    red, out = colours / "val/red/0.png", tmp_path / "out.onnx"
    for command, *more in ((predict, red), (bench, "--data", colours), (export, "--out", out)):
        for std in (1, 0.225):
            fails(command, *model, *more, "--mean", 0, "--std", std, saying="--mean 0 --std 1/255")
    assert ": red" in succeeds(predict, *model, red, "--mean", 0, "--std", "1/255").stdout
    succeeds(export, *model, "--mean", 0, "--std", "1/255", "--input", "uint8", "--out", out)
    assert ": red" in succeeds(predict, out, red).stdout


def test_a_model_that_was_trained_so_may_scale_twice(colours, tmp_path):
    model = *described(tmp_path, TAKE_BYTE_LEVELS["keras"]), "--mean", 0, "--std", 1
    red, out = colours / "val/red/0.png", tmp_path / "out.onnx"
    assert ": green" in succeeds(predict, *model, red, "--scale-twice").stdout
    succeeds(export, *model, "--scale-twice", "--out", out)
    assert ": green" in succeeds(predict, out, red).stdout


@pytest.mark.parametrize("kind", TAKE_FRACTIONS)
def test_other_arithmetic_is_let_through(colours, tmp_path, kind):
    model = described(tmp_path, TAKE_FRACTIONS[kind])
    succeeds(predict, *model, colours / "val/red/0.png", "--mean", 0, "--std", 1)
