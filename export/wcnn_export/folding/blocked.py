"""A twin's stem in whole blocks of 16 channels, which ONNX Runtime needs with AVX-512.

It keeps a pool or a concatenation in its blocked layout only in multiples of the block, so 40 free
and 24 Gabor channels leave that layout twice. Here the free ones are padded with zeros to 48, the
first 8 Gabor channels are added into the padding, and the other 16 are concatenated.
"""

import numpy as np
import onnx_ir as ir
from onnx import ModelProto

from wcnn.card import STEM_OUTPUT
from wcnn.types import Floats
from wcnn_export.graph import to_clean_proto

_BLOCK = 16


def with_blocked_stem(proto: ModelProto) -> ModelProto | None:
    """Return the same function with a blocked stem, or ``None`` for a stem of another shape."""
    model = ir.from_proto(proto)
    graph = model.graph
    concat = ir.convenience.create_value_mapping(graph)[STEM_OUTPUT].producer()
    if concat is None or concat.op_type != "Concat":
        return None
    free, gabor = (_branch(value) for value in concat.inputs)
    if not free or [node.op_type for node in gabor] != ["Conv", "Relu"]:
        return None
    padding = -len(_constants(free[0])[0]) % _BLOCK
    if not padding:
        return None
    for node in free:
        node.outputs[0].shape = None
        if node.op_type == "Conv":
            _pad_outputs(node, padding, graph)

    tape = ir.tape.Tape()

    def gabor_channels(rows: slice, after_zeros: int) -> ir.Value:
        arrays = [_padded(array[rows], after_zeros, 0) for array in _constants(gabor[0])]
        return tape.op("Conv", [gabor[0].inputs[0], *(_initializer(a, graph) for a in arrays)])

    first = gabor_channels(slice(padding), len(_constants(free[0])[0]) - padding)
    # The free channels are never negative, so this Relu leaves them as they are.
    mixed = tape.op("Relu", [tape.op("Add", [first, concat.inputs[0]])])
    rest = tape.op("Relu", [gabor_channels(slice(padding, None), 0)])
    graph.insert_before(concat, tape.nodes)
    concat.replace_input_with(0, mixed)
    concat.replace_input_with(1, rest)
    return to_clean_proto(model)


def _branch(value: ir.Value | None) -> list[ir.Node]:
    """Return the last full convolution before ``value``, and the rectifier and pools after it."""
    nodes: list[ir.Node] = []
    while value and (node := value.producer()) and node.op_type in ("Conv", "Relu", "MaxPool"):
        nodes.insert(0, node)
        if node.op_type == "Conv" and node.attributes.get_int("group", 1) == 1:
            return nodes if nodes[1:2] and nodes[1].op_type == "Relu" else []
        if node.op_type == "Conv" and any((array < 0).any() for array in _constants(node)):
            break
        value = node.inputs[0]
    return []


def _constants(conv: ir.Node) -> list[Floats]:
    return [each.const_value.numpy() for each in conv.inputs[1:] if each and each.const_value]


def _pad_outputs(conv: ir.Node, count: int, graph: ir.Graph) -> None:
    for position, array in enumerate(_constants(conv), 1):
        conv.replace_input_with(position, _initializer(_padded(array, 0, count), graph))
    if (groups := conv.attributes.get_int("group", 1)) > 1:
        conv.attributes["group"] = ir.AttrInt64("group", groups + count)


def _padded(array: Floats, before: int, after: int) -> Floats:
    return np.pad(array, [(before, after), *[(0, 0)] * (array.ndim - 1)])


def _initializer(array: Floats, graph: ir.Graph) -> ir.Value:
    value = ir.val(f"blocked.{len(graph.initializers)}", const_value=ir.tensor(array))
    graph.register_initializer(value)
    return value
