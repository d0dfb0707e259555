"""The ``wcnn-inspect`` command."""

from pathlib import Path

import click

import wcnn
from wcnn.cli.command import Command, say
from wcnn.cli.flags import PATH
from wcnn.io.writing import check_output


@click.command(cls=Command)
@click.argument("checkpoint", type=PATH)
@click.option(
    "--out", type=PATH, metavar="FILE", help=".png, .svg or .pdf. Default: CHECKPOINT.png"
)
def inspect(checkpoint: Path, out: Path | None) -> None:
    """Draw the first layer's kernels and their spectra, and show the feature mix's sparsity."""
    model = wcnn.load(checkpoint)
    out = out or checkpoint.with_suffix(".png")
    check_output(out, checkpoint, replaces=("plot",))

    from wcnn_training import first_layer

    first_layer.draw(model, out)
    click.echo("\n".join(first_layer.summary(model)))
    say(f"Wrote {out}")
