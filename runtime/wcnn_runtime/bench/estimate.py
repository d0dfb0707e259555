"""Accuracy and a smooth estimate of flips, without timing, to choose among models."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from wcnn.card import Preprocessing
from wcnn.errors import WcnnError, some
from wcnn.options import checked, flag_name
from wcnn.types import Doubles, Indices, Names, StrPath
from wcnn_runtime.bench.options import BenchOptions
from wcnn_runtime.bench.quick import QuickEvaluation
from wcnn_runtime.bench.test_set import check_classes, count_seen, read_test_images
from wcnn_runtime.engines.opening import open_with
from wcnn_runtime.inference.classifier import make_classifier
from wcnn_runtime.metrics.intervals import (
    Estimate,
    from_replicates,
    grouped_share,
    replicate_weights,
)
from wcnn_runtime.metrics.rare_classes import (
    lost_classes,
    mostly_lost,
    needs_every_class,
    net_losses,
    untested,
)

_MOST_IMAGES = 5000  # the estimate pairs each near tie with every other
_MOST_CHANGED = 0.1
_MOST_CHANGED_OF_SURE = 0.01
_BY_CHANCE = 0.1


class _Sample(msgspec.Struct, frozen=True):
    """What a paired comparison needs: a row for each image, and the flip rate's replicates."""

    answers: list[str]
    holds: list[bool]
    """Whether the answer is right; without labels, whether it is the baseline's."""
    is_sure: list[bool]
    """Whether its lead is among the largest two thirds of those with its answer."""
    replicates: list[float]
    stable_replicates: list[float] = []


class QuickQuality(msgspec.Struct, frozen=True, kw_only=True):
    """What ``estimate_quality`` found. Figures have a ``value``, a ``low`` and a ``high``.

    ``flip_rate`` is the mean of ``perturbations``. ``top1`` and ``stable_accuracy`` need labels.
    Beside a baseline, ``agreement`` is the share of equal answers, and ``losses`` names what is
    clearly worse. ``overturned`` names the baseline's answers of whose surer two thirds over 1%
    change, clearly or not. ``near_share`` is the share of the images that was perturbed.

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
    stable_accuracy: Estimate | None = None
    overturned: list[str] = []
    _sample: _Sample

    def chance_steadier(self, other: "QuickQuality") -> float:
        """Return the share of paired bootstrap replicates in which this model flips less."""
        return float(np.less(self._sample.replicates, other._sample.replicates).mean())

    def chance_more_accurate(self, other: "QuickQuality") -> float:
        """Return the share of them in which its stable accuracy is higher; 0 without labels."""
        own, theirs = self._sample.stable_replicates, other._sample.stable_replicates
        return float(np.greater(own, theirs).mean()) if own and theirs else 0.0


def estimate_quality(
    model: StrPath,
    options: BenchOptions,
    *,
    baseline: QuickQuality | None = None,
    new_classes: Names = (),
) -> QuickQuality:
    """Measure a model's accuracy, and estimate its flips, several times sooner than a benchmark.

    Only the images near a tie are perturbed, at least a fifth, and nothing is timed. Use it to
    choose among models, and ``benchmark`` for figures to report. It takes up to 5,000 images.

    Args:
        baseline: Another model's result, from the same options and without a baseline of its own.
        new_classes: Those of the images that the model may lack. It is then wrong on them.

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
        options = replace(options, limit=min(options.limit or _MOST_IMAGES, _MOST_IMAGES))
        images = read_test_images(options, [engine.info]).images
        if baseline and len(baseline._sample.answers) != len(images):
            raise WcnnError(f"{options.data}: the baseline was estimated on other images")
        has_labels = images.is_labelled
        classifier = make_classifier(engine, options, needs_names=has_labels)
        lacking = [
            n for n in checked("new_classes", new_classes, Names) if n not in classifier.classes
        ]
        classes = (*classifier.classes, *lacking)
        if has_labels:
            check_classes(images, [replace(classifier, classes=classes)])
        count_seen(images, [engine.info])
        groups = images.group_ids()
        inputs = (baseline or classifier).preprocessing
        evaluation = QuickEvaluation(images.paths(), inputs, options, groups=groups)
        found = evaluation.answers(classifier)
        best = found.top_two[:, 0]
    answers = np.array(classes)[best]
    targets = images.targets(classes, str(model)) if has_labels else None
    before = baseline._sample.answers if baseline else answers
    holds = answers == before if targets is None else best == targets
    is_sure = _surer_two_thirds(best, found.leads)
    stable = np.zeros(0)
    if targets is not None:
        stable = _mean_over_classes(holds & found.stays, targets, groups, options.seed)
    sample = _Sample(*(a.tolist() for a in (answers, holds, is_sure, found.flip_rate, stable)))
    losses = []
    if baseline:
        losses = _losses(best, targets, baseline._sample, classes, groups)
    return QuickQuality(
        top1=grouped_share(holds, groups) if has_labels else None,
        flip_rate=from_replicates(found.flip_rate),
        perturbations={name: from_replicates(each) for name, each in found.flip_rates.items()},
        agreement=grouped_share(answers == baseline._sample.answers, groups) if baseline else None,
        losses=losses,
        preprocessing=classifier.preprocessing,
        near_share=found.perturbed / len(images),
        stable_accuracy=from_replicates(stable) if has_labels else None,
        overturned=_overturned(answers, baseline._sample, 1) if baseline else [],
        _sample=sample,
    )


def _surer_two_thirds(answers: Indices, leads: Doubles) -> NDArray[np.bool_]:
    is_sure = np.zeros(len(answers), bool)
    for answer in np.unique(answers):
        own = np.flatnonzero(answers == answer)
        is_sure[own[np.argsort(leads[own])][math.ceil(len(own) / 3) :]] = True
    return is_sure


def _mean_over_classes(
    marks: NDArray[Any], targets: Indices, groups: Indices, seed: int
) -> Doubles:
    """Return the mean of each class's share of marks, and then its replicates."""
    weights = replicate_weights(groups, seed) / np.bincount(targets)[targets, None]
    return marks @ weights / weights.sum(axis=0).clip(1e-12)


def _losses(
    answers: Indices, targets: Indices | None, baseline: _Sample, classes: Names, groups: Indices
) -> list[str]:
    """Name what a model loses against the baseline, over all images and for each class."""
    # By name, since their classes may be in another order, and some may share a name.
    names, positions = np.unique([*classes, *baseline.answers], return_inverse=True)
    own, before = np.split(positions, [-len(answers)])
    after = own[answers]
    truth = before if targets is None else own[targets]
    losses = []
    if targets is None:
        changed = after != before
        # A model that depends on position changes many answers that only look doubtful.
        if grouped_share(changed, groups).low > _MOST_CHANGED:
            losses.append(f"{changed.mean():.0%} of the answers changed")
        emptied = names[mostly_lost(before, before, after, len(names))].tolist()
        if lost := sorted({*_overturned(names[after], baseline, _BY_CHANCE), *emptied}):
            losses.append(f"sure answers of {some(lost)} changed")
    else:
        gains = (after == truth).astype(int) - baseline.holds
        if net_losses(np.zeros_like(gains), gains, groups):
            losses.append("less accurate")
        if lower := lost_classes(truth, before, after, len(names), groups):
            losses.append(f"a lower recall of {some(names[lower].tolist())}")
    if needs_every_class(len(names)) and (missing := untested(truth, len(names))):
        losses.append(f"untested on {some(names[missing].tolist())}, for lack of images")
    return losses


def _overturned(answers: NDArray[np.str_], baseline: _Sample, by_chance: float) -> list[str]:
    """Name the classes that lose too many sure answers, unless that is likelier ``by_chance``."""
    before = np.array(baseline.answers)[baseline.is_sure]
    sure = Counter(before.tolist())
    lost = Counter(before[before != answers[baseline.is_sure]].tolist())
    too_many = (name for name, count in lost.items() if count > _MOST_CHANGED_OF_SURE * sure[name])
    if _chance(lost.total(), sure.total()) <= by_chance:  # together, they are beyond doubt
        return sorted(too_many)
    return sorted(name for name in too_many if _chance(lost[name], sure[name]) <= by_chance)


def _chance(count: int, images: int) -> float:
    """Return the binomial chance of at least so many changes, at just the rate that is allowed."""
    rate = _MOST_CHANGED_OF_SURE
    k = np.arange(1, count + 1)
    steps = np.log((images - k + 1) / k * rate / (1 - rate))
    exactly = np.exp(images * math.log(1 - rate) + np.append(0, steps.cumsum()))
    return float(1 - exactly[:count].sum())
