"""Accuracy and steadiness of each image, from the log-probabilities of its views."""

import numpy as np
from numpy.typing import NDArray

from wcnn.data.datasets import Indices
from wcnn_runtime.intervals import Doubles
from wcnn_runtime.quality.views import ViewPlan


def log_softmax(logits: NDArray[np.floating]) -> Doubles:
    shifted = logits.astype(np.float64) - logits.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))


def in_top(scores: Doubles, targets: Indices, k: int) -> Doubles:
    """1 where the target is among the ``k`` best. Ties go to the lower index, as in argmax."""
    own = np.take_along_axis(scores, targets[:, None], axis=1)
    earlier = np.arange(scores.shape[1]) < targets[:, None]
    ahead = (scores > own) | ((scores == own) & earlier)
    return (ahead.sum(axis=1) < k).astype(np.float64)


def flip_rates(answers: Indices, steps_per_pixel: int = 2) -> Doubles:
    """From top-1 classes at equal steps along the last axis.

    For each whole-pixel distance, the share of the window pairs that far apart which disagree;
    then the mean over distances.
    """
    gaps = range(steps_per_pixel, answers.shape[-1], steps_per_pixel)
    return np.mean([(answers[..., g:] != answers[..., :-g]).mean(axis=-1) for g in gaps], axis=0)


def kl_divergence(log_p: Doubles, log_q: Doubles) -> Doubles:
    """KL(p ‖ q) in nats, over the last axis."""
    return np.maximum((np.exp(log_p) * (log_p - log_q)).sum(axis=-1), 0)


def image_statistics(log_p: Doubles, targets: Indices, plan: ViewPlan) -> dict[str, Doubles]:
    """``log_p`` is images × views × classes. Each statistic has one row for each image."""
    answers = log_p.argmax(axis=-1)
    pair = answers[:, plan.RANDOM_PAIR]
    statistics = {
        "top1": in_top(log_p[:, plan.CENTRE], targets, 1),
        "top5": in_top(log_p[:, plan.CENTRE], targets, 5),
        "consistency": (pair[:, 0] == pair[:, 1]).astype(np.float64),
        "flips": flip_rates(answers[:, plan.shifts], plan.steps_per_pixel),
        "kl": kl_divergence(log_p[:, plan.UNSHIFTED, None, None], log_p[:, plan.shifts]),
    }
    if plan.ten_crop:
        averaged = np.exp(log_p[:, plan.ten_crops]).mean(axis=1)
        statistics["ten_crop_top1"] = in_top(averaged, targets, 1)
        statistics["ten_crop_top5"] = in_top(averaged, targets, 5)
    return statistics
