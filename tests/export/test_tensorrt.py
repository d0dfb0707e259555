"""The TensorRT builder, run for real through TensorRT for RTX, which needs no GPU to build."""

import re
import signal
import sys
from types import SimpleNamespace

import onnx
import pytest

import wcnn
from tests.support import fails, scrambled, succeeds
from tests.toy_models import colour_model
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export
from wcnn_export.passes.fp16 import Fp16
from wcnn_export.targets import tensorrt_builder
from wcnn_export.targets.tensorrt import TensorRtTarget
from wcnn_export.targets.tensorrt_builder import BuildLog, build_plan
from wcnn_runtime import open_engine
from wcnn_runtime.engines.tensorrt.sidecar import read_plan, read_sidecar


def assert_is_engine(rtx, path):
    """The plan is whole, and nothing but a plan: TensorRT reads its header at the first byte."""
    sidecar = read_sidecar(path)
    plan = read_plan(path, sidecar)
    assert plan[1:4] == b"trt"
    assert len(plan) > sidecar.counts.weights
    assert sidecar.library_version == rtx.__version__
    return sidecar


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
@pytest.mark.parametrize("form", ["separable", "dense"])
@pytest.mark.usefixtures("brief_int8")
def test_the_twin_builds(rtx, twin_checkpoint, colours, tmp_path, form, precision):
    flags = [
        "--form",
        form,
        "--precision",
        precision,
        "--batch-profile",
        "1,4,16",
        "--workspace-mib",
        512,
    ]
    flags += ["--calibration", colours] * (precision == "int8")
    result = succeeds(
        export,
        twin_checkpoint,
        "--engine",
        "trt-rtx",
        "--device",
        "cpu",
        *flags,
        "--out",
        tmp_path / "m.engine",
    )
    assert "TensorRT: " in result.stderr
    assert "has not run" in result.stderr
    sidecar = assert_is_engine(rtx, tmp_path / "m.engine")
    assert (sidecar.card.export.form, sidecar.card.export.precision) == (form, precision)
    assert (sidecar.batch_profile, sidecar.verified_on_gpu) == ((1, 4, 16), False)


def built(model, folder, *flags):
    """Each kernel's types, kind and name in the build log, and the activations' megabytes."""
    flags = ["--engine", "trt-rtx", "--device", "cpu", "--build-log", folder / "log", *flags]
    succeeds(export, *model, *flags, "--out", folder / "m.engine")
    heading, table, _ = (folder / "log").read_text().split("\n\n", 2)
    kernels = [line.replace("->", "").split(maxsplit=3) for line in table.splitlines()]
    return kernels, int(re.search(r"(\d+) MB", heading)[1])


def test_the_twins_stem_takes_few_kernels(rtx, tmp_path):
    kernels, megabytes = built(["--untrained", "resnet18-cwcnn"], tmp_path, "--precision", "fp16")
    assert 21 < len(kernels) <= 28
    assert 0 < megabytes <= 90


@pytest.mark.filterwarnings("ignore:.*more kernels for INT8")
@pytest.mark.parametrize(
    ("precision", "stem", "trunk"),
    [("fp32", "Float", "Float"), ("fp16", "Half", "Half"), ("int8", "Half", "Int8")],
)
@pytest.mark.usefixtures("brief_int8")
def test_each_convolution_has_its_precision_and_the_modulus_fp32(
    rtx, twin_checkpoint, colours, tmp_path, precision, stem, trunk
):
    flags = ["--precision", precision, "--input-size", 72, "--input", "uint8"]
    flags += ["--calibration", colours] * (precision == "int8")
    kernels, _ = built([twin_checkpoint], tmp_path, *flags)
    assert kernels[0][0] == "UInt8"
    convolutions = [reads for reads, _, kind, _ in kernels if kind == "correlation"]
    fused = [name for *_, name in kernels if "_Corr" in name]
    assert (convolutions[:2], len(convolutions) + len(fused)) == ([stem] * 2, 21)
    # INT8 may leave sensitive layers out, and those run as the stem does.
    assert {trunk} <= set(convolutions[2:]) <= {trunk, stem}
    ((reads, _, _, steps),) = (kernel for kernel in kernels if "Sqrt" in kernel[3])
    # A fused kernel is named after its steps: each square follows a cast, and one follows the root.
    assert (
        reads == "Float" if precision == "fp32" else re.search("(CastMul.*){2}AddSqrtCast", steps)
    )


@pytest.mark.slow
def test_the_lock_builds_with_bytes_but_not_for_turing(rtx, twin_checkpoint, tmp_path):
    flags = ["--input", "uint8", "--input-size", 64, "--precision", "fp16"]
    assert built([twin_checkpoint], tmp_path, *flags, "--phase-lock")[0][0][0] == "UInt8"
    flags += ["--compatible-with", "turing"]
    built([twin_checkpoint], tmp_path, *flags)
    assert read_sidecar(tmp_path / "m.engine").compatible_with == "turing"
    flags += ["--engine", "trt-rtx", "--device", "cpu", "--out", tmp_path / "m.engine"]
    fails(export, twin_checkpoint, *flags, "--phase-lock", saying="lacks the fp32 matrix")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (False, 3, "NONE")),
        ({"tf32": True, "optimisation_level": 0}, (True, 0, "NONE")),
        ({"compatible_with": "ampere-and-later"}, (False, 3, "AMPERE_PLUS")),
        ({"compatible_with": "same-capability"}, (False, 3, "SAME_COMPUTE_CAPABILITY")),
    ],
)
def test_flags_reach_the_builder(rtx, toy_graph, monkeypatch, options, expected):
    # TensorRT for RTX has this setting's name, but ignores it.
    seen, hardware = [], [rtx.HardwareCompatibilityLevel.NONE]
    noting = property(fset=lambda _, level: hardware.append(level))
    monkeypatch.setattr(rtx.IBuilderConfig, "hardware_compatibility_level", noting)

    def build(_builder, _network, config):
        levels = config.builder_optimization_level, hardware[-1].name
        seen.append((config.get_flag(rtx.BuilderFlag.TF32), *levels))
        return b"plan"

    monkeypatch.setattr(rtx.Builder, "build_serialized_network", build)
    build_plan(rtx, toy_graph, ExportOptions(**options))
    assert seen == [expected]


def test_warnings_are_passed_on_and_a_failed_build_leaves_its_log(
    rtx, toy_graph, tmp_path, monkeypatch
):
    def fail(*_):
        tensorrt_builder.logger(rtx).log(rtx.ILogger.Severity.WARNING, "weights were clipped")

    monkeypatch.setattr(rtx.Builder, "build_serialized_network", fail)
    with (
        pytest.warns(wcnn.WcnnWarning, match="clipped"),
        pytest.raises(wcnn.WcnnError, match="could not build"),
    ):
        build_plan(rtx, toy_graph, ExportOptions(build_log=tmp_path / "log"))
    assert "[WARNING] weights were clipped" in (tmp_path / "log").read_text()


def test_the_layers_as_tensorrt_10_lists_them():
    line = (
        "Layer(CaskConvolution): a + b, Tactic: 0x00ff, x (Half[-1,3:8,4,4]) -> y (Int8[-1,8,4,4])"
    )
    assert BuildLog([f"Engine Layer Information:\n{line}"]).kernels == [
        ("a + b", "CaskConvolution", "Half", "Int8")
    ]


def test_blur_padding_builds_and_the_engine_needs_a_gpu_to_open(rtx, tmp_path, no_gpu):
    model = scrambled("resnet18-blur-cwcnn", blur_size=6)
    card = export_model(
        model, tmp_path / "m.engine", ExportOptions(engine="trt-rtx", input_size=(16, 48))
    )
    assert "no GPU to time" in card.export.form_reason
    assert_is_engine(rtx, tmp_path / "m.engine")
    with pytest.raises(wcnn.WcnnError, match="needs an NVIDIA GPU"):
        open_engine(tmp_path / "m.engine")


@pytest.fixture
def toy_graph(tmp_path):
    return colour_model(tmp_path / "toy.onnx").read_bytes()


def test_anyones_onnx_builds_with_tf32(rtx, tmp_path):
    built([colour_model(tmp_path / "theirs.onnx")], tmp_path, "--tf32")
    assert read_sidecar(tmp_path / "m.engine").card.export.tf32


@pytest.mark.parametrize(
    ("body", "operator"),
    [
        ("a = Compress<axis=1>(x, keep) y = Compress<axis=1>(a, keep)", "Compress"),
        ("a = NonZero(x) y = Cast<to=1>(a)", "NonZero"),
        ("y = Flutter(x)", "Flutter"),
    ],
)
def test_a_parser_error_names_its_operator_once(rtx, body, operator):
    graph = onnx.parser.parse_model(
        '<ir_version: 8, opset_import: ["": 18]> '
        f"g (float[N,3,4,4] x) => (float[] y) <bool[3] keep = {{1,1,1}}> {{{body}}}"
    )
    with pytest.raises(wcnn.WcnnError, match=r"cannot parse the graph: .*--engine onnx") as caught:
        build_plan(rtx, graph.SerializeToString(), ExportOptions())
    assert str(caught.value).count(f"operator: {operator}") == 1


@pytest.mark.parametrize("batch", [1, 3])
def test_a_fixed_batch_builds(rtx, tmp_path, batch):
    built([colour_model(tmp_path / "theirs.onnx", batch=batch)], tmp_path, "--input", "uint8")
    assert read_sidecar(tmp_path / "m.engine").batch_profile == (batch,) * 3


def test_a_builder_that_cannot_start_gives_its_reason(rtx, toy_graph, monkeypatch):
    def fail(logger):
        logger.log(rtx.ILogger.Severity.ERROR, "CUDA error 35")
        raise TypeError("factory function returned nullptr")

    monkeypatch.setattr(rtx, "Builder", fail)
    with pytest.raises(wcnn.WcnnError, match=r"could not start \(CUDA error 35"):
        build_plan(rtx, toy_graph, ExportOptions())


def test_rtx_on_other_gpus(rtx, fake_cuda, twin_checkpoint, twin_onnx, tmp_path):
    arguments = [twin_checkpoint, "--engine", "trt-rtx", "--out", tmp_path / "m.engine"]
    fake_cuda.capability = (9, 0)
    fails(export, *arguments, saying="does not run on Fake GPU; use --engine trt")
    fake_cuda.capability = (7, 5)
    fails(export, *arguments, saying="needs --precision fp16")
    options = ExportOptions(engine="trt-rtx", precision="fp16")
    graph = Fp16().apply(onnx.load(twin_onnx))
    _, sidecar, _ = TensorRtTarget(options)._plan(graph, wcnn.load(twin_checkpoint).card)
    assert sidecar.compatible_with == "turing"


def test_ctrl_c_ends_a_build(rtx, toy_graph, monkeypatch):
    monkeypatch.setattr(tensorrt_builder.log, "info", lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        build_plan(rtx, toy_graph, ExportOptions())


def test_the_timing_cache_is_read_and_written_back(rtx, toy_graph, tmp_path, monkeypatch):
    # A real cache makes the builder ask for a GPU, so the cache alone is a double.
    held = []

    def attach(_config, cache, ignore_mismatch):
        held.append(cache)
        return cache != b"foreign"

    monkeypatch.setattr(rtx.IBuilderConfig, "create_timing_cache", lambda _, data: data)
    monkeypatch.setattr(rtx.IBuilderConfig, "set_timing_cache", attach)
    monkeypatch.setattr(
        rtx.IBuilderConfig,
        "get_timing_cache",
        lambda _: SimpleNamespace(serialize=lambda: held[-1] + b"+"),
    )
    options = ExportOptions(timing_cache=tmp_path / "cache")
    for _ in range(2):
        build_plan(rtx, toy_graph, options)
    assert (tmp_path / "cache").read_bytes() == b"++"
    (tmp_path / "cache").write_bytes(b"foreign")
    with pytest.raises(wcnn.WcnnError, match="not a timing cache"):
        build_plan(rtx, toy_graph, options)
    assert (tmp_path / "cache").read_bytes() == b"foreign"


@pytest.mark.parametrize("error", [0, 0.01])
def test_engine_trt_is_verified_on_the_device(
    rtx, fake_cuda, twin_checkpoint, twin_onnx, tmp_path, monkeypatch, error
):
    from tests.fake_device import FakeEngine

    monkeypatch.setitem(sys.modules, "tensorrt", rtx)
    monkeypatch.setattr(rtx, "__version__", "11.4.0.106")
    arguments = [
        twin_checkpoint,
        "--engine",
        "trt",
        "--form",
        "separable",
        "--out",
        tmp_path / "m.engine",
    ]
    with open_engine(twin_onnx, device="cpu") as reference:
        device = FakeEngine(
            fake_cuda, rtx, lambda x: reference.run(x) * (1 + error), (32, 32), (1, 32)
        )
        monkeypatch.setattr(
            rtx, "Runtime", lambda _: SimpleNamespace(deserialize_cuda_engine=lambda _: device)
        )
        if error:
            fails(export, *arguments, saying="the logits from TensorRT differ")
            assert not list(tmp_path.iterdir())
        else:
            succeeds(export, *arguments)
            sidecar = assert_is_engine(rtx, tmp_path / "m.engine")
            assert (sidecar.gpu_name, sidecar.verified_on_gpu) == ("Fake GPU", True)
