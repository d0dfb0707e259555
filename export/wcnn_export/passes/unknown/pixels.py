"""Tests of the pixels, for frames that features take too calmly: blank, blurred, noisy, white."""

from typing import NamedTuple, Self

import numpy as np
import onnx_ir as ir

from wcnn.card import Preprocessing
from wcnn.types import Doubles
from wcnn_export.graph import Tape
from wcnn_runtime.engines.onnx.signature import LUMA

# Each is applied along a few rows, and measured by its root mean square in grey levels.
_FILTERS = np.array(
    [
        [0, 0, 0, 1, -2, 1, 0, 0, 0],  # fine detail, which defocus takes first
        [0, 0.25, 0.5, -0.25, -1, -0.25, 0.5, 0.25, 0],  # coarser detail, which noise hides less
        [1, 0, 0, 0, 0, 0, 0, 0, -1],  # contrast
        [0, 0, 0, 0, 1, 0, 0, 0, 0],  # brightness
    ]
)
# Grain is fine detail ÷ contrast. The other three are tested as they are.
_TESTS = np.array([[1, 0, 1, 0], [0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1]]) / 2
LEAST_WIDTH = _FILTERS.shape[1]
_ROWS = 16
_ROUNDING = 0.25  # the mean square that bytes add
_RARE = 0.01  # of the calibration images, which may be broken themselves
_LEAST_DETAIL, _MOST_GRAIN = 0.6, 1.15  # times that of all others
_NOISE_GRAIN = 1.0  # white noise has 1.7, and a little less once resized


def measure(tape: Tape, images: ir.Value, inputs: Preprocessing) -> ir.Value:
    """Map normalised N×3×H×W images to the N×4 logarithms of what is tested."""
    height = inputs.size[0]
    step = max(1, height // _ROWS)
    rows = tape("Slice", images, [step // 2], [height], [2], [step])
    kernels = _FILTERS[:, None, None] * (255 * np.multiply(LUMA, inputs.std))[:, None, None]
    biases = _FILTERS.sum(axis=1) * 255 * np.dot(LUMA, inputs.mean)
    filtered = tape("Conv", rows, kernels, biases)
    squares = tape("Flatten", tape("GlobalAveragePool", tape("Mul", filtered, filtered)))
    return tape("MatMul", tape("Log", tape("Add", squares, _ROUNDING)), _TESTS)


class Limits(NamedTuple):
    """For each of ``measure``'s columns: the usual value, and the first that is refused."""

    usual: Doubles
    refused: Doubles

    @classmethod
    def of(cls, measured: Doubles) -> Self:
        low, usual, high = np.exp(np.quantile(measured, [_RARE, 0.5, 1 - _RARE], axis=0))
        grain = max(_MOST_GRAIN * high[2], _NOISE_GRAIN)
        brightness = high[3] + max(10, (255 - high[3]) / 2)
        return cls(np.log(usual), np.log([*_LEAST_DETAIL * low[:2], grain, brightness]))

    def terms(self) -> tuple[Doubles, Doubles]:
        """Return the gains and offsets that map the usual values to 0, and the limits to 1."""
        gains = 1 / (self.refused - self.usual)
        return gains, -gains * self.usual
