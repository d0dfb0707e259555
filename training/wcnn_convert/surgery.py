"""From a stock ResNet to the network that will learn from it."""

import re
from collections.abc import Callable

import msgspec
import torch
from torch import Tensor

from wcnn.nn.gabor import CMod
from wcnn.nn.models import build_model
from wcnn.nn.modulus import BatchNorm0, modulus
from wcnn.nn.network import Network
from wcnn_convert.options import ConvertedStem

_FLAT = 1e-4


def converted(source: Network, stem: ConvertedStem, sample: Callable[[], Tensor]) -> Network:
    """``source`` with blurred shortcuts, and in a ℂWCNN a modulus fitted on a sample of images."""
    spec = msgspec.structs.replace(source.spec, stem=stem, downsampling="shortcutblur")
    model = build_model(spec).eval()
    model.card = msgspec.structs.replace(source.card, spec=spec)
    weights = source.state_dict()
    if isinstance(model.gabor, CMod):
        replaced = _fit_packets(model.gabor, source, sample())
        kept = [channel for channel in range(len(weights["bn1.bias"])) if channel not in replaced]
        weights = reordered_stem(weights, kept, replaced)
    model.load_state_dict(model.state_dict() | weights)
    return model


@torch.no_grad()
def _fit_packets(gabor: CMod, source: Network, sample: Tensor) -> list[int]:
    """Fit each Gabor channel to the trained channel that it imitates best, and return those."""
    block, norm = gabor.block, gabor.norm
    assert isinstance(norm, BatchNorm0)
    block.mix.copy_(block.mask)
    envelopes, pooled = (
        maps.transpose(0, 1).flatten(1)
        for maps in (modulus(*block(sample).chunk(2, dim=1)), source.stem(sample))
    )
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
    norm.running_power.copy_(envelopes.square().mean(dim=1))
    norm.weight.copy_(slope / norm.gain(norm.running_power))
    norm.bias.copy_(pooled[channels].mean(dim=1) - slope * envelopes.mean(dim=1))
    return channels


def reordered_stem(
    weights: dict[str, Tensor], kept: list[int], replaced: list[int]
) -> dict[str, Tensor]:
    """Weights that make the ``kept`` channels, and expect the ``replaced`` ones after them."""
    if "layer1.0.downsample.0.weight" in weights:
        readers, writers = r"layer1\.0\.(conv1|downsample\.0)\.", r"$"
    else:  # identity shortcuts carry the stem's order through the whole first stage
        readers = r"(layer1\.\d\.conv1|layer2\.0\.(conv1|downsample\.0))\."
        writers = r"layer1\.\d\.(conv2|bn2)\."

    def reordered(name: str, tensor: Tensor) -> Tensor:
        if tensor.ndim and name.startswith(("conv1.", "bn1.")):
            return tensor[kept]
        if tensor.ndim and re.match(writers, name):
            return tensor[kept + replaced]
        return tensor[:, kept + replaced] if re.match(readers, name) else tensor

    return {name: reordered(name, tensor) for name, tensor in weights.items()}
