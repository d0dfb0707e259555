"""The paper's experiments. Repeat a command to resume it."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, get_args

import click
from msgspec.structs import replace

import wcnn
from common import FP32, benchmark_cached, export_cached, is_stale, run_bench
from paper_summary import print_summary
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH, parse_counts
from wcnn.nn.checkpoint import write_checkpoint
from wcnn.spec import MAX_BLUR_SIZE, parse_name
from wcnn_runtime import BenchOptions, load_results, write_report
from wcnn_training import TrainOptions, train
from wcnn_training.data.augmentation import AUGMENTATIONS
from wcnn_training.options import TrainingPrecision
from wcnn_training.recipes import RECIPES
from wcnn_training.run.folder import TrainingFolder

DEFAULT_BLUR_SIZE = 3
CIFAR10_MODELS = "resnet18,resnet18-wcnn,resnet18-cwcnn,resnet18-blur,resnet18-blur-cwcnn"
BLUR_SIZES = ",".join(map(str, range(1, MAX_BLUR_SIZE + 1)))
POSITIVE = click.IntRange(1)


def experiment_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags that ``compare`` and ``blur-sweep`` share."""
    options = (
        click.option("--data", type=PATH, required=True, help="A root with train/ and test/."),
        click.option("--out", type=PATH, default="runs/paper", help="The folder for all runs."),
        click.option(
            "--recipe", type=click.Choice(list(RECIPES)), default="cifar10", help="How to train."
        ),
        click.option(
            "--augment", type=click.Choice(list(AUGMENTATIONS)), help="standard is the paper's."
        ),
        click.option(
            "--unnormalised",
            is_flag=True,
            help="Measure on pixels from 0 to 1, as the authors' test of shifts does.",
        ),
        click.option("--epochs", type=POSITIVE, help="Override the recipe's number of epochs."),
        click.option("--batch-size", type=POSITIVE, help="Override the recipe's batch size."),
        click.option("--lr-step", type=POSITIVE, help="Epochs between learning rate drops."),
        click.option("--precision", type=click.Choice(get_args(TrainingPrecision)), default="auto"),
        click.option("--seeds", type=POSITIVE, default=1, help="The number of seeds, from 0."),
        click.option("--first-seed", type=click.IntRange(0), default=0, help="Skip lower seeds."),
        click.option("--limit", type=POSITIVE, help="Evaluate on a sample of this size."),
        click.option("--threads", type=POSITIVE, help="CPU threads for measuring."),
    )
    for option in reversed(options):
        command = option(command)
    return command


@click.group(help=__doc__, context_settings={"show_default": True})
def paper() -> None:
    pass


@paper.command(cls=Command)
@experiment_options
@click.option("--models", default=CIFAR10_MODELS, help="Model names, the baseline first.")
def compare(models: str, **flags: Any) -> None:
    """Train, export and compare models on one schedule."""
    _run("compare", [(name.strip(), DEFAULT_BLUR_SIZE) for name in models.split(",")], flags)


@paper.command(cls=Command)
@experiment_options
@click.option("--backbone", default="resnet18", help="The stock network to blur.")
@click.option("--sizes", type=parse_counts, default=BLUR_SIZES, metavar="N,...", help="Blur sizes.")
def blur_sweep(backbone: str, sizes: tuple[int, ...], **flags: Any) -> None:
    """Compare both blurred twins at each blur size with the stock network."""
    blurred = [(f"{backbone}-blur-{stem}", size) for stem in ("wcnn", "cwcnn") for size in sizes]
    _run("blur-sweep", [(backbone, DEFAULT_BLUR_SIZE), *blurred], flags)


@paper.command(cls=Command)
@click.argument("results", nargs=-1, required=True, type=PATH)
def summary(results: tuple[Path, ...]) -> None:
    """Print the means and standard deviations over the seeds in saved RESULTS."""
    print_summary([load_results(file) for file in results])


def _run(name: str, models: list[tuple[str, int]], flags: dict[str, Any]) -> None:
    """Train and measure ``models``, which are names with blur sizes, with each seed."""
    for model, blur_size in models:  # refuse a misspelt name now, not after hours
        parse_name(model, blur_size=blur_size)
    # Always explicit, so that resuming a run of another length is refused.
    flags["epochs"] = flags["epochs"] or RECIPES[flags["recipe"]].epochs
    is_normalised = not flags["unnormalised"]
    name = name if is_normalised else f"{name}-unnormalised"
    # No thumbnails: these results are meant to be published, and the images may not be.
    bench = BenchOptions.from_mapping(flags | {"ten_crop": is_normalised, "examples": 0})
    runs = []
    for seed in range(flags["first_seed"], flags["seeds"]):
        trained = dict(_train(*model, seed, flags) for model in models)
        _check_schedules(trained.values(), flags["out"])
        files = []
        for label, checkpoint in trained.items():
            source = checkpoint if is_normalised else _unnormalised(checkpoint)
            files.append(export_cached(source, source.with_name(f"{label}.onnx"), FP32))
        saved = flags["out"] / f"{name}-seed{seed}.json"
        runs.append(benchmark_cached(files, bench, saved))
        run_bench(saved, "--details")
    write_report(runs, flags["out"] / f"{name}.html")
    print_summary(runs)


def _train(model: str, blur_size: int, seed: int, flags: dict[str, Any]) -> tuple[str, Path]:
    """Train or resume a model, and return its label and checkpoint."""
    label = model if blur_size == DEFAULT_BLUR_SIZE else f"{model}-size{blur_size}"
    run = flags["out"] / f"{label}-seed{seed}"
    own = {"model": model, "blur_size": blur_size, "seed": seed, "out": run, "mirror": True}
    resume = TrainingFolder(run).last.exists()
    return label, train(TrainOptions.from_mapping(flags | own | {"resume": resume}))


def _check_schedules(checkpoints: Iterable[Path], out: Path) -> None:
    """Refuse unequal learning rates: a resumed run keeps a flag that the command has dropped."""
    states = (TrainingFolder(path.parent).read_last()[1] for path in checkpoints)
    if len({tuple(epoch.lr for epoch in state.history) for state in states}) > 1:
        raise wcnn.WcnnError(f"{out}: holds runs on unequal schedules; use another")


def _unnormalised(checkpoint: Path) -> Path:
    """Copy a checkpoint, with a card that skips the normalisation that it was trained with."""
    copy = checkpoint.parent / "unnormalised" / checkpoint.name
    if is_stale(copy, checkpoint):
        model = wcnn.load(checkpoint)
        raw = replace(model.card.preprocessing, mean=(0.0,) * 3, std=(1.0,) * 3)
        # Not wcnn.save, which would drop the seed that the summary pairs runs by.
        write_checkpoint(copy, replace(model.card, preprocessing=raw), model.state_dict())
    return copy


if __name__ == "__main__":
    paper()
