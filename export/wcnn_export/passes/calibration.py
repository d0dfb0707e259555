"""The images of ``--calibration``, and a graph's answers on them."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np
from onnx import ModelProto

from wcnn.card import Preprocessing, SeenImages
from wcnn.data.roots import DataRoot
from wcnn.data.seen import digests_of, file_digest
from wcnn.data.transforms import normalise_batch, read_centre_crop
from wcnn.errors import WcnnError, counted, warn
from wcnn.progress import log, progress
from wcnn.types import Doubles, Floats, StrPath
from wcnn_export.graph import card_of
from wcnn_runtime.engines.onnx.engine import OnnxEngine
from wcnn_runtime.inference.classifier import CardOptions, Classifier, make_classifier
from wcnn_runtime.metrics.intervals import format_interval, proportion

_CALIBRATION_IMAGES = 512
_BATCH_PIXELS = 2**19
# Each is run for every candidate: 256 images at 224 px.
_HELD_OUT_PIXELS = 256 * 224**2
_LEAST_HELD_OUT = 8
_MOST_HELD_OUT = 1000
_NOTICEABLE = 0.05  # of the answers


class Calibration:
    """A seeded sample of a folder's images. Of a data set's root, only ``train/`` is read."""

    def __init__(self, folder: StrPath, preprocessing: Preprocessing) -> None:
        images = DataRoot(folder).to_learn_from(labelled=False)
        self.folder = images.folder
        self.preprocessing = preprocessing
        self._shuffled = list(map(images.path, np.random.default_rng(0).permutation(len(images))))
        self.files = self._shuffled[:_CALIBRATION_IMAGES]
        self.held_out: list[Path] = []

    def hold_out(self, seen: SeenImages | None, is_required: bool) -> None:
        """Set up to half of the images aside, of those that the model has not learned from."""
        files = self._shuffled
        if len(files) < _LEAST_HELD_OUT:
            if is_required:
                raise WcnnError(
                    f"{self.folder}: has {len(files)} images, and --int8-for cpu needs at least "
                    f"{_LEAST_HELD_OUT}; add more, several hundred if you can"
                )
            return
        affordable = _HELD_OUT_PIXELS // math.prod(self.preprocessing.size)
        count = min(max(affordable, _LEAST_HELD_OUT), _MOST_HELD_OUT, len(files) // 2)
        known = digests_of(seen)
        self.held_out = list(islice((f for f in files if file_digest(f) not in known), count))
        if len(self.held_out) < min(count, _LEAST_HELD_OUT):
            warn(
                f"Warning: the model has learned from the images in {self.folder}. They hardly "
                "ever flip, so they cannot show what INT8 costs; name others in --calibration."
            )
            self.held_out = files[:count]
        aside = set(self.held_out)
        self.files = [file for file in files if file not in aside][:_CALIBRATION_IMAGES]

    def batches(
        self, fixed: int = 0, preprocessing: Preprocessing | None = None
    ) -> Iterator[Floats]:
        """Yield the images, normalised. If the batch size is ``fixed``, the last batch repeats."""
        inputs = preprocessing or self.preprocessing
        size = fixed or max(1, min(32, _BATCH_PIXELS // math.prod(inputs.size)))
        for start in range(0, len(self.files), size):
            crops = [read_centre_crop(file, inputs) for file in self.files[start : start + size]]
            yield normalise_batch((crops * size)[:size] if fixed else crops, inputs)


@contextmanager
def open_classifier(proto: ModelProto) -> Iterator[Classifier]:
    """Run a graph with a card on the CPU."""
    with OnnxEngine.of_graph(proto) as engine:
        yield make_classifier(engine, CardOptions())


def log_probabilities(proto: ModelProto, files: Sequence[Path], task: str) -> Iterator[Doubles]:
    """Yield a graph's answers for the images' centre crops, as images × classes for each batch."""
    with open_classifier(proto) as classifier, progress(task, len(files)) as advance:
        crops = (read_centre_crop(file, classifier.preprocessing) for file in files)
        for log_p in classifier.classify_in_batches(crops):
            yield log_p
            advance(len(log_p))


def report_changes(
    subject: str, before: ModelProto, after: ModelProto, images: Calibration
) -> None:
    """Say for how many images two graphs give different classes, and warn if those are many."""
    pairs = zip(_answers(before, images), _answers(after, images), strict=True)
    changes = Counter((old, new) for old, new in pairs if old != new)
    count = len(images.files)
    share = proportion(changes.total() / count, count)
    text = (
        f"{subject} changes {changes.total()} of {count} unshifted answers, "
        f"{format_interval(share, '.1f', 100, '% ')}"
    )
    for (old, new), times in changes.most_common(1):
        text += f"; most often {old!r} to {new!r}, {counted(times, 'time')}"
    if share.low > _NOTICEABLE:
        warn(f"Warning: {text}. Compare both files on labelled images: wcnn-bench --no-worse.")
    else:
        log.info(f"{text}.")


def _answers(proto: ModelProto, images: Calibration) -> list[str]:
    classes = card_of(proto).classes
    batches = log_probabilities(proto, images.files, "Comparing answers")
    return [classes[k] for log_p in batches for k in log_p.argmax(axis=1)]
