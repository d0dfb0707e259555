"""One model's running totals over an evaluation, and what they come to."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from wcnn.data.datasets import LabelledImages
from wcnn.data.folders import canonical
from wcnn.data.images import decode_image
from wcnn.types import Doubles, Indices
from wcnn_runtime import results
from wcnn_runtime.bench.changes import count_changes
from wcnn_runtime.bench.classes import ClassScores
from wcnn_runtime.bench.image_rows import ImageRows
from wcnn_runtime.bench.options import BenchOptions
from wcnn_runtime.inference.classifier import Classifier
from wcnn_runtime.metrics.intervals import PairedBootstrap, from_replicates, mean_of
from wcnn_runtime.metrics.views import (
    CENTRE,
    Views,
    from_start,
    image_statistics,
    refusal_statistics,
)
from wcnn_runtime.results import Comparison, FlipChange, Quality

_THUMBNAIL_SIZE = 128, 128


class Answers(NamedTuple):
    """For each group of views, as images × views × …."""

    log_p: dict[str, Doubles]
    is_unknown: dict[str, Doubles]


@dataclass(frozen=True)
class _Candidate:
    flip_rate: float
    index: int
    answers: list[Indices]
    """For each perturbation, the class at each step."""


class Scorecard:
    def __init__(
        self, classifier: Classifier, images: LabelledImages, views: Views, options: BenchOptions
    ) -> None:
        self.classifier = classifier
        self._images = images
        self._views = views
        self._examples = options.examples
        self._names = [each.name for each in views.perturbations]
        path = str(classifier.engine.info.path)
        self._lacking = images.unknown_to(classifier.classes) if images.is_labelled else []
        # Those that it lacks come last, where no answer points.
        self._classes = [*classifier.classes, *self._lacking]
        self._targets = images.targets(self._classes, path) if images.is_labelled else None
        self._means = PairedBootstrap(options.seed)
        self._groups = images.group_ids()
        self.rows = ImageRows(self._classes, classifier.least_sure_lead, list(views.families()))
        self._is_stable: list[float] = []
        self._least_steady: list[_Candidate] = []
        self._thumbnails: dict[int, bytes] = {}

    @property
    def count(self) -> int:
        return self._means.count

    @property
    def groups(self) -> int:
        return self._means.groups

    def _class_scores(self) -> ClassScores | None:
        if self._targets is None:
            return None
        return ClassScores(self._classes, self.rows, self._refuses)

    @property
    def _refuses(self) -> bool:
        return math.isfinite(self.classifier.engine.info.unknown_above)

    def refusals(self) -> results.Refusals | None:
        if not self._refuses:
            return None
        refused, flips = self._means.share("refused"), self._means["refusal flips"]
        return results.Refusals(
            images=self.count, refused=refused, flip_rate=self._means.rate(flips)
        )

    def add(self, indices: Sequence[int], answers: Answers, baseline: "Scorecard") -> None:
        """Count some images. The baseline must have counted the same ones just before."""
        targets = None if self._targets is None else self._targets[list(indices)]
        log_p = answers.log_p
        statistics = image_statistics(log_p, targets, self._views)
        statistics |= refusal_statistics(answers.is_unknown, self._views)
        flips = np.column_stack([statistics[f"flip rate {f}"] for f in self.rows.perturbations])
        files = [self._images.files[k] for k in indices]
        groups = self._groups[list(indices)]
        self.rows.add(files, groups, targets, log_p[CENTRE][:, 0], statistics["refused"], flips)
        self._means.add(statistics, [baseline._means], groups)
        self._is_stable.extend(statistics.get("stable", ()))
        if self._examples:
            self._keep_least_steady(indices, log_p, statistics["flip rate"])

    def _keep_least_steady(
        self, indices: Sequence[int], log_p: dict[str, Doubles], flip_rates: Doubles
    ) -> None:
        answers = [from_start(log_p, each).argmax(axis=-1) for each in self._views.perturbations]
        for row in np.flatnonzero(flip_rates).tolist():
            own = [each[row] for each in answers]
            self._least_steady.append(_Candidate(float(flip_rates[row]), indices[row], own))
        self._least_steady.sort(key=lambda each: -each.flip_rate)
        del self._least_steady[self._examples :]
        # Now, since the file may be gone by the end of a long evaluation.
        self._thumbnails = {
            each.index: self._thumbnails.get(each.index) or self._thumbnail(each.index)
            for each in self._least_steady
        }

    def quality(self) -> Quality:
        means = self._means
        scores = self._class_scores()
        classes = scores.results() if scores else []
        names = "top1", "top5", "ten_crop_top1", "ten_crop_top5"
        top1, top5, ten_top1, ten_top5 = (means.share(n) if n in means else None for n in names)
        return Quality(
            top1=top1,
            top5=top5,
            ten_crop_top1=ten_top1,
            ten_crop_top5=ten_top5,
            flip_rate=means.rate(means["flip rate"]),
            perturbations={f: means.rate(means[f"flip rate {f}"]) for f in self._views.families()},
            flip_rates=dict(zip(self._names, map(means.rate, means["flips"].T), strict=True)),
            consistency=means.share("consistency"),
            kl=from_replicates(means["mean kl"]),
            kl_curves={n: list(map(from_replicates, means[f"kl {n}"].T)) for n in self._names},
            least_steady=[self._describe(candidate) for candidate in self._least_steady],
            flip_curves={n: list(map(from_replicates, means[f"flip {n}"].T)) for n in self._names},
            mean_recall=mean_of([each.recall for each in classes]) if classes else None,
            stable_accuracy=scores.mean_over_classes(np.array(self._is_stable)) if scores else None,
            classes=classes,
            confusions=scores.confusions() if scores else [],
            untested_classes=scores.untested() if scores else [],
            lacking_classes=self._lacking,
            only_answer=self.rows.only_answer(),
            sure=self.rows.sure(),
            refusals=self.refusals(),
            sure_curve=self.rows.sure_curve(),
            recall_curve=self.rows.recall_curve(),
        )

    def compared_with(self, baseline: "Scorecard", baseline_name: str) -> Comparison:
        own, theirs = self._means, baseline._means
        flips = own.difference("flip rate", theirs)
        ratios = own.ratio("flips", theirs)
        top1 = own.difference("top1", theirs) if "top1" in own else None
        scores, their_scores = self._class_scores(), baseline._class_scores()
        return Comparison(
            baseline=baseline_name,
            flip_rate_difference=flips.estimate,
            normalised_flip_rate=None if ratios is None else from_replicates(100 * ratios.mean(1)),
            top1_difference=top1.estimate if top1 else None,
            kl_difference=from_replicates(own["mean kl"] - theirs["mean kl"]),
            verdict=self._verdict(flips.sign),
            accuracy_verdict=results.ACCURACY[top1.sign if top1 else 0],
            perturbations={
                f: self._change(f"flip rate {f}", theirs) for f in self._views.families()
            },
            recall_losses=scores.recall_losses(their_scores) if scores and their_scores else [],
            changes=self._changes(baseline, np.full(self.count, True)) if top1 else None,
            shared_changes=self._shared_changes(baseline),
        )

    def _changes(self, baseline: "Scorecard", among: NDArray[np.bool_]) -> results.Changes:
        *_, groups = self.rows.columns()
        was_right, is_right = baseline.rows.are_right(), self.rows.are_right()
        return count_changes(was_right[among], is_right[among], groups[among])

    def _shared_changes(self, baseline: "Scorecard") -> results.Changes | None:
        is_shared = self._knows_class() & baseline._knows_class()
        is_part = is_shared.any() and not is_shared.all()
        return self._changes(baseline, is_shared) if is_part else None

    def _knows_class(self) -> NDArray[np.bool_]:
        targets, *_ = self.rows.columns()
        return targets < len(self.classifier.classes)

    def _verdict(self, sign: int) -> results.Verdict:
        """A model that gives one answer throughout cannot flip, which is no merit."""
        return results.STEADINESS[max(sign, 0) if self.rows.only_answer() else sign]

    def _change(self, name: str, baseline: PairedBootstrap) -> FlipChange:
        change = self._means.difference(name, baseline)
        ratio = self._means.ratio(name, baseline)
        return FlipChange(
            difference=change.estimate,
            ratio=None if ratio is None else from_replicates(ratio),
            verdict=self._verdict(change.sign),
        )

    def _describe(self, candidate: _Candidate) -> results.UnsteadyImage:
        """Describe an image by the smallest step that changes its answer."""
        answers = candidate.answers
        classes = self._classes
        step, which = min(
            (int(step), which)
            for which, row in enumerate(answers)
            for step in np.flatnonzero(row != row[0])
        )
        perturbation = self._views.perturbations[which]
        row = answers[which]
        return results.UnsteadyImage(
            file=canonical(self._images.files[candidate.index]),
            label="" if self._targets is None else classes[self._targets[candidate.index]],
            flip_rate=candidate.flip_rate,
            direction=perturbation.name,
            shift_px=step * perturbation.largest / (len(row) - 1),
            before=classes[row[0]],
            after=classes[row[step]],
            thumbnail_jpeg=self._thumbnails[candidate.index],
        )

    def _thumbnail(self, index: int) -> bytes:
        path = self._images.path(index)
        depth = self.classifier.preprocessing.depth
        image = decode_image(path, str(path), depth, _THUMBNAIL_SIZE).pixels
        image.thumbnail(_THUMBNAIL_SIZE, Image.Resampling.BOX)
        encoded = io.BytesIO()
        image.save(encoded, format="JPEG", quality=90)
        return encoded.getvalue()
