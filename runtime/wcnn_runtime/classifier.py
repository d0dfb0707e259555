"""An engine with what it takes to read pictures: preprocessing and class names."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wcnn.card import Preprocessing
from wcnn.data.folders import canonical
from wcnn.data.transforms import Floats
from wcnn.errors import WcnnError
from wcnn.io.files import StrPath, read_text
from wcnn.limits import MAX_CARD_BYTES
from wcnn_runtime.cost.timing import noise_images
from wcnn_runtime.engines.protocol import Engine
from wcnn_runtime.intervals import Doubles
from wcnn_runtime.quality.metrics import log_softmax

_SMALLEST_PROBABILITY = 1e-30


@dataclass(frozen=True, kw_only=True)
class CardSubstitute:
    """What a user says of a model that has no card. A card always wins."""

    mean: tuple[float, float, float] | None = None
    std: tuple[float, float, float] | None = None
    labels: StrPath | None = None
    crop_fraction: float = 1.0

    def check_is_needed(self, engines: Sequence[Engine]) -> None:
        is_given = self.mean or self.std or self.labels or self.crop_fraction != 1
        if is_given and all(engine.info.card for engine in engines):
            raise WcnnError(
                "--mean, --std, --labels and --crop-fraction are for a model without a card, "
                f"but {engines[0].info.path} has one; drop them"
            )


@dataclass(frozen=True)
class Classifier:
    engine: Engine
    preprocessing: Preprocessing
    classes: tuple[str, ...]
    gives_probabilities: bool = False

    def log_probabilities(self, outputs: Floats) -> Doubles:
        if not np.isfinite(outputs).all():
            raise WcnnError(
                f"{self.engine.info.path}: gave outputs that are not finite; "
                "check its weights, or export it in fp32"
            )
        if self.gives_probabilities:
            outputs = np.log(np.maximum(outputs, _SMALLEST_PROBABILITY))
        return log_softmax(outputs)


def as_classifier(engine: Engine, substitute: CardSubstitute) -> Classifier:
    info = engine.info
    if info.card is not None:
        return Classifier(engine, info.card.preprocessing, info.card.classes)
    if substitute.mean is None or substitute.std is None or substitute.labels is None:
        raise WcnnError(f"{info.path}: has no model card; give --mean, --std and --labels")
    try:
        preprocessing = Preprocessing(
            size=info.input_size,
            crop_fraction=substitute.crop_fraction,
            mean=substitute.mean,
            std=substitute.std,
        )
    except ValueError as error:
        raise WcnnError(f"{info.path}: {error}") from error
    classes = read_class_names(substitute.labels)
    outputs = engine.run(noise_images(2, info.input_size))
    if outputs.shape[1] != len(classes):
        raise WcnnError(
            f"{substitute.labels}: names {len(classes)} classes, but {info.path} has "
            f"{outputs.shape[1]} outputs; give one name a line, in the order of the outputs"
        )
    ends_in_softmax = outputs.min() >= 0 and np.allclose(outputs.sum(axis=1), 1, atol=1e-2)
    return Classifier(engine, preprocessing, classes, bool(ends_in_softmax))


def read_class_names(path: StrPath) -> tuple[str, ...]:
    """One name a line, or a JSON list of names."""
    text = read_text(path, max_bytes=MAX_CARD_BYTES)
    try:
        names = json.loads(text)
    except (ValueError, RecursionError):
        names = None
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        names = [line.strip() for line in text.split("\n") if line.strip()]
    return tuple(map(canonical, names))
