"""Fitting Gabor channels to the channels of a trained stem, without training."""

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor, nn

from wcnn.card import Preprocessing
from wcnn.data.transforms import normalise
from wcnn.nn.gabor import CMod, RMax
from wcnn.nn.modulus import BatchNorm0, Bias

_FLAT = 1e-4


@torch.no_grad()
def fit_packets(gabor: CMod | RMax, images: Tensor, trained: Tensor) -> tuple[list[int], list[int]]:
    """Make each Gabor channel imitate the channel of ``trained`` that it predicts best.

    ``trained`` is a stock stem's output on ``images``. Returns the channels that stay free, and
    those that the Gabor channels stand for, in their order.
    """
    block, norm = gabor.block, gabor.norm
    is_single = block.mask.sum(dim=1) == 1
    block.mix[is_single] = block.mask[is_single]
    norm.bias.zero_()
    if not isinstance(norm, Bias):  # take its statistics from these images alone
        momentum, norm.momentum = norm.momentum, 1.0
        was_training = gabor.training
        gabor.train()(images)
        norm.momentum = momentum or 0.1
        gabor.train(was_training)
    own = gabor(images)[:, :, -trained.shape[2] :, -trained.shape[3] :]
    envelopes, pooled = (maps.transpose(0, 1).flatten(1) for maps in (own, trained))
    count = len(envelopes)
    moments = torch.cat([envelopes, pooled]).cov()
    variances, covariance = moments.diagonal(), moments[:count, count:]
    slopes = (covariance / variances[:count, None].clamp_min(1e-12)).clamp_min(0)
    # The share of a channel's variance left unexplained. A dead channel has none, so goes first.
    lost = (variances[count:] - slopes * covariance) / (variances[count:] + _FLAT)
    channels = [0] * count
    for _ in range(count):
        packet, channel = divmod(int(lost.argmin()), len(pooled))
        channels[packet] = channel
        lost[packet] = lost[:, channel] = torch.inf

    slope = slopes[range(count), channels]
    if isinstance(norm, BatchNorm0 | nn.BatchNorm2d):
        norm.weight.mul_(slope)
    else:
        block.mix.mul_(slope[:, None])
    norm.bias.copy_(pooled[channels].mean(dim=1) - slope * envelopes.mean(dim=1))
    return [channel for channel in range(len(pooled)) if channel not in channels], channels


def dead_leaves(count: int = 24, side: int = 128) -> Tensor:
    """Normalised images of overlapping discs of all sizes, whose edges are like a photo's."""
    random, images = np.random.default_rng(0), []
    for _ in range(count):
        image = Image.new("RGB", (2 * side, 2 * side), "grey")
        draw, tint = ImageDraw.Draw(image), random.normal(0, 12, 3)
        for radius in np.sort(3 / np.sqrt(random.uniform(1e-4, 1, 400)))[::-1]:
            colour = np.clip(random.normal(115, 45) + tint + random.normal(0, 12, 3), 0, 255)
            centre = random.uniform(0, 2 * side, 2).tolist()
            draw.circle(centre, radius, fill=tuple(colour.astype(int).tolist()))
        images.append(np.asarray(image.resize((side, side), Image.Resampling.BILINEAR)))
    return torch.from_numpy(normalise(np.stack(images), Preprocessing()))
