"""Scaling, leaks, quick refusals and killed runs. These need an otherwise idle machine."""

import gc
import multiprocessing
import random
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx
import psutil
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file

import wcnn
from tests.support import write_images
from wcnn_runtime import open_engine
from wcnn_training import TrainOptions, train
from wcnn_training.run.folder import TrainingFolder

SIZE = (32, 32)
LEAK_MIB = 5
KILLS = 20

# These scripts run in a process without torch, whose memory would hide any growth.
IMPORTS = """
import sys, time
from wcnn_runtime import BenchOptions, benchmark, write_report
from wcnn_runtime.bench.memory import peak_host_mib
"""
EVALUATE = """
options = BenchOptions(data=sys.argv[2], batches=1, runs=1, device="cpu")
data = benchmark(sys.argv[1], options).data
print(data.seconds, peak_host_mib(), data.engine_share)
"""
EVALUATE_AND_REPORT = """
folder = sys.argv[1]
start = time.perf_counter()
flags = dict(mean=0, std=1, labels=f"{folder}/names.txt", data=f"{folder}/data")
options = BenchOptions(**flags, limit=200, batches=1, runs=1, quick=True, device="cpu")
write_report(benchmark(f"{folder}/model.onnx", options), f"{folder}/report.html")
print(time.perf_counter() - start, peak_host_mib())
"""


def printed_numbers(script, *arguments):
    output = subprocess.check_output([sys.executable, "-c", IMPORTS + script, *arguments])
    return np.array(output.split(), dtype=float)


def two_classes(folder, count):
    names = [f"{('red', 'blue')[number % 2]}/{number}.png" for number in range(count)]
    return write_images(folder, names, SIZE)


def write_many_classes(folder, count):
    """Write a linear model with ``count`` classes, their names, and an image of each."""
    names = [f"c{number}" for number in range(count)]
    for name in names:
        (folder / "data" / name).mkdir(parents=True)
        Image.new("RGB", (8, 8)).save(folder / "data" / name / "0.png")
    (folder / "names.txt").write_text("\n".join(names))
    model = onnx.parser.parse_model(
        f'<ir_version: 8, opset_import: ["": 18]> g (float[N,3,8,8] x) => (float[N,{count}] y)'
        "{ g = GlobalAveragePool(x) m = Flatten(g) y = MatMul(m, w) }"
    )
    weights = np.random.default_rng(0).standard_normal((3, count), np.float32)
    model.graph.initializer.append(onnx.numpy_helper.from_array(weights, "w"))
    onnx.save(model, folder / "model.onnx")
    return folder


def test_ten_times_the_images_take_ten_times_as_long_and_no_more_memory(twin_onnx, tmp_path):
    few = printed_numbers(EVALUATE, twin_onnx, two_classes(tmp_path / "few", 200))
    many = printed_numbers(EVALUATE, twin_onnx, two_classes(tmp_path / "many", 2000))
    time_ratio, memory_ratio, _ = many / few
    assert 7 <= time_ratio <= 13
    assert memory_ratio <= 1.2
    assert many[2] >= 0.9, "the engine's share of the time"


def test_time_and_memory_are_linear_in_the_classes(tmp_path):
    few = printed_numbers(EVALUATE_AND_REPORT, write_many_classes(tmp_path / "few", 2_000))
    many = printed_numbers(EVALUATE_AND_REPORT, write_many_classes(tmp_path / "many", 20_000))
    time_ratio, memory_ratio = many / few
    assert time_ratio <= 12
    assert memory_ratio <= 12


class Usage(NamedTuple):
    mib: float
    files: int
    threads: int


def usage():
    gc.collect()
    process = psutil.Process()
    return Usage(process.memory_info().rss / 2**20, process.num_fds(), process.num_threads())


def assert_no_leak(before, after):
    assert after.mib - before.mib < LEAK_MIB
    assert after.files == before.files
    assert after.threads == before.threads


def test_calls_do_not_leak(twin_onnx):
    images = np.ones((1, 3, *SIZE), np.float32)
    with open_engine(twin_onnx, device="cpu") as engine:
        for _ in range(100):
            engine.run(images)
        before = usage()
        for _ in range(10_000):
            engine.run(images)
        assert_no_leak(before, usage())


def test_opening_and_closing_does_not_leak(twin_onnx):
    def usage_after(cycles):
        usages = []
        for _ in range(cycles):
            with open_engine(twin_onnx, device="cpu") as engine:
                engine.run(np.ones((1, 3, *SIZE), np.float32))
            usages.append(usage())
        return min(usages[-10:])  # the allocator's spare memory varies

    before = usage_after(20)
    assert_no_leak(before, usage_after(100))


@pytest.mark.parametrize(
    "command",
    [
        "wcnn-predict twin.onnx huge.png",
        "wcnn-bench twin.onnx --batch 100000000",
        "wcnn-export --untrained resnet18-cwcnn --input-size 50000",
    ],
)
def test_a_huge_request_is_refused_quickly(command, twin_onnx, tmp_path):
    (tmp_path / "twin.onnx").symlink_to(twin_onnx)
    Image.new("1", (13_000, 13_000)).save(tmp_path / "huge.png")
    name, *arguments = command.split()
    program = Path(sys.executable).with_name(name)
    done = subprocess.run(
        [program, *arguments], cwd=tmp_path, capture_output=True, text=True, timeout=5, check=False
    )
    assert done.returncode != 0
    assert "limit" in done.stderr or "out of range" in done.stderr


def wait_for_a_save(path, process):
    def modified():
        return path.stat().st_mtime_ns if path.exists() else None

    before = modified()
    while modified() == before:
        assert process.is_alive(), "the run did not resume"
        time.sleep(0.01)


def test_a_run_killed_many_times_ends_with_the_weights_of_an_unbroken_one(tmp_path):
    killed = TrainingFolder(tmp_path / "killed")
    unbroken = TrainingFolder(tmp_path / "unbroken")
    options = TrainOptions(
        model="resnet18-cwcnn",
        data=two_classes(tmp_path / "train", 40),
        out=killed.path,
        epochs=1000,
        batch_size=8,
        lr=0.001,
        lr_step=2,
        device="cpu",
        save_every=0,
    )
    # Forked from a server that has imported torch, so that each start is quick.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["wcnn_training.loop", "torchvision", "torch._dynamo"])
    rng = random.Random(0)
    for kill in range(KILLS):
        process = context.Process(target=train, args=(replace(options, resume=kill > 0),))
        process.start()
        try:
            for _ in range(rng.randint(1, 4)):
                wait_for_a_save(killed.last, process)
            time.sleep(rng.uniform(0, 0.6))
        finally:
            process.kill()
            process.join()
        if killed.best.exists():
            wcnn.load(killed.best)

    _, state = killed.read_last()
    options = replace(options, epochs=state.epochs_begun + 1)
    train(replace(options, resume=True))
    train(replace(options, out=unbroken.path))
    torch.testing.assert_close(load_file(killed.last), load_file(unbroken.last), rtol=0, atol=0)
