"""wcnn-tune on a model in production, measured as that model's own client would feed it.

Each row takes its minutes on an idle machine. What is finished is kept, so the command resumes.
"""

import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnx
import onnxruntime
import torch
from torch import Tensor, nn

from common import benchmark_cached, print_table, with_interval
from controls import plain_resnet
from wcnn.card import CARD_KEY
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH
from wcnn_export.graph import card_of
from wcnn_runtime import BenchOptions
from wcnn_runtime.bench.quick import CAUSES

EPOCHS = 8
OLD_CLASSES = "tulips", "daisy", "sunflowers", "dandelion"
CLASSES = *OLD_CLASSES, "roses"
CLIENT: dict[str, Any] = {
    "mean": (0.485, 0.456, 0.406),
    "std": (0.229, 0.224, 0.225),
    "crop_fraction": 0.875,
}
# Each plain training's images, and its order of classes.
PLAIN = {"source": ("known", CLASSES), "old": ("old", OLD_CLASSES), "retrained": ("all", CLASSES)}
_TUNE = "from wcnn_tune.cli import tune; tune()"
# Each row's source, images and program, and the other files that it is measured beside.
ROWS = {
    "distilled": ("source", "frames", _TUNE, ()),
    "without-torch": ("source", "frames", f"import sys; sys.modules['torch'] = None; {_TUNE}", ()),
    "update": ("old", "update", _TUNE, ("retrained",)),
}


@click.command(cls=Command, help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice([*ROWS, *PLAIN]))
@click.option("--data", type=PATH, required=True, help="The flowers, with train/ and test/.")
@click.option("--out", type=PATH, default="runs/replacing", help="The folder for the runs.")
@click.option("--minutes", default=20.0, help="For each row.")
@click.option("--limit", type=int, help="Measure on a sample of this size.")
def main(names: tuple[str, ...], data: Path, out: Path, minutes: float, limit: int | None) -> None:
    _lay_out(data / "train", out / "images")
    rows: list[list[str]] = []
    for name in names or ROWS:
        if name in PLAIN:
            _plain(name, out)
            continue
        source, images, program, others = ROWS[name]
        flags = [f"--data={out / 'images' / images}", f"--out={out / name}", f"--minutes={minutes}"]
        flags += [f"--{k.replace('_', '-')}={str(v).strip('()')}" for k, v in CLIENT.items()]
        subprocess.run([sys.executable, "-c", program, _plain(source, out), *flags], check=True)
        files = [_plain(each, out) for each in (source, *others)]
        files.append(_without_card(out / name / "model.onnx", out / f"{name}.onnx"))
        options = BenchOptions(data=data, perturb=CAUSES, batches=(1,), limit=limit, **CLIENT)
        rows += map(_row, benchmark_cached(files, options, out / f"{name}.json").models)
    print_table(["", "top-1, %", "flips, %", "time ÷ source", "fixes", "regressions"], rows)


def _lay_out(train: Path, out: Path) -> None:
    """The source learns every other image. An update chooses and proves on half of the rest."""
    for folder in (train / name for name in CLASSES):
        for number, file in enumerate(sorted(folder.iterdir())):
            split = "val" if number % 4 == 3 else "train"
            places = [f"all/{folder.name}", f"update/{split}/{folder.name}"]
            places.append("frames" if number % 2 else f"known/{folder.name}")
            places += [f"old/{folder.name}"] * (folder.name in OLD_CLASSES and not number % 2)
            for place in places:
                (out / place).mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, out / place / file.name)


class _Served(nn.Module):
    def __init__(self, network: nn.Module, order: Sequence[int]) -> None:
        super().__init__()
        self.network = network
        self.order = list(order)

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)[:, self.order].softmax(dim=1)


def _plain(name: str, out: Path) -> Path:
    """Train and export with timm and torch alone."""
    images, classes = PLAIN[name]
    if not (file := out / f"{name}.onnx").exists():
        network, learned = plain_resnet(out / "images" / images, lambda done: done / EPOCHS)
        served = _Served(network, [learned.index(each) for each in classes]).eval()
        names: dict[str, Any] = {"input_names": ["pixel_values"], "output_names": ["probs"]}
        sample = (torch.zeros(2, 3, 224, 224),)
        program = torch.onnx.export(served, sample, dynamic_shapes=[{0: "batch"}], **names)
        assert program is not None
        proto = program.model_proto
        onnx.helper.set_model_props(proto, {"names": repr(list(classes))})
        onnx.save(proto, file)
    return file


def _without_card(tuned: Path, out: Path) -> Path:
    """Copy a result, so that the bench must feed it by the source's flags, as the client does."""
    session = onnxruntime.InferenceSession(tuned)
    (probs,) = session.run(["probs"], {"pixel_values": np.zeros((2, 3, 224, 224), np.float32)})
    np.testing.assert_allclose(probs.sum(axis=1), 1, atol=1e-3)
    proto = onnx.load(tuned)
    kept = {entry.key: entry.value for entry in proto.metadata_props if entry.key != CARD_KEY}
    kept["names"] = repr(list(card_of(proto).classes))  # an update's client is told the new one
    onnx.helper.set_model_props(proto, kept)
    onnx.save(proto, out)
    return out


def _row(model: Any) -> list[str]:
    quality = model.quality
    figures = with_interval(quality.top1, ".1f", 100), with_interval(quality.flip_rate, ".2f", 100)
    changes = model.comparison.changes if model.comparison else None
    counts = (str(changes.fixes), str(changes.regressions)) if changes else ("", "")
    return [model.name, *figures, with_interval(model.speeds[0].ratio, ".2f"), *counts]


if __name__ == "__main__":
    main()
