"""Checks a request against the data and any earlier run, before anything is written."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

import msgspec

from wcnn.card import ModelCard, Preprocessing
from wcnn.data.folders import canonical
from wcnn.data.images import load_image
from wcnn.errors import BadImageError, WcnnError
from wcnn.io.reading import sha256_of
from wcnn.nn.checkpoint import Checkpoint, read_checkpoint
from wcnn.spec import ModelSpec, parse_name
from wcnn_training.batches import BatchReader
from wcnn_training.distributed import World
from wcnn_training.options import TrainOptions
from wcnn_training.recipes import RECIPES
from wcnn_training.run_folder import ELSEWHERE, check_same_flags
from wcnn_training.settings import new_settings, resumed_settings
from wcnn_training.splits import Splits, read_splits, readable
from wcnn_training.state import EpochProgress, TrainingFolder, TrainingState


@dataclass(frozen=True)
class Job:
    card: ModelCard
    state: TrainingState
    train: BatchReader
    val: BatchReader
    checkpoint: Checkpoint | None
    """The run to resume."""
    pretrained: Checkpoint | None
    """The network that a new run starts from."""


def prepare_job(options: TrainOptions, folder: TrainingFolder, world: World) -> Job:
    checkpoint, state = folder.read_last() if options.resume else (None, None)
    pretrained = None if options.init is None else read_checkpoint(options.init)
    known = checkpoint or pretrained
    known_spec = known.card.spec if known else None
    _spec(options, known_spec, 2)  # a misspelt name should not wait for the folder listing
    if pretrained is not None:
        _check_same_model(options, pretrained.card.spec, options.init)
    if checkpoint is None:
        folder.check_unused()
    label_file = None if options.label_file is None else Path(options.label_file)
    splits = read_splits(Path(options.data), label_file, world)

    if checkpoint is None or state is None:
        spec = _spec(options, known_spec, len(splits.classes))
        card, state = _new_run(options, spec, splits, pretrained)
    else:
        card = checkpoint.card
        _check_same_job(options, card, state, splits)
        folder.check_same_images(state.data_fingerprint, splits.fingerprint(), options.data)
        state.settings = resumed_settings(options, state.settings, state.epochs_begun)

    parts = splits.held_out(RECIPES[state.settings.recipe].held_out)
    # After the hold-out, so that a damaged image moves no other between the two parts.
    found = sum(map(len, parts))
    if options.skip_bad:
        parts = readable(parts[0], world), readable(parts[1], world)
    skipped = found - sum(map(len, parts))
    if skipped != state.skipped_images:
        # The epoch in hand was shuffled from another list, so it starts again.
        state.skipped_images, state.progress = skipped, EpochProgress()
    if min(state.settings.batch_size, len(parts[0])) < 2 * world.size:
        raise WcnnError(
            f"batch norm needs two images for each of {world.size} process(es), but the batch "
            f"size is {state.settings.batch_size} and there are {len(parts[0])} training images"
        )
    train, val = (
        BatchReader(part, part.targets(card.classes, "the training set"), card.preprocessing)
        for part in parts
    )
    return Job(card, state, train, val, checkpoint, None if checkpoint else pretrained)


def _new_run(
    options: TrainOptions, spec: ModelSpec, splits: Splits, pretrained: Checkpoint | None
) -> tuple[ModelCard, TrainingState]:
    recipe, source, preprocessing = options.recipe, None, Preprocessing()
    if pretrained is not None:
        recipe, preprocessing = recipe or "finetune", pretrained.card.preprocessing
        source = pretrained.card.source or canonical(pretrained.path.name)
    elif recipe is None:
        recipe = "imagenet" if (options.image_size or _typical_side(splits)) > 64 else "cifar10"
    if pretrained and options.image_size is None:
        settings = new_settings(replace(options, image_size=max(preprocessing.size)), spec, recipe)
    else:
        settings = new_settings(options, spec, recipe)
        preprocessing = msgspec.structs.replace(preprocessing, size=(settings.image_size,) * 2)
    card = ModelCard(spec=spec, classes=splits.classes, preprocessing=preprocessing, source=source)
    found, digest = splits.fingerprint(), _init_digest(options)
    return card, TrainingState(settings=settings, data_fingerprint=found, init_sha256=digest)


def _init_digest(options: TrainOptions) -> str | None:
    return None if options.init is None else sha256_of(Path(options.init))


def _spec(options: TrainOptions, stored: ModelSpec | None, classes: int) -> ModelSpec:
    name = options.model or (stored.name if stored else None)
    if name is None:
        raise WcnnError("give --model NAME to train a new network, or --init CHECKPOINT")
    base = stored if stored and stored.name == name else parse_name(name)
    blur = base.blur_size if options.blur_size is None else options.blur_size
    return parse_name(
        name, classes, blur_size=blur, colour_mix=options.colour_mix or base.colour_mix
    )


def _typical_side(splits: Splits) -> int:
    images, sides = splits.train, []
    for index in range(0, len(images), len(images) // 9 + 1):
        with suppress(BadImageError):  # reported, or skipped, when training reaches it
            sides.append(min(load_image(images.path(index)).size))
    if not sides:
        raise WcnnError(f"{images.path(0)}: cannot be read, nor can other images; check the data")
    return int(median(sides))


def _check_same_model(options: TrainOptions, spec: ModelSpec, origin: object) -> None:
    stored = {"model": spec.name, "blur_size": spec.blur_size, "colour_mix": spec.colour_mix}
    check_same_flags(origin, stored, {name: getattr(options, name) for name in stored})


def _check_same_job(
    options: TrainOptions, card: ModelCard, state: TrainingState, splits: Splits
) -> None:
    _check_same_model(options, card.spec, options.out)
    if _init_digest(options) not in (None, state.init_sha256):
        raise WcnnError(f"{options.out}: did not start from {options.init}; {ELSEWHERE}")
    if card.classes != splits.classes:
        added = sorted(set(splits.classes) - set(card.classes))
        gone = sorted(set(card.classes) - set(splits.classes))
        raise WcnnError(
            f"{options.out}: was trained on other classes than those in {options.data} "
            f"(new: {added[:5]}, missing: {gone[:5]}); {ELSEWHERE}"
        )
