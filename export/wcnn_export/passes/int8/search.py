"""Choosing INT8's ranges and layers, as the judge allows."""

import bisect
import time
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from onnx import ModelProto

from wcnn.deadline import require_time
from wcnn.progress import log, progress
from wcnn.types import Doubles
from wcnn_export.passes.int8.judge import DISAGREEMENT_SOUGHT, Judge, QuantisationError
from wcnn_export.passes.int8.quantiser import Quantiser

# The share of each class's images in which a range clips nothing. A tighter one has finer steps.
_QUANTILES = (0.9, 0.99)
_RANGE_IMAGES = 96  # to choose between those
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
        key = tuple(sorted(layers)), quantile
        if key not in tried:
            tried[key] = judge.error_of(quantiser.quantise(layers, quantile))
        return tried[key]

    quantile = min(
        _QUANTILES, key=lambda each: judge.noise_of(quantiser.quantise(every, each), _RANGE_IMAGES)
    )
    if error(every, quantile).fault():  # clipping may be the cause
        quantile = min(quantile, 1, key=lambda each: error(every, each).rank)
    layers = every
    if error(every, quantile).fault():
        log.info("Quantising every layer costs too much. Looking for the sensitive ones.")
        choices, noises = _ever_fewer_layers(quantiser, judge, quantile)

        def suffices(layers: tuple[str, ...]) -> bool:
            require_time()
            return not error(layers, quantile).fault(DISAGREEMENT_SOUGHT)

        # Layers' noises add up, and answers change with the root of their sum.
        changed = error(choices[0], quantile).disagreement * np.sqrt(noises)
        first = min(int(np.sum(changed > DISAGREEMENT_SOUGHT)), len(choices) - 1)
        if not suffices(choices[first]):
            first = bisect.bisect(choices, False, first + 1, key=suffices)
        best, _ = min(tried, key=lambda each: tried[each].rank)
        layers = choices[first] if first < len(choices) else best
    return Choice(layers, quantiser.quantise(layers, quantile), error(layers, quantile))


def _ever_fewer_layers(
    quantiser: Quantiser, judge: Judge, quantile: float
) -> tuple[list[tuple[str, ...]], Doubles]:
    """List choices of layers, with their share of the noise. Each drops the noisiest per size."""
    shares = quantiser.survey.shares()
    noises = {}
    start = time.monotonic()
    with progress("Trying each layer", len(shares)) as advance:
        for name in shares:
            noises[name] = judge.noise_of(quantiser.quantise([name], quantile))
            advance(1)
            seconds_each = (time.monotonic() - start) / len(noises)
            require_time(seconds_each * (len(shares) - len(noises)))
    ranked = sorted(shares, key=lambda name: noises[name] / shares[name], reverse=True)
    in_float = np.cumsum([shares[name] for name in ranked])
    most = max(1, int(np.searchsorted(in_float, _MOST_IN_FLOAT, "right")))
    choices = [tuple(ranked[count:] or ranked) for count in range(most + 1)]
    left = np.array([sum(map(noises.__getitem__, layers)) for layers in choices])
    return choices, left / max(left[0], 1e-30)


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
