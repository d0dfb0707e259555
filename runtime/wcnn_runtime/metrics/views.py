"""The views that a model is shown of each image, and the statistics of its answers to them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wcnn.data.transforms import centre_crop
from wcnn.types import Doubles, Indices, Pixels
from wcnn_runtime.metrics.perturbations import Perturbation
from wcnn_runtime.metrics.rendering import ViewRenderer

CENTRE, RANDOM_CROPS, TEN_CROPS = "centre", "random crops", "ten crops"


@dataclass(frozen=True)
class Views:
    perturbations: Sequence[Perturbation]
    ten_crop: bool = False

    def families(self) -> dict[str, list[int]]:
        """Map each name in ``--perturb`` to the positions of its perturbations."""
        found: dict[str, list[int]] = {}
        for position, each in enumerate(self.perturbations):
            found.setdefault(each.family, []).append(position)
        return found

    def render(self, renderer: ViewRenderer) -> dict[str, list[Pixels]]:
        starts = {each.start_name: each for each in self.perturbations}
        return {
            CENTRE: [centre_crop(renderer.image, renderer.preprocessing)],
            RANDOM_CROPS: renderer.random_crops(),
            **{name: [each.start(renderer)] for name, each in starts.items()},
            **{each.name: each.render(renderer) for each in self.perturbations},
            **({TEN_CROPS: renderer.ten_crops()} if self.ten_crop else {}),
        }


def by_group(values: Doubles, sizes: dict[str, int]) -> dict[str, Doubles]:
    """Split images × views × … into the groups of views that ``sizes`` counts."""
    parts = np.split(values, np.cumsum(list(sizes.values()))[:-1], axis=1)
    return dict(zip(sizes, parts, strict=True))


def from_start(groups: dict[str, Doubles], perturbation: Perturbation) -> Doubles:
    """Join the unchanged view and a perturbation's views, as images × steps × …."""
    return np.concatenate([groups[perturbation.start_name], groups[perturbation.name]], axis=1)


def in_top(scores: Doubles, targets: Indices, k: int) -> Doubles:
    """Return 1 where the target is among the ``k`` best. Ties go to the lower index."""
    is_known = targets < scores.shape[1]
    own = np.take_along_axis(scores, (targets * is_known)[:, None], axis=1)
    earlier = np.arange(scores.shape[1]) < targets[:, None]
    ahead = (scores > own) | ((scores == own) & earlier)
    return (is_known & (ahead.sum(axis=1) < k)).astype(np.float64)


def flip_rates(answers: NDArray[np.integer | np.bool_], gap: int = 2) -> Doubles:
    """Return the flip rate of top-1 classes that stand at equal steps along the last axis.

    For each multiple of ``gap`` steps, the share of the pairs of views that far apart which
    disagree; then the mean over those distances.
    """
    gaps = range(gap, answers.shape[-1], gap)
    return np.mean([(answers[..., g:] != answers[..., :-g]).mean(axis=-1) for g in gaps], axis=0)


def kl_divergence(log_p: Doubles, log_q: Doubles) -> Doubles:
    """Return KL(p ‖ q) in nats, over the last axis."""
    return np.maximum((np.exp(log_p) * (log_p - log_q)).sum(axis=-1), 0)


def image_statistics(
    log_p: dict[str, Doubles], targets: Indices | None, views: Views
) -> dict[str, Doubles]:
    """Reduce each group's images × views × classes to statistics with one row for each image."""
    pair = log_p[RANDOM_CROPS].argmax(axis=-1)
    statistics = {"consistency": (pair[:, 0] == pair[:, 1]).astype(float)}
    flips = []
    kl = []
    for each in views.perturbations:
        steps = from_start(log_p, each)
        answers = steps.argmax(axis=-1)
        statistics[f"flip {each.name}"] = (answers != answers[:, :1]).astype(float)
        statistics[f"kl {each.name}"] = kl_divergence(steps[:, :1], steps)
        flips.append(flip_rates(answers, each.flip_gap))
        kl.append(statistics[f"kl {each.name}"][:, 1:].mean(axis=1))
    statistics["flips"] = np.stack(flips, axis=1)
    # Each family weighs the same, though the paper's shifts have three directions.
    for name, values in (("flip rate", flips), ("mean kl", kl)):
        means = {f: np.mean([values[k] for k in own], 0) for f, own in views.families().items()}
        statistics |= {f"{name} {family}": mean for family, mean in means.items()}
        statistics[name] = np.mean(list(means.values()), axis=0)
    if targets is None:
        return statistics
    shown = np.hstack([log_p[CENTRE], *(from_start(log_p, each) for each in views.perturbations)])
    statistics["stable"] = (shown.argmax(axis=-1) == targets[:, None]).all(axis=1).astype(float)
    return statistics | _accuracies(log_p, targets)


def refusal_statistics(is_unknown: dict[str, Doubles], views: Views) -> dict[str, Doubles]:
    """Reduce each group's images × views verdicts to the centre's, and their flip rate."""
    flips = [flip_rates(from_start(is_unknown, p) > 0, p.flip_gap) for p in views.perturbations]
    means = [np.mean([flips[k] for k in own], axis=0) for own in views.families().values()]
    return {"refused": is_unknown[CENTRE][:, 0], "refusal flips": np.mean(means, axis=0)}


def _accuracies(log_p: dict[str, Doubles], targets: Indices) -> dict[str, Doubles]:
    scores = {"": log_p[CENTRE][:, 0]}
    if TEN_CROPS in log_p:
        scores["ten_crop_"] = np.exp(log_p[TEN_CROPS]).mean(axis=1)
    return {f"{view}top{k}": in_top(s, targets, k) for view, s in scores.items() for k in (1, 5)}
