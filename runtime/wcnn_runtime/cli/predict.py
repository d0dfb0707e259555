"""The ``wcnn-predict`` command."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from wcnn.cli.command import Command, FlagGroup
from wcnn.cli.flags import PATH, add_flags
from wcnn.cli.output import printable, say
from wcnn.errors import UnfinishedError
from wcnn.io.spreadsheets import as_text, encode_csv
from wcnn.io.writing import check_output, path_for_unfinished, write_atomic
from wcnn_runtime.cli import NO_CARD
from wcnn_runtime.engines.opening import open_with
from wcnn_runtime.engines.protocol import EngineOptions
from wcnn_runtime.inference import predict as prediction
from wcnn_runtime.inference.predict import PREDICTIONS, Predictions, PredictOptions

_GROUPS = [
    FlagGroup("Answers", "--top --smooth --json --csv"),
    FlagGroup("Images", "--skip-bad --depth"),
    FlagGroup("Hardware", "--device --threads", "--provider --tf32 --cache --any-gpu"),
    NO_CARD,
]


@click.command(cls=Command, groups=_GROUPS, example="wcnn-predict model.onnx photos --top 1")
@click.argument("model", type=PATH)
@click.argument("images", metavar="IMAGE...", nargs=-1, required=True, type=PATH)
@add_flags(PredictOptions)
@add_flags(EngineOptions, without="cuda_graphs")
@click.option("--json", "json_file", type=PATH, metavar="FILE", help="Save the answers as JSON.")
@click.option("--csv", type=PATH, metavar="FILE", help="Save the answers for spreadsheets.")
def predict(
    model: Path, images: tuple[Path, ...], json_file: Path | None, csv: Path | None, **flags: Any
) -> None:
    """Classify images, folders of them or video clips with an exported MODEL."""
    engine_options = EngineOptions.from_mapping(flags)
    options = PredictOptions.from_mapping(flags)
    inputs = [model, *images, *filter(None, [options.labels])]
    if json_file:
        check_output(json_file, *inputs, replaces=("predictions",))
    if csv:
        check_output(csv, *inputs, *filter(None, [json_file]), replaces=("table of predictions",))
    with open_with(model, engine_options) as engine:
        engine_options.check_engines([engine.info])
        try:
            result = prediction.predict(engine, images, **vars(options))
        except UnfinishedError as error:
            files = (path_for_unfinished(path) if path else None for path in (json_file, csv))
            _deliver(error.partial, *files)
            raise
    _deliver(result, json_file, csv)


def _deliver(answers: Predictions, json_file: Path | None, table: Path | None) -> None:
    """Save the answers, and then print them. If one of these fails, the others are still done."""
    with ExitStack() as last_first:
        last_first.callback(_print, answers)
        if table:
            last_first.callback(write_atomic, table, as_csv(answers))
        if json_file:
            write_atomic(json_file, PREDICTIONS.encode(answers, json_file, indent=1).encode())


def _print(answers: Predictions) -> None:
    for image in answers.predictions:
        guesses = ", ".join(f"{guess.label} {guess.probability:.1%}" for guess in image.top)
        mark = " (unsure)" if image.unsure else ""
        answer = "(unknown)" if image.unknown else guesses + mark
        click.echo(printable(f"{image.file}: {answer}"))
    if answers.skipped:
        say(f"Files skipped, in whole or in part: {len(answers.skipped)}.")


def as_csv(answers: Predictions) -> bytes:
    """Write a row for each guess, and one without a guess for each skipped image.

    An unfinished table ends with a row of that rank, whose label is the cause.
    """
    version = answers.format_version
    rows: list[list[object]] = [
        ["file", "rank", "label", "index", "probability", "format_version", "unsure", "unknown"]
    ]
    for image in answers.predictions:
        for rank, guess in enumerate(image.top, 1):
            cells = [as_text(guess.label), guess.index, f"{guess.probability:.6g}"]
            marks = int(image.unsure), int(image.unknown)
            rows.append([as_text(image.file), rank, *cells, version, *marks])
    rows += ([as_text(file), "", "", "", "", version, "", ""] for file in answers.skipped)
    if answers.unfinished:
        rows.append(["", "unfinished", as_text(answers.unfinished), "", "", version, "", ""])
    return encode_csv(rows)
