"""The ``wcnn-inspect`` command."""

from pathlib import Path

import click

import wcnn
from wcnn.console import Command, say
from wcnn.io.files import check_output


@click.command(cls=Command)
@click.argument("checkpoint", type=click.Path(path_type=Path))
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A .png, .svg or .pdf file. Default: the checkpoint's name with .png.",
)
def inspect(checkpoint: Path, out: Path | None) -> None:
    """Draw the first layer's kernels and their spectra, and show the feature mix's sparsity."""
    model = wcnn.load(checkpoint)
    out = out or checkpoint.with_suffix(".png")
    check_output(out, checkpoint, replaces=("picture",))

    from wcnn_training import first_layer

    first_layer.draw(model, out)
    click.echo("\n".join(first_layer.summary(model)))
    say(f"Wrote {out}")
