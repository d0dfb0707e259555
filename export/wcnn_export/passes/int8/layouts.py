"""Where the quantisation nodes go: for ONNX Runtime's integer kernels, and for TensorRT."""

import onnx
import onnx_ir as ir

from wcnn.card import INPUT_NAME, Int8Layout
from wcnn_export.graph import name_of
from wcnn_export.passes.fp16 import convert_to_fp16
from wcnn_export.passes.int8.layers import Layer
from wcnn_export.passes.int8.survey import QuantConfig
from wcnn_runtime.engines.graph import PRODUCTS, stem_nodes


def _convolution_outputs(graph: ir.Graph, layers: dict[str, Layer]) -> dict[str, str]:
    """Name each convolution's result, which it needs in integers. Quantised logits would tie."""
    scores = name_of(graph.outputs[0])
    return {
        n: each.activated for n, each in layers.items() if each.is_conv and each.activated != scores
    }


def _shortcuts(graph: ir.Graph, layers: dict[str, Layer]) -> dict[str, str]:
    """Name each projection shortcut's output: the shallower of two summed convolutions.

    TensorRT fuses a layer with what follows only if no Q/DQ comes in between, and fuses the deeper
    one with the sum only if the shortcut is in INT8.
    """
    depths: dict[str, int] = {}
    found = {}
    for node in graph:
        sources = list(map(name_of, node.inputs))
        depth = max((depths.get(name, 0) for name in sources), default=0)
        depths |= dict.fromkeys(map(name_of, node.outputs), depth + int(node.op_type == "Conv"))
        if node.op_type == "Add" and all(n in layers and layers[n].axis == 1 for n in sources):
            shortcut = min(sources, key=depths.__getitem__)
            found[shortcut] = shortcut
    return found


CONFIGS: dict[Int8Layout, QuantConfig] = {
    # Without VNNI, x86 adds two products in 16 bits: 2·255·64 fits, and 2·255·127 would saturate.
    "cpu": QuantConfig(outputs=_convolution_outputs, weight_levels=64, is_for_tensorrt=False),
    "gpu": QuantConfig(outputs=_shortcuts, weight_levels=127, is_for_tensorrt=True),
}


def with_the_rest_in_fp16(quantised: onnx.ModelProto) -> onnx.ModelProto:
    """Convert what an engine leaves in float. In fp32, it would get no tensor cores."""
    nodes = quantised.graph.node
    # The fp16 converter would hand a float16 image to a QuantizeLinear beside the stem.
    if any(node.op_type == "QuantizeLinear" and INPUT_NAME in node.input for node in nodes):
        return quantised
    return convert_to_fp16(quantised, _unquantised_nodes(quantised.graph))


def _unquantised_nodes(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """Return the stem, the layers left in float, and what follows those up to the next Q node.

    An integer convolution fuses with what follows it. After an integer MatMul and its bias, all is
    float: attention fuses only in fp16.
    """
    constants = {tensor.name for tensor in graph.initializer}
    floats = {name for node in stem_nodes(graph) for name in node.output}
    rounded = {node.output[0] for node in graph.node if node.op_type == "DequantizeLinear"}
    linear = {n.output[0] for n in graph.node if n.op_type == "MatMul" and n.input[1] in rounded}
    for node in graph.node:
        is_float_layer = node.op_type in PRODUCTS and node.input[1] in constants
        computed = set(filter(None, node.input)) - constants
        follows = computed and computed <= floats | linear and node.op_type != "QuantizeLinear"
        if is_float_layer or follows:
            floats.update(node.output)
    return [node for node in graph.node if floats.intersection(node.output)]
