"""The ``wcnn-tune`` command."""

from typing import Any

import click

from wcnn.cli.command import GATE_FAILED, Command, FlagGroup
from wcnn.cli.flags import add_flags
from wcnn.cli.output import printable
from wcnn_tune.options import TuneOptions


@click.command(
    cls=Command,
    groups=[
        FlagGroup("Run", "--data --out --minutes --unlabelled", "--backbones --seed --device"),
        FlagGroup("Constraints", "--max-latency-ms --recall --perturb", "--max-time --image-size"),
        FlagGroup("Output", "--engine --frame --unknown", "--examples"),
        FlagGroup("Reading images", rare="--label-file --label-column --skip-bad --depth"),
        FlagGroup(
            "A source without a card",
            "--labels --mean --std",
            "--crop-fraction --interpolation --whole-frame --channel-order --output --scores "
            "--scale-twice --model --weights-key",
        ),
    ],
    example="wcnn-tune --data photos --minutes 30 --out tuned",
)
@click.argument("source", required=False)
@add_flags(TuneOptions, without="source")
def tune(**flags: Any) -> None:
    """Find the most accurate steady model that is fast enough, and write it with its proof.

    SOURCE is the model to improve: whatever wcnn-export takes. Without one, the baseline is a plain
    fine-tuning. Repeat the command to go on after a stop. A result that is unfit to ship
    exits with status 3.
    """
    from wcnn_tune import search

    tuned = search.tune(TuneOptions(**flags))
    click.echo(printable("\n".join(["", *tuned.summary, f"See {tuned.report}"])))
    if tuned.unfit:
        raise click.exceptions.Exit(GATE_FAILED)
