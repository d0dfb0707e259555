"""Fitting a run's new last layer to the frozen network, before any other weight moves.

A random head's first gradients would disturb the pretrained features (Kumar et al., arXiv
2202.10054). In the ``probe`` recipe, this is the whole training.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from torch.optim.swa_utils import update_bn

from wcnn.data.groups import with_groups
from wcnn.types import Indices
from wcnn_training.data.batches import UNLABELLED, Batch, BatchPlan, BatchReader
from wcnn_training.data.transforms import Normaliser
from wcnn_training.data.views import shaken_pairs
from wcnn_training.features import FeatureReader
from wcnn_training.heads import Head, Penalty, best_penalty, fit_head
from wcnn_training.run.job import Job
from wcnn_training.run.state import EpochProgress

_TASK = "Fitting the last layer"
_START_IMAGES = 2000
_START_OF_A_CLASS = 20
_SOFT = Penalty(decay=1)  # a head that is sure of its images would leave the rest nothing to learn
_NORM_IMAGES = 256
_PROBE_IMAGES = 50_000


def start_head(job: Job, read: FeatureReader) -> None:
    """Fit the head to a sample, as a start for fine-tuning."""
    classes = job.model.spec.num_classes
    rows = _sample(job.train.targets, max(_START_OF_A_CLASS, _START_IMAGES // classes))
    _adapt_batch_norm(job, rows)
    views = read(job.model, job.train, rows, _TASK)
    targets = torch.from_numpy(job.train.targets[rows])
    _install(job, fit_head(views, targets, classes, _SOFT, job.state.settings.balance))


def probe(job: Job, read: FeatureReader) -> None:
    """Fit a steady head to clean, noisy and shaken views, and count that as the run's epoch."""
    classes = job.model.spec.num_classes
    inputs = job.model.card.preprocessing
    settings = job.state.settings
    rows = _sample(job.train.targets, max(_START_OF_A_CLASS, _PROBE_IMAGES // classes))

    def three_views(clean: Tensor) -> list[Tensor]:
        return [clean, *shaken_pairs(clean, inputs, 1).chunk(2)]

    torch.manual_seed(settings.seed)
    views = read(job.model, job.train, rows, _TASK, three_views)
    targets = torch.from_numpy(job.train.targets[rows])
    groups = with_groups(job.train.images.subset(rows), inputs.depth).group_ids()
    penalty = best_penalty(views, targets, classes, groups, settings.balance)
    head = fit_head(views, targets, classes, penalty, settings.balance)
    _install(job, head)
    logits = head(views[0])
    job.state.progress = EpochProgress(
        images=len(rows),
        loss=float(F.cross_entropy(logits, targets, reduction="sum")),
        correct=float((logits.argmax(dim=1) == targets).sum()),
    )


def _adapt_batch_norm(job: Job, rows: Indices) -> None:
    """Give batch norm the statistics of these images, which training's first step will use."""
    reader = BatchReader(job.train.images, job.train.targets, job.train.preprocessing)
    normalise = Normaliser(reader.preprocessing, next(job.model.parameters()).device)
    shuffled = np.random.default_rng(0).permutation(rows)[:_NORM_IMAGES]
    plans = map(BatchPlan.unaugmented, np.array_split(shuffled, math.ceil(len(shuffled) / 32)))
    batches = (reader[plan] for plan in plans)
    # The features are read next, and that reports a damaged image.
    update_bn((normalise(each.pixels) for each in batches if isinstance(each, Batch)), job.model)


def _sample(targets: Indices, of_a_class: int) -> Indices:
    """Return the sorted rows of at most so many random images of each class."""
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(targets != UNLABELLED))
    by_class = shuffled[np.argsort(targets[shuffled], kind="stable")]
    ranks = np.arange(len(by_class)) - np.searchsorted(targets[by_class], targets[by_class])
    return np.sort(by_class[ranks < of_a_class])


@torch.no_grad()
def _install(job: Job, head: Head) -> None:
    for name, fitted in zip(job.model.head_names(), head, strict=True):
        parameter = job.model.get_parameter(name)
        parameter.copy_(fitted.view_as(parameter))
