"""One model's running totals over an evaluation, and what they come to."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from wcnn.data.datasets import Indices, LabelledImages
from wcnn.data.folders import canonical
from wcnn_runtime.classifier import Classifier
from wcnn_runtime.intervals import Doubles, from_replicates
from wcnn_runtime.options import BenchOptions
from wcnn_runtime.quality.metrics import image_statistics
from wcnn_runtime.quality.per_class import ClassTally, mean_recall
from wcnn_runtime.quality.tally import Tally
from wcnn_runtime.quality.views import CENTRE, Views, from_start
from wcnn_runtime.results import (
    AccuracyVerdict,
    Comparison,
    Quality,
    UnsteadyImage,
    steadiness_verdict,
)

_THUMBNAIL_SIDE = 128


@dataclass(frozen=True)
class _Candidate:
    flip_rate: float
    index: int
    answers: list[Indices]
    """For each perturbation, the class at each step."""
    pixels: Image.Image


class Scorecard:
    def __init__(
        self, classifier: Classifier, images: LabelledImages, views: Views, options: BenchOptions
    ) -> None:
        self.classifier = classifier
        self._images, self._views, self._examples = images, views, options.examples
        self._names = [each.name for each in views.perturbations]
        self._targets = images.targets(classifier.classes, str(classifier.engine.info.path))
        self._tally = Tally(options.seed)
        self._per_class = ClassTally(classifier.classes)
        self._least_steady: list[_Candidate] = []

    def add(
        self,
        indices: Sequence[int],
        log_p: dict[str, Doubles],
        thumbnails: Sequence[Image.Image],
        baseline: "Scorecard",
    ) -> None:
        """Count some images. The baseline must have counted the same ones just before."""
        targets = self._targets[list(indices)]
        statistics = image_statistics(log_p, targets, self._views)
        self._per_class.add(
            targets, log_p[CENTRE][:, 0].argmax(axis=1), statistics["flips"].mean(axis=1)
        )
        self._tally.add(statistics, [baseline._tally])
        if self._examples:
            answers = [
                from_start(log_p, each).argmax(axis=-1) for each in self._views.perturbations
            ]
            rates = statistics["flips"].mean(axis=1).tolist()
            found = map(
                _Candidate, rates, indices, map(list, zip(*answers, strict=True)), thumbnails
            )
            ranked = [*self._least_steady, *(c for c in found if c.flip_rate > 0)]
            self._least_steady = sorted(ranked, key=lambda c: -c.flip_rate)[: self._examples]

    def _kl(self) -> Doubles:
        return np.mean([self._tally[f"kl {name}"][:, 1:].mean(axis=1) for name in self._names], 0)

    def quality(self) -> Quality:
        tally, ten_crop, classes = self._tally, self._views.ten_crop, self._per_class.results()
        return Quality(
            top1=tally.share("top1"),
            top5=tally.share("top5"),
            ten_crop_top1=tally.share("ten_crop_top1") if ten_crop else None,
            ten_crop_top5=tally.share("ten_crop_top5") if ten_crop else None,
            flip_rate=tally.rate(tally.overall("flips")),
            flip_rates=dict(zip(self._names, map(tally.rate, tally["flips"].T), strict=True)),
            consistency=tally.share("consistency"),
            kl=from_replicates(self._kl()),
            kl_curves={n: list(map(from_replicates, tally[f"kl {n}"].T)) for n in self._names},
            least_steady=[self._describe(candidate) for candidate in self._least_steady],
            flip_curves={n: list(map(from_replicates, tally[f"flip {n}"].T)) for n in self._names},
            mean_recall=mean_recall(classes),
            classes=classes,
            confusions=self._per_class.confusions(),
        )

    def compared_with(self, baseline: "Scorecard", baseline_name: str) -> Comparison:
        flips, top1 = (self._tally.difference(name, baseline._tally) for name in ("flips", "top1"))
        normalised = None
        if baseline._tally["flips"].all():
            ratios = self._tally["flips"] / baseline._tally["flips"]
            normalised = from_replicates(100 * ratios.mean(axis=1))
        accuracy: tuple[AccuracyVerdict, ...] = ("cannot tell", "more accurate", "less accurate")
        return Comparison(
            baseline=baseline_name,
            flip_rate_difference=flips.estimate,
            normalised_flip_rate=normalised,
            top1_difference=top1.estimate,
            kl_difference=from_replicates(self._kl() - baseline._kl()),
            verdict=steadiness_verdict(flips.sign),
            accuracy_verdict=accuracy[top1.sign],
        )

    def _describe(self, candidate: _Candidate) -> UnsteadyImage:
        answers, classes = candidate.answers, self.classifier.classes
        step, which = min(
            (int(step), which)
            for which, row in enumerate(answers)
            for step in np.flatnonzero(row != row[0])
        )
        perturbation, row = self._views.perturbations[which], answers[which]
        encoded = io.BytesIO()
        candidate.pixels.save(encoded, format="JPEG", quality=90)
        return UnsteadyImage(
            file=canonical(self._images.files[candidate.index]),
            label=classes[self._targets[candidate.index]],
            flip_rate=candidate.flip_rate,
            direction=perturbation.name,
            shift_px=step * perturbation.largest / (len(row) - 1),
            before=classes[row[0]],
            after=classes[row[step]],
            thumbnail_jpeg=encoded.getvalue(),
        )


def thumbnail(image: Image.Image) -> Image.Image:
    scale = min(1, _THUMBNAIL_SIDE / max(image.size))
    size = (max(1, round(image.width * scale)), max(1, round(image.height * scale)))
    small = image.resize(size, Image.Resampling.BOX)
    small.info.clear()
    return small
