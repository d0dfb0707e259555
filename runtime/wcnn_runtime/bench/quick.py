"""A model's answers under perturbations of its near ties alone, which a search can afford."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wcnn.card import Preprocessing
from wcnn.data.datasets import RARE
from wcnn.data.transforms import decode_for_each, read_centre_crop
from wcnn.progress import progress
from wcnn.types import Doubles, Indices, Pixels
from wcnn_runtime.bench.options import BenchOptions
from wcnn_runtime.inference.classifier import Classifier, leads
from wcnn_runtime.metrics.intervals import replicate_weights
from wcnn_runtime.metrics.matching import renderer_like
from wcnn_runtime.metrics.perturbations import default_max_shift, perturbations_for
from wcnn_runtime.metrics.rendering import ViewRenderer
from wcnn_runtime.metrics.smooth import near_ties, smooth_rates, step_exceedances, within_reach

CAUSES = ("subpixel", "shake", "noise")
_FURTHER_SHARE, _LEAST_FURTHER = 0.1, 30  # of the images, to perturb beyond the near ties


@dataclass(frozen=True)
class QuickAnswers:
    """One model's answers: of every image's centre crop, and of the views of its near ties."""

    top_two: Indices
    """Images × 2 classes, the best first."""
    leads: Doubles
    perturbed: int
    """The images whose views were run."""
    stays: NDArray[np.bool_]
    """Whether each image's answer outlasts every view."""
    flip_rates: dict[str, Doubles]
    """For each name in ``--perturb``: the estimate, and then its replicates."""

    @property
    def flip_rate(self) -> Doubles:
        return np.mean(list(self.flip_rates.values()), axis=0)


class QuickEvaluation:
    """Shows models the same views of some images. Amounts are in the ``baseline``'s pixels."""

    def __init__(
        self,
        files: Sequence[Path],
        baseline: Preprocessing,
        options: BenchOptions,
        keeps_views: bool = False,
        groups: Indices | None = None,
    ) -> None:
        self._files = files
        self._baseline = baseline
        self._seed = options.seed
        groups = np.arange(len(files)) if groups is None else groups
        self._weights = replicate_weights(groups, options.seed)
        self._max_shift = options.max_shift or default_max_shift(min(baseline.crop_size))
        self._kinds = perturbations_for(options.perturb, self._max_shift, quick=options.quick)
        self._views_of = cache(self._views) if keeps_views else self._views

    def answers(self, classifier: Classifier) -> QuickAnswers:
        """Run a model on every centre, and on the views of images as far as its changes reach."""
        top_two, own_leads = self._centres(classifier)
        rows = self._view_leads(classifier, near_ties(own_leads), top_two)
        near = within_reach(own_leads, np.array([row[1:] - row[0] for row in rows]))
        bands = _bands(near[len(rows) :], len(own_leads))
        lenders = np.array([band[len(band) // 2] for band in bands], np.int64)
        rare = _rare_answers(top_two[:, 0], near)
        perturbed = len(rows) + len(lenders) + len(rare)
        lent = self._view_leads(classifier, lenders, top_two)
        for band, lender, row in zip(bands, lenders, lent, strict=True):
            rows += [row + (own_leads[image] - own_leads[lender]) for image in band]
        flip_rates = self._flip_rates(np.array(rows), own_leads, near)
        rows += self._view_leads(classifier, rare, top_two)
        stays = np.ones(len(own_leads), bool)
        stays[np.append(near, rare)] = np.min(rows, axis=1) > 0
        return QuickAnswers(top_two, own_leads, perturbed, stays, flip_rates)

    def _centres(self, classifier: Classifier) -> tuple[Indices, Doubles]:
        """Return each centre crop's best two classes, and the first one's lead."""
        ranked = []
        found = []
        centres = (read_centre_crop(file, classifier.preprocessing) for file in self._files)
        for log_p in classifier.classify_in_batches(centres):
            ranked.append(np.argsort(-log_p, kind="stable")[:, :2])
            found.append(leads(log_p))
        return np.concatenate(ranked), np.concatenate(found)

    def _flip_rates(self, rows: Doubles, own_leads: Doubles, near: Indices) -> dict[str, Doubles]:
        view_leads = self._by_perturbation(rows)
        families: dict[str, list[Doubles]] = {}
        for kind in self._kinds:
            exceeded = step_exceedances(view_leads[kind.name], own_leads[near], kind.flip_gap)
            rates = smooth_rates(exceeded, near, self._weights)
            families.setdefault(kind.family, []).append(rates)
        return {name: np.mean(rates, axis=0) for name, rates in families.items()}

    def view_leads(
        self, classifier: Classifier, images: Indices, top_two: Indices
    ) -> dict[str, Doubles]:
        """Return images × steps for each perturbation: one class's lead over the other."""
        return self._by_perturbation(np.array(self._view_leads(classifier, images, top_two)))

    def _view_leads(self, classifier: Classifier, near: Indices, top_two: Indices) -> list[Doubles]:
        """Return the lead of each of these images' best class over its second, in each view."""
        rows = []
        with progress("Perturbing the near ties", len(near)) as advance:
            for index in near.tolist():
                views = self._views_of(index, classifier.preprocessing)
                log_p = np.vstack([*classifier.classify_in_batches(views)])
                rows.append(log_p[:, top_two[index, 0]] - log_p[:, top_two[index, -1]])
                advance(1)
        return rows

    def _views(self, index: int, inputs: Preprocessing) -> list[Pixels]:
        """Return each kind of unchanged view once, and then each perturbation's steps."""
        file = self._files[index]
        decoded = decode_for_each(file, str(file), {self._baseline, inputs})
        seed = self._seed, index
        baseline = ViewRenderer(decoded[self._baseline], self._baseline, self._max_shift, seed)
        renderer = renderer_like(baseline, decoded[inputs], inputs)
        starts = {kind.start_name: kind for kind in self._kinds}
        views = [kind.start(renderer) for kind in starts.values()]
        return views + [view for kind in self._kinds for view in kind.render(renderer)]

    def _by_perturbation(self, columns: Doubles) -> dict[str, Doubles]:
        """Split images × ``_views`` into each perturbation's steps, with its start first."""
        starts = list(dict.fromkeys(kind.start_name for kind in self._kinds))
        later = iter(range(len(starts), columns.shape[1]))
        return {
            kind.name: columns[:, [starts.index(kind.start_name), *islice(later, kind.steps)]]
            for kind in self._kinds
        }


def _bands(further: Indices, images: int) -> list[Indices]:
    """Group images of a like lead, to share one's changes. A weak model has very many."""
    count = min(len(further), max(_LEAST_FURTHER, int(_FURTHER_SHARE * images)))
    return np.array_split(further, count) if count else []


def _rare_answers(answers: Indices, near: Indices) -> Indices:
    """Return the other images to perturb, which weigh most in a mean over the classes.

    A small defect's lead is large, and still vanishes when the defect leaves the frame.
    """
    counts = np.bincount(answers)
    rare = np.setdiff1d(np.flatnonzero(RARE * counts[answers] <= counts.max()), near)
    return rare[np.argsort(counts[answers[rare]], kind="stable")][:_LEAST_FURTHER]
