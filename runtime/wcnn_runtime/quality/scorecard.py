"""One model's running totals over an evaluation, and what they come to."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from wcnn.data.datasets import Indices, LabelledImages
from wcnn.data.folders import canonical
from wcnn_runtime.classifier import Classifier
from wcnn_runtime.intervals import (
    Doubles,
    Estimate,
    StreamingMeans,
    clear_sign,
    from_replicates,
    proportion,
    rate,
)
from wcnn_runtime.quality.metrics import image_statistics
from wcnn_runtime.quality.views import ViewPlan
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
    answers: Indices
    pixels: Image.Image


class Scorecard:
    def __init__(
        self,
        classifier: Classifier,
        images: LabelledImages,
        plan: ViewPlan,
        *,
        seed: int,
        examples: int,
    ) -> None:
        self.classifier = classifier
        self._images, self._plan, self._examples = images, plan, examples
        self._targets = images.targets(classifier.classes, str(classifier.engine.info.path))
        self._means = StreamingMeans(seed)
        self._latest: dict[str, Doubles] = {}
        self._differing = {"flips": 0, "top1": 0}
        self._least_steady: list[_Candidate] = []

    def add(
        self,
        indices: Sequence[int],
        log_p: Doubles,
        thumbnails: Sequence[Image.Image],
        baseline: "Scorecard",
    ) -> None:
        """Count some images. The baseline must have counted the same ones just before."""
        self._latest = image_statistics(log_p, self._targets[list(indices)], self._plan)
        self._means.add(self._latest)
        for name in self._differing:
            differs = self._latest[name] != baseline._latest[name]
            self._differing[name] += int(differs.reshape(len(indices), -1).any(axis=1).sum())
        if self._examples:
            answers = log_p.argmax(axis=-1)[:, self._plan.shifts]
            rates = self._latest["flips"].mean(axis=1).tolist()
            found = map(_Candidate, rates, indices, answers, thumbnails)
            ranked = [*self._least_steady, *(c for c in found if c.flip_rate > 0)]
            self._least_steady = sorted(ranked, key=lambda c: -c.flip_rate)[: self._examples]

    def _share(self, name: str) -> Estimate:
        return proportion(float(self._means[name][0]), self._means.count)

    def _rate(self, replicates: Doubles) -> Estimate:
        return rate(replicates, self._means.count)

    def _flip_rate(self) -> Doubles:
        return self._means["flips"].mean(axis=1)

    def _kl(self) -> Doubles:
        return self._means["kl"][:, :, 1:].mean(axis=(1, 2))

    def quality(self) -> Quality:
        ten_crop, directions = self._plan.ten_crop, self._plan.directions
        flips, curves = self._means["flips"].T, self._means["kl"].transpose(1, 2, 0)
        return Quality(
            top1=self._share("top1"),
            top5=self._share("top5"),
            ten_crop_top1=self._share("ten_crop_top1") if ten_crop else None,
            ten_crop_top5=self._share("ten_crop_top5") if ten_crop else None,
            flip_rate=self._rate(self._flip_rate()),
            flip_rates=dict(zip(directions, map(self._rate, flips), strict=True)),
            consistency=self._share("consistency"),
            kl=from_replicates(self._kl()),
            kl_curves={
                direction: [from_replicates(point) for point in curve]
                for direction, curve in zip(directions, curves, strict=True)
            },
            least_steady=[self._describe(candidate) for candidate in self._least_steady],
        )

    def compared_with(self, baseline: "Scorecard", baseline_name: str) -> Comparison:
        flips = from_replicates(self._flip_rate() - baseline._flip_rate())
        top1 = from_replicates(self._means["top1"] - baseline._means["top1"])
        normalised = None
        if baseline._means["flips"].all():
            ratios = self._means["flips"] / baseline._means["flips"]
            normalised = from_replicates(100 * ratios.mean(axis=1))
        accuracy: tuple[AccuracyVerdict, ...] = ("cannot tell", "more accurate", "less accurate")
        return Comparison(
            baseline=baseline_name,
            flip_rate_difference=flips,
            normalised_flip_rate=normalised,
            top1_difference=top1,
            kl_difference=from_replicates(self._kl() - baseline._kl()),
            verdict=steadiness_verdict(clear_sign(flips, self._differing["flips"])),
            accuracy_verdict=accuracy[clear_sign(top1, self._differing["top1"])],
        )

    def _describe(self, candidate: _Candidate) -> UnsteadyImage:
        answers, classes = candidate.answers, self.classifier.classes
        step, direction = np.argwhere(answers[0, 0] != answers.T)[0]
        encoded = io.BytesIO()
        candidate.pixels.save(encoded, format="JPEG", quality=90)
        return UnsteadyImage(
            file=canonical(self._images.files[candidate.index]),
            label=classes[self._targets[candidate.index]],
            flip_rate=candidate.flip_rate,
            direction=self._plan.directions[direction],
            shift_px=int(step) / self._plan.steps_per_pixel,
            before=classes[answers[0, 0]],
            after=classes[answers[direction, step]],
            thumbnail_jpeg=encoded.getvalue(),
        )


def thumbnail(image: Image.Image) -> Image.Image:
    scale = min(1, _THUMBNAIL_SIDE / max(image.size))
    size = (max(1, round(image.width * scale)), max(1, round(image.height * scale)))
    small = image.resize(size, Image.Resampling.BOX)
    small.info.clear()
    return small
