"""Choosing INT8's ranges and layers, by how they change answers on images held out."""

import bisect
from dataclasses import dataclass
from functools import cache

import numpy as np
from onnx import ModelProto

from wcnn.errors import warn
from wcnn.progress import log, progress
from wcnn.types import Doubles
from wcnn_export.passes.calibration import Calibration, open_classifier
from wcnn_export.passes.int8.quantiser import Quantiser
from wcnn_runtime.bench.options import BenchOptions
from wcnn_runtime.bench.quick import CAUSES, QuickAnswers, QuickEvaluation
from wcnn_runtime.metrics.intervals import format_interval, proportion
from wcnn_runtime.metrics.smooth import exceedances, smooth_rates

# The share of images in which a range clips nothing. A tighter one has finer steps.
_QUANTILES = (0.9, 0.99)
_MORE_FLIPS_ALLOWED = 0.1
_DISAGREEMENT_ALLOWED = 0.05
# Float layers among integer ones cost much time. Once there must be some, they should earn it.
_DISAGREEMENT_SOUGHT = 0.03
_MOST_IN_FLOAT = 0.4  # of the weights and the arithmetic
_PROBE_IMAGES = 12
_PROBE_CLASSES = 8


@dataclass(frozen=True)
class QuantisationError:
    """How a quantised graph's answers differ from the float graph's."""

    more_flips: float
    """As a share of the float graph's flips."""
    disagreement: float
    summary: str

    def is_small(self, disagreement: float = _DISAGREEMENT_ALLOWED) -> bool:
        return self.more_flips <= _MORE_FLIPS_ALLOWED and self.disagreement <= disagreement

    @property
    def total(self) -> float:
        """Sum both errors over their tolerances. A collapsed model's fewer flips count as 0."""
        flips = max(0, self.more_flips) / _MORE_FLIPS_ALLOWED
        return flips + self.disagreement / _DISAGREEMENT_SOUGHT


class HeldOut:
    """The float graph's answers on the held-out images, under shifts, shake and noise."""

    def __init__(self, proto: ModelProto, images: Calibration) -> None:
        inputs = images.preprocessing
        options = BenchOptions(perturb=CAUSES)
        self._evaluation = QuickEvaluation(images.held_out, inputs, options, keeps_views=True)
        self._exact = self._answers(proto, None)
        near = self._exact.near[:_PROBE_IMAGES].tolist()
        self._probes = [view for k in near for view in self._evaluation.views(k, inputs)[:2]]
        log_p = self._run_probes(proto)
        self._likeliest = np.argsort(-log_p)[:, :_PROBE_CLASSES]
        self._probe_logits = self._centred(log_p)

    def _answers(self, proto: ModelProto, like: QuickAnswers | None) -> QuickAnswers:
        with open_classifier(proto) as classifier:
            return self._evaluation.answers(classifier, like)

    def _run_probes(self, proto: ModelProto) -> Doubles:
        with open_classifier(proto) as classifier:
            return classifier.classify(self._probes)

    def _centred(self, log_p: Doubles) -> Doubles:
        kept = np.take_along_axis(log_p, self._likeliest, axis=1)
        return kept - kept.mean(axis=1, keepdims=True)

    def noise_of(self, quantised: ModelProto) -> float:
        """Return the mean square change of the likeliest logits, on a few near ties."""
        changes = self._centred(self._run_probes(quantised)) - self._probe_logits
        return float(np.square(changes).mean())

    def error_of(self, quantised: ModelProto) -> QuantisationError:
        exact = self._exact
        own = self._answers(quantised, exact)
        count = len(own.leads)
        changes = np.hstack([own.view_leads[name] - exact.view_leads[name] for name in CAUSES])
        exceeded = exceedances(changes, exact.leads[exact.near])
        agreement = proportion(float(np.mean(own.top_two[:, 0] == exact.top_two[:, 0])), count)
        ratio = (own.flip_rate[0] + 1e-4) / (exact.flip_rate[0] + 1e-4)
        return QuantisationError(
            more_flips=ratio - 1,
            # The smooth estimate follows two classes of the near ties, and misses gross errors.
            disagreement=max(smooth_rates(exceeded, exact.near, count)[0], 1 - agreement.high),
            summary=f"On {count} held-out images it has about {ratio:.2f}× the flips of fp32, "
            f"and gives its answer for {format_interval(agreement, '.1f', 100, '% ')}.",
        )


def steadiest_quantisation(
    proto: ModelProto, quantiser: Quantiser, images: Calibration
) -> ModelProto:
    """Quantise as many layers as keep the errors small, with the ranges that keep them least."""
    layers = list(quantiser.layers)
    if not images.held_out:
        return quantiser.quantise(layers, _QUANTILES[-1])
    held_out = HeldOut(proto, images)

    @cache
    def error(chosen: tuple[str, ...], quantile: float) -> QuantisationError:
        return held_out.error_of(quantiser.quantise(chosen, quantile))

    chosen = tuple(layers)
    quantile = min(_QUANTILES, key=lambda each: error(chosen, each).total)
    if not error(chosen, quantile).is_small():
        log.info("Quantising every layer costs too much. Looking for the sensitive ones.")
        choices = _ever_fewer_layers(quantiser, held_out, quantile)
        first = bisect.bisect(
            choices, False, key=lambda each: error(each, quantile).is_small(_DISAGREEMENT_SOUGHT)
        )
        # If none is good enough, the most precise one serves, unless it gains nothing.
        ends = [chosen, *choices[-1:]]
        fallback = min(ends, key=lambda each: error(each, quantile).total)
        chosen = choices[first] if first < len(choices) else fallback
    log.info(
        f"INT8 leaves the stem and {len(layers) - len(chosen)} of the other {len(layers)} layers "
        f"in float. {error(chosen, quantile).summary}"
    )
    if not error(chosen, quantile).is_small():
        warn(
            "Warning: INT8 changes this model's answers noticeably. Measure it with wcnn-bench, "
            "or try --precision fp16."
        )
    return quantiser.quantise(chosen, quantile)


def _ever_fewer_layers(
    quantiser: Quantiser, held_out: HeldOut, quantile: float
) -> list[tuple[str, ...]]:
    """List choices of layers. Each drops the one that adds the most noise for its size."""
    shares = quantiser.shares()
    costs = {}
    with progress("Trying each layer", len(shares)) as advance:
        for name, share in shares.items():
            costs[name] = held_out.noise_of(quantiser.quantise([name], quantile)) / share
            advance(1)
    ranked = sorted(costs, key=costs.__getitem__, reverse=True)
    in_float = np.cumsum([shares[name] for name in ranked])
    counts = range(1, int(np.searchsorted(in_float, _MOST_IN_FLOAT, "right")) + 1)
    return [tuple(ranked[count:]) for count in counts]
