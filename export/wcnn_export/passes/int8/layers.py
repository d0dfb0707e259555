"""A float graph's layers with weights."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from wcnn.types import Floats
from wcnn_export.graph import name_of, operands, sole_reader


@dataclass(frozen=True)
class Layer:
    """A Conv, Gemm or MatMul with constant weights. Tensors go by name, which outlasts a copy."""

    source: str
    output: str
    activated: str
    """The output after its Relu or Clip, if one follows alone; else the output."""
    weight: Floats
    """Outputs × inputs of one group × …, however the node holds it."""
    bias: Floats | None
    is_transposed: bool
    is_conv: bool
    axis: int
    """Where its channels lie: on axis 1, or for a MatMul on -1. That one's bias is in an Add."""

    @property
    def is_depthwise(self) -> bool:
        return self.is_conv and self.weight.shape[1] == 1

    def per_input(self, values: Floats) -> Floats:
        """Spread one value for each input channel, so that it broadcasts with the weight."""
        outputs, inputs, *taps = self.weight.shape
        by_group = values.reshape(-1, inputs)
        spread = by_group.repeat(outputs // len(by_group), axis=0)
        return spread.reshape(outputs, inputs, *[1] * len(taps))

    def per_output(self, values: Floats) -> Floats:
        return values.reshape(-1, *[1] * (self.weight.ndim - 1))


def find_layers(graph: ir.Graph, left_out: Collection[str]) -> dict[str, Layer]:
    """Return the layers by their outputs' names, in order, except those outputs."""
    layers = (_as_layer(node) for node in graph if name_of(node.outputs[0]) not in left_out)
    return {layer.output: layer for layer in layers if layer}


def _as_layer(node: ir.Node) -> Layer | None:
    if node.op_type not in ("Conv", "Gemm", "MatMul"):
        return None
    source, *parameters = filter(None, node.inputs)
    arrays = [value.const_value.numpy() for value in parameters if value.const_value]
    if len(arrays) < len(parameters) or arrays[0].dtype != np.float32:
        return None
    is_conv = node.op_type == "Conv"
    settings = node.attributes
    is_plain = settings.get_float("alpha", 1) == settings.get_float("beta", 1) == 1
    reads_rows = settings.get_int("transA", 0) == 0
    if not is_conv and not (arrays[0].ndim == 2 and is_plain and reads_rows):
        return None
    is_transposed = not is_conv and settings.get_int("transB", 0) == 0
    weight = arrays[0].T if is_transposed else arrays[0]
    if arrays[1:] and arrays[1].shape != weight.shape[:1]:
        return None
    activation = sole_reader(node.outputs[0], "Relu", "Clip")
    is_matmul = node.op_type == "MatMul"
    added = sole_reader(node.outputs[0], "Add") if is_matmul else None
    if added and (parts := operands(added)) and parts.constant.shape == weight.shape[:1]:
        arrays.append(parts.constant)
    return Layer(
        source=name_of(source),
        output=name_of(node.outputs[0]),
        activated=name_of((activation or node).outputs[0]),
        weight=weight,
        bias=arrays[1] if arrays[1:] else None,
        is_transposed=is_transposed,
        is_conv=is_conv,
        axis=-1 if is_matmul else 1,
    )
