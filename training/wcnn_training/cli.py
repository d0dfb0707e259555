"""The ``wcnn-train`` command."""

from pathlib import Path
from typing import Any, get_args

import click

from wcnn.console import Command
from wcnn.spec import ColourMix, list_models
from wcnn_training.options import TrainOptions
from wcnn_training.recipes import RECIPES


def _list_models(context: click.Context, _option: click.Parameter, asked: bool) -> None:
    if asked:
        click.echo("\n".join(list_models()))
        context.exit()


_PATH = click.Path(path_type=Path)
workers_option = click.option(
    "--workers",
    type=click.IntRange(0, 256),
    help="Image-loading processes. Default: up to 8 with a GPU, else none.",
)


@click.command(cls=Command)
@click.option("--model", metavar="NAME", help="Such as resnet18-cwcnn.")
@click.option(
    "--init",
    type=_PATH,
    metavar="CHECKPOINT",
    help="Fine-tune this network, which stands in for --model.",
)
@click.option(
    "--data",
    required=True,
    type=_PATH,
    metavar="DIR",
    help="A root with train/ and optionally val/, or a folder of class folders.",
)
@click.option("--out", required=True, type=_PATH, metavar="RUN", help="The run's folder.")
@click.option(
    "--recipe",
    type=click.Choice(list(RECIPES)),
    help="Default: finetune with --init, cifar10 for images up to 64 pixels, else imagenet.",
)
@click.option(
    "--epochs", type=int, help="Default: 300 for cifar10, 90 for imagenet, 15 for finetune."
)
@click.option(
    "--image-size", type=int, help="Default: that of --init; else 32 for cifar10, 224 for imagenet."
)
@click.option("--batch-size", type=int, help="Over all processes. Default: 256, for finetune 32.")
@click.option(
    "--lr", type=float, help="The first learning rate. Default: 0.1, for AlexNet and finetune 0.01."
)
@click.option(
    "--lr-step",
    type=int,
    help="Epochs between tenfold drops of the rate. Default: a third of --epochs, at least 4.",
)
@click.option("--seed", type=int, help="Default: 0.")
@click.option("--blur-size", type=int, help="From 1 to 7, in models with blur. Default: 3.")
@click.option(
    "--colour-mix",
    type=click.Choice(get_args(ColourMix)),
    help="One luminance for all Gabor channels (default), or one for each.",
)
@click.option(
    "--label-file",
    type=_PATH,
    metavar="FILE",
    help="Paths and classes for a flat val/ folder, or else for a flat training folder.",
)
@click.option("--skip-bad", is_flag=True, help="Leave out damaged images instead of stopping.")
@click.option("--device", type=click.Choice(["auto", "cpu", "cuda"]), default="auto")
@workers_option
@click.option(
    "--save-every",
    type=click.FloatRange(0),
    default=600.0,
    metavar="SECONDS",
    help="Also save inside long epochs. Default: 600.",
)
@click.option("--resume", is_flag=True, help="Go on exactly where the run in --out stopped.")
@click.option(
    "--list-models",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_list_models,
    help="Name every model and exit.",
)
def train(**flags: Any) -> None:
    """Train a stock network or a twin. The best epoch is saved as RUN/model.safetensors."""
    from wcnn_training import loop

    loop.train(TrainOptions(**flags))
