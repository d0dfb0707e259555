"""INT8's tolerance: how far a quantised graph's answers are from the float graph's."""

from dataclasses import dataclass, replace

import numpy as np
from onnx import ModelProto

from wcnn.errors import some
from wcnn.types import Doubles, Floats, Indices
from wcnn_export.graph import card_of
from wcnn_export.passes.calibration import (
    Sample,
    batches,
    crops_of,
    open_classifier,
    outputs_of,
    top_classes,
)
from wcnn_export.verify import TOLERANCES, relative_error
from wcnn_runtime.bench.options import BenchOptions
from wcnn_runtime.bench.quick import CAUSES, QuickAnswers, QuickEvaluation
from wcnn_runtime.metrics.intervals import format_interval, proportion
from wcnn_runtime.metrics.rare_classes import least_to_judge, mostly_lost
from wcnn_runtime.metrics.smooth import exceedances, smooth_rates

_MORE_FLIPS_ALLOWED = 0.1
_NEGLIGIBLE_FLIP_RATE = 0.005
_DISAGREEMENT_ALLOWED = 0.05
# Float layers among integer ones cost much time. Once there must be some, they should earn it.
DISAGREEMENT_SOUGHT = 0.03
_CLASS_LOSS_ALLOWED = 0.25  # of its images
_PROBE_IMAGES = 12
_PROBE_CLASSES = 8


@dataclass(frozen=True)
class QuantisationError:
    more_flips: float
    """As a share of the float graph's flips."""
    disagreement: float
    lost_classes: list[str]
    logit_error: float
    summary: str

    def fault(self, disagreement: float = _DISAGREEMENT_ALLOWED) -> str | None:
        """Name the worst way in which it exceeds the tolerance, if it does."""
        if self.lost_classes:
            return f"loses images of {some(self.lost_classes)}"
        if self.disagreement > disagreement:
            return f"changes {self.disagreement:.1%} of the answers"
        if self.more_flips > _MORE_FLIPS_ALLOWED:
            return f"adds {self.more_flips:.0%} to the flips"
        if not self.logit_error <= TOLERANCES["int8"]:
            return f"moves logits by {self.logit_error:.2g} of the largest"
        return None

    @property
    def rank(self) -> tuple[bool, int, float]:
        """Order errors, the least first. A collapsed model's fewer flips count as 0."""
        flips = max(0, self.more_flips) / _MORE_FLIPS_ALLOWED
        total = flips + self.disagreement / DISAGREEMENT_SOUGHT
        return self.fault() is not None, len(self.lost_classes), total


def verification_images(sample: Sample, proto: ModelProto) -> Floats:
    """Return one batch, with as many classes as it can hold."""
    inputs = card_of(proto).preprocessing
    return next(batches(crops_of((sample.files[k] for k in sample.in_turns()), inputs), inputs))


class Judge:
    """The float graph's answers: on each class, and on held-out images under perturbations."""

    def __init__(self, proto: ModelProto, sample: Sample, held_out: Indices) -> None:
        inputs = card_of(proto).preprocessing
        self._sample = sample
        self._of_each_class = sample.in_turns()
        self._crops = list(crops_of((sample.files[k] for k in self._of_each_class), inputs))
        self._batch = verification_images(sample, proto)
        self._outputs = outputs_of(proto, self._batch)
        files = [sample.files[k] for k in held_out]
        options = BenchOptions(perturb=CAUSES)
        self._evaluation = QuickEvaluation(files, inputs, options, keeps_views=True)
        with open_classifier(proto) as classifier:
            self._exact = self._evaluation.answers(classifier)
            if sample.is_seen[held_out].any():
                like = _with_ties(self._exact)
                self._exact = replace(self._evaluation.answers(classifier, like), leads=like.leads)
            near = self._exact.near[:_PROBE_IMAGES].tolist()
            self._probes = [view for k in near for view in self._evaluation.views(k, inputs)[:2]]
            log_p = classifier.classify(self._probes)
        self._likeliest = np.argsort(-log_p)[:, :_PROBE_CLASSES]
        self._probe_logits = self._centred(log_p)

    def _centred(self, log_p: Doubles) -> Doubles:
        kept = np.take_along_axis(log_p, self._likeliest, axis=1)
        return kept - kept.mean(axis=1, keepdims=True)

    def noise_of(self, quantised: ModelProto) -> float:
        """Return the mean square change of the likeliest logits, on a few near ties."""
        with open_classifier(quantised) as classifier:
            changes = self._centred(classifier.classify(self._probes)) - self._probe_logits
        return float(np.square(changes).mean())

    def error_of(self, quantised: ModelProto) -> QuantisationError:
        exact = self._exact
        with open_classifier(quantised) as classifier:
            own = self._evaluation.answers(classifier, exact)
            lost = self._lost_classes(top_classes(classifier, self._crops))
            logit_error = relative_error(classifier.engine(self._batch), self._outputs)
        count = len(own.leads)
        changes = np.hstack([own.view_leads[name] - exact.view_leads[name] for name in CAUSES])
        exceeded = exceedances(changes, exact.leads[exact.near])
        smooth_changes = smooth_rates(exceeded, exact.near, self._evaluation.weights)[0]
        agreement = proportion(float(np.mean(own.top_two[:, 0] == exact.top_two[:, 0])), count)
        more_flips = own.flip_rate[0] - exact.flip_rate[0]
        more_flips /= max(exact.flip_rate[0], _NEGLIGIBLE_FLIP_RATE)
        return QuantisationError(
            more_flips=more_flips,
            # The smooth estimate follows two classes of the near ties, and misses gross errors.
            disagreement=max(smooth_changes, 1 - agreement.high),
            lost_classes=lost,
            logit_error=logit_error,
            summary=f"On {count} held-out images it has about {1 + more_flips:.2f}× the flips of "
            f"fp32, and gives its answer for {format_interval(agreement, '.1f', 100, '% ')}.",
        )

    def _lost_classes(self, after: Indices) -> list[str]:
        """Name the classes that are mostly lost, or lose a good part and more than one image."""
        count = len(self._sample.classes)
        truth = self._sample.truth[self._of_each_class]
        before = self._sample.answers[self._of_each_class]
        had, has = (np.bincount(truth[each == truth], minlength=count) for each in (before, after))
        loss = had - has
        is_large = (loss > _CLASS_LOSS_ALLOWED * had) & (loss >= max(2, least_to_judge(count)))
        lost = {*mostly_lost(truth, before, after, count), *np.flatnonzero(is_large).tolist()}
        return self._sample.names(sorted(lost))


def _with_ties(answers: QuickAnswers) -> QuickAnswers:
    """Spread the smallest leads evenly down to 0, as new images' are.

    Training has pushed its own images away from the boundary, so they would hardly ever flip.
    """
    leads = answers.leads.copy()
    shares = (np.arange(len(answers.near)) + 0.5) / len(answers.near)
    leads[answers.near] = shares * leads[answers.near].max()
    return replace(answers, leads=leads)
