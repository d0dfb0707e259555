"""DINOv2-small in INT8 on one CPU thread, beside ONNX Runtime's quantiser and OpenVINO's.

It needs `pip install openvino nncf sympy`. Run it under `taskset -c 0`.
"""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from onnxruntime.quantization import quantize_dynamic
from onnxruntime.transformers.optimizer import optimize_model

import wcnn
from common import benchmark_cached, print_table, timer, with_interval
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH
from wcnn.data.datasets import read_labelled_images
from wcnn.data.transforms import normalise_batch, read_centre_crop
from wcnn.types import Floats
from wcnn_export import ExportOptions, export_model
from wcnn_export.folding.fold import to_graph
from wcnn_export.graph import with_card
from wcnn_runtime import BenchOptions, open_engine
from wcnn_runtime.bench.quick import CAUSES
from wcnn_runtime.bench.speed import time_interleaved
from wcnn_training import TrainOptions, train

BACKBONE = "vit_small_patch14_dinov2"
SIZE = 112, 112
NNCF_IMAGES = 300


@click.command(cls=Command, help=__doc__)
@click.option("--data", type=PATH, required=True, help="A root with train/ and test/.")
@click.option("--out", type=PATH, default="runs/transformer", help="The folder for the files.")
@click.option("--flips", is_flag=True, help="Also compare flips and top-1 on test/, which is slow.")
def main(data: Path, out: Path, flips: bool) -> None:
    os.environ["CI"] = os.environ["NNCF_CI"] = "true"  # or the peers would send telemetry
    exact, quantised = out / "fp32.onnx", out / "int8.onnx"
    if not exact.exists():
        _write_float_files(data / "train", exact)
    start = time.perf_counter()
    export_model(exact, quantised, ExportOptions(precision="int8", calibration=data, device="cpu"))
    export_ms = 1000 * (time.perf_counter() - start)
    fp32_ms = _print_times(exact, quantised, data / "train")
    print(f"\nThe INT8 export took {export_ms / 1000:.0f} s: {export_ms / fp32_ms:.0f} fp32 runs.")
    has_vnni = torch.cpu._is_vnni_supported()
    print(f"The CPU has {torch.backends.cpu.get_cpu_capability()}; VNNI: {has_vnni}.")
    if flips:
        _print_flips(exact, quantised, data / "test")


def _images(folder: Path, inputs: wcnn.Preprocessing, count: int | None = None) -> Floats:
    images = read_labelled_images(folder)
    paths = (images.balanced_sample(count, 0) if count else images).paths()
    return normalise_batch([read_centre_crop(path, inputs) for path in paths], inputs)


def _write_float_files(folder: Path, exact: Path) -> None:
    """Fit a head to the frozen network. The peers get the graph as PyTorch exports it."""
    options: Any = {"model": BACKBONE, "pretrained": True, "recipe": "probe", "image_size": SIZE}
    model = wcnn.load(train(TrainOptions(data=folder, out=exact.with_name("run"), **options)))
    export_model(model, exact, ExportOptions(device="cpu"))
    plain = with_card(to_graph(model, SIZE, None), model.card)
    exact.with_stem("pytorch").write_bytes(plain.SerializeToString())


def _print_times(exact: Path, quantised: Path, calibration: Path) -> float:
    """Print each rival's time, and return our fp32 file's."""
    plain = exact.with_stem("pytorch")
    fused = exact.with_stem("optimised")
    optimize_model(str(plain), "vit", num_heads=6, hidden_size=384).save_model_to_file(str(fused))
    files = {
        "ours in INT8": quantised,
        "ours in fp32": exact,
        "PyTorch's graph in fp32": plain,
        "the optimiser, and `quantize_dynamic`": _dynamic(fused),
        "`quantize_dynamic` alone": _dynamic(plain),
    }
    with ExitStack() as stack:
        engines = [
            stack.enter_context(open_engine(file, device="cpu", threads=1))
            for file in files.values()
        ]
        assert engines[0].info.card is not None
        images = _images(calibration, engines[0].info.card.preprocessing, NNCF_IMAGES)
        timers = {name: each.timer(images[:1]) for name, each in zip(files, engines, strict=True)}
        timers["OpenVINO with NNCF"] = timer(_in_openvino(plain, images[:1], images))
        timers["ours in INT8, run by OpenVINO"] = timer(_in_openvino(quantised, images[:1]))
        samples = time_interleaved(list(timers.values()), runs=300)
    rows = [
        [name, f"{each.median().value:.2f}", with_interval(samples[0].ratio_to(each), ".2f")]
        for name, each in zip(timers, samples, strict=True)
    ]
    print_table(["file", "ms", "our INT8's time ÷ that"], rows)
    return samples[1].median().value


def _dynamic(file: Path) -> Path:
    out = file.with_stem(f"{file.stem}-dynamic")
    # 7 bits, as its documentation advises where products could saturate, and as ours have.
    settings = {"per_channel": True, "reduce_range": True, "op_types_to_quantize": ["MatMul"]}
    quantize_dynamic(file, out, extra_options={"DefaultTensorType": 1}, **settings)
    return out


def _in_openvino(file: Path, image: Floats, calibration: Any = None) -> Callable[[], object]:
    """Compile a file for one image, after NNCF has quantised it if there are images for that."""
    import nncf
    import openvino

    core = openvino.Core()
    model = core.read_model(file)
    model.reshape(image.shape)
    if calibration is not None:
        images = nncf.Dataset(list(calibration[:, np.newaxis]))
        model = nncf.quantize(model, images, model_type=nncf.ModelType.TRANSFORMER)
    settings = {"INFERENCE_NUM_THREADS": 1, "PERFORMANCE_HINT": "LATENCY"}
    return partial(core.compile_model(model, "CPU", settings).create_infer_request().infer, [image])


def _print_flips(exact: Path, quantised: Path, folder: Path) -> None:
    options = BenchOptions(data=folder, perturb=CAUSES, batches=(1,), threads=1)
    first, second = benchmark_cached(
        [exact, quantised], options, exact.with_name("flips.json")
    ).models
    assert first.quality is not None
    assert second.quality is not None
    assert second.comparison is not None
    own = first.quality.flip_rate, first.quality.top1
    changes = second.comparison.flip_rate_difference, second.comparison.top1_difference
    rows = [["fp32", *(with_interval(each, ".2f", 100) for each in own)]]
    rows += [["INT8's change", *(with_interval(each, "+.2f", 100) for each in changes)]]
    print_table(["", "flips, %", "top-1, %"], rows)
    print(f"\nINT8 has {second.quality.flip_rate.value / own[0].value:.2f}× the flips.")


if __name__ == "__main__":
    main()
