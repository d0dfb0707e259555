"""The real thing. These skip without a GPU; `make gpu-check` runs them."""

import shutil
import subprocess
from contextlib import closing

import numpy as np
import pytest
import torch

import wcnn
from tests.support import relative_error, scrambled
from wcnn_export import ExportOptions, export_model
from wcnn_runtime import BenchOptions, benchmark, open_engine
from wcnn_runtime.engines.cuda import Stream, bindings, call, find_gpu
from wcnn_runtime.engines.onnx.session import onnxruntime
from wcnn_runtime.engines.protocol import CPU, CUDA
from wcnn_runtime.engines.tensorrt.library import TURING, rtx_supports
from wcnn_tune import TuneOptions, tune

pytestmark = pytest.mark.gpu


def assert_follows(engine, model, tolerance):
    for batch in (1, 2, 7, 17, 40):
        images = torch.randn(batch, 3, 32, 32)
        with torch.no_grad():
            assert relative_error(engine.run(images.numpy()), model(images)) < tolerance


def assert_memory_is_measured(speeds):
    """Check the GPU memory. Call it last: it skips where NVML itself will not tell, as with MIG."""
    peaks = [speed.peak_gpu_mib for speed in speeds]
    if None in peaks:
        import pynvml

        try:
            pynvml.nvmlInit()
            device = pynvml.nvmlDeviceGetHandleByPciBusId(find_gpu().pci_bus_id)
            pynvml.nvmlDeviceGetMemoryInfo(device)
        except pynvml.NVMLError as error:
            pytest.skip(f"all else passed, but NVML does not give this GPU's memory ({error})")
    assert None not in peaks
    assert min(peaks) > 10


@pytest.fixture(scope="module", params=["trt", "trt-rtx"])
def flavour(request):
    pytest.importorskip("tensorrt" if request.param == "trt" else "tensorrt_rtx")
    if request.param == "trt-rtx":
        capability = find_gpu().compute_capability
        if capability == TURING or not rtx_supports(capability):
            pytest.skip("TensorRT for RTX does not run on this GPU, or not in fp32")
    return request.param


@pytest.fixture(scope="module")
def engine_file(flavour, twin_checkpoint, tmp_path_factory):
    path = tmp_path_factory.mktemp("engine") / "twin.engine"
    card = export_model(wcnn.load(twin_checkpoint), path, ExportOptions(engine=flavour))
    assert "on TensorRT" in card.export.form_reason
    return path


@pytest.fixture
def onnxruntime_gpu():
    if CUDA not in onnxruntime().get_available_providers():
        pytest.skip("onnxruntime-gpu is not installed")


def test_a_stream_copies_replays_and_times():
    with closing(Stream()) as stream:
        source, target = stream.buffer((4, 1 << 20)), stream.buffer((4, 1 << 20))
        on_device = bindings().cudaMemcpyKind.cudaMemcpyDeviceToDevice
        copy = target.device, source.device, source.host.nbytes, on_device, stream.handle
        stream.capture_graph(lambda: call("cudaMemcpyAsync", *copy))
        for value in (1, 2):
            source.host[:], target.host[:] = value, 0
            times = stream.timed(
                lambda: stream.upload(source, 4),
                stream.launch_graph,
                lambda: stream.download(target, 3),
            )
            assert min(times) > 0
            assert (target.host[:3] == value).all()
            assert not target.host[3].any()


def test_a_stream_outlives_a_failed_capture():
    with closing(Stream()) as stream:
        with pytest.raises(wcnn.WcnnError, match="StreamCapture"):
            stream.capture_graph(stream.synchronise)  # which a capture forbids
        call("cudaGetLastError")
        buffer = stream.buffer((4, 1 << 20))
        assert min(stream.timed(lambda: stream.upload(buffer, 4))) > 0


# The TensorRT provider cannot turn TF32 off.
@pytest.mark.parametrize(("provider", "tolerance"), [("cuda", 1e-4), ("tensorrt", 1e-2)])
def test_onnx_runtime(onnxruntime_gpu, twin_checkpoint, twin_onnx, provider, tolerance):
    if provider == "tensorrt":
        pytest.importorskip("tensorrt")
    with open_engine(twin_onnx, provider=provider) as engine:
        assert engine.info.provider.lower().startswith(provider)
        assert_follows(engine, wcnn.load(twin_checkpoint), tolerance)


def test_onnx_runtime_replays_graphs(onnxruntime_gpu, twin_checkpoint, twin_onnx):
    with open_engine(twin_onnx, device="cuda", cuda_graphs=True) as engine:
        for _ in range(4):
            assert_follows(engine, wcnn.load(twin_checkpoint), 1e-4)


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_the_phase_lock_stays_on_the_gpu(onnxruntime_gpu, twin_onnx, tmp_path, precision):
    options = ExportOptions(device="cuda", precision=precision, phase_lock=True, lock_margin=8)
    export_model(twin_onnx, path := tmp_path / "m.onnx", options)
    images = torch.randn(5, 3, 40, 40).numpy()
    # A graph with a node on the CPU cannot be captured.
    with open_engine(path, device="cpu") as cpu, open_engine(path, cuda_graphs=True) as gpu:
        for _ in range(4):
            assert relative_error(gpu.run(images), cpu.run(images)) < 2e-2


@pytest.mark.parametrize("form", ["separable", "dense"])
@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_onnx_files_verify_and_bench(
    onnxruntime_gpu, twin_checkpoint, twin_onnx, colours, tmp_path, precision, form, caplog, capfd
):
    caplog.set_level("INFO", "wcnn")
    calibration = colours if precision == "int8" else None
    options = ExportOptions(device="cuda", form=form, precision=precision, calibration=calibration)
    export_model(wcnn.load(twin_checkpoint), tmp_path / "m.onnx", options)
    options = BenchOptions(device="cuda", data=colours, runs=20)
    result = benchmark([twin_onnx, tmp_path / "m.onnx"], options).models[1]
    assert result.provider == CUDA
    assert f"on {CPU}" not in caplog.text
    assert "onnxruntime:" not in capfd.readouterr().err
    assert result.comparison.top1_difference.value == 0
    for speed in result.speeds:
        assert min(speed.median_ms.value, speed.with_transfers_ms.value) > 0
    assert_memory_is_measured(result.speeds)


@pytest.mark.parametrize("cuda_graphs", [False, True])
def test_native_engines(twin_checkpoint, engine_file, cuda_graphs):
    with open_engine(engine_file, cuda_graphs=cuda_graphs) as engine:
        assert_follows(engine, wcnn.load(twin_checkpoint), 1e-4)


@pytest.mark.parametrize("precision", ["fp16", "int8"])
def test_low_precision(flavour, twin_checkpoint, colours, tmp_path, precision):
    options = ExportOptions(
        engine=flavour,
        form="separable",
        precision=precision,
        calibration=colours if precision == "int8" else None,
    )
    card = export_model(wcnn.load(twin_checkpoint), tmp_path / "m.engine", options)
    assert 1e-6 < card.export.logit_error < 0.3


@pytest.mark.parametrize("more", [{"input": "uint8", "phase_lock": True}, {"tf32": True}])
def test_builder_flags_and_the_runtime_cache(flavour, twin_checkpoint, tmp_path, more):
    more = more | ({"compatible_with": "same-capability"} if flavour == "trt" else {})
    options = ExportOptions(
        engine=flavour, input_size=64, optimisation_level=1, build_log=tmp_path / "log", **more
    )
    export_model(wcnn.load(twin_checkpoint), tmp_path / "m.engine", options)
    assert "The engine has" in (tmp_path / "log").read_text()
    outputs = []
    for _ in range(2):
        with open_engine(tmp_path / "m.engine", cache=tmp_path / "cache") as engine:
            outputs.append(engine(np.zeros((2, 3, *engine.info.input_size), np.float32)))
    assert relative_error(*outputs) < 1e-3
    assert any(tmp_path.glob("cache/*")) == (flavour == "trt-rtx")


def test_bytes_on_the_cuda_provider(onnxruntime_gpu, twin_onnx, tmp_path, caplog):
    caplog.set_level("INFO", "wcnn")
    export_model(twin_onnx, tmp_path / "m.onnx", ExportOptions(device="cuda", input="uint8"))
    assert f"Verified on {CUDA}" in caplog.text
    assert f"on {CPU}" not in caplog.text


def test_the_timing_cache_serves_a_second_build(tmp_path):
    pytest.importorskip("tensorrt")
    options = ExportOptions(engine="trt", input_size=(32, 32), timing_cache=tmp_path / "cache")
    for _ in range(2):
        export_model(scrambled("resnet18-adaptive"), tmp_path / "m.engine", options)
        assert (tmp_path / "cache").stat().st_size > 0


def test_bench(onnxruntime_gpu, twin_onnx, engine_file, colours):
    results = benchmark(
        [twin_onnx, engine_file], BenchOptions(device="cuda", data=colours, runs=20)
    )
    assert results.machine.gpu
    speeds = [speed for model in results.models for speed in model.speeds]
    for speed in speeds:
        assert speed.median_ms.value > 0
        assert speed.with_transfers_ms.value > 0
    assert results.models[1].comparison.top1_difference.value == 0
    assert_memory_is_measured(speeds)


@pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
@pytest.mark.parametrize("engine", ["onnx", "trt"])
def test_tuning(onnxruntime_gpu, twin_onnx, colours, tmp_path, engine):
    if engine == "trt":
        pytest.importorskip("tensorrt")
    torch.empty(1 << 30, dtype=torch.uint8, device="cuda")  # kept by torch, as after a training
    reserved = torch.cuda.memory_reserved()
    # Without labels nothing is trained, so no weights are fetched.
    flags = {"data": colours / "train/red", "perturb": "noise", "minutes": 10, "device": "cuda"}
    tuned = tune(TuneOptions(source=twin_onnx, out=tmp_path, engine=engine, **flags))
    assert torch.cuda.memory_reserved() < reserved
    assert all(model.cuda_graphs for model in tuned.proof.models)
    assert (tmp_path / "timing.cache").exists() == (engine == "trt")
    with open_engine(tuned.model, device="cuda") as opened:
        assert opened.info.tuned_batch == (1 if engine == "trt" else None)


def test_closing_gives_the_memory_back(engine_file):
    def free_after(cycles):
        for _ in range(cycles):
            with open_engine(engine_file, cuda_graphs=True) as engine:
                engine.run(np.zeros((4, 3, 32, 32), np.float32))
        return call("cudaMemGetInfo")

    assert free_after(2) - free_after(20) < 32 << 20


def test_trtexec_loads_the_engine(flavour, engine_file):
    tool = "trtexec" if flavour == "trt" else "tensorrt_rtx"
    if shutil.which(tool) is None:
        pytest.skip(f"{tool} is not on the PATH")
    command = [tool, f"--loadEngine={engine_file}", "--shapes=images:8x3x32x32", "--duration=1"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    output = done.stdout + done.stderr
    # pip does not install the tool, so the one found comes with a TensorRT of its own.
    if "expecting library version" in output or "Version tag does not match" in output:
        pytest.skip(f"{tool} belongs to another version than the one that built the engine")
    assert done.returncode == 0, output
