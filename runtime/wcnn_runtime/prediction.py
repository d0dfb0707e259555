"""The likeliest classes of images."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np

from wcnn.data.folders import canonical, natural_key, walk_images
from wcnn.data.images import ImageSource, decode_image, name_of
from wcnn.data.transforms import centre_crop
from wcnn.errors import BadImageError, WcnnError, warn
from wcnn.io.versioned import Format
from wcnn.options import Colour, StrPath
from wcnn.progress import progress
from wcnn_runtime.classifier import as_classifier
from wcnn_runtime.engines.protocol import Engine
from wcnn_runtime.options import PredictOptions

_BATCH_PIXELS = 2**20


class Guess(msgspec.Struct, frozen=True):
    label: str
    index: int
    probability: float


class Prediction(msgspec.Struct, frozen=True):
    file: str
    top: list[Guess]


class Predictions(msgspec.Struct, frozen=True, kw_only=True):
    """What ``predict`` returns, and ``wcnn-predict --json`` writes.

    ``predictions`` has a ``file`` and its ``top`` guesses, best first, for each readable image.
    A guess has a ``label``, the ``index`` of its output, and a ``probability`` from 0 to 1.

    Example:
        >>> with open_engine("twin.onnx") as engine:
        ...     answers = predict(engine, "data/test/red", top=1)
        >>> len(answers.predictions), answers.skipped
        (4, [])
    """

    format: str = "wcnn-predictions"
    format_version: int = 1
    model: str
    provider: str
    predictions: list[Prediction]
    skipped: list[str]


PREDICTIONS = Format("wcnn-predictions", 1, Predictions)


def predict(
    engine: Engine,
    images: ImageSource | Iterable[ImageSource],
    *,
    top: int = PredictOptions.top,
    skip_bad: bool = False,
    mean: Colour | None = None,
    std: Colour | None = None,
    labels: StrPath | None = None,
    crop_fraction: float = PredictOptions.crop_fraction,
    interpolation: Literal["bilinear", "bicubic"] = PredictOptions.interpolation,
    whole_frame: bool = False,
    depth: int | None = None,
) -> Predictions:
    """Classify one image or several.

    Args:
        images: Whatever ``wcnn.load_image`` takes, an N×H×W×3 array, or folders, whose images go in
            natural order. One without a name is called ``<image 0>``, by its position.
        top: How many classes to give for each image.
        skip_bad: Warn of a damaged image and list it in ``skipped``, instead of raising.
        mean, std, labels, crop_fraction, interpolation, whole_frame: For a model that has no card,
            as ``wcnn-predict`` takes them. The first two are on a scale of 0 to 1.
        depth: The bits that the camera fills of 16-bit images, where the card does not say.

    Raises:
        WcnnError: If an image cannot be read, or an argument is out of range or idle.

    Example:
        >>> with open_engine("twin.onnx") as engine:
        ...     (answer,) = predict(engine, "photo.jpg", top=2).predictions
        >>> answer.file, len(answer.top)
        ('photo.jpg', 2)
    """
    options = PredictOptions.taken_from(locals())
    if not hasattr(engine, "info"):
        raise WcnnError(f"{engine!r:.80} is not an engine; open the file with open_engine")
    options.check_cards([engine.info])
    if engine.info.card and engine.info.card.untrained:
        warn(f"Warning: {engine.info.path} has random weights, so its answers mean nothing.")
    classifier = as_classifier(engine, options)
    files = list(_named(images))
    per_batch = max(1, _BATCH_PIXELS // int(np.prod(engine.info.input_size)))
    predictions, skipped = [], []
    with progress("Predicting", len(files)) as advance:
        for start in range(0, len(files), per_batch):
            names, crops = [], []
            for name, source in files[start : start + per_batch]:
                try:
                    crops.append(
                        centre_crop(
                            decode_image(source, name, classifier.preprocessing.depth),
                            classifier.preprocessing,
                        )
                    )
                    names.append(canonical(name))
                except BadImageError as error:
                    if not options.skip_bad:
                        raise
                    warn(f"Skipped {error}")
                    skipped.append(canonical(name))
                advance(1)
            if not crops:
                continue
            outputs = engine.run(classifier.engine_input(np.stack(crops)))
            probabilities = classifier.probabilities(outputs)
            for name, row in zip(names, probabilities, strict=True):
                best = np.argsort(-row, kind="stable")[: options.top].tolist()
                guesses = [Guess(classifier.classes[i], i, float(row[i])) for i in best]
                predictions.append(Prediction(name, guesses))
    if not predictions:
        raise WcnnError("none of the images can be read")
    return Predictions(
        model=canonical(engine.info.path.name),
        provider=engine.info.provider,
        predictions=predictions,
        skipped=skipped,
    )


def _named(images: Any) -> Iterator[tuple[str, ImageSource]]:
    is_one = isinstance(images, str | bytes | bytearray | memoryview) or hasattr(images, "read")
    is_one |= not isinstance(images, Iterable) or getattr(images, "ndim", 4) < 4
    sources = [images] if is_one else list(images)
    if not sources:
        raise WcnnError("images: give at least one")
    for position, source in enumerate(sources):
        if not (isinstance(source, str | os.PathLike) and Path(source).is_dir()):
            yield name_of(source) or f"<image {position}>", source
            continue
        files = sorted(walk_images(Path(source)), key=_natural_order)
        if not files:
            raise WcnnError(f"{source}: holds no images")
        yield from ((str(path), path) for path in (Path(source, file) for file in files))


def _natural_order(file: str) -> list[list[tuple[int, int, str]]]:
    """frame2 before frame10."""
    return [list(map(natural_key, re.split("([0-9]+)", part))) for part in file.lower().split("/")]
