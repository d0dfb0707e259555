"""The steady recipe beside a control with the same CPU time. Repeat a command to resume it."""

import csv
import time
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import mean
from typing import Any

import click

from common import FP32, export_cached, mean_and_deviation, print_table
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH, parse_counts
from wcnn.data.roots import DataRoot
from wcnn.data.selections import write_selection
from wcnn.phase_lock import TRAINED_CUTOFF
from wcnn_runtime import BenchOptions, benchmark
from wcnn_training import TrainOptions, train
from wcnn_training.run.folder import TrainingFolder

STOCK = "resnet18"
PERTURBATIONS = ("subpixel", "shake", "noise")
COLUMNS = ["data", "model", "seed", "cpu_minutes", "top1", "mean_recall", *PERTURBATIONS]
LOCKED = replace(FP32, phase_lock=True, lock_cutoff=TRAINED_CUTOFF)

# Changes to the steady recipe, which shows 30,000 images. A model that shows each image once, or
# asks no teacher, is shown more ``images`` in the same time.
MODELS: dict[str, dict[str, Any]] = {
    "control": {"model": "{}", "recipe": "fast", "images": 54_000},
    "preblur": {"model": "{}-preblur"},
    "preblur-cwcnn": {"model": "{}-preblur-cwcnn"},
    "no preblur": {"model": "{}"},
    "no teacher": {"model": "{}-preblur", "teacher": "none", "images": 35_000},
    "no consistency": {"model": "{}-preblur", "feature_consistency": 0, "images": 48_500},
    "unlabelled": {"model": "{}-preblur"},
}


@click.command(cls=Command, help=__doc__)
@click.option("--data", type=PATH, required=True, help="A root with train/ and test/.")
@click.option("--whole-frames", is_flag=True, help="Train without crops, and add no lock.")
@click.option("--backbone", default=STOCK, help="The stock network. timm's have no preblur.")
@click.option("--labelled", type=click.IntRange(4), help="Keep the labels of so many images.")
@click.option("--models", default="control,preblur,preblur-cwcnn", help="Which of MODELS to run.")
@click.option("--seeds", type=parse_counts, default="0,1,2", metavar="N,...", help="Seeds to run.")
@click.option("--out", type=PATH, default="runs/steady", help="The folder for runs and runs.csv.")
def steady(
    data: Path,
    whole_frames: bool,
    backbone: str,
    labelled: int | None,
    models: str,
    seeds: tuple[int, ...],
    out: Path,
) -> None:
    names = models.split(",")
    if unknown := set(names) - set(MODELS):
        raise click.UsageError(f"--models takes {', '.join(MODELS)}, not {min(unknown)}")
    if "unlabelled" in names and not labelled:
        raise click.UsageError("the model 'unlabelled' needs --labelled")
    study = data.name if backbone == STOCK else f"{data.name}-{backbone}"
    images = whole = DataRoot(data).to_learn_from(labelled=True)
    folder = whole.folder
    if labelled:
        study += f"-{labelled}-labelled"
        images = whole.balanced_sample(labelled, seed=0)
        write_selection(images, folder := out / f"{study}.json")
    table = out / "runs.csv"
    for seed, name in product(seeds, names):
        if (study, name, str(seed)) in {_key(row) for row in _read(table)}:
            continue
        changes = MODELS[name] | {"model": MODELS[name]["model"].format(backbone)}
        if shown := changes.pop("images", None):
            changes["epochs"] = round(shown / len(images))
        run = out / f"{study}-{name.replace(' ', '-')}-seed{seed}"
        usual = TrainOptions(
            data=folder,
            mirror=not whole_frames,
            out=run,
            seed=seed,
            image_size=96,
            recipe="steady",
            pretrained=True,
            augment="none" if whole_frames else None,
            unlabelled=whole.folder if name == "unlabelled" else None,
        )
        minutes = _train(replace(usual, **changes))
        files = {name: export_cached(run / "model.safetensors", run / "plain.onnx", FP32)}
        if not whole_frames and name.startswith("preblur"):
            locked = export_cached(run / "model.safetensors", run / "locked.onnx", LOCKED)
            files[f"{name}, locked"] = locked
        rows = zip(files, _measure(list(files.values()), data), strict=True)
        _append(table, [[study, label, seed, f"{minutes:.1f}", *row] for label, row in rows])
    _summarise([row for row in _read(table) if row["data"] == study])


def _train(options: TrainOptions) -> float:
    """Train or resume, and return the run's CPU minutes over all its calls."""
    clock = Path(options.out, "cpu-seconds.txt")
    seconds = float(clock.read_text()) if clock.exists() else 0
    start = time.process_time()
    try:
        train(replace(options, resume=TrainingFolder(Path(options.out)).last.exists()))
    finally:
        seconds += time.process_time() - start
        if clock.parent.exists():
            clock.write_text(str(seconds))
    return seconds / 60


def _measure(files: list[Path], data: Path) -> list[list[str]]:
    options = BenchOptions(data=data, perturb=PERTURBATIONS, batches=(1,), threads=1, runs=10)
    rows = []
    for model in benchmark(files, options).models:
        quality = model.quality
        assert quality is not None
        figures = quality.top1, quality.mean_recall, *map(quality.perturbations.get, PERTURBATIONS)
        rows.append([f"{each.value:.6f}" for each in figures if each])
    return rows


def _key(row: dict[str, str]) -> tuple[str, str, str]:
    return row["data"], row["model"], row["seed"]


def _read(table: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(table.read_text().splitlines())) if table.exists() else []


def _append(table: Path, rows: list[list[Any]]) -> None:
    with table.open("a") as file:
        csv.writer(file, lineterminator="\n").writerows(rows if file.tell() else [COLUMNS, *rows])


def _summarise(rows: list[dict[str, str]]) -> None:
    """Print each model's changes from the control of the same seed."""
    controls = {row["seed"]: row for row in rows if row["model"] == "control"}
    lines = []
    for name in dict.fromkeys(row["model"] for row in rows):
        own = [row for row in rows if row["model"] == name and row["seed"] in controls]
        if not own:
            continue
        cells = [name, str(len(own)), f"{mean(float(row['cpu_minutes']) for row in own):.0f}"]
        for column in COLUMNS[4:]:
            pairs = [(float(row[column]), float(controls[row["seed"]][column])) for row in own]
            if name == "control":
                values = [100 * value for value, _ in pairs]
            elif column in PERTURBATIONS:
                values = [value / control for value, control in pairs]
            else:
                values = [100 * (value - control) for value, control in pairs]
            cells.append(mean_and_deviation(values))
        lines.append(cells)
    print_table(["model", "seeds", *COLUMNS[3:]], lines)


if __name__ == "__main__":
    steady()
