"""Finding what a graph's last layer reads."""

import onnx_ir as ir

from wcnn.errors import WcnnError
from wcnn_export.graph import Tape, constant_of

# The position of the weights among each kind's inputs. The features come first.
_LAYERS = dict.fromkeys(("Gemm", "MatMul", "Conv", "MatMulInteger", "ConvInteger"), 1)
_LAYERS |= dict.fromkeys(("DynamicQuantizeMatMul", "MatMulIntegerToFloat"), 1)
_LAYERS |= dict.fromkeys(("QGemm", "QLinearMatMul", "QLinearConv"), 3)
_ROUNDING = ("QuantizeLinear", "DequantizeLinear", "DynamicQuantizeLinear")
_KEEPS_SHAPE = ("DequantizeLinear", "QuantizeLinear", "Cast", "Transpose", "Identity")


def unit_features(tape: Tape, graph: ir.Graph) -> ir.Value:
    """Return what the last layer reads, as N × features of length 1."""
    layer = last_layer(graph)
    features = in_float(tape, layer)
    if "Conv" in layer.op_type:  # which may come before the pooling, as in SqueezeNet
        features = tape("GlobalAveragePool", features)
    rows = tape("Slice", tape("Shape", graph.inputs[0]), [0], [1])
    features = tape("Reshape", features, tape("Concat", rows, [-1], axis=0))
    length = tape("Sqrt", reduced(tape, "ReduceSumSquare", features, graph))
    return tape("Div", features, tape("Max", length, 1e-12))


def reduced(tape: Tape, operator: str, rows: ir.Value, graph: ir.Graph) -> ir.Value:
    """Reduce N×K to N×1. From opset 18 on, the axes are an input."""
    if graph.opset_imports[""] >= 18:
        return tape(operator, rows, [1])
    return tape(operator, rows, axes=[1])


def last_layer(graph: ir.Graph) -> ir.Node:
    """Return the last layer with weights on the way to the scores."""
    needed = {graph.outputs[0]}
    for node in reversed(graph):
        if needed.isdisjoint(node.outputs):
            continue
        # Two weights only turn two scores into one.
        if node.op_type in _LAYERS and _count_weights(node.inputs[_LAYERS[node.op_type]]) > 2:
            return node
        needed.update(filter(None, node.inputs))
    raise WcnnError("--unknown: the model's scores come from no linear layer or convolution")


def _count_weights(value: ir.Value | None) -> int:
    while value and (node := value.producer()) and node.op_type in _KEEPS_SHAPE:
        value = node.inputs[0]
    weights = constant_of(value)
    return 0 if weights is None else weights.size


def in_float(tape: Tape, layer: ir.Node) -> ir.Value:
    """Return a layer's input in float32, from before any rounding."""
    value = layer.inputs[0]
    assert value is not None
    # A quantised layer, like each of those operators, is followed by its input's scale and zero.
    levels = layer.inputs[1:3] if _LAYERS[layer.op_type] == 3 else ()
    while (node := value.producer()) and node.op_type in _ROUNDING and node.inputs[0]:
        levels = node.inputs[1:3] if node.op_type == "DequantizeLinear" else ()
        value = node.inputs[0]
    if levels:
        value = tape("DequantizeLinear", value, *filter(None, levels))
    return tape("Cast", value, to=int(ir.DataType.FLOAT))
