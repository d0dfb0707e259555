"""Preparing a new or a resumed run: its settings, images and network. Nothing is written."""

import dataclasses
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from msgspec.structs import replace

from wcnn.card import ModelCard
from wcnn.data.roots import DataRoot
from wcnn.data.seen import hash_files, proof_of, record_proof, record_seen
from wcnn.errors import WcnnError
from wcnn.nn.checkpoint import Checkpoint
from wcnn.nn.models import build_model, check_sees_edges
from wcnn.nn.network import Network
from wcnn.types import Size
from wcnn_training.data.augmentation import AUGMENTATIONS
from wcnn_training.data.batches import UNLABELLED, BatchReader
from wcnn_training.data.splits import (
    Role,
    Splits,
    damaged_files,
    joined,
    read_splits,
    typical_size,
    without,
)
from wcnn_training.distributed import World
from wcnn_training.options import TrainOptions
from wcnn_training.recipes import RECIPES, Recipe
from wcnn_training.run.configuration import configure, task_of
from wcnn_training.run.folder import ELSEWHERE, TrainingFolder, content_digests
from wcnn_training.run.initialisation import check_same_init, find_init
from wcnn_training.run.migration import unsaved_roles
from wcnn_training.run.state import EpochProgress, TrainingState, check_same_flags

_FEW_IMAGES = 32  # with more, jitter may cost more in fine detail than it gains


@dataclasses.dataclass
class Job:
    """All that the training loop needs."""

    model: Network
    recipe: Recipe
    state: TrainingState
    folder: TrainingFolder
    train: BatchReader
    val: BatchReader
    unlabelled: int  # the last images of ``train``
    test_images: list[Path]  # kept out by --test-share
    typical_size: Size
    checkpoint: Checkpoint | None = None  # of the run to resume
    needs_head: bool = False  # fitted to the frozen network, before anything is saved

    @property
    def jitters(self) -> bool:
        """Whether whole frames vary, so that a rare class's few images are not learned by heart."""
        settings = self.state.settings
        fewest = min(Counter(filter(None, self.train.images.labels)).values())
        return settings.balance and settings.augment == "none" and fewest < _FEW_IMAGES


def prepare_job(options: TrainOptions, world: World) -> Job:
    job = _resumed_job(options, world) if options.resume else _new_job(options, world)
    if world.is_main:
        # Validation counts, since it chooses the epoch.
        used = [hash_files(each.images.paths()) for each in (job.train, job.val)]
        seen = record_seen(used, job.model.card.seen)
        job.model.card = replace(job.model.card, seen=record_proof(seen, job.test_images, seen))
    return job


def _new_job(options: TrainOptions, world: World) -> Job:
    TrainingFolder(options.out).check_unused()
    init = find_init(options)
    splits = _read_splits(options, world)
    options = init.inherited(options, splits.classes)
    depth = options.depth or init.preprocessing.depth
    typical = typical_size(splits.train, depth)
    card, settings = configure(options, init, splits, typical)
    check_sees_edges(card.spec, card.preprocessing.size)
    needs_no_labels = settings.feature_consistency or settings.consistency
    if splits.unlabelled and not (needs_no_labels or settings.teacher != "none"):
        raise WcnnError("--unlabelled needs a loss without labels: give --recipe steady")
    damaged = damaged_files(splits.paths(), depth, options.skip_bad, world)
    # With the damaged images, so that mending one moves no other between the splits.
    shares = RECIPES[settings.recipe].held_out, settings.test_share
    state = TrainingState(
        settings=settings,
        data_fingerprint=splits.fingerprint(),
        contents=content_digests(splits.paths(), damaged),
        roles=world.from_main(lambda: bytes(splits.roles(*shares, depth, proof_of(card.seen)))),
        init_sha256=init.sha256,
    )
    job = _build_job(options, world, card, state, splits, typical, damaged)
    init.apply(job.model, job.recipe, job.train)
    # Networks with two heads, or one without a bias, start from random ones.
    is_plain = len(job.model.head_names()) == 2
    lacks_head = is_plain and not init.has_head_for(card, job.recipe)
    if job.recipe.is_probe and not is_plain:
        raise WcnnError(f"--recipe probe: {card.spec.name} does not end in one linear layer")
    job.needs_head = job.recipe.is_probe or (job.recipe.fits_head_first and lacks_head)
    return job


def _resumed_job(options: TrainOptions, world: World) -> Job:
    folder = TrainingFolder(options.out)
    checkpoint, state = folder.read_last()
    card = checkpoint.card
    check_same_init(options, card, state.init_sha256)
    splits = _read_splits(options, world)
    depth = options.depth or card.preprocessing.depth
    typical = typical_size(splits.train, depth)
    _check_same_card(options, card, splits.classes)
    had_unlabelled = options.unlabelled or (card.training and card.training.unlabelled)
    folders = f"{options.data} and --unlabelled" if had_unlabelled else options.data
    folder.check_same_images(state.data_fingerprint, splits.fingerprint(), folders)
    state.settings = state.settings.resumed(options, card.preprocessing.size, state.epochs_begun)
    skips = options.skip_bad or bool(state.skipped_images)
    damaged = damaged_files(splits.paths(), depth, skips, world) if skips else set()
    state.contents = folder.check_same_contents(state.contents, splits.paths(), damaged)
    shares = RECIPES[state.settings.recipe].held_out, state.settings.test_share
    state.roles = state.roles or unsaved_roles(splits, *shares)
    job = _build_job(options, world, card, state, splits, typical, damaged)
    checkpoint.restore(job.model)
    job.checkpoint = checkpoint
    return job


def _read_splits(options: TrainOptions, world: World) -> Splits:
    root = DataRoot(options.data, options.label_file, options.label_column)
    unlabelled = None if options.unlabelled is None else DataRoot(options.unlabelled)
    return read_splits(root, unlabelled, world)


def _build_job(
    options: TrainOptions,
    world: World,
    card: ModelCard,
    state: TrainingState,
    splits: Splits,
    typical: Size,
    damaged: set[Path],
) -> Job:
    """Choose the images, and build the network with random weights."""
    settings = state.settings
    task = task_of(options, card.spec, splits, bool(card.source))
    found = splits.in_roles(state.roles)
    train, val, extra = (without(images, damaged) for images in found)
    skipped = sum(map(len, found)) - len(train) - len(val) - len(extra)
    if skipped != state.skipped_images:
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
    recipe = RECIPES[settings.recipe].resolve(task)
    recipe = dataclasses.replace(recipe, freezes_batch_norm=settings.freezes_batch_norm)
    for parameter in model.early_parameters() if recipe.freezes_early_layers else ():
        parameter.requires_grad_(False)
    return Job(
        model=model,
        recipe=recipe,
        state=state,
        folder=TrainingFolder(options.out),
        train=BatchReader(joined(train, extra), targets, inputs, augmentation, settings.mirror),
        val=BatchReader(val, val_targets, inputs, lock=card.phase_lock),
        unlabelled=len(extra),
        test_images=[
            p for p, role in zip(splits.paths(), state.roles, strict=True) if role == Role.TEST
        ],
        typical_size=typical,
    )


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
    if set(card.classes) != set(classes):
        added = sorted(set(classes) - set(card.classes))
        gone = sorted(set(card.classes) - set(classes))
        raise WcnnError(
            f"{options.out}: was trained on other classes than those in {options.data} "
            f"(new: {added[:5]}, missing: {gone[:5]}); {ELSEWHERE}"
        )
