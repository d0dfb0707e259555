"""What lower precision and smoothing gain and cost."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import click
from PIL import Image

import wcnn
from common import (
    FP32,
    benchmark_cached,
    export_cached,
    print_table,
    run_bench,
    with_interval,
)
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH
from wcnn_runtime import BenchOptions
from wcnn_runtime.inference.clips import open_stream
from wcnn_runtime.results import ModelResult

SHOT_FRAMES = 30
SHOT_STRIDE = 90
ONE_THREAD = BenchOptions(quick=True, examples=0, batches=(1,), threads=1)


@click.group(help=__doc__, context_settings={"show_default": True})
def remedies() -> None:
    pass


@remedies.command(cls=Command)
@click.argument("checkpoint", type=PATH)
@click.option("--data", type=PATH, required=True, help="Labelled images to measure on.")
def precision(checkpoint: Path, data: Path) -> None:
    """Compare fp16 and trimmed exports of CHECKPOINT with fp32, on one CPU thread.

    The files are kept in precision/ beside the checkpoint.
    """
    out = checkpoint.parent / "precision"
    model = wcnn.load(checkpoint)
    variants = {"fp32": FP32, "fp16": replace(FP32, precision="fp16")}
    if model.spec.stem != "cnn":
        variants["12-taps"] = replace(FP32, taps=12)
    paths = [export_cached(checkpoint, out / f"{name}.onnx", how) for name, how in variants.items()]

    bench = replace(ONE_THREAD, data=data, device="cpu", runs=300)
    baseline, *others = benchmark_cached(paths, bench, out / "results.json").models
    assert baseline.quality is not None
    print(f"fp32 top-1, %: {with_interval(baseline.quality.top1, '.2f', 100)}")
    print(f"fp32 flip rate, %: {with_interval(baseline.quality.flip_rate, '.2f', 100)}")
    rows = []
    for result, path in zip(others, paths[1:], strict=True):
        size_ratio = path.stat().st_size / paths[0].stat().st_size
        rows.append([result.name, *_changes(result), f"{size_ratio:.3f}"])
    changes = ["top-1, points", "flip rate, points", "flips ÷ fp32", "time ÷ fp32"]
    print_table(["export", *changes, "file ÷ fp32"], rows)


@remedies.command(cls=Command)
@click.argument("model", type=PATH)
@click.argument("clips", nargs=-1, required=True, type=PATH)
def smoothing(model: Path, clips: tuple[Path, ...]) -> None:
    """Measure smoothing on CLIPS, and its delay at the cuts of a clip spliced from them."""
    if len(clips) < 2:
        raise click.UsageError("give at least two clips to splice")
    with TemporaryDirectory() as scratch:
        spliced = Path(scratch, "spliced")
        spliced.mkdir()
        for number, frame in enumerate(_splice(clips)):
            frame.save(spliced / f"{number}.bmp")
        run_bench(model, "--batch=1", *(f"--video={clip}" for clip in (*clips, spliced)))


def _changes(model: ModelResult) -> list[str]:
    """Return a model's paired changes from the baseline, with their intervals."""
    comparison = model.comparison
    assert comparison is not None
    return [
        with_interval(comparison.top1_difference, "+.2f", 100),
        with_interval(comparison.flip_rate_difference, "+.2f", 100),
        with_interval(comparison.perturbations["shift"].ratio),
        with_interval(model.speeds[0].ratio),
    ]


def _splice(clips: Sequence[Path]) -> Iterator[Image.Image]:
    """Yield the frames of a shot from each clip in turn, for as long as two clips last."""
    streams = [iter(open_stream(clip).frames) for clip in clips]
    while True:
        shots = [list(islice(frames, SHOT_STRIDE - SHOT_FRAMES, SHOT_STRIDE)) for frames in streams]
        shots = [shot for shot in shots if len(shot) == SHOT_FRAMES]
        if len(shots) < 2:
            return
        for shot in shots:
            yield from (wcnn.load_image(frame) for _, frame in shot)


if __name__ == "__main__":
    remedies()
