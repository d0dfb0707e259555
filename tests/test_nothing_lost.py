"""No output replaces another kind of file, and no failure leaves a run hanging."""

import hashlib
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import onnx
import pytest
import safetensors.torch
import torch
from matplotlib.figure import Figure

import wcnn
from tests.support import SAMPLES, fails, noise_image, succeeds
from tests.toy_models import colour_model, constant_model
from tests.training.runs import on_step
from wcnn.data.datasets import read_labelled_images
from wcnn.io.reading import sha256_of
from wcnn.io.writing import check_output, path_for_unfinished
from wcnn.nn.plots import draw
from wcnn_export.cli import export, inspect
from wcnn_runtime import BenchOptions, benchmark, load_results, save_results, write_report
from wcnn_runtime.bench import benchmark as benchmarking
from wcnn_runtime.cli.predict import predict
from wcnn_training.cli import train
from wcnn_training.data.batches import BatchPlan, BatchReader
from wcnn_training.data.pipeline import open_loader

RESULTS = SAMPLES / "v1/results.json"
BRIEFLY = BenchOptions(batches=1, runs=10, device="cpu")


def test_each_writer_replaces_its_own_kind_alone(twin_checkpoint, colours, tmp_path):
    model, results = colour_model(tmp_path / "m.onnx"), load_results(RESULTS)
    writers = {
        "r.json": lambda path: save_results(results, path),
        "r.html": lambda path: write_report(results, path),
        "m.safetensors": lambda path: wcnn.save(wcnn.create_model("test_resnet", 2), path),
    }
    noise_image().save(tmp_path / "photo.png")
    (tmp_path / "m.onnx.data").write_bytes(bytes(99))
    shutil.copy(SAMPLES / "v1/model.engine.json", tmp_path)
    for name, write in [*writers.items()] * 2:
        write(tmp_path / name)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for path in before:
        for write in (writers[name] for name in writers.keys() - {path.name}):
            with pytest.raises(wcnn.WcnnError, match="another kind of file"):
                write(path)
        fails(predict, model, colours / "val", "--json", path, saying=str(path))
    fails(inspect, twin_checkpoint, "--out", tmp_path / "photo.png", saying="another kind")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("suffix", ["png", "svg", "pdf"])
def test_only_our_own_plot_may_be_drawn_again(tmp_path, suffix):
    Figure().savefig(path := tmp_path / f"layer.{suffix}")
    with pytest.raises(wcnn.WcnnError, match="not marked as written by wcnn"):
        check_output(path, replaces=("plot",))
    draw(wcnn.create_model("test_resnet", 2), path)
    check_output(path, replaces=("plot",))
    with pytest.raises(wcnn.WcnnError, match=r"another kind of file \(plot"):
        check_output(path, replaces=("results",))


def test_someone_elses_model_is_not_replaced(tmp_path):
    ours = colour_model(tmp_path / "ours.onnx")
    colour_model(tmp_path / "theirs.onnx", card=False)
    (tmp_path / "encrypted.onnx").write_bytes(b"secret")
    (tmp_path / "trtexec.engine").write_bytes(b"ftrt and more")
    (tmp_path / "swapped.engine").write_bytes(b"ftrt and more")
    shutil.copy(SAMPLES / "v1/model.engine.json", tmp_path / "swapped.engine.json")
    safetensors.torch.save_file({"w": torch.ones(1)}, tmp_path / "theirs.safetensors")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for path in before.keys() - {ours}:
        fails(export, ours, "--out", path, saying=[str(path), "another kind of file"])
        with pytest.raises(wcnn.WcnnError, match="another kind of file"):
            wcnn.save(wcnn.create_model("test_resnet", 2), path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    for _ in range(2):
        succeeds(export, ours, "--out", tmp_path / "again.onnx")


def test_our_own_engine_may_be_built_again(tmp_path):
    (engine := tmp_path / "m.engine").write_bytes(b"ftrt and more")
    (tmp_path / "m.engine.json").write_text(f'{{"sha256": "{sha256_of(engine)}"}}')
    check_output(engine, replaces=("tensorrt",))


@pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
def test_an_unfinished_output_replaces_no_one_elses_file(tmp_path):
    shutil.copy(RESULTS, finished := tmp_path / "r.json")
    shutil.copy(RESULTS, beside := tmp_path / "r.unfinished.json")
    assert path_for_unfinished(finished) == beside
    beside.write_text("my notes")
    assert not path_for_unfinished(finished).exists()


def test_a_closed_pipe_and_a_narrow_console_cost_nothing(tmp_path):
    program = "from wcnn_runtime.cli.bench import bench; bench()"
    command = [sys.executable, "-c", program, RESULTS]
    narrow = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": "cp932"}, capture_output=True
    )
    assert (narrow.returncode, narrow.stderr) == (0, b"")
    reader, writer = os.pipe()
    os.close(reader)
    more = ["--html", tmp_path / "p.html", "--max-latency-ms", "0"]
    closed = subprocess.run([*command, *more], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (closed.returncode, b"Error" in closed.stderr) == (3, False)
    assert "wcnn report" in (tmp_path / "p.html").read_text()


def test_results_are_of_the_file_that_was_opened(tmp_path, monkeypatch):
    model = colour_model(tmp_path / "m.onnx")
    digest, measure = hashlib.sha256(model.read_bytes()).hexdigest(), benchmarking.measure_speeds
    monkeypatch.setattr(benchmarking, "measure_speeds", lambda *a: model.unlink() or measure(*a))
    assert benchmark(model, BRIEFLY).models[0].sha256 == digest


def test_external_weights_count_in_the_checksum(tmp_path):
    paths = []
    for make in (colour_model, constant_model):
        (folder := tmp_path / make.__name__).mkdir()
        proto = onnx.load(make(folder / "m.onnx"))
        onnx.save(
            proto, folder / "m.onnx", save_as_external_data=True, location="w", size_threshold=0
        )
        paths.append(folder / "m.onnx")
    assert paths[0].read_bytes() == paths[1].read_bytes()
    assert len({model.sha256 for model in benchmark(paths, BRIEFLY).models}) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="needs CPU affinity")
def test_results_give_the_cores_that_were_available(tmp_path):
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert benchmark(colour_model(tmp_path / "m.onnx"), BRIEFLY).machine.cores == 1
    finally:
        os.sched_setaffinity(0, allowed)


def no_room(_tensor):
    raise RuntimeError("unable to allocate shared memory(shm): No space left on device")


@pytest.mark.skipif(sys.platform != "linux", reason="the workers must inherit the fault")
@pytest.mark.parametrize("fault", [no_room, lambda _: os.kill(os.getpid(), signal.SIGKILL)])
def test_a_failed_loader_ends_with_one_line(colours, monkeypatch, fault):
    monkeypatch.setattr(torch.Tensor, "share_memory_", fault)
    reader = BatchReader(read_labelled_images(colours / "val"), np.zeros(9), wcnn.Preprocessing())
    loading = open_loader(reader, torch.device("cpu"), workers=1)
    with pytest.raises(wcnn.WcnnError, match=r"^[^\n]*shared memory[^\n]*$"), loading as load:
        next(load([BatchPlan.unaugmented(np.array([0]))] * 3))


def test_a_run_that_skipped_images_resumes_without_the_flag(colours, tmp_path, monkeypatch):
    data = shutil.copytree(colours, tmp_path / "data")
    (data / "train/red/3.png").write_bytes(b"damaged")
    flags = ["--model", "test_resnet", "--data", data, "--out", tmp_path, "--epochs", 1]
    on_step(monkeypatch, 2, lambda _: signal.raise_signal(signal.SIGTERM))
    fails(train, *flags, "--batch-size", 5, "--skip-bad", saying="--resume")
    assert "after 0 epochs and 2 steps" in succeeds(train, *flags, "--resume").stderr
