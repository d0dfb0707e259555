"""The complex modulus, and the layers that scale and shift it."""

import torch
from torch import Tensor, nn


def _widen(values: Tensor) -> Tensor:
    # Squares overflow half precision above 256, and vanish below 2e-4.
    return values.to(torch.promote_types(values.dtype, torch.float32))


def modulus(real: Tensor, imag: Tensor) -> Tensor:
    """``sqrt(real² + imag²)``, with gradient zero at zero, which flat image regions reach."""
    power = _widen(real).square() + _widen(imag).square()
    return power.clamp_min(torch.finfo(power.dtype).tiny).sqrt().to(real.dtype)


class BatchNorm0(nn.Module):
    """Batch norm for a modulus U: ``|γ|·U / sqrt(E[U²]/2 + ε) + β``.

    It stands for batch norm on the real part: a band-pass output has no mean to subtract, and
    its variance is half the modulus's mean square.
    """

    running_power: Tensor

    def __init__(self, channels: int, eps: float = 1e-5, momentum: float = 0.1) -> None:
        super().__init__()
        self.eps = eps
        self.momentum = momentum
        self.weight = nn.Parameter(torch.ones(channels))
        self.bias = nn.Parameter(torch.zeros(channels))
        self.register_buffer("running_power", torch.ones(channels))

    def gain(self, power: Tensor) -> Tensor:
        return self.weight.abs() * (_widen(power) / 2 + self.eps).rsqrt()

    def forward(self, envelope: Tensor) -> Tensor:
        wide = _widen(envelope)
        power = self.running_power
        if self.training:
            power = wide.square().mean(dim=(0, 2, 3))
            with torch.no_grad():
                self.running_power.lerp_(power.to(self.running_power.dtype), self.momentum)
        scaled = wide * self.gain(power)[:, None, None] + self.bias[:, None, None]
        return scaled.to(envelope.dtype)


class Bias(nn.Module):
    """One learned offset for each channel, where AlexNet has no batch norm."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.bias = nn.Parameter(torch.zeros(channels))

    def forward(self, features: Tensor) -> Tensor:
        return features + self.bias[:, None, None].to(features.dtype)
