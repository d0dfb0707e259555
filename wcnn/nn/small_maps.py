"""A 3×3 convolution that does not multiply by its padding on tiny feature maps."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F


class Conv3x3(nn.Conv2d):
    """``Conv2d(kernel_size=3, padding=1, bias=False)``, faster on the CPU for maps up to 2×2.

    A ResNet fed 32×32 images spends half its time on such maps, where most taps see only
    zeros. Each output position is then a matrix product with the taps that matter.
    """

    def __init__(self, inputs: int, outputs: int, stride: int = 1) -> None:
        super().__init__(inputs, outputs, 3, stride=stride, padding=1, bias=False)

    def forward(self, input: Tensor) -> Tensor:
        height, width = input.shape[-2:]
        is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing()  # type: ignore[attr-defined]
        if is_traced or not input.is_cpu or max(height, width) > 2:
            return super().forward(input)
        pixels = input.permute(0, 2, 3, 1).flatten(1)
        taps = self.weight.permute(0, 2, 3, 1)
        rows, cols = range(0, height, self.stride[0]), range(0, width, self.stride[1])
        positions = [
            F.linear(pixels, taps[:, 1 - r : 1 - r + height, 1 - c : 1 - c + width].flatten(1))
            for r in rows
            for c in cols
        ]
        stacked = torch.stack(positions, dim=1).unflatten(1, (len(rows), len(cols)))
        return stacked.permute(0, 3, 1, 2)
