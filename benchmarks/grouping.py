"""Measure the search for near copies: planted ones found, distinct images joined, and time."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np

from planted_copies import KINDS
from wcnn import load_image
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH
from wcnn.data.copies.search import find_copies
from wcnn.data.roots import DataRoot
from wcnn.types import Indices
from wcnn_runtime.metrics.intervals import format_interval, proportion


def plant(paths: list[Path], each_kind: int, folder: Path, seed: int) -> tuple[list[Path], Indices]:
    """Write copies of some images, a kind at a time, and return them with their sources."""
    random = np.random.default_rng(seed)
    kinds = [kind for kind in KINDS.values() for _ in range(each_kind)]
    sources = random.permutation(len(paths))[: len(kinds)]
    copies = [folder / f"{number}.png" for number in range(len(kinds))]
    for copy, kind, source in zip(copies, kinds, sources, strict=True):
        kind(load_image(paths[source]), random).save(copy)
    return copies, sources


def measure(paths: list[Path], each_kind: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Mark the images that were joined with another, and kinds × the copies that were found."""
    with TemporaryDirectory() as scratch:
        copies, sources = plant(paths, each_kind, Path(scratch), seed)
        own, planted = np.split(find_copies(paths + copies, None), [len(paths)])
    return np.bincount(own)[own] > 1, (planted == own[sources]).reshape(len(KINDS), -1)


def _share(marks: np.ndarray) -> str | None:
    return format_interval(proportion(float(marks.mean()), marks.size), ".1f", 100, "% ")


@click.command(cls=Command, help=__doc__)
@click.argument("folder", type=PATH)
@click.option("--each-kind", default=100, help="Copies to plant of each kind.")
@click.option("--time", "counts", type=int, multiple=True, help="Only time so many images.")
def main(folder: Path, each_kind: int, counts: tuple[int, ...]) -> None:
    paths = DataRoot(folder).to_learn_from(labelled=False).paths()
    for count in counts:
        sample = [paths[k] for k in np.random.default_rng(0).permutation(len(paths))[:count]]
        start = time.perf_counter()
        find_copies(sample, None)
        click.echo(f"{len(sample)} images: {time.perf_counter() - start:.1f} s")
    if not counts:
        is_joined, is_found = measure(paths, each_kind)
        click.echo(f"joined: {_share(is_joined)} of {len(paths)}; found: {_share(is_found)}")
        for kind, marks in zip(KINDS, is_found, strict=True):
            click.echo(f"  {kind}: {_share(marks)}")


if __name__ == "__main__":
    main()
