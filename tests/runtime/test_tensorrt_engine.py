"""The TensorRT runner, with the device replaced by a double."""

import hashlib
import sys
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

import wcnn
from wcnn.card import ExportInfo, Unknown
from wcnn.spec import parse_name
from wcnn_runtime import BenchOptions, benchmark, load_results, open_engine, save_results
from wcnn_runtime.engines.tensorrt.sidecar import SIDECAR, Sidecar, sidecar_path

pytest.importorskip("cuda.bindings.runtime")
from tests.fake_device import COMPUTE_MS, COPY_MS, OK, FakeEngine, FakeRuntimeConfig

PLAN = b"ftrt" + bytes(100)
PROFILE = (2, 4, 8)


def mean_colour(images):
    return images.mean(axis=(2, 3))


def noise(count):
    return np.random.default_rng(count).normal(size=(count, 3, 5, 6)).astype(np.float32)


@pytest.fixture
def device(fake_cuda, rtx, monkeypatch):
    engine = FakeEngine(fake_cuda, rtx, mean_colour, (5, 6), PROFILE)
    monkeypatch.setitem(sys.modules, "tensorrt", rtx)
    monkeypatch.setattr(rtx, "__version__", "10.13.2.6")
    monkeypatch.setattr(
        rtx, "Runtime", lambda _: SimpleNamespace(deserialize_cuda_engine=lambda _: engine)
    )
    return engine


def write_engine(folder, plan=PLAN, export=None, **changes):
    sidecar = Sidecar(
        flavour="trt",
        library_version="10.13.2.6",
        gpu_name="Fake GPU",
        compute_capability="8.6",
        batch_profile=PROFILE,
        size_bytes=len(PLAN),
        sha256=hashlib.sha256(PLAN).hexdigest(),
        verified_on_gpu=True,
        counts=None,
        card=wcnn.ModelCard(
            spec=parse_name("resnet18", 3),
            classes=("r", "g", "b"),
            preprocessing=wcnn.Preprocessing(size=(5, 6)),
            export=export,
        ),
    )
    path = folder / "m.engine"
    path.write_bytes(plan)
    sidecar_path(path).write_text(SIDECAR.encode(msgspec.structs.replace(sidecar, **changes), path))
    return path


def test_the_double_has_only_methods_that_tensorrt_has(rtx):
    real = {*dir(rtx.ICudaEngine), *dir(rtx.IExecutionContext)}
    assert {name for name in vars(FakeEngine) if not name.startswith("_")} <= real
    assert {n for n in vars(FakeRuntimeConfig) if n[0] != "_"} <= set(dir(rtx.IRuntimeConfig))
    assert set(vars(FakeRuntimeConfig().create_runtime_cache())) <= set(dir(rtx.IRuntimeCache))


@pytest.mark.parametrize("cuda_graphs", [False, True])
@pytest.mark.parametrize("flavour", ["trt", "trt-rtx"])
def test_batches_are_padded_and_split_to_fit_the_profile(device, tmp_path, flavour, cuda_graphs):
    with open_engine(write_engine(tmp_path, flavour=flavour), cuda_graphs=cuda_graphs) as engine:
        outputs = {count: engine.run(noise(count)) for count in (1, 8, 3, 17, 2)}
    for count, logits in outputs.items():
        np.testing.assert_array_equal(logits, mean_colour(noise(count)))
    engine.close()
    with pytest.raises(wcnn.WcnnError, match="closed"):
        engine.run(noise(2))


@pytest.mark.parametrize("cuda_graphs", [False, True])
def test_the_output_unknown_comes_back_too(device, tmp_path, cuda_graphs):
    device._add_unknown()
    export = ExportInfo(unknown=Unknown(threshold=1, share=0.02, images=50))
    with open_engine(write_engine(tmp_path, export=export), cuda_graphs=cuda_graphs) as engine:
        scores, unknown = engine.outputs(noise(17))
    np.testing.assert_array_equal(scores, mean_colour(noise(17)))
    np.testing.assert_array_equal(unknown, scores.max(axis=1))


def test_a_graph_is_captured_once_for_a_steady_batch(device, fake_cuda, tmp_path):
    with open_engine(write_engine(tmp_path), cuda_graphs=True) as engine:
        for _ in range(5):
            engine.run(noise(4))
    assert [
        fake_cuda.calls[name] for name in ("cudaGraphInstantiate", "cudaGraphLaunch", "cudaMalloc")
    ] == [1, 5, 2]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"refuses_capture": True}, "failed: TensorRT could not run"),
        ({"invalidates_capture": True}, "cudaErrorStreamCaptureInvalidated"),
        ({"refuses_capture": True, "invalidates_capture": True}, "failed: TensorRT could not run"),
        ({}, "cudaGraphInstantiate failed"),
    ],
)
def test_after_a_failed_capture_it_runs_without_graphs(device, fake_cuda, tmp_path, fault, cause):
    with open_engine(write_engine(tmp_path), cuda_graphs=True) as engine:
        engine.run(noise(2))
        assert engine.info.cuda_graphs
        vars(device).update(fault)
        fake_cuda.fail = ("cudaGraphInstantiate", 2)
        with pytest.warns(wcnn.WcnnWarning, match=f"m.engine runs without CUDA .*{cause}") as seen:
            outputs = {count: engine.run(noise(count)) for count in (4, 3, 2)}
        assert engine.timer(noise(4))().compute_ms == COMPUTE_MS
        assert not engine.info.cuda_graphs
    for count, logits in outputs.items():
        np.testing.assert_array_equal(logits, mean_colour(noise(count)))
    assert (len(seen), fake_cuda.calls["cudaGraphLaunch"], fake_cuda.last_error) == (1, 1, OK)


def test_rtx_compiles_at_once_and_captures_its_own_graphs(device, fake_cuda, rtx, tmp_path):
    with open_engine(write_engine(tmp_path, flavour="trt-rtx"), cuda_graphs=True) as engine:
        engine.run(noise(4))
    assert {value.name for value in vars(device.config).values()} == {
        "EAGER",
        "WHOLE_GRAPH_CAPTURE",
    }
    assert set(vars(device.config)) <= set(dir(rtx.IRuntimeConfig))
    assert fake_cuda.calls["cudaStreamBeginCapture"] == 0


@pytest.mark.parametrize(("count", "calls"), [(4, 1), (11, 2)])
def test_compute_is_timed_apart_from_copies(device, tmp_path, count, calls):
    with open_engine(write_engine(tmp_path)) as engine:
        timing = engine.timer(noise(count))()
    assert timing == (calls * COMPUTE_MS, calls * (COMPUTE_MS + 2 * COPY_MS))


@pytest.mark.parametrize("failure", [("cudaMalloc", 1), ("cudaMalloc", 2), ("cudaMallocHost", 2)])
def test_running_out_of_memory_frees_what_was_taken(device, fake_cuda, tmp_path, failure):
    fake_cuda.fail = failure
    with pytest.raises(wcnn.WcnnError, match="cudaErrorMemoryAllocation; use a smaller batch"):
        open_engine(write_engine(tmp_path))


def test_a_failed_run_is_reported_and_the_next_one_works(device, tmp_path):
    with open_engine(write_engine(tmp_path)) as engine:
        device.refuses_to_run = True
        with pytest.raises(wcnn.WcnnError, match="could not run the engine"):
            engine.run(noise(2))
        device.refuses_to_run = False
        np.testing.assert_array_equal(engine.run(noise(3)), mean_colour(noise(3)))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"library_version": "11.4.0.106"},
            "this machine has version 10.13.2.6. It was built by TensorRT 11.4",
        ),
        ({"gpu_name": "Other", "compute_capability": "9.0"}, "this GPU is Fake GPU.* on Other"),
        ({"plan": PLAN[:50]}, "truncated"),
        ({"plan": PLAN[:2]}, "truncated"),
        ({"plan": PLAN[:-1] + b"x"}, "damaged"),
    ],
)
def test_a_foreign_engine_is_refused_with_how_to_rebuild_it(device, tmp_path, changes, cause):
    with pytest.raises(
        wcnn.WcnnError,
        match=f"m.engine: .*{cause}.*wcnn-export CHECKPOINT --engine trt .*--batch-profile 2,4,8",
    ):
        open_engine(write_engine(tmp_path, **changes))


@pytest.mark.parametrize(("built", "here"), [(".post1", ""), ("", ".post1"), (".post1", ".post2")])
def test_a_post_release_is_the_same_tensorrt(device, rtx, monkeypatch, tmp_path, built, here):
    monkeypatch.setattr(rtx, "__version__", f"10.13.3.9{here}")
    open_engine(write_engine(tmp_path, library_version=f"10.13.3.9{built}")).close()
    with pytest.raises(wcnn.WcnnError, match="this machine has version"):
        open_engine(write_engine(tmp_path, library_version=f"10.13.3.90{built}"))


def test_a_runtime_that_cannot_start_gives_its_reason(device, rtx, monkeypatch, tmp_path):
    def fail(logger):
        logger.log(rtx.ILogger.Severity.ERROR, "CUDA error 35")
        raise TypeError("factory function returned nullptr")

    monkeypatch.setattr(rtx, "Runtime", fail)
    with pytest.raises(wcnn.WcnnError, match=r"could not start \(.*CUDA error 35"):
        open_engine(write_engine(tmp_path))


def test_an_engine_never_falls_back_to_the_cpu(device, tmp_path):
    with pytest.raises(wcnn.WcnnError, match="runs only on a GPU"):
        open_engine(write_engine(tmp_path), device="cpu")


def test_the_real_runtimes_reason_is_passed_on(fake_cuda, rtx, tmp_path):
    path = write_engine(tmp_path, flavour="trt-rtx", library_version=rtx.__version__)
    with pytest.raises(wcnn.WcnnError, match=r"does not load here \((?!no reason)"):
        open_engine(path)


def test_bytes_are_copied_as_they_are(device, fake_cuda, rtx, tmp_path):
    path = write_engine(tmp_path, export=ExportInfo(input="uint8"))
    with pytest.raises(wcnn.WcnnError, match=r"not the one in its card.*--input uint8"):
        open_engine(path)
    device.__init__(fake_cuda, rtx, lambda x: x.mean(axis=(1, 2)), (5, 6), PROFILE, True)
    pixels = np.random.default_rng(0).integers(256, size=(9, 5, 6, 3), dtype=np.uint8)
    with open_engine(path) as engine:
        np.testing.assert_allclose(engine(pixels), pixels.mean(axis=(1, 2)), rtol=1e-6)
        sizes = [len(memory) for kind, memory in fake_cuda.live.values() if kind == "device"]
    assert sizes == [8 * 5 * 6 * 3, 8 * 3 * 4]


@pytest.mark.parametrize(
    ("compatible_with", "runs_on"),
    [
        (None, []),
        ("same-capability", [(8, 6)]),
        ("ampere-and-later", [(8, 6), (12, 0)]),
        ("turing", [(7, 5)]),
    ],
)
def test_other_gpus(device, fake_cuda, tmp_path, compatible_with, runs_on):
    path = write_engine(tmp_path, gpu_name="Other", compatible_with=compatible_with)
    for fake_cuda.capability in ((7, 5), (8, 6), (12, 0)):
        open_engine(path, any_gpu=True).close()
        if fake_cuda.capability in runs_on:
            open_engine(path).close()
        else:
            with pytest.raises(wcnn.WcnnError, match="--any-gpu would try"):
                open_engine(path)


def test_rtx_keeps_its_kernels_for_the_next_opening(device, tmp_path):
    for _ in range(2):
        open_engine(write_engine(tmp_path, flavour="trt-rtx"), cache=tmp_path / "cache").close()
    assert [file.read_bytes() for file in (tmp_path / "cache").iterdir()] == [b"kernel" * 2]
    with pytest.raises(wcnn.WcnnError, match=r"m\.engine: cannot make this folder"):
        open_engine(tmp_path / "m.engine", cache=tmp_path / "m.engine")


@pytest.mark.parametrize("graphs", [True, False])
@pytest.mark.measures_memory
def test_the_bench_times_an_engine_as_deployed(device, fake_cuda, tmp_path, monkeypatch, graphs):
    monkeypatch.setattr("wcnn_runtime.bench.speed._SUSTAINED_SECONDS", 0.01)
    monkeypatch.setattr("wcnn_runtime.bench.speed._WARM_UP_SECONDS", 0)
    # The second process has no double, and so fails as on a GPU in exclusive mode.
    with pytest.warns(wcnn.WcnnWarning, match="memory of .* is unknown"):
        results = benchmark(write_engine(tmp_path), BenchOptions(runs=2, no_cuda_graphs=not graphs))
    assert results.cuda_graphs == bool(fake_cuda.calls["cudaGraphLaunch"]) == graphs
    speeds = results.models[0].speeds
    assert [(each.batch, each.peak_host_mib) for each in speeds] == [
        (1, None),
        (4, None),
        (32, None),
    ]
    # The double's clock runs only on the device, so the one on the wall gives another figure.
    assert all(0 < s.sustained_per_second != s.images_per_second for s in speeds)
    save_results(results, tmp_path / "results.json")
    assert load_results(tmp_path / "results.json").models[0].speeds[0].peak_host_mib is None
