"""An engine with what it takes to read images and outputs: preprocessing and class names."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wcnn.card import Preprocessing, Scores
from wcnn.data.transforms import Doubles, Floats, Pixels, normalise_each
from wcnn.errors import WcnnError
from wcnn_runtime.engines.protocol import Engine, Images
from wcnn_runtime.quality.metrics import log_softmax

_SMALLEST_PROBABILITY = 1e-30


def for_two_classes(outputs: Floats, scores: Scores) -> Floats:
    """A single output as two: it speaks for the second class."""
    return np.concatenate([0 * outputs if scores == "logits" else 1 - outputs, outputs], axis=1)


@dataclass(frozen=True)
class Classifier:
    engine: Engine
    preprocessing: Preprocessing
    classes: tuple[str, ...]
    scores: Scores

    def engine_input(self, views: Sequence[Pixels]) -> Images:
        """The one place where views of H×W×3 bytes become what the engine takes."""
        if self.engine.info.takes_bytes:
            return np.stack(views)
        return normalise_each(views, self.preprocessing)

    def probabilities(self, outputs: Floats) -> Doubles:
        """The model's own, which for sigmoids need not add up to 1."""
        if self.scores == "logits":
            return np.exp(self.log_probabilities(outputs))
        return self._for_each_class(outputs).astype(np.float64)

    def log_probabilities(self, outputs: Floats) -> Doubles:
        outputs = self._for_each_class(outputs)
        if self.scores != "logits":
            least = max(self.engine.info.score_step / 2, _SMALLEST_PROBABILITY)
            outputs = np.log(np.maximum(outputs, least))
        return log_softmax(outputs)

    def _for_each_class(self, outputs: Floats) -> Floats:
        path = self.engine.info.path
        if not np.isfinite(outputs).all():
            raise WcnnError(
                f"{path}: gave outputs that are not finite; check its weights, or export it in fp32"
            )
        if self.scores != "logits" and not (outputs.min() >= 0 and outputs.max() <= 1.01):
            raise WcnnError(f"{path}: its outputs are not {self.scores}; see --scores")
        if (outputs.shape[1], len(self.classes)) == (1, 2):
            return for_two_classes(outputs, self.scores)
        if outputs.shape[1] != len(self.classes):
            raise WcnnError(
                f"{path}: has {outputs.shape[1]} outputs for {len(self.classes)} classes"
            )
        return outputs
