"""The paper's formulas for the cost of one Gabor channel, relative to the plain stem.

They assume complex kernels of the stock size, 7×7 or 11×11. The real packets are longer, so
these figures stand beside counts from the graph and measured time, never in their place.
"""

import msgspec

from wcnn.spec import ModelSpec

# Operations for each output value.
_BIAS, _RELU, _MAX_POOL, _MODULUS, _BATCH_NORM, _BLUR = 1, 0.75, 12, 3.5, 7, 17
# Nine taps for each group of 8 channels, each from a 3×3 convolution over 64 and a batch norm.
_FILTER_PREDICTION = 9 / 8 * (2 * 9 * 64 - 1 + _BATCH_NORM)
# Tensors saved for the backward pass, in units of the stock convolution's output.
_ALEXNET_MEMORY = {"plain": 7 / 4, "blur": 33 / 4, "cmod": 1}
_RESNET_MEMORY = {"plain": 11 / 4, "blur": 21 / 4, "adaptive": 21 / 4 + 9 / 16, "cmod": 1}


class PaperCost(msgspec.Struct, frozen=True, kw_only=True):
    flops: float
    training_memory: float


def paper_cost(spec: ModelSpec) -> PaperCost:
    is_alexnet = spec.backbone == "alexnet"
    convolution = 6 * (11 if is_alexnet else 7) ** 2 - 1
    finish = (_BIAS if is_alexnet else _BATCH_NORM) + _RELU
    layer = convolution + finish
    # An operation at twice the stride runs at a quarter of the positions.
    blurred = (4 * layer + _BLUR if is_alexnet else layer) + _MAX_POOL + _BLUR / 4
    flops = {
        "plain": layer + _MAX_POOL / 4,
        "blur": blurred,
        "adaptive": blurred + _FILTER_PREDICTION / 4,
        "cmod": (2 * convolution + _MODULUS + finish) / 4,
    }
    memory = _ALEXNET_MEMORY if is_alexnet else _RESNET_MEMORY
    method = "cmod" if spec.stem == "cwcnn" else spec.gabor_pooling
    return PaperCost(
        flops=flops[method] / flops["plain"], training_memory=memory[method] / memory["plain"]
    )
