"""The likeliest classes of images and of a clip's frames."""

import math
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass

import msgspec
import numpy as np

from wcnn.card import Interpolation
from wcnn.data.folders import canonical
from wcnn.data.images import ImageSource
from wcnn.errors import BadImageError, UnfinishedError, WcnnError, warn
from wcnn.io.versioned import Format
from wcnn.options import option
from wcnn.progress import progress
from wcnn.types import Colour, StrPath
from wcnn_runtime.engines.protocol import Engine
from wcnn_runtime.inference.classifier import Classifier, ImageOptions, leads, make_classifier
from wcnn_runtime.inference.inputs import Crop, Inputs, Stream
from wcnn_runtime.inference.smoothing import Smoother


@dataclass(frozen=True, kw_only=True)
class PredictOptions(ImageOptions):
    top: int | None = option(5, "How many classes to show.", ge=1)
    smooth: bool = option(False, "Hold a stream's answer until the evidence changes.")


class Guess(msgspec.Struct, frozen=True):
    label: str
    index: int
    probability: float


class Prediction(msgspec.Struct, frozen=True):
    file: str
    top: list[Guess]
    unsure: bool = False
    unknown: bool = False
    unknown_score: float | None = None


class Predictions(msgspec.Struct, frozen=True, kw_only=True):
    """What ``predict`` returns, and ``wcnn-predict --json`` writes.

    ``predictions`` has a ``file`` and its ``top`` guesses, best first, for each readable image.
    A guess has a ``label``, the ``index`` of its output, and a ``probability`` from 0 to 1.
    If the model was exported with ``--unsure``, a near tie is marked ``unsure``. With
    ``--unknown``, an image of no class is marked ``unknown``, and its guesses mean nothing.

    Example:
        >>> with open_engine("twin.onnx") as engine:
        ...     answers = predict(engine, "data/test/red", top=1)
        >>> len(answers.predictions), answers.skipped
        (4, [])
    """

    format: str = "wcnn-predictions"
    format_version: int = 4
    model: str
    provider: str
    predictions: list[Prediction]
    skipped: list[str]
    smoothed: bool = False
    """Whether each first guess is the held answer, and not always the likeliest."""
    ignored: list[str] = []
    """The folders' files that were not read: by their extension, they are no images or clips."""
    unfinished: str | None = None
    """Why the run stopped early."""
    unsure_below: float | None = None
    """The lead in logits below which answers are marked, if the model has one."""
    unknown_above: float | None = None
    """The threshold of ``unknown_score``, if the model has one."""


PREDICTIONS = Format("wcnn-predictions", 4, Predictions)


def predict(
    engine: Engine,
    images: ImageSource | Iterable[ImageSource],
    *,
    top: int | None = PredictOptions.top,
    skip_bad: bool = False,
    mean: Colour | None = None,
    std: Colour | None = None,
    labels: StrPath | None = None,
    crop_fraction: float | None = None,
    interpolation: Interpolation | None = None,
    whole_frame: bool = False,
    depth: int | None = None,
    smooth: bool = False,
) -> Predictions:
    """Classify one image or several.

    Args:
        images: Whatever ``wcnn.load_image`` takes, an N×H×W×3 array, video files, or folders,
            whose images and clips go in natural order. One without a name is called
            ``<image 0>``, by its position. An iterator may reuse one buffer.
        top: How many classes to give for each image; ``None`` gives all.
        skip_bad: Warn of a damaged image and list it in ``skipped``, instead of raising.
        mean, std, labels, crop_fraction, interpolation, whole_frame: For a model that has no card,
            as ``wcnn-predict`` takes them. The first two are on a scale of 0 to 1.
        depth: The bits that the camera fills of 16-bit images, in place of the card's.
        smooth: Put the answer of a ``Smoother`` first. It starts anew with each clip and folder.

    Raises:
        WcnnError: If an image cannot be read, or an argument is out of range or idle. If
            some answers were finished by then, the error's ``partial`` holds them.

    Example:
        >>> with open_engine("twin.onnx") as engine:
        ...     (answer,) = predict(engine, "photo.jpg", top=2).predictions
        >>> answer.file, len(answer.top)
        ('photo.jpg', 2)
    """
    options = PredictOptions.from_mapping(locals())
    if not hasattr(engine, "info"):
        raise WcnnError(f"{engine!r:.80} is not an engine; open the file with open_engine")
    options.check_cards([engine.info])
    card = engine.info.card
    if card and card.untrained:
        warn(f"Warning: {engine.info.path} has random weights, so its answers mean nothing.")
    classifier = make_classifier(engine, options)
    inputs = Inputs(images, classifier, options.skip_bad)
    predictions: list[Prediction] = []
    skipped: list[str] = []

    def result(unfinished: str | None = None) -> Predictions:
        return Predictions(
            model=canonical(engine.info.path.name),
            provider=engine.info.provider,
            predictions=predictions,
            skipped=skipped,
            smoothed=options.smooth,
            ignored=[canonical(str(file)) for file in inputs.ignored],
            unfinished=unfinished,
            unsure_below=card.unsure.lead if card and card.unsure else None,
            unknown_above=card.unknown.threshold if card and card.unknown else None,
        )

    try:
        with closing(_readable(inputs, skipped if options.skip_bad else None)) as batches:
            for answer in _answers(batches, classifier, options):
                predictions.append(answer)
    except (WcnnError, MemoryError) as error:
        if not predictions:
            raise
        cause = error if isinstance(error, WcnnError) else "out of memory"
        message = canonical(f"{cause}. The answers are unfinished: {len(predictions)} were done")
        raise UnfinishedError(message, result(message)) from error
    if not predictions:
        raise WcnnError("none of the images can be read")
    return result()


def _readable(inputs: Inputs, skipped: list[str] | None) -> Generator[list[Crop], None, None]:
    """Yield batches of crops. Damage is added to ``skipped``, or raised if that is ``None``."""
    with progress("Predicting", inputs.length) as advance, closing(inputs.batches()) as batches:
        for loaded in batches:
            crops = []
            for each in loaded:
                if isinstance(each, Crop):
                    crops.append(each)
                elif skipped is not None and isinstance(each.error, BadImageError):
                    warn(f"Skipped {each.error}")
                    skipped.append(canonical(each.name))
                else:
                    yield crops
                    raise each.error
            yield crops
            advance(len(loaded))


def _answers(
    batches: Iterable[list[Crop]], classifier: Classifier, options: PredictOptions
) -> Iterator[Prediction]:
    smoothers = defaultdict[Stream, Smoother](lambda: Smoother(scores="probabilities"))
    engine = classifier.engine
    has_unknown = math.isfinite(engine.info.unknown_above)
    for batch in filter(None, batches):
        scores, unknown = engine.outputs(classifier.stacked([crop.pixels for crop in batch]))
        rows = classifier.probabilities(scores), classifier.log_probabilities(scores)
        for crop, row, log_p, unlike in zip(batch, *rows, unknown.tolist(), strict=True):
            order = np.argsort(-row, kind="stable")[: options.top].tolist()
            is_unknown = unlike > engine.info.unknown_above
            if options.smooth:
                held = smoothers[crop.stream].update(row, is_unknown)
                is_unknown = smoothers[crop.stream].unknown
                order = list(dict.fromkeys([held, *order]))[: options.top]
            guesses = [Guess(classifier.classes[i], i, float(row[i])) for i in order]
            is_unsure = leads(log_p, np.array(order[0])) < classifier.least_sure_lead
            marks = bool(is_unsure), is_unknown, unlike if has_unknown else None
            yield Prediction(canonical(crop.name), guesses, *marks)
