"""The two ways to pool a stem's Gabor channels."""

import torch
from torch import Tensor, nn

from wcnn.nn.modulus import BatchNorm0, Bias, modulus
from wcnn.nn.wavelet_block import WaveletBlock


class RMax(nn.Module):
    """The real part at the stock stride, then ReLU and pooling: it aliases as a CNN does."""

    def __init__(self, block: WaveletBlock, norm: nn.BatchNorm2d | Bias, pool: nn.Module) -> None:
        super().__init__()
        self.block = block
        self.norm = norm
        self.pool = pool

    def forward(self, images: Tensor) -> Tensor:
        return self.pool(torch.relu_(self.norm(self.block(images))))


class CMod(nn.Module):
    """The modulus at twice the stock stride: the envelope that max pooling approximates."""

    def __init__(self, block: WaveletBlock, norm: BatchNorm0 | Bias) -> None:
        super().__init__()
        self.block = block
        self.norm = norm

    def forward(self, images: Tensor) -> Tensor:
        real, imag = self.block(images).chunk(2, dim=1)
        return torch.relu_(self.norm(modulus(real, imag)))
