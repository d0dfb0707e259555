"""One model's answer for each image, and the trade-offs and the table that those give."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wcnn.data.folders import canonical
from wcnn.io.spreadsheets import as_text, encode_csv
from wcnn.types import Doubles, Indices
from wcnn_runtime.inference.classifier import leads
from wcnn_runtime.metrics.intervals import grouped_share
from wcnn_runtime.results import SureAnswers

_FORMAT_VERSION = 2
_CHANGES = {(True, False): "regression", (False, True): "fix"}  # by was right, is right
_NO_LABEL = -1
_CURVE_POINTS = 100
_SURE_SHARES = np.linspace(1, 0.5, 11)


class _Row(NamedTuple):
    file: str
    group: int
    target: int
    answer: int
    probability: float
    lead: float
    is_unknown: bool
    flip_rates: list[float]


class ImageRows:
    def __init__(
        self, classes: Sequence[str], least_lead: float, perturbations: Sequence[str]
    ) -> None:
        self.perturbations = perturbations
        self._classes = classes
        self._least_lead = least_lead
        self._rows: list[_Row] = []

    def add(
        self,
        files: Sequence[str],
        groups: Indices,
        targets: Indices | None,
        log_p: Doubles,
        is_unknown: Doubles,
        flip_rates: Doubles,
    ) -> None:
        """Keep the centre views' images × classes, and their images × perturbations flip rates."""
        labels = np.full(len(files), _NO_LABEL) if targets is None else targets
        answers = log_p.argmax(axis=1), np.exp(log_p.max(axis=1)), leads(log_p)
        columns = groups, labels, *answers, is_unknown > 0, flip_rates
        self._rows += map(_Row, files, *(column.tolist() for column in columns))

    def columns(self) -> tuple[Indices, Indices, Doubles, Indices]:
        """Return the targets, the answers, the mean flip rates and the groups."""
        _, groups, targets, answers, *_, flips = map(np.array, zip(*self._rows, strict=True))
        return targets, answers, flips.mean(axis=1), groups

    def are_right(self) -> NDArray[np.bool_]:
        return np.array([row.answer == row.target for row in self._rows])

    def are_unknown(self) -> NDArray[np.bool_]:
        return np.array([row.is_unknown for row in self._rows])

    def only_answer(self) -> str | None:
        """Return the class that several images all got, if they did."""
        first, *others = {row.answer for row in self._rows}
        return None if others or len(self._rows) < 2 else self._classes[first]

    def sure(self) -> SureAnswers | None:
        """Score the images whose answer the model's own threshold calls sure, if it has one."""
        if np.isinf(self._least_lead):
            return None
        return self._score([row for row in self._rows if row.lead >= self._least_lead])

    def sure_curve(self) -> list[SureAnswers]:
        """Score ever fewer images, those with the largest leads."""
        ranked = sorted(self._rows, key=lambda row: -row.lead)
        counts = dict.fromkeys(np.ceil(_SURE_SHARES * len(ranked)).astype(int).tolist())
        return [self._score(ranked[:count]) for count in counts]

    def _score(self, rows: Sequence[_Row]) -> SureAnswers:
        files = {row.file for row in rows}
        is_sure = [row.file in files for row in self._rows]
        share = grouped_share(is_sure, [row.group for row in self._rows])
        if not rows:
            return SureAnswers(share=share, top1=None, flip_rate=None)
        groups = [row.group for row in rows]
        is_right = [row.answer == row.target for row in rows]
        return SureAnswers(
            share=share,
            top1=None if rows[0].target == _NO_LABEL else grouped_share(is_right, groups),
            flip_rate=grouped_share(np.mean([row.flip_rates for row in rows], axis=1), groups),
        )

    def recall_curve(self) -> list[tuple[float, float]]:
        """Return both recalls of a model with two classes, as the threshold between them moves."""
        targets = np.array([row.target for row in self._rows])
        if len(self._classes) != 2 or set(targets.tolist()) != {0, 1}:
            return []
        scores = np.array([row.lead if row.answer else -row.lead for row in self._rows])
        first, second = (np.sort(scores[targets == k]) for k in (0, 1))
        # From each class, so that a rare one's recall moves in small steps too.
        levels = np.linspace(0, 1, _CURVE_POINTS // 2)
        cuts = [np.quantile(each, levels, method="nearest") for each in (first, second)]
        thresholds = np.unique(np.concatenate([*cuts, [0, np.inf]]))
        below_first = np.searchsorted(first, thresholds) / len(first)
        below_second = np.searchsorted(second, thresholds) / len(second)
        return list(zip(below_first.tolist(), (1 - below_second).tolist(), strict=True))

    def cells(self, model: str, baseline: "ImageRows") -> Iterator[list[object]]:
        for row, was_right in zip(self._rows, baseline.are_right().tolist(), strict=True):
            label = "" if row.target == _NO_LABEL else self._classes[row.target]
            names = canonical(row.file), model, label, self._classes[row.answer]
            figures = [f"{row.probability:.6g}", int(row.lead < self._least_lead)]
            flips = (f"{rate:.6g}" for rate in row.flip_rates)
            change = _CHANGES.get((was_right, row.answer == row.target), "")
            yield [
                *map(as_text, names),
                *figures,
                *flips,
                change,
                int(row.is_unknown),
                _FORMAT_VERSION,
            ]


def as_csv(models: dict[str, ImageRows]) -> bytes:
    """Write a row for each image and model, with an image's rows together."""
    first = next(iter(models.values()))
    header = ["file", "model", "class", "answer", "probability", "unsure"]
    header += [f"flip_rate_{name}" for name in first.perturbations]
    header += ["change", "unknown", "format_version"]
    by_image = zip(*(rows.cells(name, first) for name, rows in models.items()), strict=True)
    return encode_csv([header, *(row for rows in by_image for row in rows)])
