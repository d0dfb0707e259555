"""INT8's tolerance: how far a quantised graph's answers are from the float graph's."""

from dataclasses import dataclass

import numpy as np
from onnx import ModelProto

from wcnn.card import Preprocessing
from wcnn.errors import some
from wcnn.types import Doubles, Floats, Indices
from wcnn_export.graph import card_of
from wcnn_export.passes.calibration import (
    Sample,
    batches,
    crops_of,
    open_classifier,
)
from wcnn_export.verify import TOLERANCES, relative_error
from wcnn_runtime.bench.options import BenchOptions
from wcnn_runtime.bench.quick import CAUSES, QuickEvaluation
from wcnn_runtime.inference.classifier import Classifier, leads
from wcnn_runtime.metrics.intervals import format_interval, proportion
from wcnn_runtime.metrics.rare_classes import least_to_judge, mostly_lost
from wcnn_runtime.metrics.smooth import exceedances, near_ties, step_exceedances

_MORE_FLIPS_ALLOWED = 0.1
_NEGLIGIBLE_FLIP_RATE = 0.005
_DISAGREEMENT_ALLOWED = 0.05
# Float layers among integer ones cost much time. Once there must be some, they should earn it.
DISAGREEMENT_SOUGHT = 0.025
_CLASS_LOSS_ALLOWED = 0.25  # of its images
_VERIFIED_IMAGES = 12
_PERTURBED_IMAGES = 32
_PROBE_IMAGES = 24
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


def verification_images(sample: Sample, inputs: Preprocessing) -> Floats:
    """Return one batch, with as many classes as it can hold."""
    files = (sample.files[k] for k in sample.in_turns()[:_VERIFIED_IMAGES])
    return next(batches(crops_of(files, inputs), inputs))


class Judge:
    """The float graph's answers: on each class, and on held-out images under perturbations."""

    def __init__(self, proto: ModelProto, sample: Sample, held_out: Indices) -> None:
        inputs = card_of(proto).preprocessing
        self._sample = sample
        self._of_each_class = sample.in_turns()
        self._held_out = held_out
        used = np.union1d(held_out, self._of_each_class).tolist()
        self._crops = dict(
            zip(used, crops_of((sample.files[k] for k in used), inputs), strict=True)
        )
        self._outputs = np.array([each.outputs for each in sample.kept])
        self._verified = self._of_each_class[: len(verification_images(sample, inputs))]
        options = BenchOptions(perturb=CAUSES)
        self._evaluation = QuickEvaluation(sample.files, inputs, options, keeps_views=True)
        with open_classifier(proto) as classifier:
            self._log_p = classifier.log_probabilities(self._outputs)
            self._likeliest = np.argsort(-self._log_p, kind="stable")[:, :_PROBE_CLASSES]
            self._leads = leads(self._log_p[held_out])
            self._closest = held_out[np.argsort(self._leads, kind="stable")]
            self._view_leads = self._perturbed(classifier)
        if sample.is_seen[held_out].any():
            self._leads = _with_ties(self._leads)

    def _perturbed(self, classifier: Classifier) -> dict[str, Doubles]:
        closest = self._closest[:_PERTURBED_IMAGES]
        return self._evaluation.view_leads(classifier, closest, self._likeliest[:, :2])

    def _run(self, classifier: Classifier, images: Indices) -> Floats:
        fed = batches((self._crops[k] for k in images.tolist()), classifier.preprocessing)
        return np.concatenate([classifier.engine(batch) for batch in fed])

    def noise_of(self, quantised: ModelProto, images: int = _PROBE_IMAGES) -> float:
        """Return the mean square change of the likeliest logits, on so many near ties."""
        closest = self._closest[:images]
        with open_classifier(quantised) as classifier:
            changes = classifier.log_probabilities(self._run(classifier, closest))
        changes = np.take_along_axis(changes - self._log_p[closest], self._likeliest[closest], 1)
        return float(changes.var(axis=1).mean())

    def error_of(self, quantised: ModelProto) -> QuantisationError:
        used = np.array([*self._crops])
        outputs = self._outputs.copy()
        with open_classifier(quantised) as classifier:
            outputs[used] = self._run(classifier, used)
            view_leads = self._perturbed(classifier)
        answers = outputs.argmax(axis=1)
        count = len(self._held_out)
        agreement = proportion(
            float(np.mean((answers == self._sample.answers)[self._held_out])), count
        )
        changes = np.hstack([view_leads[name] - self._view_leads[name] for name in CAUSES])
        before, after = self._flip_rate(self._view_leads), self._flip_rate(view_leads)
        more_flips = (after - before) / max(before, _NEGLIGIBLE_FLIP_RATE)
        return QuantisationError(
            more_flips=more_flips,
            # The smooth estimate follows two classes of the near ties, and misses gross errors.
            disagreement=max(exceedances(changes, self._leads).mean() / 2, 1 - agreement.high),
            lost_classes=self._lost_classes(answers[self._of_each_class]),
            logit_error=relative_error(outputs[self._verified], self._outputs[self._verified]),
            summary=f"On {count} held-out images it has about {1 + more_flips:.2f}× the flips of "
            f"fp32, and gives its answer for {format_interval(agreement, '.1f', 100, '% ')}.",
        )

    def _flip_rate(self, view_leads: dict[str, Doubles]) -> float:
        """Pair each change of a near tie's lead with every image's lead. Half go the wrong way."""
        return float(np.mean([step_exceedances(v, self._leads) for v in view_leads.values()])) / 2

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


def _with_ties(found: Doubles) -> Doubles:
    """Spread the smallest leads evenly down to 0, as new images' are.

    Training has pushed its own images away from the boundary, so they would hardly ever flip.
    """
    near = near_ties(found)
    spread = found.copy()
    spread[near] = (np.arange(len(near)) + 0.5) / len(near) * found[near].max()
    return spread
