"""Accuracy and a smooth estimate of flips, without timing, to choose among models."""

from collections import Counter
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from wcnn.card import Preprocessing
from wcnn.errors import WcnnError, some
from wcnn.options import checked, flag_name
from wcnn.types import StrPath
from wcnn_runtime.bench.options import BenchOptions
from wcnn_runtime.bench.quick import QuickEvaluation
from wcnn_runtime.bench.test_set import check_classes, count_seen, read_test_images
from wcnn_runtime.engines.opening import open_with
from wcnn_runtime.inference.classifier import make_classifier
from wcnn_runtime.metrics.intervals import Estimate, clear_losses, from_replicates, proportion

_MOST_IMAGES = 5000  # the estimate pairs each near tie with every other


class _Sample(msgspec.Struct, frozen=True):
    """What a paired comparison needs: a row for each image, and the flip rate's replicates."""

    answers: list[str]
    holds: list[bool]
    """Whether the answer is right. Without labels, whether the baseline's outlasts a shift."""
    replicates: list[float]


class QuickQuality(msgspec.Struct, frozen=True, kw_only=True):
    """What ``estimate_quality`` found. Figures have a ``value``, a ``low`` and a ``high``.

    ``flip_rate`` is the mean of ``perturbations``, and ``top1`` needs labels. Beside a baseline,
    ``agreement`` is the share of equal answers, and ``losses`` names what is clearly worse.
    ``near_share`` is the share of the images that was perturbed.

    Example:
        >>> quality = estimate_quality("twin.onnx", BenchOptions(data="data", perturb="noise"))
        >>> quality.losses, quality.chance_steadier(quality)
        ([], 0.0)
    """

    top1: Estimate | None
    flip_rate: Estimate
    perturbations: dict[str, Estimate]
    agreement: Estimate | None
    losses: list[str]
    preprocessing: Preprocessing
    near_share: float = 0.2
    _sample: _Sample

    def chance_steadier(self, other: "QuickQuality") -> float:
        """Return the share of paired bootstrap replicates in which this model flips less."""
        return float(np.less(self._sample.replicates, other._sample.replicates).mean())


def estimate_quality(
    model: StrPath, options: BenchOptions, *, baseline: QuickQuality | None = None
) -> QuickQuality:
    """Measure a model's accuracy, and estimate its flips, several times sooner than a benchmark.

    Only the images near a tie are perturbed, at least a fifth, and nothing is timed. Use it to
    choose among models, and ``benchmark`` for figures to report. It takes up to 5,000 images.

    Args:
        baseline: Another model's result, from the same options and without a baseline of its own.

    Raises:
        WcnnError: As ``benchmark`` does, or without ``options.data``.

    Example:
        >>> options = BenchOptions(data="data", perturb="noise")
        >>> first = estimate_quality("twin.onnx", options)
        >>> estimate_quality("twin.onnx", options, baseline=first).agreement.value
        1.0
    """
    options = checked("options", options, BenchOptions)
    baseline = checked("baseline", baseline, QuickQuality | None)
    if options.data is None:
        raise WcnnError("estimate_quality needs options.data, a folder of images")
    for name in {"video", "ten_crop", "skip_bad"}.intersection(options.given(BenchOptions)):
        raise WcnnError(f"{flag_name(name)} is for benchmark, not for estimate_quality")
    with open_with(checked("model", model, StrPath), options) as engine:
        options.check_models([engine.info])
        images, _ = read_test_images(options, [engine.info])
        count = min(options.limit or _MOST_IMAGES, _MOST_IMAGES, len(images))
        if baseline and len(baseline._sample.answers) != count:
            raise WcnnError(f"{options.data}: the baseline was estimated on other images")
        images = images.balanced_sample(count, options.seed)
        has_labels = images.is_labelled
        classifier = make_classifier(engine, options, needs_names=has_labels)
        if has_labels:
            check_classes(images, [classifier])
        count_seen(images, [classifier])
        inputs = (baseline or classifier).preprocessing
        evaluation = QuickEvaluation(images.paths(), inputs, options)
        found = evaluation.answers(classifier, widen=True)
        best = found.top_two[:, 0]
        answers = np.array(classifier.classes)[best]
        if has_labels:
            holds = best == images.targets(classifier.classes, str(model))
        elif baseline:
            holds = answers == baseline._sample.answers
        else:
            holds = best == evaluation.moved_answers(classifier)
    sample = _Sample(answers.tolist(), holds.tolist(), found.flip_rate.tolist())
    labels = images.labels if has_labels else None
    return QuickQuality(
        top1=_share(holds) if has_labels else None,
        flip_rate=from_replicates(found.flip_rate),
        perturbations={name: from_replicates(each) for name, each in found.flip_rates.items()},
        agreement=_share(answers == baseline._sample.answers) if baseline else None,
        losses=_losses(sample, baseline._sample, labels) if baseline else [],
        preprocessing=classifier.preprocessing,
        near_share=len(found.near) / count,
        _sample=sample,
    )


def _share(marks: NDArray[Any]) -> Estimate:
    return proportion(float(marks.mean()), len(marks))


def _losses(own: _Sample, baseline: _Sample, labels: tuple[str, ...] | None) -> list[str]:
    """Name the clear losses, over all images and for each class.

    Without labels, a model may change as many answers as a shift does, but favour no class.
    """
    lost = np.greater(baseline.holds, own.holds)
    gained = np.less(baseline.holds, own.holds)
    if labels:
        overall, by_class = "less accurate", "a lower recall of"
        left, joined = np.array(labels)[lost], np.array(labels)[gained]
    else:
        overall, by_class = "more changed answers than a shift causes", "fewer answers of"
        changed = np.logical_not(own.holds)
        left, joined = np.array(baseline.answers)[changed], np.array(own.answers)[changed]
    losses = clear_losses({overall: int(lost.sum())}, {overall: int(gained.sum())})
    if classes := clear_losses(Counter(left.tolist()), Counter(joined.tolist())):
        losses.append(f"{by_class} {some(sorted(classes))}")
    return losses
