"""The likeliest classes of image files."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec
import numpy as np

from wcnn.console import progress, say
from wcnn.data.folders import canonical, walk_images
from wcnn.data.images import load_image
from wcnn.data.transforms import preprocess
from wcnn.errors import BadImageError, WcnnError
from wcnn.io.files import StrPath
from wcnn_runtime.classifier import CardSubstitute, as_classifier
from wcnn_runtime.engines.protocol import Engine

_BATCH_PIXELS = 2**20


class Guess(msgspec.Struct, frozen=True):
    label: str
    index: int
    probability: float


class Prediction(msgspec.Struct, frozen=True):
    file: str
    top: list[Guess]


class Predictions(msgspec.Struct, frozen=True, kw_only=True):
    format: str = "wcnn-predictions"
    format_version: int = 1
    model: str
    provider: str
    predictions: list[Prediction]
    skipped: list[str]


def predict(
    engine: Engine,
    images: Sequence[StrPath],
    *,
    top: int = 5,
    skip_bad: bool = False,
    mean: tuple[float, float, float] | None = None,
    std: tuple[float, float, float] | None = None,
    labels: StrPath | None = None,
    crop_fraction: float = 1.0,
) -> Predictions:
    """Classify image files, and the images below any folders among them.

    The last four arguments describe a model that has no card.
    """
    substitute = CardSubstitute(mean=mean, std=std, labels=labels, crop_fraction=crop_fraction)
    substitute.check_is_needed([engine])
    classifier = as_classifier(engine, substitute)
    files = [file for image in images for file in _expand(Path(image))]
    per_batch = max(1, _BATCH_PIXELS // int(np.prod(engine.info.input_size)))
    predictions, skipped = [], []
    with progress("Predicting", len(files)) as advance:
        for start in range(0, len(files), per_batch):
            names, inputs = [], []
            for file in files[start : start + per_batch]:
                try:
                    inputs.append(preprocess(load_image(file), classifier.preprocessing))
                    names.append(canonical(str(file)))
                except BadImageError as error:
                    if not skip_bad:
                        raise
                    say(f"Skipped {error}")
                    skipped.append(canonical(str(file)))
                advance(1)
            if not inputs:
                continue
            probabilities = np.exp(classifier.log_probabilities(engine.run(np.stack(inputs))))
            for name, row in zip(names, probabilities, strict=True):
                best = np.argsort(-row, kind="stable")[:top].tolist()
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


def _expand(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
        return
    files = list(walk_images(path))
    if not files:
        raise WcnnError(f"{path}: holds no images")
    yield from (path / file for file in files)
