"""The ``wcnn-train`` command."""

from typing import Any

import click

from wcnn.cli.command import Command, FlagGroup
from wcnn.cli.flags import add_flags
from wcnn.spec import list_models
from wcnn_training.options import TrainOptions

_TRAIN_FLAGS = [
    FlagGroup("Run", "--data --out --resume --test-share", "--save-every --tensorboard"),
    FlagGroup("Reading images", rare="--skip-bad --label-file --label-column --depth"),
    FlagGroup("Model", "--model --pretrained --list-models", "--init --weights-key"),
    FlagGroup("Architecture", rare="--blocks --pool --blur-size --colour-mix"),
    FlagGroup("Augmentation", "--image-size --augment", "--no-mirror --mirror"),
    FlagGroup("Training", "--epochs --minutes", "--balance --batch-size --lr --lr-step --seed"),
    FlagGroup(
        "Steadiness",
        "--recipe --phase-lock --unlabelled --teacher",
        "--feature-consistency --consistency --lock-margin --lock-cutoff",
    ),
    FlagGroup("Hardware", rare="--device --precision --accumulate --compile --workers --cache-mib"),
]


def _list_models(context: click.Context, _option: click.Parameter, asked: bool) -> None:
    if asked:
        click.echo("\n".join(list_models()))
        context.exit()


@click.command(
    cls=Command,
    groups=_TRAIN_FLAGS,
    example="wcnn-train --data photos --model resnet18 --pretrained --test-share 0.2 --out run",
)
@add_flags(TrainOptions)
@click.option(
    "--list-models", is_flag=True, is_eager=True, callback=_list_models, help="List models by name."
)
def train(**flags: Any) -> None:
    """Train a stock network or a twin. The best epoch is saved as RUN/model.safetensors."""
    from wcnn_training import loop

    loop.train(TrainOptions.from_mapping(flags))
