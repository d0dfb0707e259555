"""The paper's experiments. Run a command again to go on where it stopped."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, stdev
from typing import Any

import click

import wcnn
from saved_results import measured_once
from wcnn.cli.command import Command
from wcnn.cli.flags import parse_counts
from wcnn.spec import MAX_BLUR_SIZE, parse_name
from wcnn_export import ExportOptions, export_model
from wcnn_runtime import BenchOptions, write_report
from wcnn_runtime.cli.terminal import print_results
from wcnn_runtime.results import Results
from wcnn_training import TrainOptions, train
from wcnn_training.recipes import RECIPES
from wcnn_training.state import TrainingFolder

FIVE_ROWS = "resnet18,resnet18-wcnn,resnet18-cwcnn,resnet18-blur,resnet18-blur-cwcnn"


@dataclass(frozen=True)
class Entry:
    model: str
    blur_size: int = 3

    @property
    def label(self) -> str:
        return self.model if self.blur_size == 3 else f"{self.model}-size{self.blur_size}"


@dataclass(frozen=True)
class Experiment:
    data: Path
    out: Path
    recipe: str
    epochs: int | None
    lr_step: int | None
    seeds: int
    limit: int | None
    threads: int | None

    def exported(self, entry: Entry, seed: int) -> Path:
        run = self.out / f"{entry.label}-seed{seed}"
        options = TrainOptions(
            model=entry.model,
            blur_size=entry.blur_size,
            data=self.data,
            out=run,
            recipe=self.recipe,
            epochs=self.epochs or RECIPES[self.recipe].epochs,
            lr_step=self.lr_step,
            seed=seed,
            resume=(run / "last.safetensors").exists(),
        )
        checkpoint, path = train(options), run / f"{entry.label}.onnx"
        if not path.exists() or path.stat().st_mtime < checkpoint.stat().st_mtime:
            export_model(wcnn.load(checkpoint), path, ExportOptions(form="separable"))
        return path

    def run(self, name: str, entries: list[Entry]) -> None:
        for entry in entries:  # a misspelt name should not wait for hours of training
            parse_name(entry.model, blur_size=entry.blur_size)
        # No thumbnails: these results are meant to be published, and the images may not be.
        options = BenchOptions(
            data=self.data, ten_crop=True, limit=self.limit, threads=self.threads, examples=0
        )
        runs = []
        for seed in range(self.seeds):
            paths = [self.exported(entry, seed) for entry in entries]
            states = [TrainingFolder(path.parent).read_last()[1] for path in paths]
            if len({tuple(row.lr for row in state.history) for state in states}) > 1:
                raise wcnn.WcnnError(f"{self.out}: holds runs on unequal schedules; use another")
            runs.append(measured_once(paths, options, self.out / f"{name}-seed{seed}.json"))
            print_results(runs[-1], details=True)
        write_report(runs, self.out / f"{name}.html")
        if len(runs) > 1:
            print_spread(runs)


def print_spread(runs: list[Results]) -> None:
    def spread(values: list[float]) -> str:
        return f"{mean(values):.1f} ± {stdev(values):.1f}" if len(values) > 1 else "–"

    print(f"\nMean ± standard deviation over {len(runs)} seeds\n")
    print("| model | top-1 error % | flip rate % | normalised flip rate |\n|---|---|---|---|")
    for rows in zip(*(results.models for results in runs), strict=True):
        qualities = [row.quality for row in rows if row.quality]
        rates = [row.comparison.normalised_flip_rate for row in rows if row.comparison]
        cells = (
            spread([100 - 100 * quality.top1.value for quality in qualities]),
            spread([100 * quality.flip_rate.value for quality in qualities]),
            spread([rate.value for rate in rates if rate]),
        )
        print(f"| {rows[0].name} | {' | '.join(cells)} |")


def experiment_options(command: Callable[..., Any]) -> Callable[..., Any]:
    path = click.Path(path_type=Path)
    for option in (
        click.option("--threads", type=click.IntRange(1), help="As in wcnn-bench."),
        click.option("--limit", type=click.IntRange(1), help="Evaluate on a sample of this size."),
        click.option("--seeds", type=click.IntRange(1), default=1, help="How many, from seed 0."),
        click.option("--epochs", type=click.IntRange(1), help="Default: the recipe's."),
        click.option("--lr-step", type=click.IntRange(1), help="As in wcnn-train."),
        click.option(
            "--recipe", type=click.Choice(list(RECIPES)), default="cifar10", show_default=True
        ),
        click.option("--out", type=path, default="runs/paper", show_default=True),
        click.option("--data", type=path, required=True, help="A root with train/ and test/."),
    ):
        command = option(command)
    return command


@click.group(help=__doc__)
def paper() -> None:
    pass


@paper.command(cls=Command)
@experiment_options
@click.option("--models", default=FIVE_ROWS, show_default=True, help="The baseline comes first.")
def compare(models: str, **flags: Any) -> None:
    """Train, export and compare models on one schedule."""
    Experiment(**flags).run("compare", [Entry(name.strip()) for name in models.split(",")])


@paper.command(cls=Command)
@experiment_options
@click.option("--backbone", default="resnet18", show_default=True)
@click.option(
    "--sizes",
    type=parse_counts,
    default=",".join(map(str, range(1, MAX_BLUR_SIZE + 1))),
    show_default=True,
    metavar="N,...",
)
def blur_sweep(backbone: str, sizes: tuple[int, ...], **flags: Any) -> None:
    """The blurred WCNN and ℂWCNN at each blur size, against the stock network."""
    swept = [Entry(f"{backbone}-blur-{stem}", size) for stem in ("wcnn", "cwcnn") for size in sizes]
    Experiment(**flags).run("blur-sweep", [Entry(backbone), *swept])


if __name__ == "__main__":
    paper()
