"""Preparing a new or a resumed run: its settings, images and network. Nothing is written."""

import dataclasses
import math
from collections import Counter

import numpy as np
import torch
from msgspec.structs import replace

from wcnn.card import ModelCard, PhaseLock
from wcnn.data.datasets import LabelledImages
from wcnn.data.roots import DataRoot
from wcnn.data.seen import drop_copies
from wcnn.errors import WcnnError
from wcnn.limits import check_batch
from wcnn.nn.checkpoint import Checkpoint
from wcnn.nn.models import build_model, has_batch_norm, with_input_size
from wcnn.nn.network import Network
from wcnn.phase_lock import TRAINED_CUTOFF, make_lock
from wcnn.progress import log
from wcnn.spec import ModelSpec
from wcnn.types import Size
from wcnn_training.data.augmentation import AUGMENTATIONS
from wcnn_training.data.batches import UNLABELLED, BatchReader
from wcnn_training.data.leaks import check_and_record
from wcnn_training.data.splits import Splits, joined, read_splits, readable, typical_size
from wcnn_training.distributed import World
from wcnn_training.options import TrainOptions, as_size
from wcnn_training.recipes import RECIPES, Recipe, Task
from wcnn_training.run.folder import ELSEWHERE, check_same_flags
from wcnn_training.run.initialisation import Initialisation, check_same_init, find_init
from wcnn_training.run.state import EpochProgress, TrainingFolder, TrainingSettings, TrainingState

_MIN_SIDE = 32
_MAX_SIDE = 224
_MAX_CIFAR_SIDE = 64
_FEW_IMAGES = 32  # with more, jitter may cost more in fine detail than it gains


@dataclasses.dataclass
class Job:
    """All that the training loop needs."""

    model: Network
    recipe: Recipe
    state: TrainingState
    folder: TrainingFolder
    splits: Splits
    train: BatchReader
    val: BatchReader
    unlabelled: int  # the last images of ``train``
    test_images: int  # kept out by --test-share
    typical_size: Size
    checkpoint: Checkpoint | None = None  # of the run to resume

    @property
    def jitters(self) -> bool:
        """Whether whole frames vary, so that a rare class's few images are not learned by heart."""
        settings = self.state.settings
        fewest = min(Counter(filter(None, self.train.images.labels)).values())
        return settings.balance and settings.augment == "none" and fewest < _FEW_IMAGES


def prepare_job(options: TrainOptions, world: World) -> Job:
    job = _resumed_job(options, world) if options.resume else _new_job(options, world)
    if world.is_main:
        card = job.model.card
        share = job.state.settings.test_share
        seen = check_and_record(job.train.images, job.val.images, job.splits, share, card.seen)
        job.model.card = replace(card, seen=seen)
    return job


def _new_job(options: TrainOptions, world: World) -> Job:
    TrainingFolder(options.out).check_unused()
    if options.mirror and options.no_mirror:
        raise WcnnError("give --mirror or --no-mirror, not both")
    init = find_init(options)
    options = init.inherited(options)
    if world.is_main:
        init.note_dropped(options)
    splits = _read_splits(options, world)
    typical = typical_size(splits.train, options.depth or init.preprocessing.depth)
    card, state = _configure(options, init, splits, typical)
    job = _build_job(options, world, card, state, splits, typical)
    init.apply(job.model, job.recipe, job.train)
    return job


def _resumed_job(options: TrainOptions, world: World) -> Job:
    folder = TrainingFolder(options.out)
    checkpoint, state = folder.read_last()
    card = checkpoint.card
    check_same_init(options, card, state.init_sha256)
    splits = _read_splits(options, world)
    typical = typical_size(splits.train, options.depth or card.preprocessing.depth)
    _check_same_card(options, card, splits.classes)
    had_unlabelled = options.unlabelled or (card.training and card.training.unlabelled)
    folders = f"{options.data} and --unlabelled" if had_unlabelled else options.data
    folder.check_same_images(state.data_fingerprint, splits.fingerprint(), folders)
    size = card.preprocessing.size
    state.settings = state.settings.resumed(options, size, state.epochs_begun)
    job = _build_job(options, world, card, state, splits, typical)
    checkpoint.restore(job.model)
    job.checkpoint = checkpoint
    return job


def _read_splits(options: TrainOptions, world: World) -> Splits:
    splits = read_splits(options.data, options.label_file, options.label_column, world)
    if options.unlabelled is None:
        return splits
    unlabelled = DataRoot(options.unlabelled).to_learn_from(labelled=False)
    return dataclasses.replace(splits, unlabelled=unlabelled)


def _build_job(
    options: TrainOptions,
    world: World,
    card: ModelCard,
    state: TrainingState,
    splits: Splits,
    typical: Size,
) -> Job:
    """Choose the images, and build the network with random weights."""
    settings = state.settings
    recipe = RECIPES[settings.recipe].resolve(_task(options, card.spec, splits, bool(card.source)))
    train, val = splits.hold_out(recipe.held_out, settings.test_share)
    test_images = len(splits.train) + len(splits.val or ()) - len(train) - len(val)
    extra = _unlabelled_images(splits, settings, world) or train.subset([])
    found = len(train) + len(val) + len(extra)
    # After the hold-out, so that a damaged image moves no other between the splits.
    if options.skip_bad or state.skipped_images:
        train = readable(train, card.preprocessing.depth, world)
        val = readable(val, card.preprocessing.depth, world)
        extra = readable(extra, card.preprocessing.depth, world) if extra else extra
    if (skipped := found - len(train) - len(val) - len(extra)) != state.skipped_images:
        state.skipped_images = skipped
        state.progress = EpochProgress()  # the epoch was shuffled from another list: restart it
    _check_batch_size(settings.batch_size, options.accumulate, len(train), world.size)

    targets, val_targets = (each.targets(card.classes, "the training set") for each in (train, val))
    targets = np.append(targets, np.full(len(extra), UNLABELLED))
    augmentation = AUGMENTATIONS[settings.augment]
    inputs = card.preprocessing
    torch.manual_seed(settings.seed)
    model = build_model(card.spec)
    model.check_input_size(card.preprocessing.size)
    model.card = card
    return Job(
        model=model,
        recipe=recipe,
        state=state,
        folder=TrainingFolder(options.out),
        splits=splits,
        train=BatchReader(joined(train, extra), targets, inputs, augmentation, settings.mirrors),
        val=BatchReader(val, val_targets, inputs, lock=card.phase_lock),
        unlabelled=len(extra),
        test_images=test_images,
        typical_size=typical,
    )


def _unlabelled_images(
    splits: Splits, settings: TrainingSettings, world: World
) -> LabelledImages | None:
    if (found := splits.unlabelled) is None:
        return None
    if not (settings.feature_consistency or settings.consistency or settings.teacher != "none"):
        raise WcnnError("--unlabelled needs a loss without labels: give --recipe steady")
    images = drop_copies(found, splits.labelled_files())  # what is held out must stay unseen
    if not images:
        raise WcnnError(f"{found.folder}: all its images are in --data; drop --unlabelled")
    if world.is_main and len(images) < len(found):
        log.info(f"Left out {len(found) - len(images)} unlabelled images that are in --data.")
    return images


def _task(options: TrainOptions, spec: ModelSpec, splits: Splits, fine_tuning: bool) -> Task:
    images = len(splits.train) + len(splits.unlabelled or ())
    return Task(images, fine_tuning, has_batch_norm(spec), options.batch_size, spec.family.lr)


def _configure(
    options: TrainOptions, init: Initialisation, splits: Splits, typical: Size
) -> tuple[ModelCard, TrainingState]:
    """Settle a new run's card and settings: flags first, then the source, then the recipe."""
    source = init.pretrained.card if init.pretrained else None
    size = None if options.image_size is None else as_size(options.image_size)
    from_scratch = "imagenet" if min(size or typical) > _MAX_CIFAR_SIDE else "cifar10"
    name = options.recipe or init.recipe or from_scratch
    spec = replace(init.spec, num_classes=len(splits.classes))
    task = _task(options, spec, splits, source is not None)
    recipe = RECIPES[name].resolve(task._replace(weight_scale=init.weight_scale()))

    base = replace(init.preprocessing, depth=options.depth or init.preprocessing.depth)
    # Only a checkpoint passes this on. Some of timm's networks stretch their images too.
    inherits_whole_frame = base.whole_frame and init.recipe == "finetune"
    augment = options.augment or ("none" if inherits_whole_frame else recipe.augment)
    whole_frame = augment == "none"
    if size is None:
        usual = base.size if source else recipe.image_size
        reshape = whole_frame and not inherits_whole_frame
        size = _default_size(usual, typical, spec.family.min_side, reshape)
    spec = with_input_size(spec, size)
    spec.check_input_size(size)
    settings = replace(TrainingSettings.new(options, name, recipe, size), augment=augment)
    check_batch(settings.batch_size, size)

    fraction = 1.0 if whole_frame else base.crop_fraction
    card = ModelCard(
        spec=spec,
        classes=splits.classes,
        preprocessing=replace(base, size=size, crop_fraction=fraction, whole_frame=whole_frame),
        phase_lock=_new_lock(options, size),
        **(source.lineage if source else {}),
    )
    digest = splits.fingerprint()
    return card, TrainingState(settings=settings, data_fingerprint=digest, init_sha256=init.sha256)


def _default_size(usual: int | Size | None, typical: Size, min_side: int, reshape: bool) -> Size:
    """Return ``usual``, or a size to suit the images. ``reshape`` gives it their aspect ratio."""
    if usual is None:
        side = math.sqrt(math.prod(typical)) if reshape else min(typical) // 16 * 16
        area = min(side, _MAX_SIDE) ** 2
    elif reshape:
        area = math.prod(as_size(usual))
    else:
        return as_size(usual)
    shape = typical if reshape else (1, 1)
    scale = math.sqrt(area / math.prod(shape))
    least = 8 * math.ceil(max(min_side, _MIN_SIDE) / 8)
    height, width = (max(least, 8 * round(length * scale / 8)) for length in shape)
    return height, width


def _new_lock(options: TrainOptions, size: Size) -> PhaseLock | None:
    if options.phase_lock:
        return make_lock(size, options.lock_margin, options.lock_cutoff or TRAINED_CUTOFF)
    options.check_no_lock_settings()
    return None


def _check_batch_size(batch_size: int, accumulate: int, images: int, processes: int) -> None:
    if min(batch_size, images) < 2 * processes:
        raise WcnnError(
            f"batch norm needs two images for each of {processes} process(es), but the batch "
            f"size is {batch_size} and there are {images} training images"
        )
    if accumulate > batch_size // (2 * processes):
        raise WcnnError(
            f"--accumulate {accumulate}: batch norm needs two images in each part, and "
            f"{processes} process(es) share a batch of {batch_size}"
        )


def _check_same_card(options: TrainOptions, card: ModelCard, classes: tuple[str, ...]) -> None:
    """Refuse to resume with another bit depth, phase lock or set of classes."""
    given = vars(options)
    check_same_flags(options.out, given, depth=card.preprocessing.depth)
    if lock := card.phase_lock:
        check_same_flags(options.out, given, lock_margin=lock.margin, lock_cutoff=lock.cutoff)
    elif options.phase_lock or options.lock_margin or options.lock_cutoff:
        raise WcnnError(f"{options.out}: was made without --phase-lock; {ELSEWHERE}")
    if card.classes != classes:
        added = sorted(set(classes) - set(card.classes))
        gone = sorted(set(card.classes) - set(classes))
        raise WcnnError(
            f"{options.out}: was trained on other classes than those in {options.data} "
            f"(new: {added[:5]}, missing: {gone[:5]}); {ELSEWHERE}"
        )
