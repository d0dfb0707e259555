"""A smooth estimate of the flip rate, from far more pairs than there are flips to count.

An answer flips when its lead changes by more than the lead itself, in the wrong direction. Take
the images with the smallest leads, and pair each one's changes with every one's lead.
That assumes that a change does not depend on the lead, so use it to choose, and report counts.
"""

import math

import numpy as np

from wcnn.types import Doubles, Indices

_NEAR_SHARE = 0.2
_REACH = 0.95  # a quantile of the changes


def near_ties(leads: Doubles) -> Indices:
    """Return the positions of the fifth of the images with the smallest leads."""
    return np.argsort(leads, kind="stable")[: math.ceil(_NEAR_SHARE * len(leads))]


def within_reach(leads: Doubles, changes: Doubles) -> Indices:
    """Return ``near_ties``, and then the other images whose lead such changes could overturn.

    A fifth of the images can show at most 10% flips, which makes unsteady models look alike.
    """
    count = np.count_nonzero(leads < np.quantile(np.abs(changes), _REACH))
    return np.argsort(leads, kind="stable")[: max(int(count), len(near_ties(leads)))]


def exceedances(changes: Doubles, leads: Doubles) -> Doubles:
    """Return M×M: the share of image i's absolute ``changes`` that exceed image j's lead."""
    ordered = np.sort(np.abs(changes))
    below = np.array([np.searchsorted(row, leads, "right") for row in ordered])
    return 1 - below / changes.shape[1]


def step_exceedances(steps: Doubles, leads: Doubles, gap: int = 1) -> Doubles:
    """Return ``exceedances`` for M × steps leads, averaged over distances as ``flip_rates`` is."""
    gaps = range(gap, steps.shape[1], gap)
    total = np.zeros((len(steps), len(leads)))
    for distance in gaps:
        total += exceedances(steps[:, distance:] - steps[:, :-distance], leads)
    return total / len(gaps)


def smooth_rates(exceeded: Doubles, near: Indices, weights: Doubles) -> Doubles:
    """Return the estimate, and then its replicates, given the images' ``replicate_weights``."""
    weights = weights.T
    own = weights[:, near]
    pairs = ((own @ exceeded) * own).sum(axis=1)
    return pairs / (own.sum(axis=1) * weights.sum(axis=1)).clip(1) / 2
