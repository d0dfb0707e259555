"""An engine with its preprocessing and class names, from its card or from options."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from wcnn.card import Interpolation, Preprocessing, Scores
from wcnn.data.class_names import read_class_names
from wcnn.data.processors import processor_file, read_processor
from wcnn.data.transforms import normalise_batch
from wcnn.errors import WcnnError, error_context, some, warn
from wcnn.options import DEPTH_HELP, Options, option
from wcnn.progress import log
from wcnn.types import Colour, Doubles, Floats, Indices, Pixels, StrPath
from wcnn_runtime.engines.graph import LEAST_BYTE_SCALE
from wcnn_runtime.engines.onnx.engine import OnnxEngine
from wcnn_runtime.engines.onnx.signature import Signature
from wcnn_runtime.engines.protocol import Engine, EngineInfo, Images, as_fed, noise_images
from wcnn_runtime.inference.neighbours import OneAtATime, depends_on_batch

SMALLEST_PROBABILITY = 1e-30
_BATCH_PIXELS = 2**19


@dataclass(frozen=True, kw_only=True)
class CardOptions(Options):
    """Preprocessing and class names for a model without a card. Only ``depth`` overrides one."""

    mean: Colour | None = option(None, "The mean to subtract, on a scale of 0 to 1.", "R,G,B")
    std: Colour | None = option(None, "The deviation to divide by, on a scale of 0 to 1.", "R,G,B")
    labels: StrPath | None = option(None, "Class names, one a line, in output order.", "FILE")
    crop_fraction: float | None = option(
        None, "The crop's share: 0.875 resizes to 256 and crops 224. Default: 1.", ge=0.25, le=1
    )
    interpolation: Interpolation | None = option(None, "The resize's filter. Default: bilinear.")
    whole_frame: bool = option(False, "Stretch images to the input size, and do not crop them.")
    depth: int | None = option(None, DEPTH_HELP, "BITS", ge=8, le=16)

    def check_cards(self, engines: Sequence[EngineInfo]) -> None:
        if set(self.given(CardOptions)) - {"depth"} and all(info.card for info in engines):
            raise WcnnError(
                "--mean, --std, --labels, --crop-fraction, --interpolation and --whole-frame are "
                f"for a model without a card, but {engines[0].path} has one; drop them"
            )


@dataclass(frozen=True, kw_only=True)
class ImageOptions(CardOptions):
    skip_bad: bool = option(False, "Leave out damaged images, and count them.")


def log_softmax(logits: NDArray[np.floating]) -> Doubles:
    shifted = logits.astype(np.float64) - logits.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))


def leads(log_p: Doubles, classes: Indices | None = None) -> Doubles:
    """Return by how much a class of each row, by default its best, leads the best of the others."""
    chosen = (log_p.argmax(axis=-1) if classes is None else classes)[..., None]
    others = np.where(np.arange(log_p.shape[-1]) == chosen, -np.inf, log_p)
    return np.take_along_axis(log_p, chosen, axis=-1)[..., 0] - others.max(axis=-1)


def for_two_classes(outputs: Floats, scores: Scores) -> Floats:
    """Expand N×1 scores, which are those of the second class, to N×2."""
    first = np.zeros_like(outputs) if scores == "logits" else 1 - outputs
    return np.concatenate([first, outputs], axis=1)


@dataclass(frozen=True)
class Classifier:
    engine: Engine
    preprocessing: Preprocessing
    classes: tuple[str, ...]
    scores: Scores

    def classify(self, views: Sequence[Pixels]) -> Doubles:
        """Return views × classes log-probabilities, for H×W×3 views of the network's input size."""
        return self.log_probabilities(self.engine.run(self.engine_input(views)))

    def classify_in_batches(self, views: Iterable[Pixels]) -> Iterator[Doubles]:
        remaining = iter(views)
        while batch := list(islice(remaining, self.batch_size)):
            yield self.classify(batch)

    @property
    def batch_size(self) -> int:
        """Enough images for an efficient call, and few enough to stay in a CPU's cache."""
        return max(1, _BATCH_PIXELS // math.prod(self.engine.info.fed_size))

    def engine_input(self, views: Sequence[Pixels]) -> Images:
        """Turn H×W×3 views of the network's input size into the batch that the engine takes."""
        return self.stacked([as_fed(self.engine.info, view) for view in views])

    def stacked(self, images: Sequence[Pixels]) -> Images:
        """Stack H×W×3 bytes of the size that the engine is fed, and normalise them if it cannot."""
        if self.engine.info.takes_bytes:
            return np.stack(images)
        return normalise_batch(images, self.preprocessing)

    @property
    def least_sure_lead(self) -> float:
        """The lead below which an answer is unsure. Without ``--unsure``, none is."""
        card = self.engine.info.card
        return card.unsure.lead if card and card.unsure else -math.inf

    def probabilities(self, outputs: Floats) -> Doubles:
        """Return the model's own probabilities, which for sigmoids need not add up to 1."""
        if self.scores == "logits":
            return np.exp(self.log_probabilities(outputs))
        return self._class_scores(outputs).astype(np.float64)

    def log_probabilities(self, outputs: Floats) -> Doubles:
        outputs = self._class_scores(outputs)
        if self.scores != "logits":
            least = max(self.engine.info.score_step / 2, SMALLEST_PROBABILITY)
            outputs = np.log(np.maximum(outputs, least))
        return log_softmax(outputs)

    def _class_scores(self, outputs: Floats) -> Floats:
        """Check the outputs, and return one score for each class."""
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


# A service calls predict for each request, and should not pay for the probes each time.
_PROBES: WeakKeyDictionary[Engine, Floats] = WeakKeyDictionary()
_DEPENDS_ON_BATCH: WeakKeyDictionary[Engine, bool] = WeakKeyDictionary()


def make_classifier(
    engine: Engine, options: CardOptions, *, needs_names: bool = True
) -> Classifier:
    """Read an engine's card, or else the options. Without ``needs_names``, classes are numbers."""
    signature = engine.signature if isinstance(engine, OnnxEngine) else None
    if (card := engine.info.card) is None:
        classifier = _from_options(engine, signature, options, needs_names)
    else:
        preprocessing = replace(card.preprocessing, depth=options.depth or card.preprocessing.depth)
        classifier = Classifier(engine, preprocessing, card.classes, engine.info.scores)
    is_our_graph = card is not None and card.graph is None
    is_suspect = signature is not None and signature.scales_by_batch
    if engine.info.batch_range == (1, 1) or (is_our_graph and not is_suspect):
        return classifier
    if engine not in _DEPENDS_ON_BATCH:
        _DEPENDS_ON_BATCH[engine] = is_suspect or depends_on_batch(engine, classifier.engine_input)
    if not _DEPENDS_ON_BATCH[engine]:
        return classifier
    warn(
        f"Warning: {engine.info.path} gives an image other scores beside others in a batch. "
        "wcnn classifies each image alone; do the same where you deploy it."
    )
    return dataclasses.replace(classifier, engine=OneAtATime(engine))


def _from_options(
    engine: Engine, signature: Signature | None, options: CardOptions, needs_names: bool
) -> Classifier:
    info = engine.info
    if engine not in _PROBES:
        _PROBES[engine] = engine.run(noise_images(1, info.input_size))
    outputs = _PROBES[engine][0]
    declared = signature.classes if signature else ()
    declared = declared if len(declared) == max(2, len(outputs)) else ()
    preprocessing = _stated_preprocessing(info, signature, options, needs_names and not declared)
    classes = _stated_classes(options, declared, len(outputs), info.path)
    scores = info.scores
    if signature:
        # A softmax may be written out in smaller operators.
        adds_up = len(outputs) > 1 and outputs.min() >= 0 and abs(outputs.sum() - 1) < 1e-2
        if scores == "logits" and adds_up and not signature.states_scores:
            scores = "probabilities"
        colours = "grey" if signature.is_grey else signature.channel_order.upper()
        meaning = f"; a high score means {classes[1]}" if len(outputs) == 1 else ""
        log.info(
            f"{info.path}: taking it to read {colours} (--channel-order), and to give {scores} "
            f"(--scores) in {signature.output!r} (--output){meaning}."
        )
    return Classifier(engine, preprocessing, classes, scores)


def _stated_classes(
    options: CardOptions, declared: tuple[str, ...], outputs: int, path: Path
) -> tuple[str, ...]:
    """Return the names of ``--labels``, or else those ``declared`` in the file, or else numbers."""
    count = max(2, outputs)
    if options.labels is None:
        return declared or tuple(map(str, range(count)))
    classes = read_class_names(options.labels)
    if len(classes) != count:
        hint = ". A single output needs two: for a low score, then for a high one"
        raise WcnnError(
            f"{options.labels}: names {len(classes)} classes, but {path} has {outputs} outputs; "
            f"give one name a line, in the order of the outputs{hint if outputs == 1 else ''}"
        )
    # Other names may be a translation. The same ones elsewhere would swap the answers.
    known = set(declared)
    moved = [
        new for new, old in zip(classes, declared, strict=False) if new != old and new in known
    ]
    if moved:
        raise WcnnError(
            f"{options.labels}: has {some(moved)} at other positions than the metadata of {path}, "
            f"which lists {some(declared)}; drop --labels, or correct its order"
        )
    return classes


def _described(path: Path, signature: Signature | None) -> Preprocessing | None:
    """Return the preprocessing that came with a model. One that takes bytes does its own."""
    if signature is None or signature.dtype == "uint8":
        return None
    if (found := signature.described) is not None:
        framing = "stretched" if found.whole_frame else "kept in shape"
        log.info(
            f"{path}: taking the preprocessing that came with it: mean {found.mean}, std "
            f"{found.std}, {framing}, {found.interpolation}, crop {found.crop_fraction:.3g}."
        )
    elif file := processor_file(path):
        size = "{}x{}".format(*read_processor(file).preprocessing.size)
        raise WcnnError(f"{file}: is for {size} px, unlike {path}; give --mean and --std")
    return found


def _stated_preprocessing(
    info: EngineInfo, signature: Signature | None, options: CardOptions, needs_names: bool
) -> Preprocessing:
    path = info.path
    described = None if options.mean and options.std else _described(path, signature)
    usual = described or Preprocessing()
    mean = options.mean or (described.mean if described else None)
    std = options.std or (described.std if described else None)
    if takes_bytes := signature is not None and signature.dtype == "uint8":
        log.info(f"{path}: takes bytes, so --mean and --std do not apply to it.")
        mean, std = (0, 0, 0), (1 / 255,) * 3
    if mean is None or std is None or (needs_names and options.labels is None):
        needed = "--mean, --std and --labels" if needs_names else "--mean and --std"
        needed = "--labels" if takes_bytes or described else needed
        raise WcnnError(f"{path}: has no model card; give {needed}")
    if signature and signature.expects_byte_levels and max(std) > 1 / LEAST_BYTE_SCALE:
        raise WcnnError(
            f"{path}: its graph normalises levels of 0 to 255 itself, but --mean and --std would "
            "scale them first; give --mean 0 --std 1/255. If it was trained on images scaled "
            "twice, add --scale-twice"
        )
    if signature and signature.is_grey and len({*zip(mean, std, strict=True)}) > 1:
        raise WcnnError(f"{path}: takes grey images; give one number for --mean and one for --std")
    with error_context(path):
        return Preprocessing(
            size=info.input_size,
            crop_fraction=options.crop_fraction or usual.crop_fraction,
            interpolation=options.interpolation or usual.interpolation,
            mean=mean,
            std=std,
            whole_frame=options.whole_frame or usual.whole_frame,
            depth=options.depth,
        )
