"""Giving someone's graph the input, the output and the named stem of our own exports."""

import numpy as np
import onnx
import onnx_ir as ir
from onnx_ir.passes.common import LiftConstantsToInitializersPass

from wcnn.card import INPUT_NAME, OUTPUT_NAME, STEM_OUTPUT, Scores
from wcnn.errors import WcnnError, brief
from wcnn.types import Names
from wcnn_export.graph import Tape, to_clean_proto
from wcnn_runtime.engines.onnx.signature import LUMA, Signature

# The first with a scale for each channel, which INT8 needs.
_LEAST_OPSET = 13
_STEM_LAYERS = ("BatchNormalization", "Relu", "Clip", "MaxPool")
_FLOAT = ir.DataType.FLOAT


def with_standard_interface(
    proto: onnx.ModelProto, signature: Signature, outputs: int, scores: Scores, others: Names
) -> onnx.ModelProto:
    """Wrap a graph so that it maps float32 RGB ``images`` to float32 N×classes ``logits``.

    The graph gives each image this many ``outputs``, of the kind ``scores``. Its outputs named
    in ``others`` follow.
    """
    if max(o.version for o in proto.opset_import if o.domain in ("", "ai.onnx")) < _LEAST_OPSET:
        try:
            proto = onnx.version_converter.convert_version(proto, _LEAST_OPSET)
        except (RuntimeError, onnx.version_converter.ConvertError) as error:
            raise WcnnError(f"export the model at opset 13 or later ({brief(error)})") from error
    # The quantiser knows weights only as initializers.
    model = LiftConstantsToInitializersPass()(ir.from_proto(proto)).model
    model.ir_version = max(model.ir_version, 7)
    graph = model.graph
    values = ir.convenience.create_value_mapping(graph)
    old_input = values[signature.input]
    old_output = values[signature.output]
    for name in {INPUT_NAME, OUTPUT_NAME} & set(values):
        values[name].name = f"inner {name}"
    if STEM_OUTPUT not in values:
        _name_stem(graph)

    batch = signature.batch or "N"
    images = ir.val(INPUT_NAME, _FLOAT, ir.Shape([batch, 3, *signature.size]))
    tape = Tape()
    adapted = _adapt_input(tape, images, old_input, signature)
    ir.convenience.replace_all_uses_with(old_input, adapted)
    logits = _adapt_output(tape, old_output, signature, outputs, scores)
    logits.name = OUTPUT_NAME
    logits.type = ir.TensorType(_FLOAT)
    logits.shape = ir.Shape([batch, max(2, outputs)])
    graph.inputs[:] = [images]
    graph.outputs[:] = [logits, *(values[name] for name in others)]
    graph.extend(tape.nodes)
    graph.sort()
    for node in graph:  # they may hold the batch or the type of the old input
        for value in node.outputs:
            if not value.is_graph_output():
                value.shape = value.type = None
    return to_clean_proto(model)


def _adapt_input(tape: Tape, images: ir.Value, old: ir.Value, signature: Signature) -> ir.Value:
    """Do in the graph what ``Signature.feed`` does in NumPy."""
    if signature.is_grey:
        images = tape("ReduceSum", tape("Mul", images, np.reshape(LUMA, (3, 1, 1))), [1])
    elif signature.channel_order == "bgr":
        images = tape("Gather", images, [2, 1, 0], axis=1)
    if signature.channels_last:
        images = tape("Transpose", images, perm=[0, 2, 3, 1])
    if signature.dtype == "uint8":
        images = tape("Clip", tape("Round", images), 0.0, 255.0)
    # TensorRT takes no bytes inside a graph, and one that casts them at once needs none.
    if signature.dtype == "float32" or _is_cast_at_once(old):
        return images
    return tape("Cast", images, to=int(old.dtype or _FLOAT))


def _is_cast_at_once(value: ir.Value) -> bool:
    return all(
        node.op_type == "Cast"
        or (node.op_type == "Transpose" and _is_cast_at_once(node.outputs[0]))
        for node in value.consumers()
    )


def _adapt_output(
    tape: Tape, output: ir.Value, signature: Signature, outputs: int, kind: Scores
) -> ir.Value:
    """Do in the graph what ``Signature.scores`` and ``for_two_classes`` do in NumPy."""
    scores = tape("Cast", output, to=int(_FLOAT))
    if output.dtype is not None and output.dtype.is_integer():
        reading = signature.reading
        scores = tape("Mul", tape("Sub", scores, float(reading.zero_point)), float(reading.step))
    # Not by its first axis, which a bare Squeeze drops from a batch of one.
    scores = tape("Reshape", scores, [-1, outputs])
    if outputs > 1:
        return scores
    if kind == "logits":
        return tape("Add", tape("Mul", scores, [0.0, 1]), [0.0, 0])  # (0, s)
    return tape("Add", tape("Mul", scores, [-1.0, 1]), [1.0, 0])  # (1 − s, s)


def _name_stem(graph: ir.Graph) -> None:
    """Name the stem's output: that of the first convolution, its norm, activation and pool."""
    node = next((node for node in graph if node.op_type == "Conv"), None)
    while node and len(users := node.successors()) == 1 and users[0].op_type in _STEM_LAYERS:
        node = users[0]
    if node:
        node.outputs[0].name = STEM_OUTPUT
