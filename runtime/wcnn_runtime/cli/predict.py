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
from wcnn_runtime.report.spreadsheet import as_csv


@click.command(cls=Command)
@click.argument("model", type=PATH)
@click.argument("images", metavar="IMAGE...", nargs=-1, required=True, type=PATH)
@flags_of(PredictOptions)
@flags_of(EngineOptions, without="cuda_graphs")
@click.option("--json", "json_file", type=PATH, metavar="FILE", help="Also write the results here.")
@click.option("--csv", type=PATH, metavar="FILE", help="Also write a table for spreadsheets.")
def predict(
    model: Path, images: tuple[Path, ...], json_file: Path | None, csv: Path | None, **flags: Any
) -> None:
    """Classify images, folders of them or video clips with an exported MODEL."""
    opening, options = EngineOptions.taken_from(flags), PredictOptions.taken_from(flags)
    inputs = [model, *images, *filter(None, [options.labels])]
    if json_file:
        check_output(json_file, *inputs, replaces=("predictions",))
    if csv:
        check_output(csv, *inputs, *filter(None, [json_file]), replaces=("table of predictions",))
    with open_with(model, opening) as engine:
        opening.check_engines([engine.info])
        result = prediction.predict(engine, images, **vars(options))
    if json_file:
        write_atomic(json_file, prediction.PREDICTIONS.encode(result, json_file, indent=1).encode())
    if csv:
        write_atomic(csv, as_csv(result))
    for image in result.predictions:
        guesses = ", ".join(f"{guess.label} {guess.probability:.1%}" for guess in image.top)
        click.echo(printable(f"{image.file}: {guesses}"))
