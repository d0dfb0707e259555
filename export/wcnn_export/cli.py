"""The ``wcnn-export`` and ``wcnn-inspect`` commands."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

import wcnn
from wcnn.cli.command import Command, FlagGroup
from wcnn.cli.flags import PATH, add_flags
from wcnn.cli.output import printable, say
from wcnn.io.reading import file_kind, require_file
from wcnn.io.writing import check_output
from wcnn.spec import ColourMix
from wcnn_export.options import ExportOptions

if TYPE_CHECKING:
    from wcnn.nn.network import Network


_GROUPS = [
    FlagGroup(
        "Output",
        "--out --engine --triton --frame",
        "--like --new-class-margin --input --input-size --depth",
    ),
    FlagGroup("Precision", "--precision --calibration --int8-for"),
    FlagGroup(
        "Steadiness",
        "--phase-lock",
        "--lock-margin --lock-cutoff --form --taps --blend-with --blend",
    ),
    FlagGroup("Thresholds", "--recall --unsure --unknown", "--label-file --label-column"),
    FlagGroup(
        "A model without a card",
        "--labels --mean --std",
        "--crop-fraction --interpolation --whole-frame --channel-order --output --scores "
        "--scale-twice --model --weights-key",
    ),
    FlagGroup(
        "Building",
        "--device",
        "--batch-profile --compatible-with "
        "--optimisation-level --workspace-mib --tf32 --timing-cache --build-log",
    ),
    FlagGroup("Random weights", rare="--untrained --num-classes --blur-size --colour-mix"),
]


def _untrained_network(name: str, spec: dict[str, Any]) -> "Network":
    import torch

    torch.manual_seed(0)
    model = wcnn.create_model(name, **spec)
    # A bias of zeros would be dropped, and leave the graph lighter than a trained one.
    for key, parameter in model.named_parameters():
        if key.endswith("bias") and not parameter.any():
            torch.nn.init.normal_(parameter, std=0.1)
    return model


@click.command(
    cls=Command,
    groups=_GROUPS,
    example="wcnn-export run/model.safetensors --precision fp16 --out model.onnx",
)
@click.argument("checkpoint", metavar="[SOURCE]", required=False, type=PATH)
@click.option("--untrained", metavar="NAME", help="Export this model with random weights.")
@click.option("--out", type=PATH, metavar="FILE", help="The file. An engine also gets FILE.json.")
@add_flags(ExportOptions)
@click.option("--num-classes", type=int, help="The outputs of --untrained. Default: 1000.")
@click.option("--blur-size", type=int, help="The blur filter of --untrained. Default: 3.")
@click.option(
    "--colour-mix", type=click.Choice(get_args(ColourMix)), help="The mix of --untrained."
)
def export(checkpoint: Path | None, untrained: str | None, out: Path | None, **flags: Any) -> None:
    """Export SOURCE as a verified ONNX file or TensorRT engine.

    SOURCE is a checkpoint, anyone's ONNX classifier, or pretrained weights: a file, or a hub name
    such as timm/resnet18.a1_in1k.
    """
    spec = {name: flags.pop(name) for name in ("num_classes", "blur_size", "colour_mix")}
    spec = {name: value for name, value in spec.items() if value is not None}
    if (checkpoint is None) == (untrained is None):
        raise click.UsageError("give either a SOURCE or --untrained NAME")
    if checkpoint is not None and spec:
        raise click.UsageError("--num-classes, --blur-size and --colour-mix are for --untrained")
    options = ExportOptions(**flags)

    from wcnn_export.pipeline import export_model  # not at the top, for a quick --help

    card = export_model(checkpoint or _untrained_network(str(untrained), spec), out, options)
    if card.untrained:
        say("The weights are random, and the card says so: use this file for timing only.")


@click.command(
    cls=Command,
    groups=[FlagGroup("Output", "--out")],
    example="wcnn-inspect model.onnx --out check",
)
@click.argument("checkpoint", metavar="FILE", type=PATH)
@click.option(
    "--out",
    type=PATH,
    metavar="PATH",
    help="A folder for an export's test image, with its exact input and scores. "
    "Or a checkpoint's plot: .png, .svg or .pdf, by default FILE.png.",
)
def inspect(checkpoint: Path, out: Path | None) -> None:
    """Say what a client must do to use an export. Of a checkpoint, draw the first layer."""
    is_export = file_kind(require_file(checkpoint)) in ("onnx", "tensorrt")
    (_explain_export if is_export else _draw_first_layer)(checkpoint, out)


def _explain_export(path: Path, out: Path | None) -> None:
    from wcnn_export import client

    steps = list(client.describe(path))
    try:
        if out:
            say(f"Wrote {', '.join(map(str, client.write_check(path, out)))}")
    finally:  # an engine explains itself without the GPU that its scores need
        _print_steps(steps)


def _print_steps(steps: Iterable[tuple[str, str]]) -> None:
    for heading, text in steps:
        lead = f"{heading:8}"
        click.echo(click.wrap_text(printable(text), 100, lead, " " * len(lead)))


def _draw_first_layer(checkpoint: Path, out: Path | None) -> None:
    model = wcnn.load(checkpoint)
    out = out or checkpoint.with_suffix(".png")
    check_output(out, checkpoint, replaces=("plot",))

    from wcnn.nn import plots
    from wcnn_export import client

    plots.draw(model, out)
    click.echo("\n".join(plots.summary(model)))
    _print_steps(client.provenance(model.card))
    say(f"Wrote {out}")
