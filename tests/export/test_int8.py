import dataclasses
import json
import re
from collections import Counter

import numpy as np
import onnx
import onnxruntime
import pytest
import timm
import torch
from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs

import wcnn
from tests.support import fails, relative_error, scrambled, succeeds, write_images
from tests.toy_models import RGB, graph_model
from wcnn.deadline import OutOfTimeError, deadline
from wcnn.spec import parse_name
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export
from wcnn_export.graph import card_of, with_card
from wcnn_export.passes.calibration import batches, crops_of
from wcnn_export.passes.fp16 import convert_to_fp16
from wcnn_export.passes.int8.judge import QuantisationError
from wcnn_export.passes.int8.layouts import CONFIGS
from wcnn_export.passes.int8.quantise import Int8
from wcnn_export.passes.int8.quantiser import Quantiser, round_kernels
from wcnn_export.passes.int8.statistics import Observer
from wcnn_export.passes.int8.survey import Survey
from wcnn_runtime import open_engine
from wcnn_runtime.engines.graph import stem_nodes
from wcnn_runtime.engines.onnx.engine import OnnxEngine

FOR_CPU = ["--precision", "int8", "--int8-for", "cpu", "--calibration"]


@pytest.fixture
def _every_layer(monkeypatch):
    """Quantise them all, though random weights leave no clear answers."""
    monkeypatch.setattr(QuantisationError, "fault", lambda *_: None)
    monkeypatch.setattr("wcnn_export.passes.int8.quantise.with_headroom", lambda choice, *_: choice)


def in_int8(proto, folder, layout):
    options = ExportOptions(precision="int8", calibration=folder, int8_for=layout)
    return Int8.from_options(options, card_of(proto)).fitted(proto).apply(proto)


def calibrated(proto, colours, config):
    """A quantiser, and a batch of the images that it was calibrated on."""
    inputs = card_of(proto).preprocessing
    crops = list(crops_of(sorted(colours.glob("train/*/*")), inputs))
    survey = Survey(proto, config)
    seen = list(Observer(proto, survey.watched)(crops))
    return Quantiser(survey, seen, np.zeros(len(crops), int)), next(batches(crops, inputs))


@pytest.mark.usefixtures("_every_layer")
def test_int8_is_symmetric_and_spares_the_stem(twin_checkpoint, colours, tmp_path):
    result = succeeds(
        export,
        twin_checkpoint,
        "--precision",
        "int8",
        "--int8-for",
        "gpu",
        "--calibration",
        colours,
        "--form",
        "separable",
        "--out",
        tmp_path / "m.onnx",
    )
    assert f"12 images from {colours / 'train'}" in result.stderr
    graph = onnx.load(tmp_path / "m.onnx").graph
    constants = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in graph.initializer}
    producers = {node.output[0]: node for node in graph.node}
    stem = stem_nodes(graph)
    assert "Sqrt" in {node.op_type for node in stem}
    assert not [node for node in stem if "Linear" in node.op_type]
    layers = [n for n in graph.node if n.op_type in ("Conv", "Gemm") and n not in stem]
    assert len(layers) == 20
    for name in (name for layer in layers for name in layer.input[:2]):
        assert producers[name].op_type == "DequantizeLinear"
        zero_point = constants[producers[name].input[2]]
        assert zero_point.dtype == np.int8
        assert not zero_point.any()


def test_int8_spares_a_stem_filter_that_the_trunk_shares(colours):
    proto = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["": 18]>
        shared (float[N, 3, 8, 8] images) => (float[N, 3] logits)
        <float[3, 1, 1, 1] blur = {0.25, 0.5, 0.75}> {
            [first] stem = Conv <group = 3> (images, blur)
            [second] maps = Conv <group = 3> (stem, blur)
            pooled = GlobalAveragePool(maps)
            logits = Flatten(pooled)
        }
    """)
    card = wcnn.ModelCard(
        spec=parse_name("resnet18", 3),
        classes=list("abc"),
        preprocessing=wcnn.Preprocessing(size=8),
    )
    quantised = in_int8(with_card(proto, card), colours, "gpu")
    onnx.checker.check_model(quantised, full_check=True)
    assert [node.op_type for node in stem_nodes(quantised.graph)] == ["Conv"]
    assert sum(node.op_type == "DequantizeLinear" for node in quantised.graph.node) == 2


@pytest.fixture(scope="module")
def roomy(tmp_path_factory):
    """A twin on whose maps every layer stays a convolution."""
    path = tmp_path_factory.mktemp("roomy") / "fp32.onnx"
    options = ExportOptions(form="separable", device="cpu", input_size=72)
    export_model(scrambled("resnet18-cwcnn", 3), path, options)
    return path


@pytest.mark.usefixtures("_every_layer")
def test_every_residual_sum_has_one_rounded_input(roomy, colours):
    graph = in_int8(onnx.load(roomy), colours, "gpu").graph
    producers, stem = {node.output[0]: node for node in graph.node}, stem_nodes(graph)
    sums = [node for node in graph.node if node.op_type == "Add" and node not in stem]
    kinds = [sorted(producers[name].op_type for name in node.input) for node in sums]
    assert kinds == [["Conv", "DequantizeLinear"]] * 8
    rounded = [producers[n] for s in sums for n in s.input if producers[n].op_type != "Conv"]
    sources = [producers[producers[node.input[0]].input[0]] for node in rounded]
    strides = [
        a.ints for n in sources if n.op_type == "Conv" for a in n.attribute if a.name == "strides"
    ]
    assert strides == [[2, 2]] * 3  # the shortcuts, and not the branches


@pytest.mark.usefixtures("_every_layer")
def test_the_cpu_layout_runs_in_integers_and_cannot_saturate(roomy, colours, tmp_path):
    flags = ["--precision", "int8", "--device", "cpu", "--calibration", colours]
    told = succeeds(export, roomy, *flags, "--out", tmp_path / "m.onnx").stderr
    assert "Calibrating on 11 images" in told
    assert re.search(
        r"0 of the other 20 layers .* 10 held-out images .* its answer .*\n.* the time of fp32",
        told,
    )
    assert (tmp_path / "m.onnx").stat().st_size < 0.27 * roomy.stat().st_size
    weights = [
        onnx.numpy_helper.to_array(tensor).astype(int)
        for tensor in onnx.load(tmp_path / "m.onnx").graph.initializer
        if tensor.data_type == onnx.TensorProto.INT8
    ]
    assert max(np.abs(each).max() for each in weights) == 64

    options = onnxruntime.SessionOptions()  # as anyone would open it, without our settings
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath = str(tmp_path / "optimised.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx", options)
    run = Counter(node.op_type for node in onnx.load(tmp_path / "optimised.onnx").graph.node)
    assert (run["QLinearConv"], run["QGemm"], run["QLinearAdd"]) == (19, 1, 7)
    inputs = wcnn.Preprocessing(size=72)
    images = next(batches(crops_of(sorted(colours.glob("train/*/*")), inputs), inputs))
    with open_engine(roomy, device="cpu") as exact:
        assert relative_error(session.run(None, {"images": images})[0], exact(images)) < 0.1
    flags = ["--engine", "trt-rtx", "--out", tmp_path / "m.engine"]
    fails(export, tmp_path / "m.onnx", *flags, saying="was made with --int8-for cpu")


def chain(*weights):
    """A stem that passes the image on, 1×1 convolutions, and the mean of each channel."""
    names = ["images", "stem", *(f"map{k}" for k in range(len(weights)))]
    layers = "\n".join(
        f"[conv{k}] {names[k + 1]} = Conv({names[k]}, w{k})" for k in range(len(names) - 1)
    )
    proto = onnx.parser.parse_model(f"""
        <ir_version: 8, opset_import: ["": 18]>
        chain (float[N, 3, 8, 8] images) => (float[N, 3] logits) {{
            {layers}
            [pool] pooled = GlobalAveragePool({names[-1]})
            [flatten] logits = Flatten(pooled)
        }}
    """)
    for k, weight in enumerate([np.eye(3), *weights]):
        array = np.float32(weight)[..., None, None]
        proto.graph.initializer.append(onnx.numpy_helper.from_array(array, f"w{k}"))
    kind = wcnn.Preprocessing(size=8)
    card = wcnn.ModelCard(spec=parse_name("resnet18", 3), classes=list("abc"), preprocessing=kind)
    return with_card(proto, card)


def ruined_by_rounding():
    """The answer is in the small difference between two loud channels of the third layer."""
    loud = np.r_[np.eye(3) + 300, np.full((1, 3), 300)]
    return chain(np.eye(3), np.eye(3), loud, np.c_[np.eye(3), -np.ones(3)], *[np.eye(3)] * 4)


def test_a_deadline_ends_only_the_search_for_sensitive_layers(colours):
    with deadline(0):
        in_int8(chain(np.eye(3), np.eye(3)), colours, "cpu")
        with pytest.raises(OutOfTimeError):
            in_int8(ruined_by_rounding(), colours, "cpu")


def test_a_layer_that_rounding_ruins_is_left_in_float(colours, caplog):
    caplog.set_level("INFO", "wcnn")
    result = in_int8(ruined_by_rounding(), colours, "cpu")
    constants = {tensor.name for tensor in result.graph.initializer}
    convs = [node for node in result.graph.node if node.op_type == "Conv"]
    assert {n.name for n in convs if n.input[1] in constants} - {"conv4"} == {"conv0", "conv3"}
    assert "its answer for 100.0%" in caplog.text


def logits_of(proto, images):
    """Through our engine, which keeps 8-bit weights from saturating on a CPU without VNNI."""
    with OnnxEngine.of_graph(proto) as engine:
        return engine.run(images)


def test_equalisation_saves_a_quiet_channel(colours, monkeypatch):
    proto = chain(np.diag([30, 1, 1]), np.diag([1 / 30, 1, 1]))

    def error():
        quantiser, batch = calibrated(proto, colours, CONFIGS["cpu"])
        return relative_error(
            *(logits_of(p, batch) for p in (quantiser.quantise(quantiser.layers, 1), proto))
        )

    equalised = error()
    monkeypatch.setattr("wcnn_export.passes.int8.equalisation._STRENGTH", 0)
    assert equalised < error() / 3


@pytest.fixture(scope="module", params=["test_efficientnet", "test_resnet", "test_vit"])
def small_network(request, tmp_path_factory):
    torch.manual_seed(0)
    module = timm.create_model(request.param, num_classes=3)
    size = 160 if "vit" in request.param else 40
    with torch.no_grad():  # gives batch norm real statistics
        for name, weight in module.named_parameters():
            weight.add_(0.2 * torch.randn_like(weight) * ("bn" in name))
        for _ in range(30 * (size < 100)):
            module(torch.randn(8, 3, size, size))
    path = tmp_path_factory.mktemp("small") / "m.onnx"
    inputs = wcnn.Preprocessing(size=size)
    export_model(
        module, path, ExportOptions(input="uint8"), classes=list("abc"), preprocessing=inputs
    )
    export_model(path, path.with_stem("floats"), ExportOptions(input="float32"))
    return onnx.load(path.with_stem("floats"))


@pytest.mark.parametrize("layout", CONFIGS)
def test_any_choice_of_layers_keeps_the_function(small_network, colours, layout):
    quantiser, batch = calibrated(small_network, colours, CONFIGS[layout])
    layers = list(quantiser.layers)
    exact = logits_of(small_network, batch)
    for chosen in (layers, layers[::2], layers[1::3], layers[-1:]):
        quantised = quantiser.quantise(chosen, 1)
        onnx.checker.check_model(quantised, full_check=True)
        assert 0 < relative_error(logits_of(quantised, batch), exact) < 0.1


def test_a_stems_max_pool_runs_in_float(colours, tmp_path):
    proto = chain(np.eye(3), np.eye(3))
    proto.graph.node[0].output[0] = "fine"
    pool = onnx.helper.make_node("MaxPool", ["fine"], ["stem"], "max", kernel_shape=[2, 2])
    proto.graph.node.insert(1, pool)
    result = in_int8(proto, colours, "cpu")
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath = str(tmp_path / "optimised.onnx")
    onnxruntime.InferenceSession(result.SerializeToString(), options)
    run = [node.op_type for node in onnx.load(tmp_path / "optimised.onnx").graph.node]
    assert run.index("MaxPool") < run.index("QuantizeLinear") < run.index("QLinearConv")


def test_a_handful_of_images_is_refused(twin_onnx, tmp_path):
    few = write_images(tmp_path / "few", ["a.png", "b.png"])
    for layout in CONFIGS:
        flags = ["--precision", "int8", "--int8-for", layout, "--calibration", few]
        fails(export, twin_onnx, *flags, "--out", tmp_path / "m.onnx", saying="at least 8")


def test_int8_is_judged_with_the_lock(twin_onnx, colours, tmp_path, monkeypatch):
    def note(proto, *_):
        raise wcnn.WcnnError(f"a margin of {card_of(proto).phase_lock.margin}")

    monkeypatch.setattr("wcnn_export.passes.int8.quantise.Judge", note)
    flags = ["--phase-lock", *FOR_CPU, colours, "--out", tmp_path / "m"]
    fails(export, twin_onnx, *flags, saying="a margin of 8")


@pytest.mark.parametrize(
    ("options", "provider", "layout"),
    [
        ({}, "CPUExecutionProvider", "cpu"),
        ({"triton": "models"}, "CPUExecutionProvider", "cpu"),
        ({"int8_for": "gpu"}, "CPUExecutionProvider", "gpu"),
        ({"engine": "trt-rtx", "device": "cpu"}, "CPUExecutionProvider", "gpu"),
        ({}, "CUDAExecutionProvider", "gpu"),
    ],
)
def test_the_layout_follows_the_device(colours, monkeypatch, options, provider, layout):
    monkeypatch.setattr("wcnn_export.passes.int8.quantise.choose_provider", lambda _: provider)
    options = ExportOptions(precision="int8", calibration=colours, **options)
    assert Int8.from_options(options, card_of(chain())).layout == layout


@pytest.mark.parametrize("flags", ["--int8-for cpu", "--int8-for gpu", "--engine trt-rtx"])
def test_a_graph_without_a_convolution(colours, tmp_path, request, flags):
    if "rtx" in flags:
        request.getfixturevalue("rtx")
    nodes = [
        ("Flatten", "x", "a", {}),
        ("MatMul", "a u", "b", {}),
        ("Relu", "b", "c", {}),
        ("MatMul", "c v", "y", {}),
    ]
    weights = {"u": np.eye(3, dtype="f").repeat(1024, axis=0) / 1024, "v": np.eye(3, dtype="f")}
    source = graph_model(tmp_path / "a.onnx", nodes, weights, names=json.dumps(RGB))
    flags = [*flags.split(), "--mean", 0.5, "--std", 0.25, "--device", "cpu", "--precision", "int8"]
    told = succeeds(export, source, *flags, "--calibration", colours, "--out", tmp_path / "m")
    assert "0 of the other 2 layers" in told.stderr
    assert "Verified" in told.stderr


@given(st.integers(0, 999), st.sampled_from([(3, 4, 3, 3), (2, 1, 1, 7), (5, 6)]))
def test_a_kernels_errors_cancel(seed, shape):
    weight = np.random.default_rng(seed).standard_normal(shape, np.float32)
    weight[0] = 0
    levels, steps = round_kernels(weight, 64)
    levels = levels.reshape(*shape[:2], -1)
    errors = levels - weight.reshape(levels.shape) / steps[:, None, None]
    assert np.abs(levels).max(axis=(1, 2)).tolist() == [0] + [64] * (shape[0] - 1)
    assert np.abs(errors).max() < 1
    assert np.abs(errors.sum(axis=2)).max() < 0.501


def test_the_bias_takes_back_the_shift_of_the_mean(colours):
    proto = chain(np.random.default_rng(0).normal(size=(3, 3)))
    inputs = wcnn.Preprocessing(size=8, mean=0)
    with_card(proto, structs.replace(card_of(proto), preprocessing=inputs))
    coarse = dataclasses.replace(CONFIGS["gpu"], weight_levels=2)
    quantiser, batch = calibrated(proto, colours, coarse)
    quantised = quantiser.quantise(["map0"], 1)
    errors = logits_of(quantised, batch) - logits_of(proto, batch)
    assert np.abs(errors.mean(axis=0)).max() < 0.01 < 0.1 < np.abs(errors).max()


BRANCHES = """
    <ir_version: 8, opset_import: ["": 18]>
    theirs (float[{batch}, 3, 8, 8] x) => (float[{batch}, 24] y) {{
        [first] a = Conv(x, w0)
        [beside] b = Conv(x, w1)
        [sum] c = Add(a, b)
        [attention] d = MatMul(c, c)
        [mean] e = ReduceMean <keepdims = 0> (d, last)
        [flatten] y = Flatten(e)
    }}
"""


@pytest.mark.parametrize("batch", ["N", 1, 4])
@pytest.mark.parametrize("flags", ["--int8-for cpu", "--int8-for gpu", "--engine trt-rtx"])
@pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
def test_graphs_as_other_exporters_write_them(colours, tmp_path, request, batch, flags):
    """With a fixed batch, weights in nodes, two first layers, and a product without weights."""
    if "rtx" in flags:
        request.getfixturevalue("rtx")
    proto, random = onnx.parser.parse_model(BRANCHES.format(batch=batch)), np.random.default_rng(0)
    arrays = {name: random.random((3, 3, 1, 1), np.float32) for name in ("w0", "w1")}
    arrays |= {name: np.pad(w, [(0, 0), (0, 0), (1, 1), (1, 1)]) for name, w in arrays.items()}
    for name, array in (arrays | {"last": np.array([3])}).items():
        value = onnx.numpy_helper.from_array(array)
        proto.graph.node.insert(0, onnx.helper.make_node("Constant", [], [name], value=value))
    for node in proto.graph.node[3:5]:
        node.attribute.append(onnx.helper.make_attribute("pads", [1] * 4))
    onnx.save(proto, tmp_path / "theirs.onnx")
    (tmp_path / "names").write_text("\n".join(f"class {k}" for k in range(24)))
    card = ["--mean", 0.5, "--std", 0.25, "--labels", tmp_path / "names", "--device", "cpu"]
    flags = [*flags.split(), "--precision", "int8", "--calibration", colours]
    succeeds(export, tmp_path / "theirs.onnx", *card, *flags, "--out", tmp_path / "m")
    if "cpu" in flags:
        graph = onnx.load(tmp_path / "m").graph
        assert any(t.data_type == t.INT8 and t.dims == [3, 3, 3, 3] for t in graph.initializer)
        rounded = {n.output[0] for n in graph.node if n.op_type == "DequantizeLinear"}
        (product,) = (n for n in graph.node if n.op_type == "MatMul")
        assert rounded.isdisjoint(product.input)


def test_a_file_in_fp16_is_refused(twin_onnx, colours, tmp_path):
    proto = onnx.load(twin_onnx)
    proto = convert_to_fp16(proto, proto.graph.node)  # its card still says fp32
    onnx.save(proto, tmp_path / "half.onnx")
    fails(export, tmp_path / "half.onnx", *FOR_CPU, colours, "--out", tmp_path / "m", saying="fp16")
