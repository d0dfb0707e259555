"""Shorter wavelet filters: faster, and no longer exact."""

from dataclasses import replace

import numpy as np
import torch

from wcnn.errors import WcnnError
from wcnn.nn.gabor import CMod, RMax
from wcnn.nn.network import Network
from wcnn.nn.wavelet_block import WaveletBlock
from wcnn_export.folding.fold import inference_copy


def trimmed(model: Network, taps: int) -> tuple[Network, float]:
    """A copy with filters of ``taps`` taps, and the least energy that any packet has in them."""
    copy = inference_copy(model)
    gabor = next((m for m in copy.modules() if isinstance(m, CMod | RMax)), None)
    if gabor is None:
        raise WcnnError(f"--taps: {model.spec.name} has no wavelet filters to trim")
    block = gabor.block
    length = block.packets.bank().shape[1]
    shortest = length - 2 * min(block.padding)
    if taps % 2 or not shortest <= taps <= length:
        raise WcnnError(
            f"--taps {taps}: {model.spec.name} takes an even number from {shortest} to {length}"
        )
    packets = replace(block.packets, trim=(length - taps) // 2)
    with torch.random.fork_rng(devices=[]):
        gabor.block = WaveletBlock(
            packets,
            stride=block.stride,
            min_side=block.min_side,
            analytic=block.analytic,
            colour_mix=model.spec.colour_mix,
        )
    gabor.block.load_state_dict(block.state_dict())
    power = np.abs(block.packets.kernels()) ** 2
    window = slice(packets.trim, length - packets.trim)
    kept = power[:, window, window].sum(axis=(1, 2)) / power.sum(axis=(1, 2))
    return copy.eval().requires_grad_(False), float(kept.min())
