"""Pre-blur: a low-pass filter before each strided layer, which keeps its stride.

Blur pooling runs a strided convolution at stride 1, at four times its cost, and blurs after it.
A convolution commutes with a blur, so blurring first removes the same frequencies nearly for free.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F


class Binomial(nn.Module):
    """The filter (1, 2, 1) / 4 along both axes. Its borders are zeros, which cost no Pad node."""

    kernel: Tensor

    def __init__(self, stride: int) -> None:
        super().__init__()
        self.stride = stride
        taps = torch.tensor([0.25, 0.5, 0.25])
        self.register_buffer("kernel", torch.outer(taps, taps), persistent=False)

    def forward(self, features: Tensor) -> Tensor:
        channels = features.shape[1]
        kernel = self.kernel.repeat(channels, 1, 1, 1)
        return F.conv2d(features, kernel, stride=self.stride, padding=1, groups=channels)


def add_preblur(network: nn.Module) -> None:
    """Blur at each stride of 2 but the image's own. Weights keep their names."""
    strided = [
        (name, layer)
        for name, layer in network.named_modules()
        if isinstance(layer, nn.Conv2d | nn.MaxPool2d)
        and layer.stride in (2, (2, 2))
        and getattr(layer, "in_channels", None) != 3
    ]
    for name, layer in strided:
        if isinstance(layer, nn.MaxPool2d):  # which does not commute with a blur
            layer.stride = 1
            network.set_submodule(name, nn.Sequential(layer, Binomial(stride=2)))
            continue
        is_pointwise = layer.kernel_size == (1, 1)  # then the blur can take the stride
        layer.preblur = Binomial(stride=2 if is_pointwise else 1)
        layer.stride = (1, 1) if is_pointwise else (2, 2)
        layer.register_forward_pre_hook(_blur_input)


def _blur_input(layer: nn.Module, inputs: tuple[Tensor]) -> Tensor:
    return layer.get_submodule("preblur")(*inputs)
