"""Dividing INT8's sample into the images that set its ranges, and those that judge it."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wcnn.types import Indices
from wcnn_export.passes.calibration import Sample

LEAST_IMAGES = 8
MOST_HELD_OUT = 256  # each is run for every candidate
_LEAST_TO_DIVIDE = 16


class Split(NamedTuple):
    """Positions in a sample."""

    for_ranges: Indices
    held_out: Indices


def split_sample(sample: Sample, count: int) -> Split:
    """Hold out up to ``count`` images in whole groups: unseen ones, if there are enough."""
    every = np.arange(len(sample.files))
    for is_allowed in (~sample.is_seen, np.ones_like(sample.is_seen)):
        held_out = _whole_groups(sample, is_allowed, count)
        if len(held_out) >= min(LEAST_IMAGES, count / 2):
            return Split(np.setdiff1d(every, held_out), held_out)
    return Split(every, every[:count])  # one long clip, say


def _whole_groups(sample: Sample, is_allowed: NDArray[np.bool_], count: int) -> Indices:
    """Choose groups, but leave half of each class to the ranges, and all of a rare one."""
    strata = sample.strata
    sizes = Counter(strata.tolist())
    least = min(_LEAST_TO_DIVIDE, np.bincount(sample.truth).max() / 2)
    room = Counter({stratum: size // 2 for stratum, size in sizes.items() if size >= least})
    chosen: list[int] = []
    for group in dict.fromkeys(sample.groups.tolist()):
        members = np.flatnonzero(sample.groups == group)
        needed = Counter(strata[members].tolist())
        if is_allowed[members].all() and needed <= room and len(chosen) + len(members) <= count:
            chosen += members.tolist()
            room -= needed
    return np.array(chosen, np.int64)
