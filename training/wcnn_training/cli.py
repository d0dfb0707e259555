"""The ``wcnn-train`` command."""

from typing import Any

import click

from wcnn.cli.command import Command
from wcnn.cli.flags import flags_of
from wcnn.spec import list_models
from wcnn_training.options import TrainOptions


def _list_models(context: click.Context, _option: click.Parameter, asked: bool) -> None:
    if asked:
        click.echo("\n".join(list_models()))
        context.exit()


@click.command(cls=Command)
@flags_of(TrainOptions)
@click.option(
    "--list-models", is_flag=True, is_eager=True, callback=_list_models, help="Name every model."
)
def train(**flags: Any) -> None:
    """Train a stock network or a twin. The best epoch is saved as RUN/model.safetensors."""
    from wcnn_training import loop

    loop.train(TrainOptions.taken_from(flags))
