"""Estimates with 95% confidence intervals. What they resample is groups of near copies."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple, Self, TypeVar

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from wcnn.types import Doubles, Indices

Key = TypeVar("Key")
REPLICATES = 2000
_TAIL = 0.025
_Z = NormalDist().inv_cdf(1 - _TAIL)

# With fewer groups, or fewer on which two models differ, a bootstrap is too narrow to trust.
_LEAST_GROUPS = 10


class Estimate(msgspec.Struct, frozen=True):
    value: float
    low: float
    high: float


def proportion(share: float, count: float) -> Estimate:
    """Return a share with Wilson's interval, which holds near 0 and 1."""
    centre = share + _Z**2 / (2 * count)
    spread = _Z * (max(share * (1 - share), 0) / count + _Z**2 / (4 * count**2)) ** 0.5
    low, high = ((centre + sign * spread) / (1 + _Z**2 / count) for sign in (-1, 1))
    return Estimate(share, min(max(low, 0.0), share), max(min(high, 1.0), share))


def grouped_share(values: ArrayLike, groups: ArrayLike) -> Estimate:
    """Return the mean of a value from 0 to 1 for each image, with an interval over groups."""
    _, ids, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    sums = np.bincount(ids, np.asarray(values, np.float64))
    share = float(sums.sum() / len(ids))
    variance = float(np.square(sums - share * sizes).sum()) / len(ids) ** 2
    return proportion(share, _effective_count(share, variance, sizes))


def _effective_count(share: float, variance: float, sizes: Indices) -> float:
    """Return how many independent images would tell as much: at most one for each group.

    The least is Kish's count, which holds if the images of a group always agree.
    """
    least = float(sizes.sum() ** 2 / np.square(sizes).sum())
    if variance < 1e-20 or len(sizes) < _LEAST_GROUPS:
        return least
    return min(max(share * (1 - share) / variance, least), len(sizes))


def replicate_weights(groups: Indices, seed: int) -> Doubles:
    """Return images × (1 + replicates): once, and then a Poisson(1) count for each group."""
    distinct, ids = np.unique(groups, return_inverse=True)
    weights = np.ones((len(distinct), 1 + REPLICATES))
    for row, group in zip(weights, distinct.tolist(), strict=True):
        row[1:] = np.random.default_rng([seed, group]).poisson(1, REPLICATES)
    return weights[ids]


def from_replicates(values: Doubles) -> Estimate:
    """Return a percentile interval. ``values[0]`` is the sample's, and the rest are replicates."""
    low, high = np.quantile(values[1:], [_TAIL, 1 - _TAIL], method="nearest")
    return Estimate(float(values[0]), float(min(low, values[0])), float(max(high, values[0])))


def including_zero(estimate: Estimate) -> Estimate:
    return Estimate(estimate.value, min(estimate.low, 0.0), max(estimate.high, 0.0))


def required_sample_size(difference: Estimate, images: int) -> int | None:
    """Estimate how many images would show a difference of this size, with a power of 80%."""
    if not difference.value:
        return None
    ratio = (difference.high - difference.low) / 2 / abs(difference.value)
    return int(float(f"{2 * images * max(1, ratio**2):.1g}"))


def clear_losses(lost: Mapping[Key, int], gained: Mapping[Key, int]) -> list[Key]:
    """Return the classes that clearly lost more groups than they gained, in a paired comparison.

    Each takes an exact one-sided McNemar test, at a level divided among the classes. As Tarone
    proposed, only those count that have enough differing groups to reach that level.
    """
    differing = {k: lost.get(k, 0) + gained.get(k, 0) for k in {*lost, *gained}}
    tests = 1
    while sum(0.5**n <= _TAIL / tests for n in differing.values()) > tests:
        tests += 1
    return [k for k, n in differing.items() if _binomial_tail(gained.get(k, 0), n) <= _TAIL / tests]


def _binomial_tail(at_most: int, trials: int) -> float:
    """Return the chance of so few heads in so many tosses."""
    ways = [math.lgamma(k + 1) + math.lgamma(trials - k + 1) for k in range(at_most + 1)]
    return float(np.exp(math.lgamma(trials + 1) - trials * math.log(2) - np.array(ways)).sum())


def median(samples: ArrayLike) -> Estimate:
    """Return the median of independent samples, with a bootstrap interval."""
    values = np.asarray(samples, dtype=np.float64)
    random = np.random.default_rng(0)
    resamples = (random.choice(values, (REPLICATES // 20, len(values))) for _ in range(20))
    replicates = [np.median(each, axis=1) for each in resamples]
    return from_replicates(np.concatenate([[np.median(values)], *replicates]))


def format_interval(
    estimate: Estimate | None, form: str, scale: float = 1, gap: str = "\n"
) -> str | None:
    if estimate is None:
        return None
    value, low, high = (format(scale * x, form) for x in msgspec.structs.astuple(estimate))
    if estimate.low == estimate.high:  # which is no interval, but a lack of one
        return f"{value}{gap}".rstrip()
    return f"{value}{gap}[{low}, {high}]"


class Difference(NamedTuple):
    estimate: Estimate
    sign: int
    """1 or −1 where the difference is clear, else 0."""


class PairedBootstrap:
    """One model's means over images, with intervals and paired differences, as they stream by.

    Each replicate counts each group a Poisson(1) number of times, which needs no list of the
    images. Instances with one seed draw the same counts, so their replicates are paired.
    """

    def __init__(self, seed: int) -> None:
        self.count = 0
        self._seed = seed
        self._sizes: Counter[int] = Counter()
        self._weights = np.zeros(1 + REPLICATES)
        self._sums: dict[str, Doubles] = {}
        self.latest: dict[str, Doubles] = {}
        self._differing: dict[tuple[str, PairedBootstrap], set[int]] = defaultdict(set)

    def add(
        self,
        statistics: dict[str, Doubles],
        baselines: Collection[Self] = (),
        groups: Indices | None = None,
    ) -> None:
        """Count a row of each statistic for each image, just after the ``baselines`` have."""
        images = len(next(iter(statistics.values())))
        groups = self.count + np.arange(images) if groups is None else groups
        weights = replicate_weights(groups, self._seed)
        self.count += images
        self._sizes.update(groups.tolist())
        self._weights += weights.sum(axis=0)
        self.latest = statistics
        for name, values in statistics.items():
            # Not BLAS, whose threads would go on spinning while the engine runs.
            self._sums[name] = self._sums.get(name, 0) + np.einsum("ir,i...->r...", weights, values)
            for baseline in baselines:
                differs = (values != baseline.latest[name]).reshape(images, -1).any(axis=1)
                if len(known := self._differing[name, baseline]) < _LEAST_GROUPS:
                    known.update(groups[differs].tolist())

    @property
    def groups(self) -> int:
        return len(self._sizes)

    def __contains__(self, name: str) -> bool:
        return name in self._sums

    def __getitem__(self, name: str) -> Doubles:
        """Return the mean, then its replicates, along the first axis."""
        drawn = self._weights > 0
        return (self._sums[name][drawn].T / self._weights[drawn]).T

    def share(self, name: str) -> Estimate:
        """Estimate the mean of a statistic that is 0 or 1 for each image."""
        return self._wilson(self[name])

    def _wilson(self, replicates: Doubles) -> Estimate:
        share = float(replicates[0])
        sizes = np.array(list(self._sizes.values()))
        return proportion(share, _effective_count(share, float(replicates.var()), sizes))

    def ratio(self, name: str, baseline: Self) -> Doubles | None:
        """Return the replicates of this mean over the baseline's, unless some of those are 0."""
        return self[name] / baseline[name] if baseline[name].all() else None

    def rate(self, replicates: Doubles) -> Estimate:
        """Estimate a rate. Where groups are few or all alike, the bootstrap fails: use Wilson's."""
        estimate = from_replicates(replicates)
        is_sound = self.groups >= _LEAST_GROUPS and estimate.high > estimate.low
        return estimate if is_sound else self._wilson(replicates)

    def difference(self, name: str, baseline: Self) -> Difference:
        estimate = from_replicates(self[name] - baseline[name])
        if len(self._differing[name, baseline]) < _LEAST_GROUPS:
            estimate = including_zero(estimate)
        return Difference(estimate, (estimate.low > 0) - (estimate.high < 0))


def mean_of(shares: Sequence[Estimate], weights: Sequence[float] | None = None) -> Estimate:
    """Average independent shares, and combine their intervals by Zou and Donner's MOVER."""
    weighed = np.array(weights or [1] * len(shares), float)
    columns = np.array([(each.value, each.low, each.high) for each in shares]).T
    values, lows, highs = columns * weighed / weighed.sum()
    below, above = (float(np.linalg.norm(ends - values)) for ends in (lows, highs))
    mean = float(np.average(columns[0], weights=weighed))
    return Estimate(mean, mean - below, mean + above)
