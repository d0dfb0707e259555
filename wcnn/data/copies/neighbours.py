"""Approximate nearest neighbours from an inverted file, whose time grows linearly."""

from typing import NamedTuple

import numpy as np

from wcnn.data.copies.planes import ORIENTATIONS
from wcnn.types import Floats, Indices

_CELL_SIZE = 256
_PROBES = 4
_FROM_EACH_CELL = 3
_CHUNK = 1024
_LEAST_COSINE = 0.5


class Pairs(NamedTuple):
    """Images that may be near copies, once the first is in that orientation."""

    first: Indices
    orientation: Indices
    second: Indices
    cosine: Floats

    def select(self, rows: np.ndarray | slice) -> "Pairs":
        return Pairs(self.first[rows], self.orientation[rows], self.second[rows], self.cosine[rows])


class NeighbourIndex:
    """Sorts descriptors into cells by k-means. A query looks into its few nearest cells alone."""

    def __init__(self, descriptors: Floats) -> None:
        self._descriptors = descriptors
        self._upright = upright = descriptors[:, 0]
        centres = upright[np.random.default_rng(0).permutation(len(upright))[::_CELL_SIZE]]
        for _ in range(3):
            np.add.at(centres, _nearest(upright, centres, 1)[:, 0], upright)
            centres /= np.linalg.norm(centres, axis=1, keepdims=True) + 1e-9
        self._centres = centres
        self._cells = _nearest(upright, centres, 1)[:, 0]

    def nearest(self, images: Indices, groups: Indices) -> Pairs:
        """Pair each image with its likeliest copies in other groups: a few from each cell."""
        queries = self._descriptors[images].reshape(len(images) * ORIENTATIONS, -1)
        probed = _nearest(queries, self._centres, _PROBES)
        found = [Pairs(images[:0], images[:0], images[:0], queries[:0, 0])]
        for cell in np.unique(self._cells):
            members = np.flatnonzero(self._cells == cell)
            asking = np.flatnonzero(probed == cell) // probed.shape[1]
            for start in range(0, len(asking), _CHUNK):
                rows = asking[start : start + _CHUNK]
                first = images[rows // ORIENTATIONS]
                cosines = queries[rows] @ self._upright[members].T
                cosines[groups[first, None] == groups[members]] = -1
                for _ in range(_FROM_EACH_CELL):
                    best = np.arange(len(rows)), cosines.argmax(axis=1)
                    pairs = Pairs(first, rows % ORIENTATIONS, members[best[1]], cosines[best])
                    found.append(pairs.select(pairs.cosine > _LEAST_COSINE))
                    cosines[best] = -1
        return Pairs(*map(np.concatenate, zip(*found, strict=True)))


def _nearest(vectors: Floats, centres: Floats, count: int) -> Indices:
    count = min(count, len(centres))
    chunks = (vectors[start : start + _CHUNK] for start in range(0, len(vectors), _CHUNK))
    return np.vstack([np.argpartition(-c @ centres.T, count - 1)[:, :count] for c in chunks])
