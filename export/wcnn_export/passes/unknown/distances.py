"""How far features lie from the nearest class: a Mahalanobis distance of low rank.

With f of length 1, a class's mean m and the directions B, it is |f − m|² − |(f − m) B|².
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wcnn.types import Doubles, Indices

LEAST_AVERAGED = 5  # images in a mean, and for each direction, so that none can be read back
_RANKS = (0, 8, 32, 64)
_FOLDS = 8
_USUAL = 0.94  # of each class


class Distance(NamedTuple):
    means: Doubles
    """Classes × features."""
    directions: Doubles
    """Features × rank: where a class's images differ most, and so where it matters least."""

    def terms(self) -> tuple[Doubles, Doubles]:
        """Return W and b, for which the distances are 1 − |f B|² + f W + b."""
        weighted = self.means - self.means @ self.directions @ self.directions.T
        return -2 * weighted.T, (weighted * self.means).sum(axis=1)

    def __call__(self, features: Doubles) -> Doubles:
        weights, biases = self.terms()
        shared = 1 - np.square(features @ self.directions).sum(axis=1)
        return shared + (features @ weights + biases).min(axis=1)


def choose_distance(
    features: Doubles, classes: Indices, groups: Indices, strangers: Doubles
) -> tuple[Distance, Doubles]:
    """Return the rank that best tells ``strangers`` apart, and each image's held-out distance."""
    ranks = [r for r in _RANKS if r <= min(features.shape[1] / 2, len(features) / LEAST_AVERAGED)]
    has_groups = len(np.unique(groups)) >= _FOLDS
    folds = np.unique(groups, return_inverse=True)[1] if has_groups else np.arange(len(groups))

    def cross_validated(used: NDArray[np.bool_]) -> Doubles:
        distances = np.zeros((len(ranks), len(features)))
        for is_held in (folds % _FOLDS == fold for fold in range(_FOLDS)):
            rest = used & ~is_held if (used & ~is_held).any() else used
            distances[:, is_held] = [
                d(features[is_held]) for d in _fit(features, classes, rest, ranks)
            ]
        return distances

    # The strangest images would teach it to discount just what tells a stranger.
    first = cross_validated(np.full(len(features), True))[-1]
    is_usual = np.full(len(features), True)
    for own in (classes == k for k in np.unique(classes)):
        is_usual[own] = first[own] <= np.quantile(first[own], _USUAL, method="higher")
    held_out = cross_validated(is_usual)
    fitted = _fit(features, classes, is_usual, ranks)
    pairs = zip(fitted, held_out, strict=True)
    return max(pairs, key=lambda pair: np.mean(pair[0](strangers)[:, None] > pair[1]))


def _fit(
    features: Doubles, classes: Indices, used: NDArray[np.bool_], ranks: list[int]
) -> Iterator[Distance]:
    features, first = np.unique(features[used], axis=0, return_index=True)
    classes = classes[used][first]
    # Classes with few images share a mean. If even they are few, they count for the commonest.
    counts = np.bincount(classes)
    is_few = counts[classes] < LEAST_AVERAGED
    classes = np.where(is_few, -1 if is_few.sum() >= LEAST_AVERAGED else counts.argmax(), classes)
    names, classes = np.unique(classes, return_inverse=True)
    means = np.array([features[classes == k].mean(axis=0) for k in range(len(names))])
    _, deviations, axes = np.linalg.svd(features - means[classes], full_matrices=False)
    variances = np.square(deviations)
    for rank in ranks:
        # As in probabilistic PCA, all other directions share one variance.
        rest = variances[rank:].sum() / (features.shape[1] - rank) + 1e-12
        discounts = variances[:rank] / (variances[:rank] + rest)
        yield Distance(means, axes[:rank].T * np.sqrt(discounts))
