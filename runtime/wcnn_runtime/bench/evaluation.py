"""Streams images past several models, decoding each once for all its views and all models."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from wcnn.card import Preprocessing
from wcnn.concurrency import prefetch_map
from wcnn.data.datasets import split_name
from wcnn.data.folders import canonical, report_other_files
from wcnn.data.transforms import decode_for_each
from wcnn.errors import BadImageError, WcnnError, warn
from wcnn.progress import log, progress
from wcnn.types import Pixels
from wcnn_runtime.bench.options import BenchOptions
from wcnn_runtime.bench.scorecard import Answers, Scorecard
from wcnn_runtime.bench.test_set import TestImages, check_classes, count_seen
from wcnn_runtime.engines.protocol import Outputs
from wcnn_runtime.inference.classifier import Classifier
from wcnn_runtime.metrics.matching import renderer_like
from wcnn_runtime.metrics.perturbations import default_max_shift, perturbations_for
from wcnn_runtime.metrics.rendering import ViewRenderer
from wcnn_runtime.metrics.views import Views, by_group
from wcnn_runtime.results import DataSummary, Extent

# Enough work for an engine call to be efficient, and little enough to stay small in memory.
_CHUNK_PIXELS, _CHUNK_SCORES, _CHUNK_IMAGES = 2**24, 2**19, 32
_CALL_PIXELS = {"cpu": 2**19, "cuda": 2**22}


@dataclass(frozen=True)
class _Chunk:
    indices: list[int] = field(default_factory=list)
    views: dict[Preprocessing, list[Pixels]] = field(default_factory=dict)
    errors: list[BadImageError] = field(default_factory=list)


class Evaluation:
    """Scores classifiers on a test set, the first as the baseline. Creating one checks the data."""

    def __init__(
        self, classifiers: Sequence[Classifier], tested: TestImages, options: BenchOptions
    ) -> None:
        self._options = options
        self._seconds = self._engine_seconds = 0.0
        self._skipped = 0
        self._baseline = classifiers[0].preprocessing
        self._tested = tested
        self._images = images = tested.images
        if images.is_labelled:
            check_classes(tested.available, classifiers)  # so that --limit hides no unknown class
        is_folder = Path(options.data or "").is_dir()
        self._ignored = report_other_files(images.folder, images.label_file) if is_folder else 0
        self.seen = count_seen(images, [classifier.engine.info for classifier in classifiers])
        self._preprocessings = {classifier.preprocessing for classifier in classifiers}
        self._max_shift = options.max_shift or default_max_shift(min(self._baseline.crop_size))
        perturbations = perturbations_for(options.perturb, self._max_shift, quick=options.quick)
        self._views = Views(perturbations, options.ten_crop)
        blank = ViewRenderer(Image.new("RGB", (1, 1)), self._baseline, self._max_shift)
        self._group_sizes = {name: len(group) for name, group in self._views.render(blank).items()}
        pixels = max(math.prod(each.size) for each in self._preprocessings)
        classes = max(len(classifier.classes) for classifier in classifiers)
        views = min(_CHUNK_PIXELS // pixels, _CHUNK_SCORES // classes)
        self._per_chunk = int(np.clip(views // sum(self._group_sizes.values()), 1, _CHUNK_IMAGES))
        device = "cuda" if any(c.engine.info.device == "cuda" for c in classifiers) else "cpu"
        fed_pixels = max(math.prod(c.engine.info.fed_size) for c in classifiers)
        self._per_call = max(1, _CALL_PIXELS[device] // fed_pixels)
        # A GPU would starve without loading threads. On the CPU they would only slow the engine.
        self._map: Callable[..., Iterator[Any]] = prefetch_map if device == "cuda" else map
        self.scorecards = [Scorecard(c, self._images, self._views, options) for c in classifiers]

    def run(self) -> None:
        """Add every image to every scorecard."""
        images = self._images
        log.info(f"Evaluating on {len(images)} images from {images.folder}.")
        began = time.perf_counter()
        with progress("Evaluating", len(images)) as advance:
            for chunk in self._map(self._prepare, range(0, len(images), self._per_chunk)):
                for error in chunk.errors:
                    if not self._options.skip_bad:
                        raise BadImageError(f"{error}, or give --skip-bad") from error
                    warn(f"Skipped {error}")
                    self._skipped += 1
                if chunk.indices:
                    # All first, so that a model's failure leaves the scorecards paired.
                    answers = [self._classify(each.classifier, chunk) for each in self.scorecards]
                    for scorecard, own in zip(self.scorecards, answers, strict=True):
                        scorecard.add(chunk.indices, own, self.scorecards[0])
                self._seconds = time.perf_counter() - began
                advance(len(chunk.indices) + len(chunk.errors))
        if self._skipped == len(images):
            raise WcnnError(f"{images.folder}: none of its images can be read")

    def summary(self) -> DataSummary | None:
        """Describe the images that all models have been scored on so far, if there are any."""
        options = self._options
        images = self._images
        count, *others = {scorecard.count for scorecard in self.scorecards}
        if others or not (count and self._seconds):
            return None
        return DataSummary(
            folder=_folder_name(images.folder),
            split=None if options.test_share else split_name(images.folder),
            images=count,
            available=len(self._tested.available) - self._tested.left_out,
            groups=self.scorecards[0].groups,
            skipped=self._skipped,
            seed=options.seed,
            max_shift_px=self._max_shift,
            quick=options.quick,
            rebalanced=self._tested.is_rebalanced,
            test_share=options.test_share,
            ignored=self._ignored,
            left_out=self._tested.left_out,
            same_movement=True,
            perturbations=list(self._views.families()),
            extents={p.name: Extent(p.largest, p.unit) for p in self._views.perturbations},
            seconds=self._seconds,
            engine_share=min(1, self._engine_seconds / self._seconds),
        )

    def _prepare(self, start: int) -> _Chunk:
        chunk = _Chunk()
        for index in range(start, min(start + self._per_chunk, len(self._images))):
            try:
                path = self._images.path(index)
                decoded = decode_for_each(path, str(path), self._preprocessings)
            except BadImageError as error:
                chunk.errors.append(error)
                continue
            chunk.indices.append(index)
            seed = self._options.seed, index
            baseline = ViewRenderer(decoded[self._baseline], self._baseline, self._max_shift, seed)
            for preprocessing, image in decoded.items():
                renderer = renderer_like(baseline, image, preprocessing)
                for group in self._views.render(renderer).values():
                    chunk.views.setdefault(preprocessing, []).extend(group)
        return chunk

    def _classify(self, classifier: Classifier, chunk: _Chunk) -> Answers:
        views = chunk.views[classifier.preprocessing]
        outputs = []
        calls = (views[k : k + self._per_call] for k in range(0, len(views), self._per_call))
        for batch in self._map(classifier.engine_input, calls):
            start = time.perf_counter()
            outputs.append(classifier.engine.outputs(batch))
            self._engine_seconds += time.perf_counter() - start
        scores, unknown = Outputs.joined(outputs)
        shape = len(chunk.indices), -1
        log_p = classifier.log_probabilities(scores)
        log_p = log_p.reshape(*shape, log_p.shape[1])
        is_unknown = (unknown > classifier.engine.info.unknown_above).reshape(shape).astype(float)
        return Answers(by_group(log_p, self._group_sizes), by_group(is_unknown, self._group_sizes))


def _folder_name(folder: Path) -> str:
    """Name a folder, and a split's root, but no more of its path: results get shared."""
    *above, name = ("", *folder.resolve().parts[1:])
    return canonical("/".join([*filter(None, above[-1:]), name]) if split_name(folder) else name)
