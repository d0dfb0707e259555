"""The ``wcnn-predict`` command."""

from pathlib import Path
from typing import Any

import click

from wcnn.cli.command import Command, printable
from wcnn.cli.flags import PATH, flags_of
from wcnn.io.writing import check_output, write_atomic
from wcnn_runtime import prediction
from wcnn_runtime.engines.opening import open_with
from wcnn_runtime.options import EngineOptions, PredictOptions


@click.command(cls=Command)
@click.argument("model", type=PATH)
@click.argument("images", metavar="IMAGE...", nargs=-1, required=True, type=PATH)
@flags_of(PredictOptions)
@flags_of(EngineOptions, without="cuda_graphs")
@click.option("--json", "json_file", type=PATH, metavar="FILE", help="Also write the results here.")
def predict(model: Path, images: tuple[Path, ...], json_file: Path | None, **flags: Any) -> None:
    """Classify images, or folders of them, with an exported MODEL."""
    opening, options = EngineOptions.taken_from(flags), PredictOptions.taken_from(flags)
    if json_file:
        check_output(json_file, model, *images, *filter(None, [options.labels]))
    with open_with(model, opening) as engine:
        opening.check_engines([engine.info])
        result = prediction.predict(engine, images, **vars(options))
    if json_file:
        write_atomic(json_file, prediction.PREDICTIONS.encode(result, json_file, indent=1).encode())
    for image in result.predictions:
        guesses = ", ".join(f"{guess.label} {guess.probability:.1%}" for guess in image.top)
        click.echo(printable(f"{image.file}: {guesses}"))
