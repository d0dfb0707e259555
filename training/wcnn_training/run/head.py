"""Fitting a run's new last layer to the frozen network, before any other weight moves.

A random head's first gradients would disturb the pretrained features (Kumar et al., arXiv
2202.10054). In the ``probe`` recipe, this is the whole training.
"""

import time
from collections.abc import Callable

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
_NORM_BATCHES = 8
_PROBE_IMAGES = 50_000
_START_SHARE, _PROBE_SHARE = 0.2, 0.85  # of --minutes
_TIMED_IMAGES, _TIMED_OF_A_CLASS = 100, 4  # which are read however long they take


def start_head(job: Job, read: FeatureReader) -> None:
    """Fit the head to a sample, as a start for fine-tuning."""
    classes = job.model.spec.num_classes
    rows = _sample(job.train.targets, max(_START_OF_A_CLASS, _START_IMAGES // classes))
    if not job.recipe.freezes_batch_norm:
        _adapt_batch_norm(job, rows)
    rows, views = _read_in_time(job, read, rows, _START_SHARE, lambda clean: [clean])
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
    rows, views = _read_in_time(job, read, rows, _PROBE_SHARE, three_views)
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


def _read_in_time(
    job: Job,
    read: FeatureReader,
    rows: Indices,
    share: float,
    views: Callable[[Tensor], list[Tensor]],
) -> tuple[Indices, Tensor]:
    """Return as many of the first rows as that share of --minutes allows, sorted, with features."""
    minutes = job.state.settings.minutes
    least = max(_TIMED_IMAGES, _TIMED_OF_A_CLASS * job.model.spec.num_classes)
    seconds_left = share * 60 * (minutes or 0)
    end = least if minutes else len(rows)
    read_rows, features = rows[:0], []
    # The first part's pace is too low where it includes a GPU's warming up, so each sets the next.
    while len(part := np.sort(rows[len(read_rows) : end])):
        start = time.monotonic()
        features.append(read(job.model, job.train, part, _TASK, views))
        (seconds,) = read.world.all_reduce([read.world.is_main * (time.monotonic() - start)])
        read_rows = np.append(read_rows, part)
        seconds_left -= seconds
        end += max(0, int(len(part) * seconds_left / seconds))
    return np.sort(read_rows), torch.cat(features, dim=1)[:, np.argsort(read_rows)]


def _adapt_batch_norm(job: Job, rows: Indices) -> None:
    """Give batch norm the statistics of these images, which training's first step will use."""
    reader = BatchReader(job.train.images, job.train.targets, job.train.preprocessing)
    normalise = Normaliser(reader.preprocessing, next(job.model.parameters()).device)
    batch_size = job.state.settings.batch_size
    shuffled = np.random.default_rng(0).permutation(rows)[: _NORM_BATCHES * batch_size]
    count = max(1, len(shuffled) // batch_size)
    plans = map(BatchPlan.unaugmented, np.array_split(shuffled, count))
    batches = (reader[plan] for plan in plans)
    # The features are read next, and that reports a damaged image.
    update_bn((normalise(each.pixels) for each in batches if isinstance(each, Batch)), job.model)


def _sample(targets: Indices, of_a_class: int) -> Indices:
    """Return the rows of at most so many random images of each class, the classes in turns."""
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(targets != UNLABELLED))
    by_class = shuffled[np.argsort(targets[shuffled], kind="stable")]
    ranks = np.arange(len(by_class)) - np.searchsorted(targets[by_class], targets[by_class])
    return by_class[np.argsort(ranks, kind="stable")][: np.count_nonzero(ranks < of_a_class)]


@torch.no_grad()
def _install(job: Job, head: Head) -> None:
    for name, fitted in zip(job.model.head_names(), head, strict=True):
        parameter = job.model.get_parameter(name)
        parameter.copy_(fitted.view_as(parameter))
