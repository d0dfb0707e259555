"""What a head on a frozen network says of some labels: which look wrong, and if more would help."""

from dataclasses import dataclass
from threading import Event

import numpy as np
import torch
from torch import Tensor

from wcnn.data.datasets import LabelledImages
from wcnn.data.groups import with_groups
from wcnn.data.roots import DataRoot
from wcnn.options import checked
from wcnn.types import Floats
from wcnn_training.data.batches import BatchReader
from wcnn_training.distributed import World, choose_device
from wcnn_training.features import FeatureReader
from wcnn_training.heads import FOLDS, Penalty, held_out_logits
from wcnn_training.options import TrainOptions
from wcnn_training.precision import MixedPrecision
from wcnn_training.run.job import prepare_job

_PENALTY = Penalty(decay=0.03)
_PARTS = 4, 2, 1  # of the labels, each of which teaches a head by itself


@dataclass(frozen=True)
class LabelAudit:
    """What ``audit_labels`` found. No image's figures come from a head that it has taught.

    ``probabilities`` is ``images`` × ``classes``. ``curve`` maps a number of labels to each
    image's chance of a right answer from a head that has so many.

    Example:
        >>> list(LabelAudit.__annotations__)
        ['images', 'classes', 'probabilities', 'curve']
    """

    images: LabelledImages
    classes: tuple[str, ...]
    probabilities: Floats
    curve: dict[int, Floats]


def audit_labels(options: TrainOptions) -> LabelAudit:
    """Cross-validate a head on the frozen network of a run, over all it may learn from.

    Nothing is written.

    Raises:
        WcnnError: As ``train`` does before its first step.

    Example:
        >>> audit = audit_labels(TrainOptions(init="model.safetensors", data="data", out="unused"))
        >>> audit.probabilities.shape == (len(audit.images), len(audit.classes))
        True
    """
    checked("options", options, TrainOptions)
    world = World(choose_device(options.device))
    job = prepare_job(options, world)
    card = job.model.card
    root = DataRoot(options.data, options.label_file, options.label_column)
    images = with_groups(root.to_learn_from(labelled=True), card.preprocessing.depth)
    labels = images.targets(card.classes, "the training set")
    read = FeatureReader(world, MixedPrecision(world.device, options.precision), Event())
    reader = BatchReader(images, labels, card.preprocessing)
    features = read(job.model.to(world.device), reader, np.arange(len(images)), "Checking labels")
    targets = torch.from_numpy(labels)
    groups = images.group_ids()

    def logits(teaches: Tensor) -> Tensor:
        given = targets, len(card.classes), groups, _PENALTY, True, teaches
        return held_out_logits(features, features, *given)[0]

    def are_right(teaches: Tensor) -> Tensor:
        return logits(teaches).argmax(dim=1) == targets

    lots = torch.from_numpy(np.random.default_rng(0).permutation(groups.max() + 1)[groups])
    curve = {}
    for parts in _PARTS:
        hits = torch.stack([are_right(lots % parts == part) for part in range(parts)])
        curve[len(images) * (FOLDS - 1) // (FOLDS * parts)] = hits.float().mean(dim=0).numpy()
    # Wrong labels would teach the head to excuse others like them.
    is_trusted = torch.from_numpy(curve[max(curve)] > 0)
    is_trusted |= ~torch.isin(targets, targets[is_trusted])
    return LabelAudit(images, card.classes, logits(is_trusted).softmax(dim=1).numpy(), curve)
