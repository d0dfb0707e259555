"""The source's answers on the images to train on: targets for its replacement."""

import math
import time
from collections import Counter
from dataclasses import replace

import numpy as np
from PIL import ImageOps

import wcnn
from wcnn.data.datasets import Answer, LabelledImages
from wcnn.data.roots import DataRoot
from wcnn.data.selections import read_selection, write_selection
from wcnn.errors import BadImageError, some
from wcnn.progress import log, progress
from wcnn.types import Names
from wcnn_runtime import Engine, open_engine, predict
from wcnn_tune.builder import Builder
from wcnn_tune.checks import LEAST_IN_CLASS, LEAST_TO_DISTIL
from wcnn_tune.state import Plan, State

_KEPT = 5  # classes of each answer
_MIRRORED, _KEPT_IN_MIRROR = 20, 0.9  # images of each class, and their share
_SHIFT = 0.02  # of the side
# Left, top, right and bottom, in shifts: the picture, and then a window at each corner.
_WINDOWS = np.array([(0, 0, 0, 0), (1, 1, 0, 0), (0, 0, -1, -1), (1, 0, 0, -1), (0, 1, -1, 0)])


def teach(builder: Builder, state: State, seconds: float) -> None:
    """Write the images to train on with those answers, which stand in for missing labels."""
    plan = state.plan
    images = read_selection(builder.part("train"))
    log.info("\nAsking your model about the images to train on.")
    with open_engine(builder.baseline, device=builder.options.device) as engine:
        assert engine.info.card is not None
        classes = engine.info.card.classes
        if builder.options.unlabelled:
            seconds /= 2
            more = DataRoot(builder.options.unlabelled).to_learn_from(labelled=False)
            more = _answered(engine, more, seconds, plan.view_seconds)
            write_selection(more, builder.taught("unlabelled"))
        images = _answered(engine, images, seconds, plan.view_seconds)
    if not images.is_labelled:
        images = images.subset(k for k, answer in enumerate(images.answers) if answer)
        images = replace(images, labels=tuple(next(iter(each)) for each in images.answers))
        _check_each_class(plan, images, classes)
    write_selection(images, builder.taught("train"))


def bears_mirroring(builder: Builder) -> bool:
    """Whether the source keeps its surer answers of every class in a mirror."""
    images = builder.images("train")
    rows = sorted(range(len(images)), key=lambda k: -images.answers[k][images.labels[k]])
    with open_engine(builder.baseline, device=builder.options.device) as engine:
        assert engine.info.card is not None
        depth = engine.info.card.preprocessing.depth
        for name in images.class_names():
            own = [k for k in rows if images.labels[k] == name]
            surer = own[: math.ceil(2 * len(own) / 3)][-_MIRRORED:]
            mirrored = (ImageOps.mirror(wcnn.load_image(images.path(k), depth)) for k in surer)
            answers = predict(engine, mirrored, top=1).predictions
            if np.mean([each.top[0].label == name for each in answers]) < _KEPT_IN_MIRROR:
                return False
    return True


def _check_each_class(plan: Plan, images: LabelledImages, classes: Names) -> None:
    """Give up training where the source's answers leave out a class."""
    counts = Counter(images.labels)
    if rare := [name for name in classes if counts[name] < LEAST_IN_CLASS]:
        plan.training = None
        plan.notes.append(
            f"Trained nothing: your model finds {some(rare)} in fewer than {LEAST_IN_CLASS} of "
            "the images to train on, so a new network could not learn that."
        )
        log.info(plan.notes[-1])


def _answered(
    engine: Engine, images: LabelledImages, seconds: float, view_seconds: float
) -> LabelledImages:
    """Add the answers that the time allows. Without labels, they are means over nearby views."""
    has_time = len(images) * len(_WINDOWS) * view_seconds <= seconds
    views = len(_WINDOWS) if has_time and not images.is_labelled else 1
    end = time.monotonic() + seconds
    answers: list[Answer] = [{} for _ in images.files]
    with progress("Asking", len(images)) as advance:
        for done, k in enumerate(np.random.default_rng(0).permutation(len(images))):
            if done >= LEAST_TO_DISTIL and time.monotonic() > end:
                break
            answers[k] = _answer(engine, images, k, views)
            advance(1)
    return replace(images, answers=tuple(answers))


def _answer(engine: Engine, images: LabelledImages, index: int, views: int) -> Answer:
    card = engine.info.card
    assert card is not None
    try:
        image = wcnn.load_image(images.path(index), card.preprocessing.depth)
    except BadImageError:  # of --unlabelled, which training reports or skips
        return {}
    boxes = (_SHIFT * _WINDOWS[:views] + (0, 0, 1, 1)) * (2 * image.size)
    windows = [image.crop(tuple(box)) for box in boxes]
    sums: dict[str, float] = {}
    for prediction in predict(engine, windows, top=_KEPT).predictions:
        for each in prediction.top:
            sums[each.label] = sums.get(each.label, 0) + each.probability
    best = sorted(sums, key=sums.__getitem__, reverse=True)[:_KEPT]
    total = sum(sums[name] for name in best) or 1
    return {name: round(sums[name] / total, 4) for name in best}
