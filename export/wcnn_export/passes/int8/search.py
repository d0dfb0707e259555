"""Choosing INT8's ranges and layers, as the judge allows."""

import bisect
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from onnx import ModelProto

from wcnn.progress import log, progress
from wcnn_export.passes.int8.judge import DISAGREEMENT_SOUGHT, Judge, QuantisationError
from wcnn_export.passes.int8.quantiser import Quantiser

# The share of each class's images in which a range clips nothing. A tighter one has finer steps.
_QUANTILES = (0.9, 0.99)
_MOST_IN_FLOAT = 0.4  # of the weights and the arithmetic
_HEADROOMS = (8, 4, 2, 1)
_HARMLESS_NOISE = 0.05**2  # in logits squared
_HARMLESS_LOGIT_ERROR = 0.15  # of the largest


class Choice(NamedTuple):
    layers: tuple[str, ...]
    proto: ModelProto
    error: QuantisationError


def steadiest_choice(quantiser: Quantiser, judge: Judge) -> Choice:
    """Quantise as many layers as keep the errors small, with the ranges that keep them least.

    If no choice is within the tolerance, return the best that was tried.
    """
    every = tuple(quantiser.layers)
    tried: dict[tuple[tuple[str, ...], float], QuantisationError] = {}

    def error(layers: tuple[str, ...], quantile: float) -> QuantisationError:
        if (layers, quantile) not in tried:
            tried[layers, quantile] = judge.error_of(quantiser.quantise(layers, quantile))
        return tried[layers, quantile]

    quantile = min(_QUANTILES, key=lambda each: error(every, each).rank)
    if error(every, quantile).fault():  # clipping may be the cause
        quantile = min(quantile, 1, key=lambda each: error(every, each).rank)
    layers = every
    if error(every, quantile).fault():
        log.info("Quantising every layer costs too much. Looking for the sensitive ones.")
        choices = _ever_fewer_layers(quantiser, judge, quantile)
        first = bisect.bisect(
            choices, False, key=lambda each: not error(each, quantile).fault(DISAGREEMENT_SOUGHT)
        )
        best, _ = min(tried, key=lambda each: tried[each].rank)
        layers = choices[first] if first < len(choices) else best
    return Choice(layers, quantiser.quantise(layers, quantile), error(layers, quantile))


def _ever_fewer_layers(
    quantiser: Quantiser, judge: Judge, quantile: float
) -> list[tuple[str, ...]]:
    """List choices of layers. Each drops the one that adds the most noise for its size."""
    shares = quantiser.shares()
    costs = {}
    with progress("Trying each layer", len(shares)) as advance:
        for name, share in shares.items():
            costs[name] = judge.noise_of(quantiser.quantise([name], quantile)) / share
            advance(1)
    ranked = sorted(costs, key=costs.__getitem__, reverse=True)
    in_float = np.cumsum([shares[name] for name in ranked])
    most = max(1, int(np.searchsorted(in_float, _MOST_IN_FLOAT, "right")))
    return [tuple(ranked[count:] or ranked) for count in range(1, most + 1)]


def with_headroom(choice: Choice, quantisers: Iterable[Quantiser], judge: Judge) -> Choice:
    """Return the first and widest ranges within the tolerance, for a class that may be louder."""
    # Images far from a tie bear any noise, which the missing class might not.
    most_noise = max(2 * judge.noise_of(choice.proto), _HARMLESS_NOISE)
    most_error = max(choice.error.logit_error, _HARMLESS_LOGIT_ERROR)
    for quantiser, headroom in product(quantisers, _HEADROOMS):
        proto = quantiser.quantise(choice.layers, 1, headroom)
        if judge.noise_of(proto) > most_noise:
            continue
        error = judge.error_of(proto)
        if not error.fault() and error.logit_error <= most_error:
            return Choice(choice.layers, proto, error)
    return choice
