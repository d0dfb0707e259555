"""The ``wcnn-export`` command."""

from pathlib import Path
from typing import Any, get_args

import click

import wcnn
from wcnn.card import Precision
from wcnn.console import Command, parse_counts, parse_size, say
from wcnn.io.files import check_output
from wcnn.spec import ColourMix
from wcnn_export.options import EngineKind, ExportOptions, Form

_PATH = click.Path(path_type=Path)


@click.command(cls=Command)
@click.argument("checkpoint", required=False, type=_PATH)
@click.option("--untrained", metavar="NAME", help="Export random weights, for timing.")
@click.option(
    "--engine",
    type=click.Choice(get_args(EngineKind)),
    default="onnx",
    help="trt builds on the target GPU; trt-rtx builds anywhere. Default: onnx.",
)
@click.option("--out", type=_PATH, metavar="FILE", help="An engine also gets FILE.json, its card.")
@click.option("--triton", type=_PATH, metavar="DIR", help="Write into a Triton model repository.")
@click.option(
    "--input-size", type=parse_size, metavar="S|HxW", help="Default: the size trained at, or 224."
)
@click.option(
    "--form",
    type=click.Choice(get_args(Form)),
    default="auto",
    help="The stem's form. Both are exact; auto times them on the target.",
)
@click.option("--taps", type=int, help="Trim the wavelet filters to this length. Not exact.")
@click.option("--precision", type=click.Choice(get_args(Precision)), default="fp32")
@click.option("--calibration", type=_PATH, metavar="DIR", help="Typical images, for int8.")
@click.option(
    "--device",
    type=click.Choice(["auto", "cpu", "cuda"]),
    default="auto",
    help="Where to time the forms and verify the result.",
)
@click.option(
    "--batch-profile",
    type=parse_counts,
    default="1,8,32",
    metavar="MIN,BEST,MAX",
    help="An engine's batch profile; MAX is also Triton's. Default: 1,8,32.",
)
@click.option("--workspace-mib", type=click.IntRange(1, 2**24), help="Limit TensorRT's workspace.")
@click.option(
    "--timing-cache",
    type=_PATH,
    metavar="FILE",
    help="Read and update this cache, for faster TensorRT builds.",
)
@click.option("--num-classes", type=int, help="With --untrained. Default: 1000.")
@click.option("--blur-size", type=int, help="With --untrained. Default: 3.")
@click.option("--colour-mix", type=click.Choice(get_args(ColourMix)), help="With --untrained.")
def export(checkpoint: Path | None, untrained: str | None, out: Path | None, **flags: Any) -> None:
    """Export CHECKPOINT as an ONNX file or a TensorRT engine, verified against PyTorch."""
    spec = {name: flags.pop(name) for name in ("num_classes", "blur_size", "colour_mix")}
    spec = {name: value for name, value in spec.items() if value is not None}
    if (checkpoint is None) == (untrained is None):
        raise click.UsageError("give either a CHECKPOINT or --untrained NAME")
    if checkpoint is not None and spec:
        raise click.UsageError("--num-classes, --blur-size and --colour-mix are for --untrained")
    if checkpoint is not None and out is not None:
        check_output(out, checkpoint, replaces=("onnx", "tensorrt"))

    import torch

    from wcnn_export.pipeline import export_model

    torch.manual_seed(0)
    model = wcnn.load(checkpoint) if checkpoint else wcnn.create_model(str(untrained), **spec)
    export_model(model, out, ExportOptions(**flags))
    if model.card.untrained:
        say("The weights are random, and the card says so: use this file for timing only.")
