"""The images of ``--calibration``: a sample in which every class shows, and answers on it."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from onnx import ModelProto

from wcnn.card import ModelCard, Preprocessing
from wcnn.data.datasets import LabelledImages
from wcnn.data.roots import DataRoot
from wcnn.data.seen import digests_of, file_digest
from wcnn.data.transforms import normalise_batch, read_centre_crop
from wcnn.errors import WcnnError
from wcnn.progress import log, progress
from wcnn.types import Doubles, Floats, Indices, Pixels
from wcnn_export.options import ExportOptions
from wcnn_runtime.engines.onnx.engine import OnnxEngine
from wcnn_runtime.inference.classifier import CardOptions, Classifier, make_classifier
from wcnn_runtime.metrics.rare_classes import least_to_judge, untested

T = TypeVar("T")
Run = Callable[[Sequence[Path]], Iterable[tuple[int, Any]]]
"""Yields the source's answer for each file, with whatever else that run is to keep."""

SAMPLE_IMAGES = 512
_IMAGES_OF_A_CLASS = 32
_BATCH_PIXELS = 2**19


@dataclass(frozen=True)
class Sample:
    """Random images, and after them more of each class that those show too seldom."""

    files: list[Path]
    truth: Indices
    """Each image's label, or else the source's answer."""
    answers: Indices
    """The source's."""
    kept: list[Any]
    """What else each image's one run gave."""
    groups: Indices
    is_seen: NDArray[np.bool_]
    classes: tuple[str, ...]

    @property
    def strata(self) -> Indices:
        """``truth``, with -1 for all classes that have too few images to stand alone."""
        counts = np.bincount(self.truth)
        return np.where(counts[self.truth] >= least_to_judge(len(self.classes)), self.truth, -1)

    @property
    def untested(self) -> tuple[str, ...]:
        """The classes that the source finds in no image, so that no loss of them can show."""
        found = self.truth[self.answers == self.truth]
        return tuple(self.names(untested(found, len(self.classes))))

    def names(self, classes: Iterable[int]) -> list[str]:
        return [self.classes[k] for k in classes]

    def in_turns(self) -> Indices:
        """Return the positions of a few images of each stratum, dealt one from each in turn."""
        strata = self.strata
        turns = np.zeros_like(strata)
        for stratum in np.unique(strata):
            turns[strata == stratum] = np.arange(np.sum(strata == stratum))
        order = np.argsort(turns, kind="stable")
        return order[turns[order] < _IMAGES_OF_A_CLASS]


class Calibration:
    """The images of a folder or a stored selection. Of a data set's root, only ``train/``."""

    def __init__(self, options: ExportOptions, card: ModelCard) -> None:
        root = DataRoot(options.calibration or "", options.label_file, options.label_column)
        self.images, self.labels = _with_labels(root, card.classes, bool(options.label_file))
        self._classes = card.classes
        self._seen = digests_of(card.seen)

    def sample(self, run: Run, size: int, unseen: int) -> Sample:
        """Draw ``size`` images, ``unseen`` of them new to the model if so many are.

        Then go on through the folder for as long as some class has too few.
        """
        shuffled = np.random.default_rng(0).permutation(len(self.images)).tolist()
        first = islice((k for k in shuffled if not self._is_seen(k)), unseen)
        order = list(dict.fromkeys([*first, *shuffled]))
        files = [self.images.path(k) for k in order]
        if self.labels is None:
            runs_at = dict(_with_every_class(run(files), len(self._classes), size))
        else:
            labels = ((label, None) for label in self.labels[order].tolist())
            places = [place for place, _ in _with_every_class(labels, len(self._classes), size)]
            runs_at = dict(zip(places, run([files[place] for place in places]), strict=True))
        chosen = [order[place] for place in runs_at]
        answers = np.array([answer for answer, _ in runs_at.values()])
        return Sample(
            files=[files[place] for place in runs_at],
            truth=answers if self.labels is None else self.labels[chosen],
            answers=answers,
            kept=[kept for _, kept in runs_at.values()],
            groups=self.images.group_ids()[chosen],
            is_seen=np.array([self._is_seen(k) for k in chosen]),
            classes=self._classes,
        )

    def _is_seen(self, index: int) -> bool:
        return bool(self._seen) and file_digest(self.images.path(index)) in self._seen


def _with_labels(
    root: DataRoot, classes: Sequence[str], needs_labels: bool
) -> tuple[LabelledImages, Indices | None]:
    """List the images, with their positions in ``classes`` if all are labelled as one of those."""
    try:
        images = root.to_learn_from(labelled=True)
        return images, images.targets(classes, "the model")
    except WcnnError:  # a flat folder, or folders of clips or of another task's classes
        if needs_labels:
            raise
    images = root.to_learn_from(labelled=False)
    log.info(f"{images.folder}: is not sorted into the model's classes, so its answers stand in.")
    return images, None


def _with_every_class(
    rows: Iterable[tuple[int, T]], classes: int, size: int
) -> Iterator[tuple[int, tuple[int, T]]]:
    """Yield the first ``size`` rows with their places, and later ones whose class is rare."""
    enough = min(_IMAGES_OF_A_CLASS, SAMPLE_IMAGES // classes)
    counts = np.zeros(classes)
    for place, (k, kept) in enumerate(rows):
        if place < size or counts[k] < enough:
            counts[k] += 1
            yield place, (k, kept)
        elif counts.min() >= enough:
            return


def batches(crops: Iterable[Pixels], inputs: Preprocessing) -> Iterator[Floats]:
    """Yield the crops, normalised."""
    size = max(1, min(32, _BATCH_PIXELS // math.prod(inputs.size)))
    remaining = iter(crops)
    while batch := list(islice(remaining, size)):
        yield normalise_batch(batch, inputs)


def crops_of(files: Iterable[Path], inputs: Preprocessing) -> Iterator[Pixels]:
    return (read_centre_crop(file, inputs) for file in files)


@contextmanager
def open_classifier(proto: ModelProto) -> Iterator[Classifier]:
    """Run a graph with a card on the CPU."""
    with OnnxEngine.of_graph(proto) as engine:
        yield make_classifier(engine, CardOptions())


def outputs_of(proto: ModelProto, images: Floats) -> Floats:
    with OnnxEngine.of_graph(proto) as engine:
        return engine(images)


def log_probabilities(proto: ModelProto, files: Sequence[Path], task: str) -> Iterator[Doubles]:
    """Yield a graph's answers for the images' centre crops, as images × classes for each batch."""
    with open_classifier(proto) as classifier, progress(task, len(files)) as advance:
        for log_p in classifier.classify_in_batches(crops_of(files, classifier.preprocessing)):
            yield log_p
            advance(len(log_p))


def answers_of(proto: ModelProto, files: Sequence[Path]) -> Iterator[int]:
    for log_p in log_probabilities(proto, files, "Classifying the images"):
        yield from log_p.argmax(axis=1).tolist()


def top_classes(classifier: Classifier, crops: Iterable[Pixels]) -> Indices:
    return np.concatenate([p.argmax(axis=1) for p in classifier.classify_in_batches(crops)])
