"""Cross-layer equalisation: scaling each channel so that it fills its tensor's 8 bits.

A tensor has one quantisation step, so a quiet channel gets few levels, and its rounding noise flips
answers. The layers that write and read a channel absorb its scale, so the function stays the same.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import onnx_ir as ir

from wcnn.types import Floats
from wcnn_export.graph import name_of
from wcnn_export.passes.int8.layers import Layer
from wcnn_export.passes.int8.statistics import Statistics

# These commute with a positive scale, so their inputs and output must share one.
_COMMUTING = ("Relu", "MaxPool", "Add")
# These run in integers, which a Mul beside them would prevent.
_IN_INTEGERS = (*_COMMUTING, "Clip", "Concat", "AveragePool")
# At 1 all channels are equally loud, but the weights that read quiet ones lose their bits.
_STRENGTH = 0.75
_QUIETEST = 0.03  # of the loudest channel, since one that is silent here may not be so later


class Group(NamedTuple):
    """Tensors that are all divided by the same ``scales``, one for each channel."""

    tensors: frozenset[str]
    scales: Floats


def find_groups(
    graph: ir.Graph,
    layers: Mapping[str, Layer],
    stem: Collection[str],
    statistics: Mapping[str, Statistics],
) -> dict[str, Group]:
    """Return the group of each tensor with ``statistics`` that can be equalised."""
    values = ir.convenience.create_value_mapping(graph)
    members: dict[str, frozenset[str]] = {name: frozenset([name]) for name in values}
    for node in graph:
        if commutes(node, stem):
            joined = frozenset().union(
                *(members[name_of(v)] for v in (*node.inputs, *node.outputs))
            )
            members |= dict.fromkeys(joined, joined)
    measured = defaultdict(list)
    for name, each in statistics.items():
        measured[members[name]].append(each)
    groups: dict[str, Group] = {}
    for tensors, own in measured.items():
        if all(_can_scale(values[name], layers, stem) for name in tensors):
            groups |= dict.fromkeys(tensors, Group(tensors, _scales(own)))
    return groups


def commutes(node: ir.Node, stem: Collection[str]) -> bool:
    """Whether a node passes each channel's scale on, from inputs that are all computed."""
    if node.op_type not in _COMMUTING or name_of(node.outputs[0]) in stem or len(node.outputs) > 1:
        return False
    shapes = {tuple(value.shape or ())[1:] for value in node.inputs if value}
    is_constant = any(value.const_value for value in node.inputs if value)
    return not is_constant and (len(node.inputs) == 1 or (len(shapes) == 1 and all(shapes)))


def _can_scale(value: ir.Value, layers: Mapping[str, Layer], stem: Collection[str]) -> bool:
    if (producer := value.producer()) is None or value.is_graph_output():
        return False
    for node in (producer, *value.consumers()):
        output = name_of(node.outputs[0])
        if output in layers and layers[output].axis != 1:
            return False
        is_in_stem = output in stem
        if is_in_stem and node is not producer:
            return False
        if node.op_type in _IN_INTEGERS and not is_in_stem and not commutes(node, stem):
            return False
    return True


def _scales(tensors: list[Statistics]) -> Floats:
    """Return each channel's range as a share of the largest, in the tensor where that is most."""
    shares = [each.channel_ranges() for each in tensors]
    return (np.max(shares, axis=0).clip(_QUIETEST) ** _STRENGTH).astype(np.float32)
