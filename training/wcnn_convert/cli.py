"""The ``wcnn-convert`` command."""

from typing import Any, get_args

import click

from wcnn.console import Command, parse_size
from wcnn_convert.options import ConvertedStem, ConvertOptions
from wcnn_runtime.cli.options import PATH, parse_colour
from wcnn_training.cli import workers_option


@click.command(cls=Command)
@click.argument("source")
@click.option(
    "--images", type=PATH, metavar="DIR", help="At least 70 of your pictures. No labels are needed."
)
@click.option("--out", required=True, type=PATH, metavar="RUN", help="The run's folder.")
@click.option(
    "--minutes",
    type=float,
    help="The time budget, measuring included. 0 imports the network unchanged. Default: 30.",
)
@click.option(
    "--control",
    is_flag=True,
    default=None,
    help="Give the unchanged architecture the same training, within the same budget.",
)
@click.option(
    "--stem",
    type=click.Choice(get_args(ConvertedStem)),
    help="Keep the first layer (default), or give 24 of its channels the wavelet modulus.",
)
@click.option("--seed", type=int, help="Default: 0.")
@click.option(
    "--labels", type=PATH, metavar="FILE", help="Class names, one a line, in output order."
)
@click.option(
    "--mean",
    type=parse_colour,
    metavar="R,G,B",
    help="On a scale of 0 to 1. Default: the source's, else ImageNet's.",
)
@click.option("--std", type=parse_colour, metavar="R,G,B", help="Likewise.")
@click.option(
    "--input-size", type=parse_size, metavar="S|HxW", help="Default: the source's, else 224."
)
@click.option("--crop-fraction", type=float, help="Default: the source's, else 0.875.")
@click.option("--skip-bad", is_flag=True, help="Leave out damaged images instead of stopping.")
@click.option("--device", type=click.Choice(["auto", "cpu", "cuda"]), default="auto")
@workers_option
@click.option("--resume", is_flag=True, help="Go on with what is left of the budget.")
def convert(**flags: Any) -> None:
    """Make a pretrained ResNet-18, 34 or 50 steadier, and save it as RUN/model.safetensors.

    SOURCE is a timm name such as timm/resnet18.a1_in1k, or a file with a torchvision-style
    state dict (safetensors or .pth).
    """
    from wcnn_convert import conversion

    conversion.convert(ConvertOptions(**flags))
