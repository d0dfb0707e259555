"""Checking a search's inputs, and splitting the images into parts that fit the minutes."""

import math
from collections import Counter
from importlib.util import find_spec

import wcnn
from wcnn.data.datasets import LabelledImages, images_for_unknown
from wcnn.errors import WcnnError, some
from wcnn.progress import log
from wcnn.types import Size
from wcnn_tune import budget, checks
from wcnn_tune.options import LIMITS, Flags, TuneOptions
from wcnn_tune.portfolio import backbones, designs, enough_pixels
from wcnn_tune.splits import Dataset, rarest, split_dataset
from wcnn_tune.state import Plan, TrainingPlan
from wcnn_tune.timing import int8_product_time, time_model

_RENDER_SECONDS = 5e-8  # for each pixel of a view
_TYPICAL_SHARE = 0.4  # of the stock network's time and pixels, for a trained candidate
_FRAMES_OF_A_CLASS = 20
_USUAL_UNKNOWN = 0.02


def make_plan(options: TuneOptions, dataset: Dataset) -> tuple[Plan, dict[str, LabelledImages]]:
    """Check what can be checked before the long work. Return a plan, and the parts by name."""
    checks.check_options(options, dataset)
    timed = time_model(options, options.source, options.engine)
    source = timed.card if options.source else None
    if source:
        dataset = dataset.as_known_to(source.classes)
    trains = _can_train(dataset, source)
    if source:
        checks.check_source(options, dataset, source, trains)
    recall = checks.required_recall(options, dataset, source)
    training = _describe_images(options, dataset, source) if trains else None
    checks.check_training(options, training)
    if training and not designs(backbones(options.backbones), training, math.inf):
        raise WcnnError("--image-size is no multiple of the patches of any of the --backbones")
    stock = time_model(options, None, timed.engine) if source and training else timed
    view_seconds = timed.seconds + _RENDER_SECONDS * math.prod(timed.card.preprocessing.size)
    view_seconds *= 1 if source or timed.on_gpu else _TYPICAL_SHARE
    classes = len(dataset.images.class_names())
    new_classes = dataset.new_to(source)
    most = budget.part_sizes(60 * options.minutes, view_seconds, classes, timed.on_gpu)
    if not training:
        del most["train"]
    parts, notes = split_dataset(dataset, options, most, source)
    checks.check_parts(options, parts, source, recall)
    if source and new_classes:
        notes.append(
            f"Your model lacks {some(new_classes)}. The old classes keep their indices, and the "
            f"new ones follow from index {len(source.classes)}: tell your client their names. "
            "In a near tie an old class wins, which costs the new ones some recall."
        )
    if training and timed.other_outputs:
        notes.append(
            f"A new network cannot give your model's output {some(timed.other_outputs)}. If one "
            "is chosen, your client must do without that."
        )
    unknown = _share_of_unknown(options, source, len(parts["choose"]), notes)
    plan = Plan(
        minutes=options.minutes,
        engine=timed.engine,
        on_gpu=timed.on_gpu,
        classes=classes,
        new_classes=new_classes,
        source_is_locked=bool(source and source.is_locked),
        enough_pixels=_enough_pixels(options, dataset, source) if not timed.on_gpu else None,
        images={name: len(part) for name, part in parts.items()},
        parts={name: f"parts/{name}.json" for name in parts},
        notes=notes,
        unsure=source.unsure.share if source and source.unsure else None,
        unknown=unknown,
        mix=_mix(dataset.images, source),
        view_seconds=view_seconds,
        training=training,
        recall=recall,
        limits=options.flags(*LIMITS),
        stock_ms=1000 * stock.seconds if training else 0,
    )
    return plan, parts


def _enough_pixels(
    options: TuneOptions, dataset: Dataset, source: wcnn.ModelCard | None
) -> Size | None:
    if source is None or source.is_locked or options.image_size:
        return None
    sizes = dataset.sizes(options.depth or source.preprocessing.depth)
    return enough_pixels(source.preprocessing, sizes[len(sizes) // 2])


def _share_of_unknown(
    options: TuneOptions, source: wcnn.ModelCard | None, images: int, notes: list[str]
) -> float | None:
    """A model's client gets no output that it does not expect, unless the user asks."""
    share = options.unknown
    if share is None and source:
        share = source.unknown.share if source.unknown else None
    needed = images_for_unknown(share or _USUAL_UNKNOWN)
    lack = f"needs {needed} images to choose on, and there are {images}"
    if share and images < needed:
        raise WcnnError(f"{options.data}: --unknown {share:g} {lack}; add images, or give it more")
    if share is not None or source:
        return share
    if images < needed:
        notes.append(f"It gives a class to any input, since saying 'unknown' {lack}.")
    return _USUAL_UNKNOWN if images >= needed else None


def _mix(images: LabelledImages, source: wcnn.ModelCard | None) -> dict[str, int]:
    if source and images.is_labelled and images.labels_are_positions(source.classes):
        return Counter(source.classes[k] for k in images.targets(source.classes, "your model"))
    return Counter(filter(None, images.labels))


def _can_train(dataset: Dataset, source: wcnn.ModelCard | None) -> bool:
    """Whether a network trained on these images could stand in for the source."""
    if source is None:
        return True
    train = dataset.of("train")
    if train.is_labelled:
        is_covered = set(dataset.images.labels) == set(train.labels) >= set(source.classes)
        is_enough = is_covered and rarest(train)[1] >= checks.LEAST_IN_CLASS
    else:
        needed = max(checks.LEAST_TO_DISTIL, _FRAMES_OF_A_CLASS * len(source.classes))
        is_enough = len(train) >= needed
    if not is_enough or len(set(source.classes)) < len(source.classes):
        return False
    if not find_spec("torch"):
        log.info("With the extra [train] installed, trained candidates would be tried too.")
        return False
    return True


def _describe_images(
    options: TuneOptions, dataset: Dataset, source: wcnn.ModelCard | None
) -> TrainingPlan:
    interface = (_interface_of(source) if source else {}) | options.flags("depth", "frame")
    sizes = dataset.sizes(interface.get("depth"))
    return TrainingPlan(
        size=sizes[len(sizes) // 2],
        is_one_size=len(set(sizes)) == 1,
        input_size=options.image_size,
        interface=interface,
        # A client that sends raw frames leaves the framing to the file.
        client=source.preprocessing if source and "frame" not in interface else None,
        is_taught=source is not None,
        has_labels=dataset.images.is_labelled,
        balances=dataset.images.is_labelled,
        int8_product_time=int8_product_time(),
    )


def _interface_of(card: wcnn.ModelCard) -> Flags:
    """Return the flags that make a new network take the images that this model takes."""
    flags = {"depth": card.preprocessing.depth, "frame": card.frame}
    return {name: value for name, value in flags.items() if value}
