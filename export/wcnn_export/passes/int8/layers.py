"""A float graph's layers with weights, and the statistics of the tensors around them."""

import math
from collections.abc import Collection, Iterable
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx
import onnx_ir as ir

from wcnn.card import INPUT_NAME
from wcnn.types import Floats, Indices
from wcnn_runtime.engines.onnx.session import open_session
from wcnn_runtime.engines.protocol import CPU


@dataclass(frozen=True)
class Layer:
    """A Conv, Gemm or MatMul with constant weights. Tensors go by name, which outlasts a copy."""

    source: str
    output: str
    activated: str
    """The output after its Relu or Clip, if one follows alone; else the output."""
    weight: Floats
    """Outputs × inputs of one group × …, however the node holds it."""
    bias: Floats | None
    is_transposed: bool
    is_conv: bool
    has_channels: bool
    """Whether its channels lie on axis 1, and it takes a bias."""

    def per_input(self, values: Floats) -> Floats:
        """Spread one value for each input channel, so that it broadcasts with the weight."""
        outputs, inputs, *taps = self.weight.shape
        by_group = values.reshape(-1, inputs)
        spread = by_group.repeat(outputs // len(by_group), axis=0)
        return spread.reshape(outputs, inputs, *[1] * len(taps))

    def per_output(self, values: Floats) -> Floats:
        return values.reshape(-1, *[1] * (self.weight.ndim - 1))


def name_of(value: ir.Value | None) -> str:
    return (value.name or "") if value else ""


def find_layers(graph: ir.Graph, left_out: Collection[str]) -> dict[str, Layer]:
    """Return the layers by their outputs' names, in order, except those outputs."""
    layers = (_as_layer(node) for node in graph if name_of(node.outputs[0]) not in left_out)
    return {layer.output: layer for layer in layers if layer}


def _as_layer(node: ir.Node) -> Layer | None:
    if node.op_type not in ("Conv", "Gemm", "MatMul"):
        return None
    source, *parameters = filter(None, node.inputs)
    arrays = [value.const_value.numpy() for value in parameters if value.const_value]
    if len(arrays) < len(parameters) or arrays[0].dtype != np.float32:
        return None
    is_conv = node.op_type == "Conv"
    settings = node.attributes
    is_plain = settings.get_float("alpha", 1) == settings.get_float("beta", 1) == 1
    reads_rows = settings.get_int("transA", 0) == 0
    if not is_conv and not (arrays[0].ndim == 2 and is_plain and reads_rows):
        return None
    is_transposed = not is_conv and settings.get_int("transB", 0) == 0
    weight = arrays[0].T if is_transposed else arrays[0]
    if arrays[1:] and arrays[1].shape != weight.shape[:1]:
        return None
    users = node.successors()
    is_activated = len(users) == 1 and users[0].op_type in ("Relu", "Clip")
    return Layer(
        source=name_of(source),
        output=name_of(node.outputs[0]),
        activated=name_of((users[0] if is_activated else node).outputs[0]),
        weight=weight,
        bias=arrays[1] if arrays[1:] else None,
        is_transposed=is_transposed,
        is_conv=is_conv,
        has_channels=node.op_type != "MatMul",
    )


class Statistics(NamedTuple):
    """Of one tensor. Its extremes and means are images × channels, along its axis 1."""

    lowest: Floats
    highest: Floats
    mean: Floats
    positions: int
    rank: int
    strata: Indices
    """Each image's class."""

    def loudest_class(self, values: Floats, quantile: float) -> Floats:
        """Take a quantile over each class's images, and return the largest.

        One quantile over all of them would cut off a rare class that is louder than the rest.
        """
        parts = (values[self.strata == stratum] for stratum in np.unique(self.strata))
        return np.max([np.quantile(part, quantile, axis=0) for part in parts], axis=0)


def collect_statistics(
    proto: onnx.ModelProto, tensors: Collection[str], batches: Iterable[Floats], strata: Indices
) -> dict[str, Statistics]:
    names = sorted(tensors)
    exposed = deepcopy(proto)
    del exposed.graph.output[:]
    exposed.graph.output.extend(onnx.ValueInfoProto(name=name) for name in names)
    session = open_session(Path("the new graph"), exposed.SerializeToString(), CPU, None, None)
    rows: dict[str, list[Floats]] = {name: [] for name in names}
    shapes = {}
    for batch in batches:
        for name, maps in zip(names, session.run(names, {INPUT_NAME: batch}), strict=True):
            shapes[name] = maps.shape
            flat = np.atleast_2d(maps)
            flat = flat.reshape(*flat.shape[:2], -1)
            rows[name].append(np.stack([flat.min(axis=2), flat.max(axis=2), flat.mean(axis=2)]))
    statistics = {}
    for name, shape in shapes.items():
        lowest, highest, mean = np.concatenate(rows.pop(name), axis=1)[:, : len(strata)]
        positions = math.prod(shape[2:])
        statistics[name] = Statistics(lowest, highest, mean, positions, len(shape), strata)
    return statistics
