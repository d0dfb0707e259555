"""An engine with what it takes to read images: preprocessing and class names."""

from dataclasses import dataclass

import numpy as np

from wcnn.card import Preprocessing
from wcnn.data.class_names import read_class_names
from wcnn.data.transforms import Floats, Pixels, normalise
from wcnn.errors import WcnnError, concerning
from wcnn_runtime.cost.timing import noise_images
from wcnn_runtime.engines.protocol import Engine
from wcnn_runtime.intervals import Doubles
from wcnn_runtime.options import ImageOptions
from wcnn_runtime.quality.metrics import log_softmax

_SMALLEST_PROBABILITY = 1e-30


@dataclass(frozen=True)
class Classifier:
    engine: Engine
    preprocessing: Preprocessing
    classes: tuple[str, ...]
    gives_probabilities: bool = False

    def engine_input(self, pixels: Pixels) -> Floats:
        """The one place where N×H×W×3 bytes become what the engine takes."""
        return normalise(pixels, self.preprocessing)

    def log_probabilities(self, outputs: Floats) -> Doubles:
        if not np.isfinite(outputs).all():
            raise WcnnError(
                f"{self.engine.info.path}: gave outputs that are not finite; "
                "check its weights, or export it in fp32"
            )
        if self.gives_probabilities:
            outputs = np.log(np.maximum(outputs, _SMALLEST_PROBABILITY))
        return log_softmax(outputs)


def as_classifier(engine: Engine, options: ImageOptions) -> Classifier:
    info = engine.info
    if info.card is not None:
        return Classifier(engine, info.card.preprocessing, info.card.classes)
    if options.mean is None or options.std is None or options.labels is None:
        raise WcnnError(f"{info.path}: has no model card; give --mean, --std and --labels")
    with concerning(info.path):
        preprocessing = Preprocessing(
            size=info.input_size,
            crop_fraction=options.crop_fraction,
            mean=options.mean,
            std=options.std,
        )
    classes = read_class_names(options.labels)
    outputs = engine.run(noise_images(2, info.input_size))
    if outputs.shape[1] != len(classes):
        raise WcnnError(
            f"{options.labels}: names {len(classes)} classes, but {info.path} has "
            f"{outputs.shape[1]} outputs; give one name a line, in the order of the outputs"
        )
    ends_in_softmax = outputs.min() >= 0 and np.allclose(outputs.sum(axis=1), 1, atol=1e-2)
    return Classifier(engine, preprocessing, classes, bool(ends_in_softmax))
