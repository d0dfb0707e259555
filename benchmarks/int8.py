"""What INT8 costs and gains, beside ONNX Runtime's quantize_static. Files in --out are reused."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click
import numpy as np
import onnx
from onnxruntime.quantization import QuantType, quantize_static

import wcnn
from common import benchmark_cached, print_table, with_interval
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH
from wcnn.data.datasets import read_labelled_images
from wcnn.data.roots import DataRoot
from wcnn.data.selections import write_selection
from wcnn.phase_lock import TRAINED_CUTOFF
from wcnn_export import ExportOptions, export_model
from wcnn_export.graph import FP32_PREFIX, card_of
from wcnn_export.passes.calibration import SAMPLE_IMAGES, batches, crops_of
from wcnn_runtime import BenchOptions, open_engine, predict
from wcnn_runtime.bench.quick import CAUSES
from wcnn_runtime.bench.speed import time_interleaved
from wcnn_runtime.engines.protocol import noise_input
from wcnn_runtime.metrics.intervals import PairedBootstrap

CALIBRATION_IMAGES = 500
ON_CPU = ExportOptions(device="cpu")
LOCKED = replace(ON_CPU, phase_lock=True, lock_cutoff=TRAINED_CUTOFF)


@click.group(help=__doc__, context_settings={"show_default": True})
def int8() -> None:
    pass


def folder_option(flag: str, help: str) -> Callable[[Any], Any]:
    return click.option(flag, type=PATH, required=True, help=help)


@int8.command(cls=Command)
@click.argument("source")
@folder_option("--data", "Labelled images to measure on.")
@folder_option("--calibration", "Other images, to calibrate on.")
@folder_option("--out", "The folder for the exports.")
@click.option("--layouts", default="cpu,gpu", help="The values of --int8-for to try.")
def accuracy(source: str, data: Path, calibration: Path, out: Path, layouts: str) -> None:
    """Compare the top-1 accuracy, size and CPU time of SOURCE in INT8 with fp32."""
    exact = _export(source, out / "fp32.onnx", ON_CPU)
    files = [exact, *(_quantise(exact, calibration, layout) for layout in layouts.split(","))]
    files.append(_quantise_with_onnxruntime(exact, calibration))
    images = read_labelled_images(data)
    scores: list[PairedBootstrap] = []
    for file in files:
        with open_engine(file, device="cpu") as engine:
            found = predict(engine, map(images.path, range(len(images))), top=1).predictions
        targets = images.targets(card_of(onnx.load(file)).classes, source)
        scores.append(PairedBootstrap(0))
        is_right = targets == [each.top[0].index for each in found]
        scores[-1].add({"top1": is_right.astype(float)}, scores[:1])
    print(f"fp32 top-1, %: {with_interval(scores[0].share('top1'), '.1f', 100)}")
    rows = []
    for file, score, ratio in zip(files[1:], scores[1:], _time_ratios(files), strict=True):
        change = with_interval(score.difference("top1", scores[0]).estimate, "+.1f", 100)
        rows.append([file.stem, change, f"{file.stat().st_size / exact.stat().st_size:.2f}", ratio])
    print_table(["quantiser", "top-1, points", "file ÷ fp32", "time ÷ fp32"], rows)


@int8.command(cls=Command)
@click.argument("checkpoint", type=PATH)
@folder_option("--data", "Unseen class folders: 500 images calibrate, and the rest are measured.")
@folder_option("--out", "The folder for the exports.")
def flips(checkpoint: Path, data: Path, out: Path) -> None:
    """Compare the flips of CHECKPOINT, locked, in INT8 with its own in fp32."""
    images = read_labelled_images(data)
    order = np.random.default_rng(0).permutation(len(images))
    calibration, measured = out / "calibration.json", out / "measured.json"
    write_selection(images.subset(order[:CALIBRATION_IMAGES]), calibration)
    write_selection(images.subset(order[CALIBRATION_IMAGES:]), measured)
    exact = _export(checkpoint, out / "fp32.onnx", LOCKED)
    files = [exact, _quantise(exact, calibration, "cpu")]
    files.append(_quantise_with_onnxruntime(exact, calibration))
    options = BenchOptions(data=measured, perturb=CAUSES, batches=(1,), threads=1)
    first, *others = benchmark_cached(files, options, out / "results.json").models
    rows = []
    for model in others:
        assert first.quality is not None
        assert model.quality is not None
        assert model.comparison is not None
        ratio = model.quality.flip_rate.value / first.quality.flip_rate.value
        changes = model.comparison.flip_rate_difference, model.comparison.top1_difference
        rows.append([model.name, f"{ratio:.2f}", *(with_interval(c, "+.2f", 100) for c in changes)])
    print_table(["quantiser", "flips ÷ fp32", "flip rate, points", "top-1, points"], rows)


@int8.command(cls=Command)
@click.argument("checkpoint", type=PATH)
@folder_option("--calibration", "Images that CHECKPOINT has not seen.")
@folder_option("--out", "The folder for the exports.")
def latency(checkpoint: Path, calibration: Path, out: Path) -> None:
    """Time CHECKPOINT at 224 px, locked and in INT8, against the stock network in fp32."""
    spec = wcnn.load(checkpoint).spec
    stock = wcnn.create_model(spec.backbone, spec.num_classes)
    files = [_export(stock, out / "stock.onnx", replace(ON_CPU, input_size=(224, 224)))]
    exact = _export(checkpoint, out / "fp32.onnx", replace(LOCKED, input_size=(224, 224)))
    files += [exact, _quantise(exact, calibration, "cpu")]
    files.append(_quantise_with_onnxruntime(exact, calibration))
    names = [file.stem for file in files[1:]]
    print_table(["export", "time ÷ stock"], zip(names, _time_ratios(files), strict=True))


def _export(source: Any, path: Path, options: ExportOptions) -> Path:
    if not path.exists():
        start = time.process_time()
        export_model(source, path, options)
        print(f"{path.name} took {time.process_time() - start:.0f} CPU seconds to export.")
    return path


def _quantise(exact: Path, calibration: Path, layout: Any) -> Path:
    options = replace(ON_CPU, precision="int8", int8_for=layout, calibration=calibration)
    return _export(exact, exact.with_stem(f"int8-for-{layout}"), options)


def _quantise_with_onnxruntime(exact: Path, calibration: Path) -> Path:
    """Run ``quantize_static`` as its documentation advises for AVX2. A lock stays in float."""
    out = exact.with_stem("quantize_static")
    if out.exists():
        return out
    proto = onnx.load(exact)
    card = card_of(proto)
    images = DataRoot(calibration).to_learn_from(labelled=False)
    crops = crops_of(images.balanced_sample(SAMPLE_IMAGES, 0).paths(), card.preprocessing)
    feeds = ({"images": batch} for batch in batches(crops, card.preprocessing))
    quantize_static(
        exact,
        out,
        SimpleNamespace(get_next=partial(next, feeds, None)),
        per_channel=True,
        reduce_range=True,
        activation_type=QuantType.QUInt8,
        nodes_to_exclude=[n.name for n in proto.graph.node if n.name.startswith(FP32_PREFIX)],
    )
    return out


def _time_ratios(files: Sequence[Path]) -> list[str]:
    """Return each later file's time over the first one's, at batch 1 on one thread."""
    with ExitStack() as stack:
        engines = [stack.enter_context(open_engine(f, device="cpu", threads=1)) for f in files]
        first, *later = time_interleaved([e.timer(noise_input(e.info, 1)) for e in engines])
    return [with_interval(samples.ratio_to(first), ".2f") for samples in later]


if __name__ == "__main__":
    int8()
