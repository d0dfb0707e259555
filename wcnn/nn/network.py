"""What every network of this package has in common."""

import torch
from torch import Tensor, nn

from wcnn.card import ModelCard, untrained_card
from wcnn.nn.wavelet_block import WaveletBlock
from wcnn.spec import ModelSpec


class Network(nn.Module):
    """A stem of free channels, and of Gabor channels in a twin, followed by a trunk."""

    gabor: nn.Module | None

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.spec = spec
        self.card: ModelCard = untrained_card(spec)

    def free_channels(self, images: Tensor) -> Tensor:
        raise NotImplementedError

    def trunk(self, features: Tensor) -> Tensor:
        raise NotImplementedError

    def stem(self, images: Tensor) -> Tensor:
        if self.gabor is None:
            return self.free_channels(images)
        gabor = self.gabor(images)  # first, before the free channels' large maps fill the cache
        return torch.cat([self.free_channels(images), gabor], dim=1)

    def forward(self, images: Tensor) -> Tensor:
        return self.trunk(self.stem(images))

    def penalty(self) -> Tensor:
        """The feature mix's sparsity penalty, to add to the loss. Zero for a stock network."""
        blocks = (module for module in self.modules() if isinstance(module, WaveletBlock))
        zero = torch.zeros((), device=next(self.parameters()).device)
        return sum((block.penalty() for block in blocks), start=zero)
