"""Multi-head attention in its shortest form, whichever way an exporter has spelled it.

The heads are found by following each element's index through the reshapes, and not by a pattern.
"""

import math
from typing import NamedTuple

import numpy as np
import onnx_ir as ir
from onnx.reference import ReferenceEvaluator

from wcnn.types import Floats, Indices
from wcnn_export.graph import Tape, bypass, constant_of, name_of, operands, sole_reader
from wcnn_export.passes.scales import HEADS_FIRST
from wcnn_export.passes.transformer.shapes import Shapes

ATTENTION = "UnwrittenAttention"
"""Stands for an attention from queries, keys and values of N×tokens×channels, until written out."""

_MOVING = ("Reshape", "Transpose", "Squeeze", "Unsqueeze", "Slice", "Split", "Gather")


class _Projection(NamedTuple):
    """``tokens @ weight + bias``, with each head's channels side by side."""

    tokens: ir.Value
    weight: Floats
    bias: Floats


def scale_queries(graph: ir.Graph, shapes: Shapes) -> None:
    """Scale before each product of queries and keys, and not after it.

    Only then does TensorRT fuse an attention, and in fp16 the unscaled scores could overflow.
    """
    for node in [node for node in graph if node.op_type in ("Mul", "Div")]:
        scores, scale = _unscaled(node.outputs[0])
        product = scores.producer()
        if product is None or product.op_type != "MatMul" or not sole_reader(scores, node.op_type):
            continue
        queries, keys = product.inputs
        is_attention = queries in shapes and keys in shapes and node in scores.consumers()
        if queries and is_attention and bypass(node, scores):
            scaled = Tape(graph)("Mul", queries, scale)
            shapes[scaled] = shapes[queries]
            product.replace_input_with(0, scaled)
    graph.sort()


def mark_attention(graph: ir.Graph, shapes: Shapes) -> None:
    """Replace each attention without a mask by three projections and an ``ATTENTION`` node."""
    for softmax in [node for node in graph if node.op_type == "Softmax"]:
        product = next(iter(softmax.predecessors()), None)
        mixing = _mixing(softmax.outputs[0])
        is_over_keys = softmax.attributes.get_int("axis", -1) in (-1, 3)
        if not (product and product.op_type == "MatMul" and mixing and is_over_keys):
            continue
        queries = _projection(product.inputs[0], shapes)
        keys = _projection(product.inputs[1], shapes, is_transposed=True)
        values = _projection(mixing.inputs[1], shapes)
        result = _merged_heads(mixing.outputs[0], shapes)
        heads = {
            shapes.get(each, (0, 0))[1] for each in (*product.inputs, mixing.inputs[1]) if each
        }
        if not (queries and keys and values and result) or len(heads) > 1:
            continue
        tape = Tape(graph)
        # The keys' bias adds the same to all of a query's scores, which the softmax ignores.
        inputs = [
            _project(tape, queries, shapes),
            _project(tape, keys, shapes, has_bias=False),
            _project(tape, values, shapes),
        ]
        attended = tape(ATTENTION, *inputs, heads=heads.pop())
        shapes[attended] = shapes[result]
        result.replace_all_uses_with(attended)
    graph.sort()


def write_attention(graph: ir.Graph, shapes: Shapes) -> None:
    """Spell out each ``ATTENTION`` node in standard operators."""
    for node in [node for node in graph if node.op_type == ATTENTION]:
        tape = Tape(graph)
        heads = node.attributes.get_int("heads", 1)
        orders = HEADS_FIRST, [0, 2, 3, 1], HEADS_FIRST
        queries, keys, values = (
            tape("Transpose", tape("Reshape", v, [0, 0, heads, shapes[v][2] // heads]), perm=order)
            for v, order in zip(filter(None, node.inputs), orders, strict=True)
        )
        weights = tape("Softmax", tape("MatMul", queries, keys), axis=-1)
        mixed = tape("Transpose", tape("MatMul", weights, values), perm=HEADS_FIRST)
        result = node.outputs[0]
        result.replace_all_uses_with(tape("Reshape", mixed, [0, 0, shapes[result][2]]))
    graph.sort()


def _project(tape: Tape, parts: _Projection, shapes: Shapes, has_bias: bool = True) -> ir.Value:
    steps = [tape("MatMul", parts.tokens, parts.weight)]
    steps += [tape("Add", steps[0], parts.bias)] if has_bias else []
    shapes |= dict.fromkeys(steps, (*shapes[parts.tokens][:2], len(parts.bias)))
    return steps[-1]


def _unscaled(value: ir.Value | None) -> tuple[ir.Value, float]:
    """Return what ``value`` is a multiple of, and the factor."""
    assert value is not None
    node = value.producer()
    parts = operands(node) if node and node.op_type in ("Mul", "Div") else None
    if not (node and parts and parts.constant.size == 1):
        return value, 1.0
    if node.op_type == "Div" and parts.computed is not node.inputs[0]:
        return value, 1.0
    source, factor = _unscaled(parts.computed)
    return source, factor * parts.constant.item() ** (-1 if node.op_type == "Div" else 1)


def _mixing(weights: ir.Value) -> ir.Node | None:
    """Return the product of a softmax's result with the values."""
    readers = {node.op_type: node for node in weights.consumers()}
    if readers.keys() == {"IsNaN", "Where"}:  # PyTorch's guard for a row that is all masked
        return _mixing(readers["Where"].outputs[0])
    if (cast := sole_reader(weights, "Cast")) and cast.attributes.get_int(
        "to"
    ) == ir.DataType.FLOAT:
        return _mixing(cast.outputs[0])
    product = sole_reader(weights, "MatMul")
    return product if product and product.inputs[0] is weights else None


def _merged_heads(mixed: ir.Value, shapes: Shapes) -> ir.Value | None:
    transpose = sole_reader(mixed, "Transpose")
    if not transpose or list(transpose.attributes.get_ints("perm", [])) != HEADS_FIRST:
        return None
    reshape = sole_reader(transpose.outputs[0], "Reshape")
    images, heads, tokens, width = shapes[mixed]
    is_merged = reshape and shapes[reshape.outputs[0]] == (images, tokens, heads * width)
    return reshape.outputs[0] if reshape and is_merged else None


def _projection(
    value: ir.Value | None, shapes: Shapes, is_transposed: bool = False
) -> _Projection | None:
    """Trace N×heads×tokens×width back to the columns of a linear layer."""
    moved = []
    value, scale = _unscaled(value)
    while (node := value.producer()) and _only_moves(node):
        moved.append(value)
        value, factor = _unscaled(node.inputs[0])
        scale *= factor
    if (linear := _linear(value)) is None or len(shape := shapes.get(linear.tokens, ())) != 3:
        return None
    indices = np.arange(math.prod(shapes[value])).reshape(shapes[value])
    for each in reversed(moved):
        indices = _move(indices, each)
    if indices.ndim != 4:
        return None
    rows, columns = np.divmod(indices.mT if is_transposed else indices, len(linear.bias))
    expected = np.arange(shape[0] * shape[1]).reshape(shape[0], 1, shape[1], 1)
    keeps_tokens = rows.shape[::2] == shape[:2] and (rows == expected).all()
    if not keeps_tokens or (columns != columns[:1, :, :1]).any():
        return None
    taken = columns[0, :, 0].ravel()
    return _Projection(linear.tokens, linear.weight[:, taken] * scale, linear.bias[taken] * scale)


def _only_moves(node: ir.Node) -> bool:
    has_settings = all(constant_of(value) is not None for value in node.inputs[1:] if value)
    return node.op_type in _MOVING and has_settings


def _move(indices: Indices, result: ir.Value) -> Indices:
    """Run the node that gives ``result``, with ``indices`` in place of its data."""
    node = result.producer()
    assert node is not None
    assert node.graph is not None
    feeds = {name_of(value): constant_of(value) for value in node.inputs}
    feeds[name_of(node.inputs[0])] = indices
    evaluator = ReferenceEvaluator(ir.to_proto(node), opsets=node.graph.opset_imports)
    (moved,) = evaluator.run([name_of(result)], feeds)
    return np.asarray(moved)


def _linear(value: ir.Value) -> _Projection | None:
    node = value.producer()
    biased = operands(node) if node and node.op_type == "Add" else None
    node = biased.computed.producer() if biased else node
    weight = constant_of(node.inputs[1]) if node and node.op_type == "MatMul" else None
    if node is None or node.inputs[0] is None or weight is None or weight.ndim != 2:
        return None
    bias = biased.constant if biased else np.zeros_like(weight[0])
    return _Projection(node.inputs[0], weight, bias) if bias.shape == weight.shape[1:] else None
