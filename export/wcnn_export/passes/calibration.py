"""The images of ``--calibration``, and those of them held out to judge the result."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from onnx import ModelProto

from wcnn.card import Preprocessing, SeenImages
from wcnn.data.datasets import read_unlabelled
from wcnn.data.seen import digests_of, file_digest
from wcnn.data.transforms import centre_crop, decode_for, normalise
from wcnn.errors import WcnnError, warn
from wcnn.progress import progress
from wcnn.types import Doubles, Floats, StrPath
from wcnn_runtime.engines.onnx.engine import OnnxEngine
from wcnn_runtime.inference.classifier import CardOptions, make_classifier

_CALIBRATION_IMAGES = 512
_BATCH_PIXELS = 2**19
# Each is run for every candidate: 256 images at 224 px.
_HELD_OUT_PIXELS = 256 * 224**2
_LEAST_HELD_OUT, _MOST_HELD_OUT = 8, 1000


class Calibration:
    """A seeded sample of a folder's images. Of a data set's root, only ``train/`` is read."""

    def __init__(self, folder: StrPath, preprocessing: Preprocessing) -> None:
        images = read_unlabelled(folder)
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
        return _batches(self.files, preprocessing or self.preprocessing, fixed)


def log_probabilities(proto: ModelProto, files: Sequence[Path], task: str) -> Iterator[Doubles]:
    """Yield a graph's answers for the images' centre crops, as images × classes for each batch."""
    with OnnxEngine.of_graph(proto) as engine, progress(task, len(files)) as advance:
        classifier = make_classifier(engine, CardOptions())
        for batch in _batches(files, classifier.preprocessing):
            yield classifier.log_probabilities(classifier.engine.run(batch))
            advance(len(batch))


def _batches(
    files: Sequence[Path], preprocessing: Preprocessing, fixed: int = 0
) -> Iterator[Floats]:
    size = fixed or max(1, min(32, _BATCH_PIXELS // math.prod(preprocessing.size)))
    for start in range(0, len(files), size):
        part = list(files[start : start + size])
        yield _load((part * size)[:size] if fixed else part, preprocessing)


def _load(files: list[Path], preprocessing: Preprocessing) -> Floats:
    images = (decode_for(file, str(file), preprocessing) for file in files)
    crops = [centre_crop(image, preprocessing) for image in images]
    return normalise(np.stack(crops), preprocessing)
