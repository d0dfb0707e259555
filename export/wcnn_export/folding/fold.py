"""From a trained network to a plain one with fixed filters."""

import copy
from typing import TypeVar

import torch
from torch import nn

from wcnn.card import StemForm
from wcnn.nn.blur import LearnedBlur
from wcnn.nn.gabor import CMod, RMax
from wcnn_export.folding.folded_gabor import FoldedGabor

M = TypeVar("M", bound=nn.Module)


def inference_copy(model: M) -> M:
    """A copy on the CPU, in single precision and evaluation mode."""
    return copy.deepcopy(model).cpu().float().eval().requires_grad_(False)


@torch.random.fork_rng(devices=[])
def fold(model: M, form: StemForm = "separable") -> M:
    """A copy with the same outputs. The exporter goes on to fuse the batch norms."""
    folded = inference_copy(model)
    for name, module in list(folded.named_modules()):
        if isinstance(module, CMod | RMax):
            folded.set_submodule(name, FoldedGabor(module, form))
        elif isinstance(module, LearnedBlur):
            channels = len(module.spread)
            conv = nn.Conv2d(channels, channels, 3, 2, padding=1, groups=channels, bias=False)
            conv.weight = nn.Parameter(module.kernel())
            folded.set_submodule(name, conv)
    return folded.eval().requires_grad_(False)
