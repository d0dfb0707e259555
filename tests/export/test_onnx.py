import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx.reference import ReferenceEvaluator

import wcnn
from tests.support import ROOT, fails, once, relative_error, scrambled, slow, succeeds
from tests.toy_models import colour_model
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export
from wcnn_export.sources import network as source
from wcnn_export.verify import Reference, Verifier
from wcnn_runtime import open_engine
from wcnn_runtime.engines.graph import count_graph, stem_nodes


def assert_follows(path, model, size, batches=(1, 2, 7, 17)):
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    for batch in batches:
        images = torch.randn(batch, 3, *size)
        with torch.no_grad():
            expected = model(images)
        assert relative_error(session.run(None, {"images": images.numpy()})[0], expected) < 1e-4


def test_the_file_is_plain_onnx(twin_checkpoint, twin_onnx):
    proto = onnx.load(twin_onnx)
    onnx.checker.check_model(proto, full_check=True)
    assert [(opset.domain, opset.version) for opset in proto.opset_import] == [("", 18)]
    (images,), (logits,) = proto.graph.input, proto.graph.output
    assert onnx.helper.printable_type(images.type) == "FLOAT, Nx3x32x32"
    assert onnx.helper.printable_type(logits.type) == "FLOAT, Nx3"
    assert "BatchNormalization" not in {node.op_type for node in proto.graph.node}
    assert str(ROOT).encode() not in twin_onnx.read_bytes()
    assert_follows(twin_onnx, wcnn.load(twin_checkpoint), (32, 32))


# Every backbone, stem, downsampling, form and odd size at least once.
# tests/slow/test_all_models.py runs the rest.
@pytest.mark.parametrize(
    ("name", "size", "form", "options"),
    [
        slow("resnet18", (33, 33), "auto", {}),
        ("resnet18-wcnn", (33, 33), "separable", {}),
        ("resnet18-adaptive-cwcnn", (32, 32), "separable", {"blur_size": 2}),
        ("resnet18-gaborblur-wcnn", (223, 223), "dense", {}),
        ("alexnet-cwcnn", (227, 227), "separable", {}),
        slow("resnet18-freeblur-wcnn", (225, 225), "separable", {"colour_mix": "per-channel"}),
        slow("resnet34-blur-cwcnn", (32, 32), "dense", {"blur_size": 7}),
        slow("resnet50-blur-wcnn", (33, 33), "separable", {"blur_size": 4}),
        slow("alexnet-blur-wcnn", (225, 231), "separable", {}),
    ],
)
def test_models_take_a_step_and_export(tmp_path, name, size, form, options):
    model = scrambled(name, **options).train()
    (model(torch.randn(2, 3, 64, 64)).square().mean() + model.penalty()).backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    torch.optim.SGD(model.parameters(), lr=1e-5).step()
    export_model(model, tmp_path / "m.onnx", ExportOptions(input_size=size, form=form))
    batches = (1, 2, 7, 17) if size[0] < 64 else (3,)
    assert_follows(tmp_path / "m.onnx", model.eval(), size, batches)
    assert {node.op_type for node in stem_nodes(onnx.load(tmp_path / "m.onnx").graph)} >= {
        "MaxPool"
    }


def test_untrained_with_a_timed_form_trimmed_and_for_triton(tmp_path):
    arguments = ["--untrained", "resnet18-cwcnn", "--num-classes", 4, "--input-size", "40x48"]
    result = succeeds(
        export,
        *arguments,
        "--taps",
        12,
        "--out",
        tmp_path / "my twin.onnx",
        "--triton",
        tmp_path / "repo",
    )
    assert "keeps at least 98.8% of its energy" in result.stderr
    with open_engine(tmp_path / "repo/my_twin/1/model.onnx") as engine:
        card = engine.info.card
    assert card.untrained
    assert (card.preprocessing.size, card.export.taps) == ((40, 48), 12)
    assert "× the separable one's time" in card.export.form_reason
    assert 0 < card.export.trim_logit_change < 0.2
    assert "dims: [ 3, 40, 48 ]" in (tmp_path / "repo/my_twin/config.pbtxt").read_text()


def test_the_default_form_does_less_arithmetic_than_the_stock_stem(twin_onnx):
    counts = count_graph(onnx.load(twin_onnx), (32, 32))
    free, luminance, vertical = 40 * 147 * 16**2, 3 * 32**2, 16 * 30 * 8 * 32
    rest = (2 * 16 * 30 + 2 * 16 * 16 + 24 * 16) * 8**2
    assert counts.stem_multiply_adds == free + luminance + vertical + rest < 64 * 147 * 16**2


@pytest.mark.parametrize("broken", ["gabor.finish.offset.bias", "fc.bias"])
def test_a_wrong_export_is_caught_and_nothing_is_replaced(
    twin_checkpoint, tmp_path, monkeypatch, broken
):
    def faulty(*arguments, fold=source.fold):
        folded = fold(*arguments)
        folded.get_parameter(broken).add_(0.01)
        return folded

    monkeypatch.setattr(source, "fold", faulty)
    older = colour_model(tmp_path / "m.onnx").read_bytes()
    fails(
        export,
        twin_checkpoint,
        "--form",
        "dense",
        "--out",
        tmp_path / "m.onnx",
        "--triton",
        tmp_path / "repo",
        saying="verification failed",
    )
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"m.onnx": older}


def test_a_first_image_near_a_tie_does_not_inflate_the_error(twin_onnx):
    class OffByALittle:
        def __call__(self, images):
            return logits(images) + 1e-5

    def logits(images):
        return np.array([[1e-6, -1e-6]] + [[2, -2]] * (len(images) - 1))

    engine = OffByALittle()
    with open_engine(twin_onnx) as real:
        engine.info = real.info
    card = Verifier(Reference(logits), engine.info.card.preprocessing)(engine)
    assert card.export.logit_error == pytest.approx(1e-5 / 2)


def test_the_fp16_modulus_neither_overflows_nor_vanishes(twin_checkpoint, tmp_path):
    succeeds(
        export,
        twin_checkpoint,
        "--precision",
        "fp16",
        "--form",
        "separable",
        "--out",
        tmp_path / "m.onnx",
    )
    graph = onnx.load(tmp_path / "m.onnx").graph
    weights = {t.data_type for t in graph.initializer if len(t.dims) > 1}
    assert weights == {onnx.TensorProto.FLOAT16}

    # Cut out all that lies between the convolutions before the square root and the one after it.
    producers = {node.output[0]: node for node in graph.node}
    finish = next(n for n in graph.node if n.op_type == "Conv" and "finish" in n.input[1])
    parts, inside, pending = set(), set(), [finish.input[0]]
    while pending:
        node = producers[pending.pop()]
        (parts if node.op_type == "Conv" else inside).add(node.output[0])
        pending += [] if node.op_type == "Conv" else node.input
    nodes = [node for node in graph.node if node.output[0] in inside]
    assert len(parts) == 2
    assert "Sqrt" in {node.op_type for node in nodes}
    function = onnx.helper.make_function(
        "test",
        "modulus",
        sorted(parts),
        [finish.input[0]],
        nodes,
        [onnx.helper.make_opsetid("", 18)],
    )

    # The reference evaluator computes in each tensor's own type, through NumPy.
    values = np.array([300, 1e-4], dtype=np.float16)
    (actual,) = ReferenceEvaluator(function).run(None, dict.fromkeys(parts, values), {})
    assert actual.dtype == np.float16
    np.testing.assert_allclose(actual.astype(float), [300 * 2**0.5, 1e-4 * 2**0.5], rtol=0.01)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["missing.safetensors"], "missing.safetensors: no such file"),
        (["--untrained", "resnet81"], "Did you mean resnet18"),
        ([], "either a SOURCE or --untrained"),
        (["CHECKPOINT", "--input-size", "99999"], "out of range"),
        (["CHECKPOINT", "--input-size", "big"], "not a size"),
        (["CHECKPOINT", "--precision", "int8"], "needs --calibration"),
        (["CHECKPOINT", "--batch-profile", "8,1,32"], "minimum, best and maximum"),
        (["CHECKPOINT", "--engine", "trt-rtx", "--timing-cache", "c"], "is for --engine trt"),
        (["CHECKPOINT", "--int8-for", "cpu"], "is for --precision int8"),
        (
            ["CHECKPOINT", "--precision=int8", "--calibration=c", "--int8-for=cpu", "--engine=trt"],
            "for --engine onnx on a CPU",
        ),
        (["CHECKPOINT", "--optimisation-level", "0"], "level is for --engine trt and trt-rtx"),
        (["CHECKPOINT", "--build-log", "log"], "log is for --engine trt and trt-rtx"),
        (["CHECKPOINT", "--engine=trt-rtx", "--tf32", "--precision=fp16"], "for --precision fp32"),
        (["CHECKPOINT", "--engine=trt-rtx", "--compatible-with=turing"], "and --precision fp16"),
        (["CHECKPOINT", "--engine=trt-rtx", "--compatible-with=same-capability"], "as it is"),
        (["CHECKPOINT", "--engine=trt-rtx", "--build-log", "CHECKPOINT"], "another kind of file"),
        (["CHECKPOINT", "--out", "CHECKPOINT"], "is also an input"),
        (["ONNX", "--taps", "12"], "need a twin's checkpoint"),
        (["CHECKPOINT", "--mean", "0.5"], "for a model without a card"),
    ],
)
def test_bad_requests_write_nothing(twin_checkpoint, twin_onnx, tmp_path, arguments, words):
    files = {"CHECKPOINT": twin_checkpoint, "ONNX": twin_onnx}
    given = once("--out", tmp_path / "m", *(files.get(a, a) for a in arguments))
    fails(export, *given, saying=words)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("flags", [["--engine", "trt"], ["--device", "cuda"]])
def test_a_gpu_that_is_not_there(twin_checkpoint, tmp_path, flags, no_gpu):
    fails(
        export,
        twin_checkpoint,
        *flags,
        "--out",
        tmp_path / "m",
        saying=["needs an NVIDIA GPU", "nvidia-smi"],
    )
    assert not list(tmp_path.iterdir())
