"""The pass that simplifies a transformer. Its result is standard ONNX, with the same function."""

from typing import Self

import onnx_ir as ir
from onnx import GraphProto, ModelProto
from onnx_ir.passes.common import RemoveUnusedNodesPass

from wcnn.card import ModelCard
from wcnn_export.graph import FP32_PREFIX, bypass, operands, sole_reader, to_clean_proto
from wcnn_export.options import ExportOptions
from wcnn_export.passes.protocol import Pass
from wcnn_export.passes.scales import absorb, scaled_inputs
from wcnn_export.passes.transformer.attention import mark_attention, scale_queries, write_attention
from wcnn_export.passes.transformer.shapes import Shapes, fold_shapes
from wcnn_export.passes.transformer.tokens import prune_tokens


class SimplifyTransformer(Pass):
    needs_standard_interface = False  # a graph that lacks it gets it for the precision or engine

    @classmethod
    def from_options(cls, options: ExportOptions, card: ModelCard) -> Self | None:
        is_fp32 = card.export is None or card.export.precision == "fp32"
        # Someone's graph that only gets a card stays as it is.
        is_rewritten = card.graph is None or options.precision != "fp32" or options.engine != "onnx"
        return cls() if is_fp32 and is_rewritten else None

    def rewrite(self, proto: ModelProto, card: ModelCard) -> ModelProto:
        if not _is_transformer(proto.graph):
            return proto
        model, shapes = fold_shapes(proto)
        attention = scale_queries, mark_attention
        for step in (*attention, _fold_scales, _reorder_gelu, prune_tokens, write_attention):
            RemoveUnusedNodesPass()(model)
            step(model.graph, shapes)
        return to_clean_proto(model)


def _is_transformer(graph: GraphProto) -> bool:
    """Whether it has a transformer's layers, and nothing that two runs would not show whole."""
    nodes = [node for node in graph.node if not node.name.startswith(FP32_PREFIX)]
    operators = {node.op_type for node in nodes}
    opaque = ("If", "Loop", "Scan", "Sequence", "Random", "NonZero", "Compress", "Optional")
    if any(word in name for word in opaque for name in operators):
        return False
    return "MatMul" in operators and not operators.isdisjoint(("LayerNormalization", "Softmax"))


def _fold_scales(graph: ir.Graph, shapes: Shapes) -> None:
    """Fold each layer scale into the layer before it."""
    for node in graph:
        parts = operands(node) if node.op_type == "Mul" else None
        if parts is None or parts.constant.ndim > 1:
            continue
        source = parts.computed
        keeps_shape = shapes.get(source) == shapes.get(node.outputs[0], ())
        can_fold = keeps_shape and len(source.uses()) == 1 and scaled_inputs(source)
        if can_fold and bypass(node, source):
            absorb(source, parts.constant)


def _reorder_gelu(graph: ir.Graph, _: Shapes) -> None:
    """Turn x · (½ · (1 + erf)) into (x · (1 + erf)) · ½, which ONNX Runtime runs as one kernel."""
    for erf in [node for node in graph if node.op_type == "Erf"]:
        plus_one = sole_reader(erf.outputs[0], "Add")
        halve = plus_one and sole_reader(plus_one.outputs[0], "Mul")
        gate = halve and sole_reader(halve.outputs[0], "Mul")
        parts = operands(halve) if halve else None
        if halve and gate and parts and parts.constant.size == 1:
            (source,) = (value for value in gate.inputs if value is not halve.outputs[0])
            (half,) = (value for value in halve.inputs if value is not parts.computed)
            for node, inputs in (halve, (source, parts.computed)), (gate, (halve.outputs[0], half)):
                for position, value in enumerate(inputs):
                    node.replace_input_with(position, value)
    graph.sort()
