"""Accuracy and steadiness of each image, from the log-probabilities of its views."""

import numpy as np
from numpy.typing import NDArray

from wcnn.data.datasets import Indices
from wcnn_runtime.intervals import Doubles
from wcnn_runtime.quality.views import CENTRE, RANDOM_CROPS, START, TEN_CROPS, Views, from_start


def log_softmax(logits: NDArray[np.floating]) -> Doubles:
    shifted = logits.astype(np.float64) - logits.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))


def in_top(scores: Doubles, targets: Indices, k: int) -> Doubles:
    """1 where the target is among the ``k`` best. Ties go to the lower index, as in argmax."""
    own = np.take_along_axis(scores, targets[:, None], axis=1)
    earlier = np.arange(scores.shape[1]) < targets[:, None]
    ahead = (scores > own) | ((scores == own) & earlier)
    return (ahead.sum(axis=1) < k).astype(np.float64)


def flip_rates(answers: Indices, gap: int = 2) -> Doubles:
    """From top-1 classes at equal steps along the last axis.

    For each multiple of ``gap`` steps, the share of the pairs of views that far apart which
    disagree; then the mean over those distances.
    """
    gaps = range(gap, answers.shape[-1], gap)
    return np.mean([(answers[..., g:] != answers[..., :-g]).mean(axis=-1) for g in gaps], axis=0)


def kl_divergence(log_p: Doubles, log_q: Doubles) -> Doubles:
    """KL(p ‖ q) in nats, over the last axis."""
    return np.maximum((np.exp(log_p) * (log_p - log_q)).sum(axis=-1), 0)


def image_statistics(
    log_p: dict[str, Doubles], targets: Indices, views: Views
) -> dict[str, Doubles]:
    """From images × views × classes for each group of views, to one row for each image."""
    pair, start = log_p[RANDOM_CROPS].argmax(axis=-1), log_p[START].argmax(axis=-1)
    steps = [(each, from_start(log_p, each)) for each in views.perturbations]
    statistics = {
        "top1": in_top(log_p[CENTRE][:, 0], targets, 1),
        "top5": in_top(log_p[CENTRE][:, 0], targets, 5),
        "consistency": (pair[:, 0] == pair[:, 1]).astype(np.float64),
        "flips": np.stack([flip_rates(p.argmax(axis=-1), each.flip_gap) for each, p in steps], 1),
        **{f"flip {each.name}": 1.0 * (p.argmax(axis=-1) != start) for each, p in steps},
        **{f"kl {each.name}": kl_divergence(log_p[START], p) for each, p in steps},
    }
    if views.ten_crop:
        averaged = np.exp(log_p[TEN_CROPS]).mean(axis=1)
        statistics["ten_crop_top1"] = in_top(averaged, targets, 1)
        statistics["ten_crop_top5"] = in_top(averaged, targets, 5)
    return statistics
