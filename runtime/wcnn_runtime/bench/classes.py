"""Each class's recall, flips and confusions, and its losses against a baseline."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from wcnn.types import Doubles
from wcnn_runtime.bench.image_rows import ImageRows
from wcnn_runtime.metrics.intervals import Estimate, grouped_share, mean_of
from wcnn_runtime.metrics.rare_classes import lost_classes, untested
from wcnn_runtime.results import ClassResult, Confusion, RecallLoss

# Every cell of a matrix of 20 classes.
_MOST_CONFUSIONS = 400


class ClassScores:
    """One model's answers for labelled images, each with its flip rate and its group."""

    def __init__(self, classes: Sequence[str], rows: ImageRows, refuses: bool = False) -> None:
        self._classes = classes
        self._refused = rows.are_unknown() if refuses else None
        self._targets, self._answers, self._flips, self._groups = rows.columns()

    def results(self) -> list[ClassResult]:
        """Score each class that has images. For a mean flip rate, Wilson's interval is safe."""
        found = []
        for k in np.unique(self._targets).tolist():
            own = self._targets == k
            groups = self._groups[own]
            recall = grouped_share(self._answers[own] == k, groups)
            flips = grouped_share(self._flips[own], groups)
            refused = None if self._refused is None else grouped_share(self._refused[own], groups)
            shares: dict[str, Any] = {"recall": recall, "flip_rate": flips, "refused": refused}
            found.append(ClassResult(name=self._classes[k], images=len(groups), **shares))
        return found

    def mean_over_classes(self, marks: Doubles) -> Estimate:
        """Average the share of each class's images that are marked."""
        classes = (self._targets == k for k in np.unique(self._targets))
        return mean_of([grouped_share(marks[own], self._groups[own]) for own in classes])

    def untested(self) -> list[str]:
        return [self._classes[k] for k in untested(self._targets, len(self._classes))]

    def recall_losses(self, baseline: "ClassScores") -> list[RecallLoss]:
        targets = self._targets
        # The baseline's classes may be in another order.
        before = np.where(baseline._answers == baseline._targets, targets, -1)
        losses = []
        for k in lost_classes(targets, before, self._answers, len(self._classes), self._groups):
            own = targets == k
            change = float(np.mean(self._answers[own] == k) - np.mean(before[own] == k))
            losses.append(
                RecallLoss(name=self._classes[k], images=int(own.sum()), difference=change)
            )
        return sorted(losses, key=lambda each: each.difference)

    def confusions(self) -> list[Confusion]:
        pairs = zip(self._targets.tolist(), self._answers.tolist(), strict=True)
        wrong = Counter((a, b) for a, b in pairs if a != b).most_common(_MOST_CONFUSIONS)
        return [Confusion(self._classes[a], self._classes[b], count) for (a, b), count in wrong]
