"""What a twin and the consistency loss give when fine-tuning from ImageNet weights."""

from dataclasses import replace
from pathlib import Path

import click

from experiment import Experiment
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH, parse_counts
from wcnn_runtime import BenchOptions
from wcnn_training import TrainOptions

EPOCHS = 6


@click.command(cls=Command, help=__doc__)
@click.argument("part", type=click.Choice(["twin", "consistency"]))
@click.option("--data", type=PATH, required=True, help="A root with train/ and test/.")
@click.option("--out", type=PATH, default="runs/fine-tuning", show_default=True)
@click.option("--seeds", type=parse_counts, default="0,1,2", show_default=True, metavar="N,...")
@click.option("--weight", type=float, multiple=True, default=[2.0], help="Of the consistency loss.")
@click.option("--test-share", type=float, help="To choose settings: test on this part of train/.")
def fine_tuning(
    part: str,
    data: Path,
    out: Path,
    seeds: tuple[int, ...],
    weight: tuple[float, ...],
    test_share: float | None,
) -> None:
    stock = TrainOptions(
        model="resnet18",
        pretrained=True,
        data=data,
        out=out,
        image_size=96,
        epochs=EPOCHS,
        test_share=test_share,
    )
    twin = replace(stock, model="resnet18-cwcnn")
    entries = {"stock": stock, "twin": twin}
    if part == "consistency":
        # The loss shows each image twice, so the control gets twice the epochs.
        entries = {"control": replace(twin, epochs=2 * EPOCHS)}
        entries |= {f"consistency-{each:g}": replace(twin, consistency=each) for each in weight}
    bench = BenchOptions(
        data=data, test_share=test_share, quick=True, examples=0, batches=(1,), threads=1
    )
    Experiment(part, entries, bench).run(seeds)


if __name__ == "__main__":
    fine_tuning()
