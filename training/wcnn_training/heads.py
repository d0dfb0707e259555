"""Fitting a last layer to frozen features: a logistic regression that also resists movement."""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from wcnn.types import Indices

FOLDS = 4
_MOST_TO_COMPARE = 3000  # images
_SOFTNESS = 0.1  # of the typical lead
_ITERATIONS = 60


class Penalty(NamedTuple):
    decay: float = 0.01
    """The weight of the squared weights, for features of unit variance."""
    steadiness: float = 0.0
    """The weight of the logits' squared movement from an image's first view."""


_PENALTIES = [Penalty(*pair) for pair in product((0.003, 0.03), (0, 0.3, 1))]


class Head(NamedTuple):
    weight: Tensor
    bias: Tensor

    def __call__(self, features: Tensor) -> Tensor:
        return F.linear(features.float(), self.weight, self.bias)


@torch.enable_grad()
def fit_head(
    views: Tensor, targets: Tensor, classes: int, penalty: Penalty, balance: bool = False
) -> Head:
    """Fit to views × images × features. With ``balance``, all classes count the same."""
    deviation, mean = torch.std_mean(views.float(), dim=(0, 1), correction=0)
    # A channel that hardly varies here must not be blown up.
    deviation = deviation.clamp_min(0.1 * deviation.mean() + 1e-12)
    rows = (views - mean) / deviation
    moves = (rows[1:] - rows[0]).flatten(0, 1)
    movement = moves.T @ moves / max(1, len(moves))
    counts = torch.bincount(targets, minlength=classes).clamp_min(1)
    weight = torch.zeros(classes, len(mean), requires_grad=True)
    bias = torch.zeros(classes, requires_grad=True)
    optimiser = torch.optim.LBFGS(
        [weight, bias], max_iter=_ITERATIONS, history_size=10, line_search_fn="strong_wolfe"
    )

    def objective() -> Tensor:
        optimiser.zero_grad()
        logits = F.linear(rows.flatten(0, 1), weight, bias)
        value = F.cross_entropy(logits, targets.repeat(len(rows)), 1 / counts if balance else None)
        value = value + penalty.decay * weight.square().sum()
        if penalty.steadiness:
            value = value + penalty.steadiness * (weight @ movement * weight).sum() / classes
        value.backward()
        return value

    optimiser.step(objective)
    scaled = weight.detach() / deviation
    return Head(scaled, bias.detach() - scaled @ mean)


def best_penalty(
    views: Tensor, targets: Tensor, classes: int, groups: Indices, balance: bool
) -> Penalty:
    """Choose by cross-validation over groups, for a soft count of images right in every view."""
    rows = np.random.default_rng(0).permutation(len(groups))[:_MOST_TO_COMPARE]
    if len(np.unique(groups[rows])) < FOLDS:
        return Penalty()
    views, targets = views[:, rows], targets[rows]
    shares = 1 / torch.bincount(targets)[targets]

    def score(penalty: Penalty) -> float:
        leads = held_out_leads(views, views, targets, classes, groups[rows], penalty, balance)
        return float(torch.sigmoid(leads / (_SOFTNESS * leads.abs().mean() + 1e-12)) @ shares)

    return max(_PENALTIES, key=score)


def held_out_leads(
    taught: Tensor,
    views: Tensor,
    targets: Tensor,
    classes: int,
    groups: Indices,
    penalty: Penalty,
    balance: bool,
) -> Tensor:
    """Return each image's lead in its worst view, for a head taught by other groups' images."""
    logits = held_out_logits(taught, views, targets, classes, groups, penalty, balance)
    is_own = F.one_hot(targets, classes).bool()
    return (logits[:, is_own] - logits.masked_fill(is_own, -torch.inf).amax(dim=2)).amin(dim=0)


def held_out_logits(
    taught: Tensor,
    views: Tensor,
    targets: Tensor,
    classes: int,
    groups: Indices,
    penalty: Penalty,
    balance: bool,
    teaches: Tensor | bool = True,
) -> Tensor:
    """Return views × images × classes, from heads taught by those of other groups that may."""
    _, ranks = np.unique(groups, return_inverse=True)
    folds = torch.from_numpy(ranks % FOLDS)
    logits = torch.zeros(*views.shape[:2], classes)
    for fold in folds.unique():
        if (rest := (folds != fold) & teaches).any():
            head = fit_head(taught[:, rest], targets[rest], classes, penalty, balance)
            logits[:, folds == fold] = head(views[:, folds == fold])
    return logits
