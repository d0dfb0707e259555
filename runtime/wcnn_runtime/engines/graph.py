"""What an ONNX graph tells without being run: its scores, stem, batch and arithmetic."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import msgspec
import onnx
from onnx import numpy_helper

from wcnn.card import STEM_OUTPUT, Precision, Scores
from wcnn.errors import BadValueError

# These change an output's shape or number format, and not its meaning.
_RESHAPING = ("Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose")
_PASSED_OVER = (*_RESHAPING, "Identity", "Dropout", "Cast", "QuantizeLinear", "DequantizeLinear")
_SCORES: dict[str, Scores] = {
    "Softmax": "probabilities",
    "QLinearSoftmax": "probabilities",
    "Sigmoid": "sigmoids",
    "QLinearSigmoid": "sigmoids",
}
_NOT_IN_CLASS_ORDER = ("TopK", "ArgMax", "ArgMin")
_SMALL_CONSTANT = 64
PRODUCTS = ("Conv", "Gemm", "MatMul")
# These move an image's pixels, and keep its levels.
_KEEP_LEVELS = (*_PASSED_OVER, "Resize", "Pad", "Slice", "Gather")
# Well between the 1 that normalised images span, and the 58 to 255 that bytes are divided by.
LEAST_BYTE_SCALE = 32


class OutputReading(NamedTuple):
    """What an output's values are, and how to dequantise them."""

    scores: Scores = "logits"
    step: float = 0.0
    """The scale of a quantised output; else 0."""
    zero_point: int = 0


def read_output(graph: onnx.GraphProto, name: str) -> OutputReading:
    """Work out what an output holds from the last operators that lead to it."""
    producers = {output: node for node in graph.node for output in node.output}
    constants = {tensor.name: tensor for tensor in graph.initializer}
    reading = OutputReading()
    while (node := producers.pop(name, None)) is not None and node.op_type in _PASSED_OVER:
        if node.op_type.endswith("Linear") and not reading.step and node.input[1] in constants:
            known = [constants[each] for each in node.input[1:] if each in constants]
            scale, *zero = (numpy_helper.to_array(each).max() for each in known)
            reading = OutputReading(step=float(scale), zero_point=int(sum(zero)))
        name = node.input[0]
    if node is not None and node.op_type in _NOT_IN_CLASS_ORDER:
        raise BadValueError(
            f"it ends in {node.op_type}, and so is not one score for each class in class order; "
            "export it without that, or give --output"
        )
    return reading._replace(scores=_SCORES.get(node.op_type if node else "", "logits"))


def expects_byte_levels(graph: onnx.GraphProto, name: str) -> bool:
    """Whether a graph normalises levels of 0 to 255 itself: by 1/255, say, or by a mean of 120."""
    constants = {tensor.name: tensor for tensor in graph.initializer}
    scale = 1.0  # the input's levels to one unit of the tensor `name`
    for node in graph.node:
        if node.op_type == "Constant" and node.attribute[0].name == "value":
            constants[node.output[0]] = node.attribute[0].t
        elif node.op_type in _PASSED_OVER and node.input[0] in constants:
            constants[node.output[0]] = constants[node.input[0]]
        if name not in node.input or node.op_type == "Shape":
            continue
        operands = [constants[each] for each in node.input if each in constants]
        if node.op_type in ("Mul", "Div", "Add", "Sub") and operands:
            size = _magnitude(operands[0])
            scale *= {"Mul": 1 / size, "Div": size}.get(node.op_type, 1)
            offset = size if node.op_type in ("Add", "Sub") else 0
            if scale * max(offset, 1) > LEAST_BYTE_SCALE:
                return True
        elif node.op_type not in _KEEP_LEVELS:
            return False
        name = node.output[0]
    return False


def _magnitude(tensor: onnx.TensorProto) -> float:
    """Return a constant's largest magnitude, or 1 if that is 0 or in another file."""
    is_outside = tensor.data_location == onnx.TensorProto.EXTERNAL
    return 1 if is_outside else float(abs(numpy_helper.to_array(tensor)).max(initial=0)) or 1


def precision_of(graph: onnx.GraphProto) -> Precision:
    """Return the lowest precision that a graph computes in, or stores weights in."""
    if any(
        re.search("[Qq]uantize|QLinear|QGemm|Integer|NBits", node.op_type) for node in graph.node
    ):
        return "int8"
    attributes = [attribute for node in graph.node for attribute in node.attribute]
    types = {tensor.data_type for tensor in (*graph.initializer, *(a.t for a in attributes))}
    types |= {value.type.tensor_type.elem_type for value in graph.input}
    types |= {attribute.i for attribute in attributes if attribute.name == "to"}
    return "fp16" if onnx.TensorProto.FLOAT16 in types else "fp32"


def inferred_shapes(model: onnx.ModelProto, image: onnx.ValueInfoProto) -> dict[str, list[int]]:
    """Infer each tensor's shape for this input, whatever the graph declares. 0 is unknown."""
    constants = model.graph.initializer
    # Large weights become inputs, so that inference does not copy them.
    small = [tensor for tensor in constants if math.prod(tensor.dims) <= _SMALL_CONSTANT]
    large = [
        onnx.helper.make_tensor_value_info(tensor.name, tensor.data_type, list(tensor.dims))
        for tensor in constants
        if math.prod(tensor.dims) > _SMALL_CONSTANT
    ]
    graph = onnx.helper.make_graph(model.graph.node, "shapes", [image, *large], [], small)
    outline = onnx.helper.make_model(graph, opset_imports=model.opset_import)
    inferred = onnx.shape_inference.infer_shapes(outline, data_prop=True).graph
    return {tensor.name: list(tensor.dims) for tensor in constants} | {
        value.name: [dim.dim_value for dim in value.type.tensor_type.shape.dim]
        for value in (*inferred.input, *inferred.value_info)
    }


def stem_nodes(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """Return the nodes that the stem's output depends on; none if the graph does not name it."""
    needed = {STEM_OUTPUT}
    nodes = []
    for node in reversed(graph.node):
        if needed.intersection(node.output):
            nodes.append(node)
            needed.update(node.input)
    return nodes[::-1]


def is_channels_last(shape: list[int]) -> bool:
    return shape[1] not in (1, 3) and shape[3] in (1, 3)


def image_inputs(graph: onnx.GraphProto) -> list[onnx.ValueInfoProto]:
    constants = {tensor.name for tensor in graph.initializer}
    return [value for value in graph.input if value.name not in constants]


def batch_inside(model: onnx.ModelProto, output: str) -> int:
    """Return the batch size that a Reshape fixes, as tracing often leaves it; else 0."""
    try:
        shape = inferred_shapes(model, image_inputs(model.graph)[0]).get(output, [])
    except onnx.shape_inference.InferenceError:
        return 0
    return max(shape[0], 0) if len(shape) > 1 else 0


class GraphCounts(msgspec.Struct, frozen=True, kw_only=True):
    """Multiply-adds in convolutions and matrix products, for one image."""

    multiply_adds: int
    stem_multiply_adds: int | None
    weights: int


def count_graph(model: onnx.ModelProto, input_size: tuple[int, int]) -> GraphCounts | None:
    """Count a graph's arithmetic and weights, unless its shapes cannot be inferred."""
    try:
        shapes, batch = _shapes(model, input_size)
        total = sum(multiply_adds(node, shapes) for node in model.graph.node)
        stem = sum(multiply_adds(node, shapes) for node in stem_nodes(model.graph))
    except (KeyError, IndexError, onnx.shape_inference.InferenceError):
        return None
    if not total:
        return None
    return GraphCounts(
        multiply_adds=total // batch,
        stem_multiply_adds=stem // batch or None,
        weights=sum(math.prod(tensor.dims) for tensor in model.graph.initializer),
    )


def _shapes(model: onnx.ModelProto, size: tuple[int, int]) -> tuple[dict[str, list[int]], int]:
    image = image_inputs(model.graph)[0]
    dims = [max(dim.dim_value, 0) for dim in image.type.tensor_type.shape.dim]
    wanted = (1, *size, 3) if is_channels_last(dims) else (1, 3, *size)
    dims = [known or default for known, default in zip(dims, wanted, strict=True)]
    sized = onnx.helper.make_tensor_value_info(image.name, image.type.tensor_type.elem_type, dims)
    shapes = inferred_shapes(model, sized)
    return {name: shape for name, shape in shapes.items() if shape and all(shape)}, dims[0]


def multiply_adds(node: onnx.NodeProto, shapes: Mapping[str, Sequence[int]]) -> int:
    if node.op_type == "Conv":
        return math.prod(shapes[node.output[0]]) * math.prod(shapes[node.input[1]][1:])
    if node.op_type == "MatMul":
        return math.prod(shapes[node.output[0]]) * shapes[node.input[0]][-1]
    if node.op_type == "Gemm":
        return shapes[node.output[0]][0] * math.prod(shapes[node.input[1]])
    return 0
