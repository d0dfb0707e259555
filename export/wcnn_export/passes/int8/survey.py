"""What there is to quantise in a graph, for one layout."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import onnx
import onnx_ir as ir

from wcnn.errors import WcnnError
from wcnn_export.passes.int8.layers import Layer, find_layers
from wcnn_export.passes.int8.statistics import Channels
from wcnn_export.passes.probing import blank_batch, open_probe
from wcnn_runtime.engines.graph import PRODUCTS, multiply_adds, stem_nodes


@dataclass(frozen=True, kw_only=True)
class QuantConfig:
    """How to quantise. Weights are signed, with a scale for each output channel."""

    outputs: Callable[[ir.Graph, dict[str, Layer]], dict[str, str]]
    """Maps the layers whose result is quantised, besides their input, to that tensor."""
    weight_levels: int
    is_for_tensorrt: bool
    """If so, activations are symmetric, and biases stay in float."""


class Survey:
    """A float graph's layers after the stem, their arithmetic, and the tensors to calibrate.

    Quantising the stem's oscillating responses would put back the jitter that the modulus removes.
    """

    def __init__(self, proto: onnx.ModelProto, config: QuantConfig) -> None:
        self.config = config
        self.stem = {name for node in stem_nodes(proto.graph) for name in node.output}
        self.proto = onnx.shape_inference.infer_shapes(proto)
        graph = ir.from_proto(self.proto).graph
        self.layers = find_layers(graph, self.stem)
        if not self.layers:
            raise WcnnError("INT8 finds no layer to quantise after the stem; try --precision fp16")
        self.outputs = config.outputs(graph, self.layers)
        self.watched = {Channels(layer.source, layer.axis) for layer in self.layers.values()}
        self.watched |= {Channels(name, 1) for name in self.outputs.values()}
        products = [node for node in proto.graph.node if node.op_type in PRODUCTS]
        names = {name for node in products for name in (*node.input[:2], *node.output)}
        names |= {each.tensor for each in self.watched}
        _, self.shapes = open_probe(proto, shapes=sorted(names))(blank_batch(proto, 1))
        self._work = {node.output[0]: multiply_adds(node, self.shapes) for node in products}

    def share_of_work(self, layers: Collection[str]) -> float:
        """Return these layers' share of all multiply-adds, the stem's and attention's included."""
        return sum(self._work[name] for name in layers) / sum(self._work.values())

    def shares(self) -> dict[str, float]:
        """Return each layer's share of the weights, averaged with its share of the arithmetic.

        For a CPU, depthwise layers have none: they are noisy, and there faster in float.
        """
        layers = self.layers
        if not self.config.is_for_tensorrt:
            layers = {n: each for n, each in layers.items() if not each.is_depthwise} or layers
        weights = np.array([layer.weight.size for layer in layers.values()], np.float64)
        work = np.array([self._work[name] for name in layers], np.float64)
        return dict(zip(layers, (weights / weights.sum() + work / work.sum()) / 2, strict=True))
