"""Flags that ``wcnn-bench`` and ``wcnn-predict`` share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import click

from wcnn.console import parse_size
from wcnn_runtime.engines.protocol import Device, GpuProvider

PATH = click.Path(path_type=Path)


def parse_colour(text: str) -> tuple[float, float, float]:
    try:
        values = [float(part) for part in text.strip("[]() ").replace(",", " ").split()]
        red, green, blue = values * 3 if len(values) == 1 else values
    except ValueError:
        raise ValueError(f"{text!r} is not one number or three, such as 0.5,0.5,0.5") from None
    if max(red, green, blue) > 10:
        raise ValueError(f"{text!r} looks like a scale of 0 to 255; divide by 255")
    return red, green, blue


def engine_options(command: Callable[..., Any]) -> Callable[..., Any]:
    options = [
        click.option("--device", type=click.Choice(get_args(Device)), default="auto"),
        click.option(
            "--provider",
            type=click.Choice(get_args(GpuProvider)),
            help="ONNX Runtime's GPU provider. Default: cuda.",
        ),
        click.option(
            "--threads",
            type=click.IntRange(1, 1024),
            help="CPU threads. Default: one for each core.",
        ),
        click.option(
            "--mean",
            type=parse_colour,
            metavar="R,G,B",
            help="For a model without a card, on a scale of 0 to 1.",
        ),
        click.option("--std", type=parse_colour, metavar="R,G,B", help="Likewise."),
        click.option(
            "--labels",
            type=PATH,
            metavar="FILE",
            help="For a model without a card: its class names, one a line, in output order.",
        ),
        click.option(
            "--crop-fraction",
            type=float,
            default=1.0,
            help="For a model without a card: 0.875 resizes to 256 and crops 224. Default: 1.",
        ),
        click.option(
            "--input-size",
            type=parse_size,
            metavar="S|HxW",
            help="For a model that leaves its input size open.",
        ),
        click.option("--skip-bad", is_flag=True, help="Leave out damaged images, and count them."),
        click.option(
            "--json", "json_file", type=PATH, metavar="FILE", help="Also write the results here."
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command
