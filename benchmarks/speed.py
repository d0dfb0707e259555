"""Time and memory on the CPU at 224×224, beside other libraries."""

import multiprocessing
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from itertools import count, cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from typing import Any, get_args

import click
import numpy as np
import onnx
import timm
import torch
import torchvision
from timm.data import create_dataset, create_loader

import wcnn
from common import FP32, print_table, timer, with_interval
from wcnn.card import INPUT_NAME, STEM_OUTPUT
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH
from wcnn.data.datasets import read_labelled_images
from wcnn.data.folders import walk_images
from wcnn.nn.models import build_model, with_input_size
from wcnn.spec import parse_name
from wcnn_export import ExportOptions, export_model
from wcnn_export.options import Form
from wcnn_runtime import BenchOptions, benchmark, open_engine
from wcnn_runtime.bench.memory import peak_host_mib
from wcnn_runtime.bench.speed import Samples, time_interleaved
from wcnn_runtime.engines.protocol import Timing
from wcnn_training import TrainOptions
from wcnn_training.data.augmentation import AUGMENTATIONS
from wcnn_training.data.batches import Batch, BatchReader
from wcnn_training.data.pipeline import DataPipeline
from wcnn_training.data.transforms import Normaliser
from wcnn_training.data.views import shaken_pairs
from wcnn_training.distributed import World
from wcnn_training.losses import CrossEntropy, Distillation, FeatureConsistency, Loss
from wcnn_training.memory import freed_memory_kept
from wcnn_training.options import TrainingPrecision
from wcnn_training.precision import MixedPrecision
from wcnn_training.recipes import RECIPES, Task
from wcnn_training.trainer import Trainer

CPU = torch.device("cpu")
SIZE = (224, 224)
STOCK = "resnet18"
TWIN = "resnet18-cwcnn"
PREBLURRED = ("resnet18-preblur", "resnet18-preblur-cwcnn")
STEADY_MODELS = "resnet18,resnet18-preblur,mobilenetv3_large_100,efficientnet_b0"
AUTO = ExportOptions()
BATCHES_AND_THREADS = ((1, 1), (32, 2))
TRAINING_BATCH = 32
LOADING_BATCH = 64
LOADING_PHOTOS = 1024
LOADING_ROUNDS = 7
_UNTIL_EXIT = ExitStack()


@click.group(help=__doc__, context_settings={"show_default": True})
def speed() -> None:
    torch.manual_seed(0)


@speed.command(cls=Command)
def inference() -> None:
    """Compare whole networks, stems alone and peak memory, in fp32 on ONNX Runtime."""
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        stock = _export(STOCK, folder / f"{STOCK}.onnx")
        twin = _export(TWIN, folder / f"{TWIN}.onnx", AUTO)
        blurred = [_export(name, folder / f"{name}.onnx", AUTO) for name in PREBLURRED]
        _print_times("whole network", [stock, twin, *blurred, *_export_peers(folder)])

        alexnets = [_export(name, folder / f"{name}.onnx") for name in ("alexnet", "alexnet-cwcnn")]
        _print_times("AlexNet", alexnets)

        forms = {form: ExportOptions(form=form) for form in get_args(Form) if form != "auto"}
        forms["12-taps"] = replace(AUTO, taps=12)
        twins = [_export(TWIN, folder / f"{name}.onnx", how) for name, how in forms.items()]
        _print_times("stem alone", [_extract_stem(path) for path in (stock, *twins)])

        results = benchmark([stock, twin], BenchOptions(device="cpu", threads=1, runs=10))
    rows = [
        [model.name, *(f"{each.peak_host_mib:.0f}" for each in model.speeds)]
        for model in results.models
    ]
    print_table(["peak memory, MiB", "batch 1", "batch 32"], rows)
    print(f"\n{results.machine.cpu}, {results.machine.cores} cores, {results.machine.versions}")


@speed.command(cls=Command)
def training() -> None:
    """Compare the time and peak memory of a training step, for ResNet-18 and its twin."""
    names = (STOCK, TWIN)
    samples = time_interleaved([timer(_training_step(name)) for name in names], runs=20)
    # A fresh process for each model, since a peak never falls.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        peaks = [f"{mib:.0f}" for mib in pool.map(_training_peak_mib, names, chunksize=1)]
    rows = zip(names, _time_ratios(samples), peaks, strict=True)
    print_table(["training step", "time", "peak memory, MiB"], rows)


@speed.command(cls=Command)
@click.option("--models", default=STEADY_MODELS, help="Model names.")
@click.option("--size", default=96, help="The images' side.")
def steady(models: str, size: int) -> None:
    """Compare a step of the steady recipe as wcnn-train takes it with a plain one in fp32."""
    rows = []
    spawn = multiprocessing.get_context("spawn")
    for name in models.split(","):
        # A process for each, since they treat freed memory differently.
        with spawn.Pool(1) as plain, spawn.Pool(1, _keep_freed_memory) as own:
            timers = [
                partial(pool.apply, _time_steady_step, (name, size, precision))
                for pool, precision in ((plain, "fp32"), (own, "auto"))
            ]
            rows.append([name, *_time_ratios(time_interleaved(timers, runs=20))])
    print_table(["steady step", "fp32", MixedPrecision(CPU).name], rows)


@speed.command(cls=Command)
@click.option("--photos", type=PATH, required=True, help="A folder of photos of any kind.")
def loading(photos: Path) -> None:
    """Compare the rate of training batches with timm's loader. Run it under `taskset -c 0`."""
    torch.set_num_threads(1)
    with TemporaryDirectory() as scratch, ExitStack() as stack:
        folder = Path(scratch)
        _write_imagenet_sized(photos, folder)
        epochs = {"timm": _timm_epoch(folder), **_wcnn_epochs(folder, stack)}
        timers = [timer(epoch) for epoch in epochs.values()]
        samples = time_interleaved(timers, runs=LOADING_ROUNDS)
    rows = []
    for name, sample in zip(epochs, samples, strict=True):
        rate = 1000 * LOADING_PHOTOS / sample.median().value
        rows.append([name, f"{rate:.0f}", with_interval(samples[0].ratio_to(sample), ".2f")])
    print_table(["loader", "images/s", "rate ÷ timm's"], rows)


def _export(name: str, path: Path, options: ExportOptions = FP32) -> Path:
    export_model(wcnn.create_model(name), path, replace(options, input_size=SIZE, device="cpu"))
    return path


def _export_peers(folder: Path) -> list[Path]:
    """Export other libraries' ResNet-18s, with the exporter and opset that wcnn uses."""
    peers = {
        "torchvision": torchvision.models.resnet18(),
        "timm-resnetblur18": timm.create_model("resnetblur18"),
    }
    if find_spec("antialiased_cnns"):
        import antialiased_cnns

        peers["antialiased-cnns"] = antialiased_cnns.resnet18(pretrained=False)
    else:
        print("One peer is left out: `pip install antialiased-cnns` adds it.")
    paths = [folder / f"{name}.onnx" for name in peers]
    for model, path in zip(peers.values(), paths, strict=True):
        torch.onnx.export(
            model.eval(),
            (torch.zeros(2, 3, *SIZE),),
            path,
            dynamic_shapes=({0: torch.export.Dim("N")},),
            opset_version=18,
            external_data=False,
            verbose=False,
        )
    return paths


def _extract_stem(network: Path) -> Path:
    path = network.with_stem(f"{network.stem}-stem")
    onnx.utils.extract_model(network, path, [INPUT_NAME], [STEM_OUTPUT])
    return path


def _print_times(title: str, paths: Sequence[Path]) -> None:
    """Print each file's time ÷ the first's, at each batch size and thread count."""
    columns = {title: [path.stem for path in paths]}
    for batch, threads in BATCHES_AND_THREADS:
        images = np.random.default_rng(0).standard_normal((batch, 3, *SIZE), np.float32)
        with ExitStack() as stack:
            timers = []
            for path in paths:
                engine = stack.enter_context(open_engine(path, device="cpu", threads=threads))
                timers.append(engine.timer(images))
            samples = time_interleaved(timers, description=title)
        columns[f"batch {batch}, threads {threads}"] = _time_ratios(samples)
    print_table(list(columns), zip(*columns.values(), strict=True))


def _time_ratios(samples: Sequence[Samples]) -> list[str]:
    """Return table cells: the first sample's time, then each other's ratio to it."""
    baseline, *others = samples
    ratios = [with_interval(sample.ratio_to(baseline)) for sample in others]
    return [f"1 ({baseline.median().value:.1f} ms)", *ratios]


def _training_step(name: str) -> Callable[[], object]:
    """Return a function that takes one step as ``wcnn-train`` does."""
    trainer = Trainer(wcnn.create_model(name), RECIPES["cifar10"], World(CPU))
    pixels = torch.randint(256, (TRAINING_BATCH, *SIZE, 3), dtype=torch.uint8)
    return partial(trainer.step, Batch(pixels, *[torch.arange(TRAINING_BATCH)] * 2), lr=1e-3)


def _keep_freed_memory() -> None:
    _UNTIL_EXIT.enter_context(freed_memory_kept())


def _time_steady_step(name: str, size: int, precision: TrainingPrecision) -> Timing:
    return timer(_steady_step(name, size, precision))()


@cache
def _steady_step(name: str, size: int, precision: TrainingPrecision) -> Callable[[], object]:
    model = build_model(with_input_size(parse_name(name, TRAINING_BATCH), (size, size)))
    recipe = RECIPES["steady"].resolve(Task(1000, True, True, TRAINING_BATCH, model.spec.family.lr))
    width = model.get_parameter(model.head_names()[0]).shape[1]
    teacher = Distillation(1, torch.randn(TRAINING_BATCH, 384).half(), width)
    views = [partial(shaken_pairs, share=recipe.paired_share)]
    loss = Loss([CrossEntropy(), FeatureConsistency(1), teacher], views)
    trainer = Trainer(model, recipe, World(CPU), MixedPrecision(CPU, precision), loss=loss)
    pixels = torch.randint(256, (TRAINING_BATCH, size, size, 3), dtype=torch.uint8)
    return partial(trainer.step, Batch(pixels, *[torch.arange(TRAINING_BATCH)] * 2), lr=1e-4)


def _training_peak_mib(name: str) -> float:
    step = _training_step(name)
    step()
    step()  # the optimiser's state exists only after the first
    return peak_host_mib()


def _write_imagenet_sized(photos: Path, folder: Path) -> None:
    """Copy photos into two class folders, as JPEGs of ImageNet's typical 500×375."""
    names = cycle(sorted(walk_images(photos)))
    for number, name in enumerate(islice(names, LOADING_PHOTOS)):
        path = folder / str(number % 2) / f"{number}.jpg"
        path.parent.mkdir(exist_ok=True)
        wcnn.load_image(photos / name).resize((500, 375)).save(path, quality=90)


def _timm_epoch(folder: Path) -> Callable[[], object]:
    """Return a function that loads an epoch with timm, using wcnn's crops and filter."""
    loader = create_loader(
        create_dataset("", str(folder)),
        (3, *SIZE),
        LOADING_BATCH,
        is_training=True,
        color_jitter=None,
        interpolation="bilinear",
        num_workers=0,
        persistent_workers=False,
        device=CPU,
    )
    return lambda: sum(len(images) for images, _ in loader)


def _wcnn_epochs(folder: Path, stack: ExitStack) -> dict[str, Callable[[], object]]:
    """Return functions that each load an epoch of normalised batches, by the cache's state."""
    images = read_labelled_images(folder)
    targets = images.targets(images.class_names(), "")
    preprocessing = wcnn.Preprocessing(size=SIZE)
    reader = BatchReader(images, targets, preprocessing, AUGMENTATIONS["standard"], mirror=True)
    normalise = Normaliser(preprocessing, CPU)
    epoch_numbers = count()

    def open_pipeline(cache_mib: int) -> Any:
        return DataPipeline(World(CPU), 0, cache_mib, Event()).open(reader)

    def load_epoch(load: Any) -> None:
        epoch = next(epoch_numbers)
        order = np.random.default_rng(epoch).permutation(len(images))
        batches = np.split(order, range(LOADING_BATCH, len(images), LOADING_BATCH))
        plans = (reader.plan(indices, 0, epoch, step) for step, indices in enumerate(batches))
        for batch in load(plans):
            normalise(batch.pixels)

    def load_first_epoch(cache_mib: int) -> None:
        with open_pipeline(cache_mib) as load:
            load_epoch(load)

    cached = stack.enter_context(open_pipeline(TrainOptions.cache_mib))
    return {
        "first epoch": partial(load_first_epoch, TrainOptions.cache_mib),
        "later epochs": partial(load_epoch, cached),
        "without the cache": partial(load_first_epoch, 0),
    }


if __name__ == "__main__":
    speed()
