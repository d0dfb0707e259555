"""Two exact ways to apply fixed mixes of wavelet packets to one plane.

Both take complex ``coefficients`` (outputs × bank × bank) for the kernels
``Σ coefficients[k, v, h] · outer(bank[v], bank[h])``, and return the real part, followed by the
imaginary part for an analytic block. They give outputs for each plane of the input in turn.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from wcnn.nn.wavelet_block import WaveletBlock
from wcnn.options import Size
from wcnn.wavelets.filters import Complex, Real

# CPU runtimes work on blocks of this many channels, or a multiple.
_CHANNEL_BLOCK = 8


def fixed_conv(
    weight: Real, bias: Real | None = None, *, stride: Size = (1, 1), groups: int = 1
) -> nn.Conv2d:
    outputs, inputs, rows, cols = weight.shape
    conv = nn.Conv2d(inputs * groups, outputs, (rows, cols), stride, groups=groups, bias=False)
    conv.weight = nn.Parameter(torch.tensor(weight.copy(), dtype=torch.float32))
    if bias is not None:
        conv.bias = nn.Parameter(torch.tensor(bias, dtype=torch.float32))
    return conv


def _parts(values: Complex, block: WaveletBlock) -> list[Real]:
    return [values.real, values.imag] if block.analytic else [values.real]


class DenseFilters(nn.Module):
    """Whole 2-D kernels: the most arithmetic in the fewest layers, which may suit a GPU.

    ``coefficients`` is outputs × planes × bank × bank.
    """

    def __init__(self, block: WaveletBlock, coefficients: Complex) -> None:
        super().__init__()
        bank = block.packets.bank()
        kernels = np.concatenate(_parts(bank.T @ coefficients @ bank, block))
        self.padding = block.padding
        self.parts = 1 + block.analytic
        self.conv = fixed_conv(kernels, stride=(block.stride, block.stride))

    def forward(self, planes: Tensor) -> tuple[Tensor, ...]:
        both = self.conv(F.pad(planes, self.padding * 2))
        return both.chunk(2, dim=1) if self.parts == 2 else (both,)


class SeparableFilters(nn.Module):
    """A vertical pass, depthwise horizontal passes, and a 1×1 convolution that adds them up.

    With V = Vr ± i·Vi and H = Hr + i·Hi, a packet's real part is Vr·Hr ∓ Vi·Hi and its
    imaginary part Vr·Hi ± Vi·Hr. So mirror-image packets share all their products, and both
    parts share the vertical pass.
    """

    def __init__(self, block: WaveletBlock, coefficients: Complex) -> None:
        super().__init__()
        bank = block.packets.bank()
        vertical, passes = _lanes(block)
        self.padding = block.padding
        self.planes = coefficients.shape[1]
        self.vertical = fixed_conv(bank[vertical, None, :, None], stride=(block.stride, 1))
        self.horizontal = nn.ModuleList()
        self.sums = nn.ModuleList()
        for part, values in enumerate(_parts(coefficients, block)):
            # The bank alternates real and imaginary filters: see the formulas above.
            picks = [2 * np.array(bands) + (np.array(vertical) + part) % 2 for bands in passes]
            convs = [
                fixed_conv(bank[pick, None, None], stride=(1, block.stride), groups=len(pick))
                for pick in picks
            ]
            weights = np.concatenate([values[:, :, vertical, pick] for pick in picks], axis=2)
            self.horizontal.append(nn.ModuleList(convs))
            self.sums.append(fixed_conv(weights.reshape(len(weights), -1, 1, 1)))

    def forward(self, planes: Tensor) -> tuple[Tensor, ...]:
        if self.planes > 1:
            planes = planes.reshape(-1, 1, *planes.shape[2:])
        columns = self.vertical(F.pad(planes, (0, 0, *self.padding)))
        parts = []
        for convs, add_up in zip(self.horizontal, self.sums, strict=True):
            products = torch.cat(
                [conv(F.pad(columns, self.padding)) for conv in convs.children()], dim=1
            )
            if self.planes > 1:
                products = products.unflatten(0, (-1, self.planes)).flatten(1, 2)
            parts.append(add_up(products))
        return tuple(parts)


def _lanes(block: WaveletBlock) -> tuple[list[int], list[list[int]]]:
    """The vertical filter of each channel, and each pass's horizontal band for each channel."""
    size = len(block.packets.bank())
    if size % _CHANNEL_BLOCK == 0:
        # AlexNet: the bank fills whole blocks. Run it once, then make a pass for each band.
        return list(range(size)), [[band] * size for band in range(size // 2)]
    # ResNet: repeating the 6 vertical filters to 16 lets one pass do it all.
    pairs = sorted({(x, max(y, -y - 1)) for x, y in block.packets.cells})
    vertical = [2 * y + part for _, y in pairs for part in (0, 1)]
    return vertical, [[x for x, _ in pairs for _ in (0, 1)]]
