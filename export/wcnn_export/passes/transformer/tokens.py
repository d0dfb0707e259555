"""Skipping what the last block computes for tokens that nothing reads."""

import numpy as np
import onnx_ir as ir

from wcnn.types import Indices
from wcnn_export.graph import Tape, constant_of, set_constant
from wcnn_export.passes.transformer.attention import ATTENTION
from wcnn_export.passes.transformer.shapes import Shapes

_ELEMENTWISE = ("Add", "Sub", "Mul", "Div", "Pow", "Sqrt", "Erf", "Gelu", "Relu", "Sigmoid", "Tanh")


def prune_tokens(graph: ir.Graph, shapes: Shapes) -> None:
    """Where one token is picked, pick it as early as possible."""
    for pick in [node for node in graph if node.op_type == "Gather"]:
        source, index = pick.inputs[0], constant_of(pick.inputs[1])
        is_of_tokens = source in shapes and len(shapes[source]) == 3
        is_single = index is not None and index.size == 1
        if is_of_tokens and is_single and pick.attributes.get_int("axis", 0) == 1:
            _narrow(graph, pick, np.asarray(index), shapes)
    graph.sort()


def _narrow(graph: ir.Graph, pick: ir.Node, index: Indices, shapes: Shapes) -> None:
    # The uses that need only that token. A node all of whose uses are such passes that on.
    uses = {(pick, 0): None}
    narrowed = set()
    for node in reversed(graph):
        result = node.outputs[0]
        is_needed = result.is_graph_output() or any(use not in uses for use in result.uses())
        if not is_needed and result.uses() and (inputs := _token_inputs(node, shapes)):
            uses |= dict.fromkeys((node, position) for position in inputs)
            narrowed.add(result)
            result.shape = None
    picked: dict[ir.Value, ir.Value] = {}
    for node, position in uses:
        value = node.inputs[position]
        assert value is not None
        if value not in narrowed:
            if value not in picked:
                picked[value] = Tape(graph)("Gather", value, index.reshape(1), axis=1)
            node.replace_input_with(position, picked[value])
    set_constant(pick, 1, np.zeros_like(index))


def _token_inputs(node: ir.Node, shapes: Shapes) -> list[int]:
    """List the inputs of which each token of the result reads the same token alone."""
    constants = [constant_of(value) for value in node.inputs]
    computed = [k for k, value in enumerate(node.inputs) if value and constants[k] is None]
    outer = {
        shapes.get(value, ())[:-1] for value in node.inputs if value and constant_of(value) is None
    }
    ranks = [each.ndim for each in constants if each is not None]
    if node.op_type == ATTENTION:
        return [0]
    if len(node.outputs) > 1 or outer != {shapes.get(node.outputs[0], ())[:-1]} or () in outer:
        return []
    is_tokenwise = {
        "MatMul": computed == [0] and ranks == [2],
        "LayerNormalization": node.attributes.get_int("axis", -1) in (-1, 2),
        "ReduceMean": True,  # which has kept the outer axes
    }
    is_elementwise = node.op_type in _ELEMENTWISE and max(ranks, default=0) <= 1
    return computed if is_elementwise or is_tokenwise.get(node.op_type) else []
