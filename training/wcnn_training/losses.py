"""The training loss, as a sum of terms. A new one is a ``Term``, and a line in ``build_loss``."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from wcnn.card import Preprocessing
from wcnn.data.datasets import LabelledImages
from wcnn.types import Indices
from wcnn_training.data.batches import UNLABELLED
from wcnn_training.data.views import jitter, shaken_pairs, two_views
from wcnn_training.heads import Penalty, fit_head
from wcnn_training.run.job import Job

_RAMP_UP = 1 / 3  # of the run

Transform = Callable[[Tensor, Preprocessing], Tensor]


class Step(NamedTuple):
    """A row for each view: the first of each of N images, and then the second of the first P."""

    logits: Tensor
    features: Tensor
    """What the network's last layer reads. Empty unless a term ``needs_features``."""
    targets: Tensor
    indices: Tensor
    """Of the images in the training set, on the host."""
    pairs: int
    progress: float
    """The share of the run that is done."""

    def paired(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rows of the first and of the second views of the paired images."""
        return rows[: self.pairs], rows[len(rows) - self.pairs :]


class Term(nn.Module):
    """Maps a ``Step`` to a weighted mean over its views. Its parameters are trained and saved."""

    needs_features: ClassVar[bool] = False


class Loss(NamedTuple):
    terms: Sequence[Term]
    views: Sequence[Transform] = ()
    """Applied in turn to each batch of images."""


class CrossEntropy(Term):
    """Of the labelled images. Given each class's share of them, all classes count the same."""

    def __init__(self, smoothing: float = 0.0, shares: Tensor | None = None) -> None:
        super().__init__()
        self.smoothing = smoothing
        self.shares = shares

    def forward(self, step: Step) -> Tensor:
        targets = step.targets.clamp_min(0)
        smoothing = self.smoothing
        if self.shares is None:
            each = F.cross_entropy(
                step.logits, targets, label_smoothing=smoothing, reduction="none"
            )
        else:
            # Logit adjustment: the shares explain how common a class is, so the network need not.
            # Unlike a weight, that still widens a rare class's margin once its images are fitted.
            log_p = (step.logits + self.shares.log()).log_softmax(dim=1)
            # Smoothing evenly would hand a rare class the images of the others.
            each = (1 - smoothing) * F.nll_loss(log_p, targets, reduction="none")
            each = each - smoothing * (log_p @ self.shares)
        return each.where(step.targets != UNLABELLED, 0).mean()


class AnswerConsistency(Term):
    def __init__(self, weight: float) -> None:
        super().__init__()
        self.weight = weight

    def forward(self, step: Step) -> Tensor:
        # It ramps up, since an untrained network would meet it with a constant output.
        return self.weight * min(1, step.progress / _RAMP_UP) * symmetric_kl(step.logits)


class FeatureConsistency(Term):
    """1 − the cosine between two views' features. It keeps acting once all answers are sure."""

    needs_features = True

    def __init__(self, weight: float) -> None:
        super().__init__()
        self.weight = weight

    def forward(self, step: Step) -> Tensor:
        # Centred, so that features cannot agree by sharing a large constant.
        centred = step.features - step.features.mean(dim=0)
        return self.weight * (1 - F.cosine_similarity(*step.paired(centred))).mean()


class Distillation(Term):
    """1 − the cosine between the teacher's features of an image and a linear map of ours."""

    needs_features = True

    def __init__(self, weight: float, teacher: Tensor, width: int) -> None:
        super().__init__()
        self.weight = weight
        self.teacher = teacher  # it stays on the host
        self.projection = nn.Linear(width, teacher.shape[1])

    def forward(self, step: Step) -> Tensor:
        wanted = self.teacher[step.indices].to(step.features, non_blocking=True)
        return (
            self.weight * (1 - F.cosine_similarity(self.projection(step.features), wanted)).mean()
        )


class PseudoLabels(Term):
    """Cross-entropy for the unlabelled images, against a linear probe on the teacher's features."""

    def __init__(self, teacher: Tensor, targets: Indices, classes: int) -> None:
        super().__init__()
        self.teacher = teacher
        labels = torch.from_numpy(targets)
        is_labelled = labels != UNLABELLED
        self.probe = fit_head(teacher[None, is_labelled], labels[is_labelled], classes, Penalty())

    def forward(self, step: Step) -> Tensor:
        guesses = self.probe(self.teacher[step.indices]).softmax(dim=1)
        guesses = guesses.to(step.logits, non_blocking=True)
        each = F.cross_entropy(step.logits, guesses, reduction="none")
        return each.where(step.targets == UNLABELLED, 0).mean()


class Congruence(Term):
    """Cross-entropy against an earlier model's answers, except those that a label contradicts.

    So what it had right weighs more, which discourages regressions (Yan et al., arXiv 2011.09161).
    """

    def __init__(self, images: LabelledImages, classes: Sequence[str]) -> None:
        super().__init__()
        positions = {name: k for k, name in enumerate(classes)}
        shape = len(images), max(map(len, images.answers))
        kept, shares = np.zeros(shape, np.int64), np.zeros(shape, np.float32)
        for row, (answer, label) in enumerate(zip(images.answers, images.labels, strict=True)):
            known = {positions[name]: p for name, p in answer.items() if name in positions}
            if label in ("", next(iter(answer), "")):
                kept[row, : len(known)] = list(known)
                shares[row, : len(known)] = list(known.values())
        self.kept, self.shares = torch.from_numpy(kept), torch.from_numpy(shares)  # on the host

    def forward(self, step: Step) -> Tensor:
        device = step.logits.device
        kept = self.kept[step.indices].to(device, non_blocking=True)
        shares = self.shares[step.indices].to(device, non_blocking=True)
        return -(shares * step.logits.log_softmax(dim=1).gather(1, kept)).sum(dim=1).mean()


def build_loss(job: Job, samples: Indices, teacher: Tensor | None, device: torch.device) -> Loss:
    """Choose a run's terms and views. ``teacher`` has the features of each training image."""
    settings = job.state.settings
    targets = job.train.targets
    classes = job.model.spec.num_classes
    shares = class_shares(targets, samples, classes).to(device) if settings.balance else None
    terms: list[Term] = [CrossEntropy(job.recipe.label_smoothing, shares)]
    views: list[Transform] = [jitter] if job.jitters else []
    if any(job.train.images.answers):
        terms.append(Congruence(job.train.images, job.model.card.classes))
    if settings.consistency:
        terms.append(AnswerConsistency(settings.consistency))
        views.append(two_views)
    if settings.feature_consistency:
        terms.append(FeatureConsistency(settings.feature_consistency))
        if not settings.consistency:  # whose pairs serve both
            views.append(partial(shaken_pairs, share=job.recipe.paired_share))
    if teacher is not None:
        width = job.model.get_parameter(job.model.head_names()[0]).shape[1]
        terms.append(Distillation(job.recipe.teacher_weight, teacher, width))
        if UNLABELLED in targets:
            terms.append(PseudoLabels(teacher, targets, classes))
    return Loss(terms, views)


def class_shares(targets: Indices, sample_indices: Indices, classes: int) -> Tensor:
    """Return each class's share of an epoch's labels. One without images counts as having one."""
    drawn = targets[sample_indices % len(targets)]
    counts = np.bincount(drawn[drawn != UNLABELLED], minlength=classes).clip(1)
    return torch.tensor(counts / counts.sum(), dtype=torch.float32)


def symmetric_kl(logits: Tensor) -> Tensor:
    """Return (KL(p‖q) + KL(q‖p)) / 2 between the two views, averaged over images."""
    log_p, log_q = logits.log_softmax(dim=1).chunk(2)
    return ((log_p.exp() - log_q.exp()) * (log_p - log_q)).sum(dim=1).mean() / 2
