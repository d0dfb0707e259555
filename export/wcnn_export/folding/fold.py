"""From a trained network to a plain one with fixed filters, for one input size."""

import copy
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils import fuse_conv_bn_eval

from wcnn.card import StemForm
from wcnn.nn.blur import LearnedBlur
from wcnn.nn.gabor import CMod, RMax
from wcnn.nn.network import Network
from wcnn_export.folding.folded_gabor import FoldedGabor

_SMALL_MAP_SIDE = 2


def inference_copy(model: Network) -> Network:
    """A copy on the CPU, in single precision and evaluation mode."""
    return copy.deepcopy(model).cpu().float().eval().requires_grad_(False)


def fold(model: Network, size: tuple[int, int], form: StemForm = "separable") -> Network:
    """A network with the same outputs on images of ``size``. ``model`` is left as it is."""
    folded = inference_copy(model)
    with torch.random.fork_rng(devices=[]):
        if isinstance(folded.gabor, CMod | RMax):
            folded.gabor = FoldedGabor(folded.gabor, form)
        _fix_learned_blurs(folded)
    _fold_batch_norms(folded)
    _flatten_small_maps(folded, size)
    return folded.eval().requires_grad_(False)


def _fix_learned_blurs(model: nn.Module) -> None:
    for name, blur in list(model.named_modules()):
        if isinstance(blur, LearnedBlur):
            channels = len(blur.spread)
            conv = nn.Conv2d(channels, channels, 3, 2, padding=1, groups=channels, bias=False)
            conv.weight = nn.Parameter(blur.kernel())
            model.set_submodule(name, conv)


def _fold_batch_norms(model: nn.Module) -> None:
    # In every network here, a batch norm is declared right after the convolution it follows.
    for parent in list(model.modules()):
        for (name, conv), (norm_name, norm) in pairwise(list(parent.named_children())):
            if isinstance(conv, nn.Conv2d) and isinstance(norm, nn.BatchNorm2d):
                setattr(parent, name, fuse_conv_bn_eval(conv, norm))
                setattr(parent, norm_name, nn.Identity())


class FlatConv(nn.Module):
    """A convolution on a tiny map as one matrix product, which skips the taps on the padding."""

    def __init__(self, conv: nn.Conv2d, size: tuple[int, int]) -> None:
        super().__init__()
        # Which tap joins each input position to each output position.
        taps = conv.kernel_size[0] * conv.kernel_size[1]
        joins = F.conv2d(
            torch.eye(size[0] * size[1]).reshape(-1, 1, *size),
            torch.eye(taps).reshape(taps, 1, *conv.kernel_size),
            stride=conv.stride,
            padding=conv.padding,
        )
        self.shape = (conv.out_channels, *joins.shape[2:])
        matrix = torch.einsum("oit,ptq->oqip", conv.weight.flatten(2), joins.flatten(2))
        self.weight = nn.Parameter(matrix.flatten(2).flatten(0, 1))
        bias = torch.zeros(conv.out_channels) if conv.bias is None else conv.bias
        self.bias = nn.Parameter(bias.repeat_interleave(joins.shape[2] * joins.shape[3]))

    def forward(self, features: Tensor) -> Tensor:
        return F.linear(features.flatten(1), self.weight, self.bias).reshape(-1, *self.shape)


def _flatten_small_maps(model: Network, size: tuple[int, int]) -> None:
    sizes: dict[nn.Module, tuple[int, int]] = {}

    def record(conv: nn.Module, inputs: tuple[Tensor]) -> None:
        sizes[conv] = (inputs[0].shape[2], inputs[0].shape[3])

    convs = {
        name: module
        for name, module in model.named_modules()
        if isinstance(module, nn.Conv2d) and module.groups == 1 and not name.startswith("gabor.")
    }
    hooks = [conv.register_forward_pre_hook(record) for conv in convs.values()]
    with torch.no_grad():
        model(torch.zeros(1, 3, *size))
    for hook in hooks:
        hook.remove()
    for name, conv in convs.items():
        if max(sizes[conv]) <= _SMALL_MAP_SIDE:
            model.set_submodule(name, FlatConv(conv, sizes[conv]))
