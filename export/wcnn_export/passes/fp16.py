"""Half precision between a float32 input and output."""

from collections.abc import Iterable
from typing import Self

import onnx_ir as ir
from onnx import ModelProto, NodeProto

from wcnn.card import ModelCard
from wcnn_export.graph import FP32_PREFIX, to_clean_proto, with_export_info
from wcnn_export.options import ExportOptions
from wcnn_export.passes.protocol import Pass


class Fp16(Pass):
    @classmethod
    def from_options(cls, options: ExportOptions, card: ModelCard) -> Self | None:
        is_half = card.export is not None and card.export.precision == "fp16"
        return cls() if options.precision == "fp16" and not is_half else None

    def update_card(self, card: ModelCard) -> ModelCard:
        return with_export_info(card, precision="fp16")

    def rewrite(self, proto: ModelProto, card: ModelCard) -> ModelProto:
        return convert_to_fp16(proto, proto.graph.node)


def convert_to_fp16(proto: ModelProto, nodes: Iterable[NodeProto]) -> ModelProto:
    """Convert these nodes to float16, except those that need float32."""
    from onnxruntime.transformers.float16 import convert_float_to_float16

    converted = {node.name for node in nodes if not node.name.startswith(FP32_PREFIX)}
    converted -= _norm_nodes(proto)
    excluded = [node.name for node in proto.graph.node if node.name not in converted]
    half = convert_float_to_float16(proto, keep_io_types=True, node_block_list=excluded)
    model = ir.from_proto(_without_duplicate_casts(half))
    model.graph.sort()
    # The converter declares weights as half even where it leaves them in float32.
    for weight in model.graph.initializers.values():
        assert weight.const_value is not None
        weight.dtype = weight.const_value.dtype
    # The converter rounds to half and back between two nodes that it leaves in float32.
    for node in model.graph:
        before = next(iter(node.predecessors()), None)
        if before and before.op_type == node.op_type == "Cast":
            source = before.inputs[0]
            result = node.outputs[0]
            if source and source.dtype == result.dtype and not result.is_graph_output():
                ir.convenience.replace_all_uses_with(result, source)
    return to_clean_proto(model)


def _without_duplicate_casts(proto: ModelProto) -> ModelProto:
    """Keep one Cast for each value. Up to 1.30, ONNX Runtime writes one for each use."""
    nodes = proto.graph.node
    seen = set()
    for position in reversed(range(len(nodes))):
        if nodes[position].op_type == "Cast" and nodes[position].output[0] in seen:
            del nodes[position]
        else:
            seen.update(nodes[position].output)
    return proto


def _norm_nodes(proto: ModelProto) -> set[str]:
    """Name each Sqrt and the sum of squares under it, which overflows or vanishes in float16.

    The sum for a layer norm's mean may overflow too.
    """
    subtracted = {node.input[1] for node in proto.graph.node if node.op_type == "Sub"}
    means = (node for node in proto.graph.node if node.op_type == "ReduceMean")
    names = {node.name for node in means if node.output[0] in subtracted}
    summands: set[str] = set()
    for node in reversed(proto.graph.node):
        is_needed = not summands.isdisjoint(node.output)
        if node.op_type == "Sqrt" or (is_needed and node.op_type in ("Add", "ReduceMean")):
            names.add(node.name)
            summands.update(node.input)
        elif is_needed and node.op_type in ("Mul", "Pow"):
            names.add(node.name)
    return names
