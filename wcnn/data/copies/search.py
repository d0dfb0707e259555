"""From image files to the sets of near copies among them."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from wcnn.concurrency import prefetch_map
from wcnn.data.copies.descriptors import describe, share_a_layout
from wcnn.data.copies.matching import are_near_copies
from wcnn.data.copies.neighbours import NeighbourIndex, Pairs
from wcnn.data.copies.planes import SIDE, oriented
from wcnn.data.images import decode_image
from wcnn.errors import BadImageError
from wcnn.progress import progress
from wcnn.types import Indices, Pixels

MOST_AT_ONCE = 100_000
"""More images are compared in runs of neighbours in the list, which bounds the memory."""

_TRIES = 6  # for each group and round
_ROUNDS = 8
_CHUNK = 64
_DECODED_SIZE = 48, 48


def find_copies(paths: Sequence[Path], depth: int | None, asked: int | None = None) -> Indices:
    """Give each image the position of the first of its near copies. A damaged one has none.

    With ``asked``, only the copies of so many first images are looked for, which is quicker.
    """
    asked = len(paths) if asked is None else asked
    groups = np.arange(len(paths))
    runs = np.array_split(np.arange(len(paths)), math.ceil(len(paths) / MOST_AT_ONCE) or 1)
    for run in runs:
        thumbnails = _read_thumbnails([paths[k] for k in run], depth)
        # A flat picture has nothing to compare.
        has_detail = np.ptp(thumbnails, axis=(1, 2)) > 1
        kept = run[has_detail]
        if len(kept) > 1 and kept[0] < asked:
            groups[kept] = kept[_group(thumbnails[has_detail], np.flatnonzero(kept < asked))]
    return groups


def joined(groups: Indices, first: Indices, second: Indices) -> Indices:
    """Merge the groups of each pair of images. A group's number is its first image's position."""
    while (groups[first] != groups[second]).any():
        ends = np.sort([groups[first], groups[second]], axis=0)
        groups = groups.copy()
        np.minimum.at(groups, ends[1], ends[0])
        while (groups != groups[groups]).any():
            groups = groups[groups]
    return groups


def _read_thumbnails(paths: Sequence[Path], depth: int | None) -> Pixels:
    thumbnails = np.zeros((len(paths), SIDE, SIDE), np.uint8)

    def read(start: int) -> int:
        for index, path in enumerate(paths[start : start + _CHUNK], start):
            try:
                image = decode_image(path, str(path), depth, _DECODED_SIZE)
            except BadImageError:  # whoever needs its pixels reports it
                continue
            box = 0, 0, image.width, image.height
            small = image.resize((SIDE, SIDE), Image.Resampling.BICUBIC, box)
            thumbnails[index] = np.asarray(small.convert("L"))
        return min(_CHUNK, len(paths) - start)

    with progress("Looking for near copies", len(paths)) as advance:
        for count in prefetch_map(read, range(0, len(paths), _CHUNK)):
            advance(count)
    return thumbnails


def _group(thumbnails: Pixels, growing: Indices) -> Indices:
    """Join each group with its nearest others, for as long as that makes it grow (Borůvka)."""
    index = NeighbourIndex(describe(thumbnails))
    among_look_alikes = share_a_layout(thumbnails)
    groups = np.arange(len(thumbnails))
    for _ in range(_ROUNDS):
        before = groups
        for pairs in _by_rank(index.nearest(growing, groups), groups):
            pairs = pairs.select(groups[pairs.first] != groups[pairs.second])
            copies = pairs.select(_verdicts(pairs, thumbnails, among_look_alikes))
            groups = joined(groups, copies.first, copies.second)
        growing = np.flatnonzero(np.isin(groups, groups[groups != before]))
        if not len(growing):
            break
    return groups


def _by_rank(pairs: Pairs, groups: Indices) -> list[Pairs]:
    """Return each group's likeliest pair, then each one's second, and so on."""
    pairs = pairs.select(np.lexsort((-pairs.cosine, groups[pairs.first])))
    owners = groups[pairs.first]
    ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
    return [pairs.select(ranks == rank) for rank in range(_TRIES)]


def _verdicts(pairs: Pairs, thumbnails: Pixels, among_look_alikes: bool) -> np.ndarray:
    verdicts = np.zeros(len(pairs.first), bool)
    for start in range(0, len(verdicts), _CHUNK):
        rows = slice(start, start + _CHUNK)
        first, orientations, second, _ = pairs.select(rows)
        turned = np.array(list(map(oriented, thumbnails[first], orientations)))
        verdicts[rows] = are_near_copies(turned, thumbnails[second], among_look_alikes)
    return verdicts
