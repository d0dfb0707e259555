"""Searches on the simulated GPU, where a call takes the same time at every size."""

import shlex
import sys
from html import unescape
from types import SimpleNamespace

import onnx
import onnxruntime
import pytest
import torch

from tests.support import fails, succeeds
from tests.toy_models import colour_model
from tests.tune.given import only_these
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export
from wcnn_export.targets import tensorrt
from wcnn_runtime import load_results
from wcnn_runtime.bench import speed
from wcnn_runtime.engines.onnx import session
from wcnn_runtime.engines.protocol import CPU, CUDA
from wcnn_runtime.engines.tensorrt.sidecar import read_sidecar
from wcnn_tune import TuneOptions, planning
from wcnn_tune.builder import Builder
from wcnn_tune.cli import tune
from wcnn_tune.splits import read_dataset
from wcnn_tune.state import Candidate

pytestmark = pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")


@pytest.fixture(autouse=True)
def _toys_for_resnets(monkeypatch, tmp_path):
    """The plan's ResNet-18 is a toy of the size asked for, and nothing waits on the clock."""

    def export_toy(source, out, options):
        if source == "stock":
            source = colour_model(tmp_path / "stock.onnx", size=options.input_size[0])
        return export_model(source, out, options)

    monkeypatch.setattr("wcnn.create_model", lambda *_: "stock")
    monkeypatch.setattr("wcnn_tune.timing.export_model", export_toy)
    monkeypatch.setattr("wcnn_tune.splits.Dataset.sizes", lambda *_: [(200, 200)])
    monkeypatch.setattr(speed, "_SUSTAINED_SECONDS", 0.01)


@pytest.fixture
def builds(rtx, fake_cuda, monkeypatch):
    """TensorRT for RTX builds in TensorRT's place, and ONNX Runtime runs what it was given."""
    from tests.fake_device import FakeEngine

    made = []
    graphs = {}
    build_plan = tensorrt.build_plan

    def build(library, graph, options):
        made.append(SimpleNamespace(batches=options.batch_profile))
        plan, log = build_plan(library, graph, options)
        dims = onnx.load_from_string(graph).graph.input[0].type.tensor_type.shape.dim
        made[-1].side = dims[-1].dim_value
        graphs[plan] = graph, made[-1]
        return plan, log

    def load(plan):
        graph, built = graphs[plan]
        run = onnxruntime.InferenceSession(graph, providers=[CPU]).run
        size = built.side, built.side
        return FakeEngine(fake_cuda, rtx, lambda x: run(None, {"images": x})[0], size, (1, 32))

    def attach(_config, cache, ignore_mismatch):
        made[-1].cache = cache
        return True

    # A real cache makes the builder ask for a GPU. This one gains a byte with each build.
    grown = SimpleNamespace(serialize=lambda: made[-1].cache + b"+")
    monkeypatch.setattr(rtx.IBuilderConfig, "create_timing_cache", lambda _, data: data)
    monkeypatch.setattr(rtx.IBuilderConfig, "set_timing_cache", attach)
    monkeypatch.setattr(rtx.IBuilderConfig, "get_timing_cache", lambda _: grown)
    monkeypatch.setattr(rtx, "Runtime", lambda _: SimpleNamespace(deserialize_cuda_engine=load))
    monkeypatch.setattr(rtx, "__version__", "11.4.0.106")
    monkeypatch.setitem(sys.modules, "tensorrt", rtx)
    monkeypatch.setattr(tensorrt, "build_plan", build)
    return made


@pytest.fixture
def provider(fake_cuda, monkeypatch):
    """A CUDA provider on the CPU, which lists each timed run's size and its use of graphs."""
    seen = SimpleNamespace(timed=[], refuses_graphs=False, milliseconds=lambda side: 5)

    class Session(onnxruntime.InferenceSession):
        def __init__(self, model, options, providers, **more):
            self.has_graphs = providers != [CPU] and providers[0][1]["enable_cuda_graph"] == "1"
            if self.has_graphs and seen.refuses_graphs:
                raise RuntimeError("This session cannot use the graph capture feature")
            super().__init__(model, options, providers=[CPU], **more)

        def run_with_iobinding(self, *arguments):
            side = self.get_inputs()[0].shape[-1]
            seen.timed.append((side, self.has_graphs))
            fake_cuda.enqueue(lambda: None, seen.milliseconds(side))
            super().run_with_iobinding(*arguments)

    to_cpu = onnxruntime.OrtValue.ortvalue_from_numpy
    monkeypatch.setattr(onnxruntime.OrtValue, "ortvalue_from_numpy", lambda a, *_: to_cpu(a.copy()))
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [CUDA, CPU])
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: None)
    monkeypatch.setattr(onnxruntime, "InferenceSession", Session)
    monkeypatch.setattr(session, "_nodes_by_provider", lambda _: {CUDA: 1})
    return seen


def rebuild_command(out):
    page = unescape((out / "report.html").read_text("utf-8"))
    command = page[page.rindex("wcnn-export ") :].partition("<")[0]
    return shlex.split(command)[1:]


def test_engines_are_built_and_timed_as_they_will_serve(
    builds, fake_cuda, colours, tmp_path, monkeypatch
):
    events = []

    def train(options):
        events.append(("trained", len(builds)))
        options.out.mkdir(parents=True)
        colour_model(options.out / "model.safetensors", size=options.image_size[0])

    monkeypatch.setattr("wcnn_training.train", train)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: bool(events))
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: events.append(("freed", len(builds))))
    trained = Candidate(name="steady", run="steady", train={"image_size": (160, 160)})
    only_these(monkeypatch, trained)
    source = colour_model(tmp_path / "source.onnx", size=160)
    out = tmp_path / "out"
    flags = ["--data", colours, "--out", out, "--perturb", "noise"]
    succeeds(tune, source, *flags, "--engine", "trt")

    # The plan's source and ResNet-18, and then the two candidates.
    assert [each.side for each in builds] == [160, 224, 160, 160]
    assert [each.batches for each in builds] == [(1, 1, 32)] * 4
    assert [each.cache for each in builds] == [b"", b"+", b"++", b"+++"]
    assert (out / "timing.cache").read_bytes() == b"++++"
    assert events == [("trained", 3), ("freed", 3)]
    proof = load_results(out / "proof.json")
    assert proof.cuda_graphs
    assert read_sidecar(out / "model.engine").sha256 == proof.models[-1].sha256

    monkeypatch.chdir(tmp_path)
    arguments = rebuild_command(out)
    assert "out/timing.cache" in arguments
    succeeds(export, *arguments)
    assert (builds[-1].batches, builds[-1].cache) == ((1, 1, 32), b"++++")


def test_a_timing_cache_is_the_searchs_own(builds, colours, tmp_path):
    source = colour_model(tmp_path / "source.onnx")
    out = tmp_path / "out"
    arguments = [source, "--data", colours, "--out", out, "--engine", "trt"]
    fails(tune, *arguments, "--recall", "pink=90", saying="pink")
    assert len(builds) == 1
    assert not out.exists()
    out.mkdir()
    (out / "timing.cache").write_bytes(b"theirs")
    fails(tune, *arguments, saying="timing.cache: exists, and is of no search")


def test_a_source_with_a_fixed_batch_keeps_it(builds, colours, tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "_can_train", lambda *_: False)
    source = colour_model(tmp_path / "source.onnx", batch=1)
    options = TuneOptions(source=source, data=colours, out=tmp_path / "out", engine="trt")
    plan, _ = planning.make_plan(options, read_dataset(options))
    assert [each.batches for each in builds] == [(1, 1, 1)]
    commands = Builder(options, plan).commands(Candidate(name="baseline"))
    assert "--batch-profile" not in commands[-1]


def test_tensorrt_for_rtx_gets_the_batch_and_no_timing_cache():
    flags = TuneOptions(data="data", out="out").build_flags("trt-rtx", of_source=False)
    assert ExportOptions(**flags) == ExportOptions(engine="trt-rtx", batch_profile=(1, 1, 32))


@pytest.mark.parametrize("is_refused", [False, True])
def test_onnx_files_are_timed_with_cuda_graphs_if_they_take_them(
    provider, colours, tmp_path, monkeypatch, is_refused
):
    provider.refuses_graphs = is_refused
    monkeypatch.setattr(planning, "_can_train", lambda *_: False)
    only_these(monkeypatch, Candidate(name="again"))
    out = tmp_path / "out"
    flags = ["--data", colours, "--out", out, "--perturb", "noise", "--device", "cuda"]
    result = succeeds(tune, colour_model(tmp_path / "source.onnx"), *flags)
    assert "again: about" in result.stderr
    assert set(provider.timed) == {(16, not is_refused)}
    assert ("Timing without CUDA graphs" in result.stderr) == is_refused
    assert "1,1,32" in rebuild_command(out)
