"""Folding what a graph computes from shapes and weights alone, such as a position embedding."""

import numpy as np
import onnx
import onnx_ir as ir

from wcnn_export.graph import bypass, constant_of, name_of, new_constant, set_constant
from wcnn_export.passes.probing import Shape, blank_batch, open_probe

Shapes = dict[ir.Value, Shape]


def fold_shapes(proto: onnx.ModelProto) -> tuple[ir.Model, Shapes]:
    """Return the folded graph, and the shape of each computed tensor for one batch.

    The image's size is fixed, so what two batch sizes share is constant.
    """
    model = ir.from_proto(proto)
    static = _static_values(model.graph)
    others = [v for node in model.graph for v in node.outputs if v.name and v not in static]
    probe = open_probe(proto, [*map(name_of, static)], [*map(name_of, others)])
    (values, sizes), (other_values, other_sizes) = (probe(blank_batch(proto, n)) for n in (2, 3))
    shapes = {value: sizes[name_of(value)] for value in others}
    for value in static:
        array = values[name_of(value)]
        if np.array_equal(array, other_values[name_of(value)]):
            value.replace_all_uses_with(new_constant(model.graph, array))
    for node in model.graph:
        result = node.outputs[0]
        if result not in shapes:
            continue
        # A mask of zeros grows with the batch, and so is no constant.
        read = [v for v in node.inputs if v and not _is_zero(v, values.get(name_of(v)))]
        kept = read[0] if read and shapes.get(read[0]) == shapes[result] else None
        is_plain_sum = node.op_type == "Add" and len(read) == 1
        if kept and (is_plain_sum or node.op_type in ("Reshape", "Identity")):
            bypass(node, kept)
        elif node.op_type == "Reshape":
            _fix_target(node, shapes[result], other_sizes[name_of(result)])
    return model, shapes


def _static_values(graph: ir.Graph) -> list[ir.Value]:
    """List the tensors that do not depend on the images' pixels."""
    static: dict[ir.Value, None] = {}
    for node in graph:
        is_known = all(v in static or v.is_initializer() for v in node.inputs if v)
        if is_known or node.op_type in ("Shape", "Size"):
            static |= dict.fromkeys(value for value in node.outputs if value.name)
    return list(static)


def _is_zero(value: ir.Value, seen: np.ndarray | None) -> bool:
    """Whether it is a mask that hides nothing. A bias of zeros stays, for INT8 to correct."""
    array = constant_of(value) if seen is None else seen
    return array is not None and array.ndim > 1 and not array.any()


def _fix_target(reshape: ir.Node, shape: Shape, other: Shape) -> None:
    target = np.where(np.equal(shape, other), shape, -1)
    if np.sum(target == -1) <= 1 and target.all():
        set_constant(reshape, 1, target.astype(np.int64))
