"""wcnn-tune on photos, solar cells and small flaws, beside what a user would do instead.

Each row takes its minutes on an idle machine. A finished row is kept, so the command resumes.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import click

import wcnn
from common import print_table, with_interval
from controls import CONTROLS
from flaws import write_flaws
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH
from wcnn_export import ExportOptions, export_model
from wcnn_runtime import BenchOptions, Results, benchmark, load_results, save_results
from wcnn_runtime.bench.quick import CAUSES

FIRST_FILE_SECONDS = 120
FEW = 10
COMPARED = "flowers-2"
"""The row whose images and views also measure its first file, the busy row and the controls."""
HEADINGS = "stable accuracy, %", "top-1, %", "mean recall, %", "flips, %", "time ÷ stock"


class Row(NamedTuple):
    data: str = "flowers"
    seed: int = 0
    limit: float | None = None
    """As a share of the stock network's time."""
    is_busy: bool = False


ROWS = {
    **{f"flowers-{seed}": Row(seed=seed) for seed in range(3)},
    "limit": Row(limit=0.15),
    "few": Row("few"),
    "busy": Row(seed=2, is_busy=True),
    "cells": Row("cells"),
    "flaws": Row("flaws"),
}


@click.command(cls=Command, help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice([*ROWS, *CONTROLS]))
@click.option("--data", type=PATH, required=True, help="The folder with flowers/ and cells/.")
@click.option("--out", type=PATH, default="runs/tuning", help="The folder for the runs.")
@click.option("--minutes", default=20.0, help="For each row.")
def main(names: tuple[str, ...], data: Path, out: Path, minutes: float) -> None:
    stock = out / "stock.onnx"
    if not stock.exists():
        out.mkdir(parents=True, exist_ok=True)
        export_model(wcnn.create_model("resnet18", 2), stock, ExportOptions(input_size=(224, 224)))
    table = []
    for name in names or (*ROWS, *CONTROLS):
        if not (saved := out / f"{name}.json").exists():
            measure = _tuned_rows if name in ROWS else _control_rows
            saved.write_text(json.dumps(measure(name, data, out, minutes)))
        table += json.loads(saved.read_text())
    print_table(["", *HEADINGS, "minutes", "GB", "chosen"], table)


def _tuned_rows(name: str, data: Path, out: Path, minutes: float) -> list[list[str]]:
    row, folder = ROWS[name], out / name
    root = _root(row.data, data, out)
    flags = [f"--data={root}", f"--out={folder}", f"--minutes={minutes}", f"--seed={row.seed}"]
    if row.limit:
        speed = benchmark([out / "stock.onnx"], BenchOptions(batches=(1,))).models[0].speeds[0]
        flags.append(f"--max-latency-ms={row.limit * speed.median_ms.value:.3g}")
    shutil.rmtree(folder, ignore_errors=True)  # a resumed search would not show the wall clock
    first = out / f"{name}-first.onnx"
    with _busy_loops((os.cpu_count() or 1) * row.is_busy):
        seconds, gigabytes = _tune(flags, folder / "model.onnx", first)
    proof = load_results(folder / "proof.json")
    chosen = json.loads((folder / "tuning.json").read_text())["proven"]
    baseline, result = folder / "candidates/baseline.onnx", folder / "model.onnx"
    written = 0 if baseline.read_bytes() == result.read_bytes() else 1
    ratios = _time_over_stock(out, baseline, result)
    cost = f"{seconds / 60:.1f}", f"{gigabytes:.1f}"
    rows = [
        [f"{name}: baseline", *_quality(proof, 0), ratios[0], "", "", ""],
        [name, *_quality(proof, written), ratios[1], *cost, chosen if written else "baseline"],
    ]
    if name == COMPARED and first.exists():
        rows.append([f"{name}: after two minutes", *_beside_flowers(first, out), "", "", ""])
    if row.is_busy:  # whose own proof has time for fewer images
        rows.append([f"{name}: as {COMPARED}", *_beside_flowers(result, out), "", "", ""])
    return rows


def _control_rows(name: str, data: Path, out: Path, minutes: float) -> list[list[str]]:
    start = time.monotonic()
    CONTROLS[name](data / "flowers/train", out / f"{name}.onnx", 60 * minutes)
    used = f"{(time.monotonic() - start) / 60:.1f}"
    return [[name, *_beside_flowers(out / f"{name}.onnx", out), used, "", ""]]


def _root(name: str, data: Path, out: Path) -> Path:
    if name not in ("few", "flaws"):
        return data / name
    root = out / f"{name}-images"
    if name == "flaws":
        return write_flaws(root)
    shutil.copytree(data / "flowers/test", root / "test", dirs_exist_ok=True)
    for folder in (data / "flowers/train").iterdir():
        (root / "train" / folder.name).mkdir(parents=True, exist_ok=True)
        for file in sorted(folder.iterdir())[:FEW]:
            shutil.copyfile(file, root / "train" / folder.name / file.name)
    return root


@contextmanager
def _busy_loops(count: int) -> Iterator[None]:
    with ExitStack() as stack:
        for core in range(count):
            loop = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(loop.kill)
            os.sched_setaffinity(loop.pid, {core})
        yield


def _tune(flags: list[str], result: Path, first: Path) -> tuple[float, float]:
    """Run the command, and copy its file after two minutes. Return its seconds and peak memory."""
    start = time.monotonic()
    command = [sys.executable, "-c", "from wcnn_tune.cli import tune; tune()", *flags]
    with subprocess.Popen(command) as process:
        time.sleep(FIRST_FILE_SECONDS)
        with suppress(FileNotFoundError):
            shutil.copyfile(result, first)
        usage = os.wait4(process.pid, 0)[2]
    return time.monotonic() - start, usage.ru_maxrss / 1e6


def _beside_flowers(file: Path, out: Path) -> list[str]:
    """Measure a file as the compared row was proved, in the views that its baseline defines."""
    folder = out / COMPARED
    proved = load_results(folder / "proof.json").data
    assert proved is not None
    part = folder / "parts/prove.json"
    options = BenchOptions(
        data=part, limit=proved.images, seed=proved.seed, perturb=CAUSES, batches=(1,)
    )
    results = benchmark([folder / "candidates/baseline.onnx", file], options)
    save_results(results, file.with_suffix(".results.json"))
    return [*_quality(results, 1), *_time_over_stock(out, file)]


def _quality(results: Results, index: int) -> list[str]:
    quality = results.models[index].quality
    assert quality is not None
    shares = quality.stable_accuracy, quality.top1, quality.mean_recall
    flips = with_interval(quality.flip_rate, ".2f", 100)
    return [*(with_interval(share, ".1f", 100) for share in shares), flips]


def _time_over_stock(out: Path, *files: Path) -> list[str]:
    models = benchmark([out / "stock.onnx", *files], BenchOptions(batches=(1,))).models
    return [with_interval(model.speeds[0].ratio, ".2f") for model in models[1:]]


if __name__ == "__main__":
    main()
