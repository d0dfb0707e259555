"""The ``wcnn-predict`` command."""

from pathlib import Path
from typing import Any

import click

from wcnn.console import Command, printable, say
from wcnn.io.files import check_output
from wcnn_runtime import prediction
from wcnn_runtime.cli.options import PATH, engine_options
from wcnn_runtime.engines.opening import check_input_size_flag, open_engine
from wcnn_runtime.results import write_json


@click.command(cls=Command)
@click.argument("model", type=PATH)
@click.argument("images", metavar="IMAGE...", nargs=-1, required=True, type=PATH)
@click.option("--top", type=click.IntRange(1), default=5, help="Classes to show. Default: 5.")
@engine_options
def predict(model: Path, images: tuple[Path, ...], json_file: Path | None, **flags: Any) -> None:
    """Classify images, or folders of them, with an exported MODEL."""
    if json_file:
        check_output(json_file, model, *images, *filter(None, [flags["labels"]]))
    opening = {name: flags.pop(name) for name in ("device", "provider", "threads", "input_size")}
    with open_engine(model, **opening) as engine:
        if engine.info.card and engine.info.card.untrained:
            say(f"Warning: {model} has random weights, so its answers mean nothing.")
        check_input_size_flag([engine], opening["input_size"])
        result = prediction.predict(engine, images, **flags)
    if json_file:
        write_json(json_file, result)
    for image in result.predictions:
        guesses = ", ".join(f"{guess.label} {guess.probability:.1%}" for guess in image.top)
        click.echo(printable(f"{image.file}: {guesses}"))
