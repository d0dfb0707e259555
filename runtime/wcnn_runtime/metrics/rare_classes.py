"""The rule by which a rare class survives: in INT8, under the lock, in tuning and at the gates.

A significance test cannot show the loss of five images, though they may be a whole class. So to
lose most of a class is a loss, and a class without images has not passed. An image's class is its
label, or else the original model's answer.
"""

from collections import Counter

import numpy as np

from wcnn.types import Indices
from wcnn_runtime.metrics.intervals import clear_losses

# Among more classes some always have no image, or lose their only one by chance.
_FEW_CLASSES = 20
_LEAST_AMONG_MANY = 5


def least_to_judge(classes: int) -> int:
    """Return the fewest images whose loss counts against a model with so many classes."""
    return 1 if classes <= _FEW_CLASSES else _LEAST_AMONG_MANY


def needs_every_class(classes: int) -> bool:
    """Whether a class without images fails a model with so many classes."""
    return classes <= _FEW_CLASSES


def mostly_lost(truth: Indices, before: Indices, after: Indices, classes: int) -> list[int]:
    """Return the classes in which the answers ``after`` find under half of what ``before`` did."""
    had = np.bincount(truth[before == truth], minlength=classes)
    has = np.bincount(truth[after == truth], minlength=classes)
    return np.flatnonzero((2 * has < had) & (had - has >= least_to_judge(classes))).tolist()


def lost_classes(
    truth: Indices, before: Indices, after: Indices, classes: int, groups: Indices
) -> list[int]:
    """Return the classes that are mostly lost, or whose recall is clearly lower."""
    gains = (after == truth).astype(int) - (before == truth)
    return sorted({*mostly_lost(truth, before, after, classes), *net_losses(truth, gains, groups)})


def net_losses(kinds: Indices, gains: Indices, groups: Indices) -> list[int]:
    """Return the kinds in which clearly more groups lose than gain."""
    net: Counter[tuple[int, int]] = Counter()
    for kind, group, gain in zip(kinds.tolist(), groups.tolist(), gains.tolist(), strict=True):
        net[kind, group] += gain
    lost = Counter(kind for (kind, _), gain in net.items() if gain < 0)
    gained = Counter(kind for (kind, _), gain in net.items() if gain > 0)
    return clear_losses(lost, gained)


def untested(truth: Indices, classes: int) -> list[int]:
    return np.flatnonzero(np.bincount(truth, minlength=classes) == 0).tolist()
