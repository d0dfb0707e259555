"""The TensorRT builder, run for real through TensorRT for RTX, which needs no GPU to build."""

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
from wcnn_export.graph import half
from wcnn_export.targets import tensorrt_builder
from wcnn_export.targets.tensorrt_builder import build_plan
from wcnn_export.targets.tensorrt_target import TensorRtTarget
from wcnn_runtime import open_engine
from wcnn_runtime.engines.sidecar import read_plan, read_sidecar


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
def toy_graph(tmp_path, monkeypatch):
    monkeypatch.setattr(tensorrt_builder, "INPUT_NAME", "x")
    return colour_model(tmp_path / "toy.onnx").read_bytes()


def test_parser_errors_are_passed_on(rtx, toy_graph):
    with pytest.raises(wcnn.WcnnError, match=r"cannot parse the graph: \w"):
        build_plan(rtx, toy_graph.replace(b"Flatten", b"Flutter"), (16, 16), ExportOptions())


def test_a_builder_that_cannot_start_gives_its_reason(rtx, toy_graph, monkeypatch):
    def fail(logger):
        logger.log(rtx.ILogger.Severity.ERROR, "CUDA error 35")
        raise TypeError("factory function returned nullptr")

    monkeypatch.setattr(rtx, "Builder", fail)
    with pytest.raises(wcnn.WcnnError, match=r"could not start \(CUDA error 35"):
        build_plan(rtx, toy_graph, (16, 16), ExportOptions())


def test_rtx_on_other_gpus(rtx, fake_cuda, twin_checkpoint, twin_onnx, tmp_path):
    arguments = [twin_checkpoint, "--engine", "trt-rtx", "--out", tmp_path / "m.engine"]
    fake_cuda.capability = (9, 0)
    fails(export, *arguments, saying="does not run on Fake GPU; use --engine trt")
    fake_cuda.capability = (7, 5)
    fails(export, *arguments, saying="needs --precision fp16")
    options = ExportOptions(engine="trt-rtx", precision="fp16")
    graph = half.apply(onnx.load(twin_onnx), options)
    _, sidecar = TensorRtTarget(options)._plan(graph, wcnn.load(twin_checkpoint).card)
    assert sidecar.compute_capability == "7.5"


def test_ctrl_c_ends_a_build(rtx, toy_graph, monkeypatch):
    monkeypatch.setattr(tensorrt_builder.log, "info", lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        build_plan(rtx, toy_graph, (16, 16), ExportOptions())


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
        build_plan(rtx, toy_graph, (16, 16), options)
    assert (tmp_path / "cache").read_bytes() == b"++"
    (tmp_path / "cache").write_bytes(b"foreign")
    with pytest.raises(wcnn.WcnnError, match="not a timing cache"):
        build_plan(rtx, toy_graph, (16, 16), options)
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
