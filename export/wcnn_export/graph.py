"""Helpers for editing ONNX graphs, and the card that travels in a graph's metadata."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx_ir as ir
from msgspec.structs import replace
from onnx import ModelProto, helper
from onnx_ir.passes.common import NameFixPass, RemoveUnusedNodesPass

from wcnn.card import CARD, CARD_KEY, INPUT_NAME, ExportInfo, ModelCard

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
