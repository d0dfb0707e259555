"""One run of each calibration image, which gives its answer and its tensors' ranges."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from onnx import ModelProto

from wcnn.card import OUTPUT_NAME
from wcnn.data.transforms import normalise_batch
from wcnn.types import Floats, Indices, Pixels
from wcnn_export.graph import card_of
from wcnn_export.passes.probing import fixed_batch, open_probe


class Channels(NamedTuple):
    """A tensor, and the axis of its channels: 1 for a convolution, and -1 for a ``MatMul``."""

    tensor: str
    axis: int


class Observation(NamedTuple):
    """What one image gave."""

    outputs: Floats
    summaries: dict[Channels, Floats]
    """The lowest, highest and mean value × channels."""


class Statistics(NamedTuple):
    """Of one tensor. Its extremes and means are images × channels."""

    lowest: Floats
    highest: Floats
    mean: Floats
    strata: Indices
    """Each image's class."""

    @classmethod
    def of(cls, channels: Channels, seen: Sequence[Observation], strata: Indices) -> "Statistics":
        lowest, highest, mean = np.stack([each.summaries[channels] for each in seen], axis=1)
        return cls(lowest, highest, mean, strata)

    def divided(self, scales: Floats) -> "Statistics":
        return Statistics(
            self.lowest / scales, self.highest / scales, self.mean / scales, self.strata
        )

    def loudest_class(self, values: Floats, quantile: float) -> Floats:
        """Take a quantile over each class's images, and return the largest.

        One quantile over all of them would cut off a rare class that is louder than the rest.
        """
        parts = (values[self.strata == stratum] for stratum in np.unique(self.strata))
        return np.max([np.quantile(part, quantile, axis=0) for part in parts], axis=0)

    def extremes(self, quantile: float) -> tuple[float, float]:
        """Return the range that clips nothing in this share of each class's images."""
        below = self.loudest_class(-self.lowest.min(axis=1), quantile)
        return -float(below), float(self.loudest_class(self.highest.max(axis=1), quantile))

    def channel_ranges(self) -> Floats:
        """Return each channel's magnitude, as a share of the largest."""
        ranges = self.loudest_class(np.maximum(self.highest, -self.lowest), 0.9)
        return ranges / max(ranges.max(), 1e-30)


class Observer:
    def __init__(self, proto: ModelProto, watched: Collection[Channels]) -> None:
        self._watched = watched
        self._probe = open_probe(proto, sorted({OUTPUT_NAME, *(each.tensor for each in watched)}))
        self._inputs = card_of(proto).preprocessing
        # One at a time, since windows or tokens may share the batch's axis.
        self._batch = fixed_batch(proto) or 1

    def __call__(self, crops: Iterable[Pixels]) -> Iterator[Observation]:
        remaining = iter(crops)
        size = self._batch
        while batch := list(islice(remaining, size)):
            values, _ = self._probe(normalise_batch((batch * size)[:size], self._inputs))
            rows = {
                each: _summaries(values[each.tensor], each.axis, size) for each in self._watched
            }
            for k in range(len(batch)):
                yield Observation(values[OUTPUT_NAME][k], {c: row[k] for c, row in rows.items()})


def _summaries(tensor: Floats, axis: int, images: int) -> Floats:
    """Return images × (lowest, highest, mean) × channels."""
    last = np.moveaxis(np.atleast_2d(tensor), axis, -1)
    flat = last.reshape(images, math.prod(last.shape[:-1]) // images, -1)
    return np.stack([flat.min(axis=1), flat.max(axis=1), flat.mean(axis=1)], axis=1)
