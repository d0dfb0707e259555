"""Looking inside a graph while it runs: at its tensors' values, or at their shapes."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from wcnn.card import INPUT_NAME
from wcnn.types import Floats
from wcnn_runtime.engines.onnx.session import open_session
from wcnn_runtime.engines.protocol import CPU

Shape = tuple[int, ...]
Probe = Callable[[Floats], tuple[dict[str, Any], dict[str, Shape]]]


def open_probe(
    proto: onnx.ModelProto, values: Collection[str] = (), shapes: Collection[str] = ()
) -> Probe:
    """Return a function from a batch to these tensors' values, and those tensors' shapes."""
    readers = [onnx.helper.make_node("Shape", [name], [f"shape of {name}"]) for name in shapes]
    names = [*values, *(node.output[0] for node in readers)]
    added = {*names} - {output.name for output in proto.graph.output}
    outputs = [onnx.ValueInfoProto(name=name) for name in sorted(added)]
    # Protobuf merges concatenated messages, which saves a copy of the weights.
    more = onnx.ModelProto(graph=onnx.GraphProto(node=readers, output=outputs))
    graph = proto.SerializeToString() + more.SerializeToString()
    session = open_session(Path("the new graph"), graph, CPU, None, None)

    def probe(batch: Floats) -> tuple[dict[str, Any], dict[str, Shape]]:
        found = session.run(names, {INPUT_NAME: batch})
        sizes = (tuple(each.tolist()) for each in found[len(values) :])
        return dict(zip(values, found, strict=False)), dict(zip(shapes, sizes, strict=True))

    return probe


def fixed_batch(proto: onnx.ModelProto) -> int:
    """Return the batch size that a graph demands, or 0."""
    return proto.graph.input[0].type.tensor_type.shape.dim[0].dim_value


def blank_batch(proto: onnx.ModelProto, images: int) -> Floats:
    """Return zeros for so many images, unless the graph fixes their number."""
    _, *image = proto.graph.input[0].type.tensor_type.shape.dim
    return np.zeros([fixed_batch(proto) or images, *(dim.dim_value for dim in image)], np.float32)
