"""How well a frozen network would do on some images, found without training it."""

from threading import Event

import numpy as np
import torch
from torch import Tensor

from wcnn.data.groups import with_groups
from wcnn.options import checked
from wcnn_training.data.views import shaken_pairs
from wcnn_training.distributed import World, choose_device
from wcnn_training.features import FeatureReader
from wcnn_training.heads import Penalty, held_out_leads
from wcnn_training.options import TrainOptions
from wcnn_training.precision import MixedPrecision
from wcnn_training.run.job import prepare_job

_PENALTY = Penalty(decay=0.03, steadiness=0.3)


def score_probe(options: TrainOptions, *, mirrored: bool = False) -> list[float]:
    """Cross-validate a head on the frozen network of a run. Nothing is written.

    Returns each class's share of images that are answered rightly both as they are, and shaken
    with noise. With ``mirrored``, the second view is the mirror image.

    Raises:
        WcnnError: As ``train`` does before its first step.

    Example:
        >>> options = TrainOptions(init="model.safetensors", data="data", out="unused")
        >>> len(score_probe(options))
        3
    """
    checked("options", options, TrainOptions)
    world = World(choose_device(options.device))
    job = prepare_job(options, world)
    inputs = job.model.card.preprocessing

    def two_views(clean: Tensor) -> list[Tensor]:
        return [clean, clean.flip(3) if mirrored else shaken_pairs(clean, inputs, 1)[len(clean) :]]

    read = FeatureReader(world, MixedPrecision(world.device, options.precision), Event())
    rows = np.arange(len(job.train.images) - job.unlabelled)
    views = read(job.model.to(world.device), job.train, rows, "Scoring", two_views)
    targets = torch.from_numpy(job.train.targets[rows])
    groups = with_groups(job.train.images.subset(rows), inputs.depth).group_ids()
    classes = job.model.spec.num_classes
    # Mirror images must not teach the head, or it would learn to ignore the side.
    taught = views[:1] if mirrored else views
    is_right = held_out_leads(taught, views, targets, classes, groups, _PENALTY, True) > 0
    sizes = targets.bincount(minlength=classes).clamp_min(1)
    return (targets[is_right].bincount(minlength=classes) / sizes).tolist()
