"""A convolution on a map of at most 2×2 as one matrix product, which skips the padding's taps."""

from typing import Any, Self

import numpy as np
import onnx_ir as ir
from onnx import ModelProto

from wcnn.card import ModelCard
from wcnn_export.graph import to_clean_proto
from wcnn_export.options import ExportOptions
from wcnn_export.passes.protocol import Pass


class SmallMaps(Pass):
    needs_standard_interface = False

    @classmethod
    def from_options(cls, options: ExportOptions, card: ModelCard) -> Self | None:
        is_our_graph = card.graph is None
        return cls() if is_our_graph else None

    def rewrite(self, proto: ModelProto, card: ModelCard) -> ModelProto:
        model = ir.from_proto(proto)
        for node in model.graph:
            if node.op_type == "Conv" and node.attributes.get_int("group", 1) == 1:
                _replace_with_gemm(node, model.graph)
        return to_clean_proto(model)


def _replace_with_gemm(conv: ir.Node, graph: ir.Graph) -> None:
    source, *parameters = filter(None, conv.inputs)
    output = conv.outputs[0]
    input_size: list[Any] = list(source.shape or ())[2:]
    is_small = len(input_size) == 2 and all(side in (1, 2) for side in input_size)
    arrays = [value.const_value.numpy() for value in parameters if value.const_value]
    if not is_small or len(arrays) < len(parameters):
        return
    weight = arrays[0]
    bias = arrays[1] if len(arrays) > 1 else np.zeros(len(weight), np.float32)
    output_size: list[Any] = list(output.shape or ())[2:]

    def taps_on_input(axis: int) -> np.ndarray:
        """Outputs × taps × inputs: whether that output's tap falls on that input."""
        stride = conv.attributes.get_ints("strides", [1, 1])[axis]
        dilation = conv.attributes.get_ints("dilations", [1, 1])[axis]
        pad = conv.attributes.get_ints("pads", [0, 0])[axis]
        sides = output_size[axis], weight.shape[2 + axis], input_size[axis]
        outputs, taps, inputs = np.indices(sides)
        return outputs * stride + taps * dilation - pad == inputs

    # (channel, row, column) of the output, by the same of the input.
    matrix = np.einsum("oiyx,pyr,qxc->opqirc", weight, *map(taps_on_input, (0, 1)), optimize=True)
    bias = bias.repeat(matrix.shape[1] * matrix.shape[2])
    constants = matrix.reshape(len(bias), -1), bias, np.array([-1, *matrix.shape[:3]])
    tape = ir.tape.Tape()
    weights, biases, shape = (
        tape.initializer(ir.tensor(array), f"{output.name}.{index}")
        for index, array in enumerate(constants)
    )
    product = tape.op("Gemm", [tape.op("Flatten", [source]), weights, biases], {"transB": 1})
    result = tape.op("Reshape", [product, shape])
    for value in tape.initializers:
        graph.register_initializer(value)
    ir.convenience.replace_nodes_and_values(graph, conv, [conv], tape.nodes, [output], [result])
