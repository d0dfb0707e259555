"""Checks a request for a conversion, before any work, and starts it."""

import time
from pathlib import Path

import click

from wcnn.console import printable, say
from wcnn.errors import WcnnError
from wcnn.interrupts import stop_requests
from wcnn.nn.checkpoint import read_checkpoint, write_checkpoint
from wcnn_convert.folder import ConversionFolder
from wcnn_convert.held_out import CONVERTED, Comparison
from wcnn_convert.options import ConvertOptions
from wcnn_convert.outcome import Outcome
from wcnn_convert.pairs import find_images
from wcnn_convert.run import Run
from wcnn_convert.source import load_source
from wcnn_convert.state import State, fingerprint, new_settings, resumed_state
from wcnn_runtime.report.terminal import print_table
from wcnn_training.distributed import choose_device


def convert(options: ConvertOptions) -> Outcome:
    """Convert, and print the before-and-after table."""
    started = time.monotonic()
    folder, settings = ConversionFolder(Path(options.out)), new_settings(options)
    device = choose_device(options.device)
    last = None
    if options.resume:
        folder.check_resumable()
    else:
        folder.check_unused()
    if settings.minutes == 0:
        return Outcome(checkpoint=_import_unchanged(options, folder))
    if options.images is None:
        raise WcnnError("give --images DIR to learn from, or --minutes 0 to import unchanged")
    pictures = find_images(Path(options.images))
    source = load_source(options)
    state = State(
        settings=settings,
        device=device.type,
        source_fingerprint=fingerprint(source),
        images_fingerprint=pictures.fingerprint,
    )

    with folder.locked(folder.control), stop_requests() as stop:
        if options.resume:
            last = read_checkpoint(folder.last)
            state = resumed_state(last, options, state)
        else:
            folder.check_unused()
        Run(source, pictures, state, folder, device, options, started, stop).finish(last)

    comparison = Comparison(state.answers)
    print_table(comparison.table())
    for line in comparison.conclusions(folder.control):
        click.echo(printable(line))
    return Outcome(
        checkpoint=folder.best,
        control=folder.control if state.settings.control else None,
        verdict=comparison.verdict(),
        strays=comparison.strays(CONVERTED),
    )


def _import_unchanged(options: ConvertOptions, folder: ConversionFolder) -> Path:
    if options.control or options.stem == "cwcnn" or options.resume:
        raise WcnnError("--minutes 0 changes nothing, so drop --control, --stem and --resume")
    source = load_source(options)
    with folder.locked():
        folder.check_unused()
        write_checkpoint(folder.best, source.card, source.state_dict())
    say(f"Imported {source.spec.name} unchanged: {folder.best}")
    return folder.best
