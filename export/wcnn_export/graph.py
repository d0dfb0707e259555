"""Helpers for editing ONNX graphs, and the card that travels in a graph's metadata."""

from collections.abc import Sequence
from itertools import count, permutations
from typing import Any, NamedTuple

import numpy as np
import onnx_ir as ir
from msgspec.structs import replace
from numpy.typing import NDArray
from onnx import ModelProto, helper
from onnx_ir.passes.common import NameFixPass, RemoveUnusedNodesPass

from wcnn.card import CARD, CARD_KEY, INPUT_NAME, STEM_OUTPUT, ExportInfo, ModelCard

FP32_PREFIX = "phase_lock/"
"""Starts the names of the lock's nodes, which must run in float32. Stored files hold it."""


def card_of(proto: ModelProto) -> ModelCard:
    return CARD.decode({e.key: e.value for e in proto.metadata_props}[CARD_KEY], "the graph")


def with_card(proto: ModelProto, card: ModelCard) -> ModelProto:
    """Write ``card`` into the metadata of ``proto``, in place, and return ``proto``."""
    metadata = {entry.key: entry.value for entry in proto.metadata_props}
    helper.set_model_props(proto, metadata | {CARD_KEY: CARD.encode(card, "the graph")})
    return proto


def with_export_info(card: ModelCard, **changes: Any) -> ModelCard:
    """Return ``card`` with these fields of its ``ExportInfo`` changed."""
    return replace(card, export=replace(card.export or ExportInfo(), **changes))


def to_clean_proto(model: ir.Model) -> ModelProto:
    """Serialise an edited model, without its unused nodes and with unique names."""
    RemoveUnusedNodesPass()(model)
    NameFixPass()(model)
    return ir.to_proto(model)


def name_of(value: ir.Value | None) -> str:
    return (value.name or "") if value else ""


def constant_of(value: ir.Value | None) -> NDArray[Any] | None:
    tensor = ir.convenience.get_const_tensor(value) if value else None
    return None if tensor is None else tensor.numpy()


def new_constant(graph: ir.Graph, array: Any) -> ir.Value:
    names = (f"constant.{number}" for number in count(len(graph.initializers)))
    name = next(name for name in names if name not in graph.initializers)
    value = ir.val(name, const_value=ir.tensor(np.asarray(array, order="C")))
    graph.register_initializer(value)
    return value


def set_constant(node: ir.Node, position: int, array: Any) -> None:
    """Give a node a new constant. The old one is not changed, since others may read it."""
    assert node.graph is not None
    node.replace_input_with(position, new_constant(node.graph, array))


class Operands(NamedTuple):
    computed: ir.Value
    constant: NDArray[Any]


def operands(node: ir.Node) -> Operands | None:
    """Return a binary node's inputs, in either order, if just one of them is constant."""
    for computed, other in permutations(node.inputs):
        if computed and constant_of(computed) is None and (array := constant_of(other)) is not None:
            return Operands(computed, array)
    return None


def sole_reader(value: ir.Value, *operators: str) -> ir.Node | None:
    """Return the node that alone reads ``value``, if it is one of these operators."""
    readers = [use.node for use in value.uses()]
    is_sole = len(readers) == 1 and not value.is_graph_output()
    return readers[0] if is_sole and readers[0].op_type in operators else None


def bypass(node: ir.Node, value: ir.Value) -> bool:
    """Let a node's readers read ``value``, unless it gives the stem's or the graph's output."""
    if name_of(node.outputs[0]) == STEM_OUTPUT or node.outputs[0].is_graph_output():
        return False
    node.outputs[0].replace_all_uses_with(value)
    return True


def new_input(model: ir.Model, shape: Sequence[int], dtype: ir.DataType) -> ir.Value:
    """Make an input for images of this shape, with the batch size of the model's own."""
    old_shape = model.graph.inputs[0].shape
    assert old_shape is not None
    return ir.val(INPUT_NAME, dtype, ir.Shape([old_shape[0], *shape]))


class Tape(ir.tape.Tape):
    """Records new nodes: ``tape("Add", x, 1.0)`` appends one, and returns its output."""

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> ir.Value:
        return self.op(operator, [self._value(each) for each in inputs], attributes)

    def _value(self, given: Any) -> ir.Value:
        """Turn a number or an array into a constant: int64 from ints, else float32."""
        if isinstance(given, ir.Value):
            return given
        array = np.array(given)
        array = array.astype(np.int64 if array.dtype.kind == "i" else np.float32)
        if isinstance(self.graph_like, ir.Graph):  # the quantiser knows weights as initializers
            return new_constant(self.graph_like, array)
        return self.op("Constant", [], {"value": ir.tensor(array)})

    def name_nodes(self, prefix: str) -> None:
        for number, node in enumerate(self.nodes):
            node.name = node.outputs[0].name = f"{prefix}{number}"


def prepend(model: ir.Model, images: ir.Value, tape: Tape, result: ir.Value) -> ModelProto:
    """Put the tape's nodes in front of a graph, so that ``result`` feeds its old input."""
    ir.convenience.replace_all_uses_with(model.graph.inputs[0], result)
    model.graph.inputs[0] = images
    model.graph.insert_before(model.graph[0], tape.nodes)
    return to_clean_proto(model)


def append(model: ir.Model, tape: Tape, result: ir.Value) -> ModelProto:
    """Put the tape's nodes after a graph, so that ``result`` takes its output's place and name."""
    old = model.graph.outputs[0]
    result.name = old.name
    result.shape = old.shape
    result.type = old.type
    old.name = f"unshifted {old.name}"
    model.graph.outputs[0] = result
    model.graph.extend(tape.nodes)
    return to_clean_proto(model)
