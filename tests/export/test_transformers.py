"""A transformer's graph: simplified without a change, in INT8 on each engine, and in fp16."""

import io
import re
from collections import Counter
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import timm
import torch
from onnx.reference import ReferenceEvaluator

import wcnn
from tests.support import relative_error, succeeds
from wcnn.card import GraphInfo
from wcnn.spec import ModelSpec
from wcnn_export import ExportOptions
from wcnn_export.cli import export
from wcnn_export.folding.fold import to_graph
from wcnn_export.graph import card_of, with_card
from wcnn_export.passes.calibration import batches, crops_of, outputs_of
from wcnn_export.passes.fp16 import Fp16
from wcnn_export.passes.int8.judge import QuantisationError
from wcnn_export.passes.int8.layouts import CONFIGS
from wcnn_export.passes.int8.quantise import Int8
from wcnn_export.passes.int8.quantiser import Quantiser
from wcnn_export.passes.int8.statistics import Observer
from wcnn_export.passes.int8.survey import Survey
from wcnn_export.passes.transformer.simplify import SimplifyTransformer
from wcnn_export.sources.onnx_file import OnnxSource
from wcnn_runtime.engines.graph import count_graph

pytestmark = pytest.mark.filterwarnings("ignore")
SIZE = 32, 32
INPUTS = wcnn.Preprocessing(size=SIZE)
IMAGES = np.random.default_rng(0).standard_normal((5, 3, *SIZE), np.float32)
INT8 = ["--precision", "int8", "--device", "cpu", "--calibration"]


def vit(**settings):
    torch.manual_seed(0)
    shape = {"img_size": SIZE, "patch_size": 4, "embed_dim": 64, "depth": 2, "num_heads": 2}
    model = timm.models.VisionTransformer(num_classes=3, init_values=1, **shape | settings)
    for weight in model.requires_grad_(False).parameters():
        weight += 0.1 * torch.randn_like(weight)
    return model.eval()


def described(proto):
    """Give a graph a card and our interface, as export does."""
    spec = ModelSpec("onnx", num_classes=3)
    card = wcnn.ModelCard(spec=spec, classes=list("abc"), preprocessing=INPUTS, graph=GraphInfo())
    graph = with_card(proto, card).SerializeToString()
    source = OnnxSource(Path("theirs.onnx"), ExportOptions(), graph)
    return source.graph(None, [Fp16()])[0]


def traced(model, batch=None):
    """As the older exporter writes it, with shapes computed and layer norms spelled out."""
    file = io.BytesIO()
    axes = None if batch else {"x": {0: "N"}}
    example = (torch.zeros(batch or 2, 3, *SIZE),)
    settings = {"dynamo": False, "opset_version": 14, "input_names": ["x"], "dynamic_axes": axes}
    torch.onnx.export(model, example, file, **settings)
    return described(onnx.load_from_string(file.getvalue()))


@pytest.fixture(scope="module")
def graphs():
    model = vit()
    exported = described(to_graph(model, SIZE, None))
    return {"exported": exported, "traced": traced(model), "fixed": traced(model, batch=1)}


@pytest.fixture
def _every_layer(monkeypatch):
    """Quantise them all, though random weights leave no clear answers."""
    monkeypatch.setattr(QuantisationError, "fault", lambda *_: None)
    monkeypatch.setattr("wcnn_export.passes.int8.quantise.with_headroom", lambda choice, *_: choice)


def simplified(proto):
    return SimplifyTransformer().apply(onnx.load_from_string(proto.SerializeToString()))


def kernels(proto, folder):
    """Count what a plain session of ONNX Runtime runs."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath = str(folder / "optimised.onnx")
    onnxruntime.InferenceSession(proto.SerializeToString(), options)
    return Counter(node.op_type for node in onnx.load(folder / "optimised.onnx").graph.node)


@pytest.mark.parametrize("kind", ["exported", "traced", "fixed"])
def test_little_but_the_products_is_left_and_the_function_stays(graphs, kind, tmp_path):
    result = simplified(graphs[kind])
    onnx.checker.check_model(result, full_check=True)
    assert {node.domain for node in result.graph.node} == {""}
    assert relative_error(outputs_of(result, IMAGES), vit()(torch.from_numpy(IMAGES))) < 1e-5
    run = kernels(result, tmp_path)
    assert (run["Gelu"] + run["BiasGelu"], run["Mul"], run["Slice"] + run["Split"]) == (2, 0, 0)
    # The last block computes its keys and values, and all else for one token of 65.
    stem, block, keys_and_values = 64 * 48 * 64, 65 * 64 * (12 * 64 + 2 * 65), 65 * 64 * 2 * 64
    expected = stem + block + keys_and_values + (block - keys_and_values) // 65 + 3 * 64
    assert count_graph(result, SIZE).multiply_adds == expected


class Theirs(torch.nn.Module):
    """Attention in one of the forms that must keep their meaning."""

    def __init__(self, form):
        super().__init__()
        self.form = form
        self.patches = torch.nn.Conv2d(3, 8, 8, 8)
        self.qkv, self.head = torch.nn.Linear(8, 24), torch.nn.Linear(8, 3)
        self.mask = {"mask": torch.randn(16, 16), "zeros": torch.zeros(16, 16)}.get(form)

    def forward(self, images):
        tokens = self.patches(images).flatten(2).transpose(1, 2)
        parts = self.qkv(tokens)
        if self.form == "interleaved":
            q, k, v = parts.view(-1, 16, 4, 3, 2).permute(3, 0, 4, 1, 2)
        elif self.form == "scrambled":  # heads of tokens, and not of channels
            q, k, v = parts.view(-1, 3, 2, 16, 4).unbind(1)
        else:
            q, k, v = parts.view(-1, 16, 3, 2, 4).permute(2, 0, 3, 1, 4)
        scores = q @ k.transpose(2, 3) / 2
        scores = scores if self.mask is None else scores + self.mask
        mixed = scores.softmax(dim=2 if self.form == "queries" else 3) @ v
        tokens = tokens + mixed.transpose(1, 2).reshape(-1, 16, 8)
        return self.head(tokens[:, -3] + (tokens.mean(dim=1) if self.form == "pooled" else 0))


@pytest.mark.parametrize(
    ("form", "is_rewritten"),
    [
        *((form, True) for form in ("interleaved", "zeros", "pooled")),
        *((form, False) for form in ("mask", "scrambled", "queries")),
    ],
)
def test_only_what_is_plain_attention_is_rewritten(form, is_rewritten):
    model = Theirs(form).eval().requires_grad_(False)
    result = simplified(traced(model))
    assert relative_error(outputs_of(result, IMAGES), model(torch.from_numpy(IMAGES))) < 1e-5
    readers = {name: node.op_type for node in result.graph.node for name in node.input}
    scalings = [readers[n.output[0]] for n in result.graph.node if n.op_type in ("Mul", "Div")]
    assert scalings == ([] if is_rewritten else ["MatMul"])  # in the weights, or before the product


@pytest.mark.usefixtures("_every_layer")
@pytest.mark.parametrize("kind", ["exported", "traced", "fixed"])
def test_the_cpu_layout_runs_in_integers_whatever_the_batch(graphs, kind, colours, tmp_path):
    onnx.save(graphs[kind], tmp_path / "a.onnx")
    told = succeeds(export, tmp_path / "a.onnx", *INT8, colours, "--out", tmp_path / "m.onnx")
    assert "INT8 quantises 83% of the multiply-adds" in told.stderr
    result = onnx.load(tmp_path / "m.onnx")
    run = kernels(result, tmp_path)
    assert run["MatMulIntegerToFloat"] + run["QGemm"] == 13
    assert run["Gelu"] + run["BiasGelu"] == 2
    beside_a_loud_image = outputs_of(
        result, IMAGES * np.float32([1, 1, 1, 1, 50])[:, None, None, None]
    )
    assert relative_error(beside_a_loud_image[:1], outputs_of(result, IMAGES[:1])) < 1e-5


@pytest.mark.parametrize("layout", CONFIGS)
def test_smoothing_saves_the_channels_beside_a_loud_one(colours, monkeypatch, layout):
    model = vit()
    for block in model.blocks:
        for before, after in ((block.norm1, block.attn.qkv), (block.mlp.fc1, block.mlp.fc2)):
            before.weight[0] *= 60
            after.weight[:, 0] /= 60
    proto = simplified(traced(model))
    crops = list(crops_of(sorted(colours.glob("train/*/*")), INPUTS))
    images = next(batches(crops, INPUTS))

    def error():
        survey = Survey(proto, CONFIGS[layout])
        quantiser = Quantiser(
            survey, [*Observer(proto, survey.watched)(crops)], np.zeros(len(crops))
        )
        quantised = quantiser.quantise(quantiser.layers, 1)
        return relative_error(outputs_of(quantised, images), outputs_of(proto, images))

    smoothed = error()
    ones = lambda _, weight: (np.ones_like(weight[0]), 1)  # noqa: E731
    monkeypatch.setattr("wcnn_export.passes.int8.smoothing._scales", ones)
    assert smoothed < min(0.1, error() / 3)


@pytest.mark.usefixtures("_every_layer")
def test_the_float_graph_runs_each_calibration_image_once(graphs, colours, monkeypatch):
    runs = Counter()
    real = onnxruntime.InferenceSession.run

    def run(session, names, feeds, *more):
        if b"QuantizeLinear" not in session._model_bytes:
            runs.update(image.tobytes() for image in feeds["images"])
        return real(session, names, feeds, *more)

    monkeypatch.setattr(onnxruntime.InferenceSession, "run", run)
    monkeypatch.setattr("wcnn_export.passes.int8.judge._PERTURBED_IMAGES", 1)
    options = ExportOptions(precision="int8", calibration=colours, int8_for="cpu")
    Int8.from_options(options, card_of(graphs["exported"])).fitted(graphs["exported"])
    crops = crops_of(sorted(colours.glob("train/*/*")), INPUTS)
    counts = sorted(runs[image.tobytes()] for image in next(batches(crops, INPUTS)))
    assert counts[:-1] == [1] * 20  # the last may also be among its own perturbed views


@pytest.mark.usefixtures("_every_layer", "rtx")
@pytest.mark.parametrize(("precision", "products"), [("fp16", "Half"), ("int8", "Int8")])
def test_tensorrt_fuses_attention_and_the_products(graphs, colours, tmp_path, precision, products):
    onnx.save(graphs["exported"], tmp_path / "a.onnx")
    flags = [*INT8, colours] if precision == "int8" else ["--precision", "fp16"]
    flags += ["--engine", "trt-rtx", "--build-log", tmp_path / "log", "--out", tmp_path / "m"]
    succeeds(export, tmp_path / "a.onnx", *flags)
    rows = re.findall(r"^ *(\S+) -> \S+ +(\w+) +(\S+)$", (tmp_path / "log").read_text(), re.M)
    assert [reads for reads, _, name in rows if "_mha" in name] == ["Half"] * 2
    linear = [reads for reads, kind, name in rows if kind == "gemm" or "Fc" in name]
    assert len(linear) >= 8
    assert {each.partition("+")[0] for each in linear} == {products}


@pytest.mark.parametrize("kind", ["exported", "traced"])
def test_fp16_keeps_layer_norm_and_softmax_from_overflowing(kind):
    """NumPy computes in true fp16, which ONNX Runtime does not on a CPU."""
    model = vit(depth=1)
    model.pos_embed[..., 0] += 3000  # whose square overflows
    model.blocks[0].attn.qkv.bias[:128] += 60  # as do the scores, until they are scaled
    proto = traced(model) if kind == "traced" else described(to_graph(model, SIZE, None))
    half = Fp16().apply(simplified(proto))
    norms = [node for node in half.graph.node if node.op_type == "LayerNormalization"]
    assert all(each.i == 1 for n in norms for each in n.attribute if each.name == "stash_type")
    (actual,) = ReferenceEvaluator(half, new_ops=[LayerNormalization]).run(None, {"images": IMAGES})
    assert relative_error(actual, model(torch.from_numpy(IMAGES))) < 0.05


class LayerNormalization(onnx.reference.op_run.OpRun):
    """As the standard has it: in the type of ``stash_type``, which the evaluator ignores."""

    def _run(self, x, scale, bias, axis, epsilon, stash_type):
        wide = x.astype(onnx.helper.tensor_dtype_to_np_dtype(stash_type))
        wide = wide - wide.mean(axis, keepdims=True)
        wide = wide / np.sqrt(np.square(wide).mean(axis, keepdims=True) + epsilon)
        return (wide.astype(x.dtype) * scale + bias,)
