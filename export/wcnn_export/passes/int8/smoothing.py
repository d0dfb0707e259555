"""SmoothQuant (Xiao et al., arXiv 2211.10438), for the inputs of a transformer's linear layers.

A few of their channels are far louder than the rest. Each channel is divided by a scale that its
weights take up, so that activations and weights share the difficulty.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import onnx_ir as ir

from wcnn.types import Floats
from wcnn_export.graph import Tape, set_constant
from wcnn_export.passes.int8.layers import Layer
from wcnn_export.passes.int8.statistics import Channels, Statistics
from wcnn_export.passes.scales import absorb, scaled_inputs

_QUIETEST = 0.01  # of the loudest channel, since one that is silent here may not be so later
_LEAST_GAIN = 2  # in the size of the rounding's noise, for a scale that costs a node


def smooth(
    graph: ir.Graph, layers: Mapping[str, Layer], statistics: Mapping[Channels, Statistics]
) -> dict[str, Statistics]:
    """Rescale the input of each ``MatMul``. Return all statistics by the tensors' new names."""
    values = ir.convenience.create_value_mapping(graph)
    renamed = {name: found for (name, axis), found in statistics.items() if axis == 1}
    readers = defaultdict(list)
    for layer in layers.values():
        if layer.axis == -1:
            readers[layer.source].append(layer)
    for name, own in readers.items():
        value, found = values[name], statistics[Channels(name, -1)]
        nodes = [node for layer in own if (node := values[layer.output].producer())]
        scales, gain = _scales(found, np.concatenate([layer.weight for layer in own]))
        if len(value.uses()) == len(nodes) and scaled_inputs(value):
            absorb(value, np.reciprocal(scales))
        elif gain > _LEAST_GAIN or name in renamed:
            value = Tape(graph)("Mul", value, 1 / scales)
            value.name = name = f"smoothed {name}"
        else:
            scales = np.ones_like(scales)
        for node, layer in zip(nodes, own, strict=True):
            node.replace_input_with(0, value)
            set_constant(node, 1, (layer.weight * scales).T)
        renamed[name] = found.divided(scales)
    graph.sort()
    return renamed


def _scales(found: Statistics, weight: Floats) -> tuple[Floats, float]:
    """Return each input's scale, and by what factor they lessen the activations' noise."""
    ranges = found.channel_ranges().clip(_QUIETEST)
    sizes = np.linalg.norm(weight, axis=0).clip(1e-30)
    sizes = (sizes / sizes.max()).clip(_QUIETEST)
    scales = np.sqrt(ranges / sizes)
    gain = np.linalg.norm(sizes) / ((ranges / scales).max() * np.linalg.norm(sizes * scales))
    return scales.astype(np.float32), float(gain)
