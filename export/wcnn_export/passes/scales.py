"""Folding a constant factor for each channel, along the last axis, into the weights before it."""

import numpy as np
import onnx_ir as ir

from wcnn.types import Floats
from wcnn_export.graph import constant_of, operands, set_constant

HEADS_FIRST = [0, 2, 1, 3]
_ATTENTION_BACKWARDS = (
    ("Reshape", 0),
    ("Transpose", 0),
    ("MatMul", 1),
    ("Transpose", 0),
    ("Reshape", 0),
)


def scaled_inputs(value: ir.Value) -> list[tuple[ir.Node, int]]:
    """List the constants to multiply in order to multiply ``value``, if there are such."""
    if (node := value.producer()) is None or value.is_graph_output():
        return []
    constants = [constant_of(each) for each in node.inputs]
    ranks = [None if each is None else each.ndim for each in constants]
    if node.op_type == "LayerNormalization" and set(ranks[1:]) == {1}:
        return [(node, index) for index in range(1, len(ranks))]
    if node.op_type == "MatMul" and ranks[1] == 2:
        return [(node, 1)]
    if values := _attended_values(value):
        return scaled_inputs(values)
    if node.op_type not in ("Mul", "Add") or (parts := operands(node)) is None:
        return []
    own = [(node, 1 - node.inputs.index(parts.computed))]
    if node.op_type == "Mul":  # but not GELU's ½, or runtimes would no longer know that
        return own if parts.constant.size > 1 else []
    earlier = scaled_inputs(parts.computed) if len(parts.computed.uses()) == 1 else []
    return own + earlier if earlier else []


def _attended_values(value: ir.Value | None) -> ir.Value | None:
    """Return the values of the attention that gives ``value``, whose channels are the same."""
    for operator, position in _ATTENTION_BACKWARDS:
        node = value.producer() if value else None
        if node is None or node.op_type != operator:
            return None
        if operator == "Transpose" and [*node.attributes.get_ints("perm", [])] != HEADS_FIRST:
            return None
        target = constant_of(node.inputs[1]) if operator == "Reshape" else np.zeros(2)
        if target is None or target[:2].any():  # zeros keep the batch and the tokens
            return None
        value = node.inputs[position]
        value = value if value and len(value.uses()) == 1 else None
    return value


def absorb(value: ir.Value, factors: Floats) -> None:
    """Multiply ``value``, for all its readers, by changing its ``scaled_inputs``."""
    for node, index in scaled_inputs(value):
        set_constant(node, index, np.asarray(constant_of(node.inputs[index])) * factors)
