"""Writing Q/DQ graphs: calibrated once, for any choice of layers and ranges."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import onnx
import onnx_ir as ir
from numpy.typing import NDArray

from wcnn.types import Floats, Indices
from wcnn_export.graph import constant_of, name_of, new_constant, to_clean_proto
from wcnn_export.passes.int8.equalisation import Group, commutes, find_groups
from wcnn_export.passes.int8.layers import Layer, find_layers
from wcnn_export.passes.int8.smoothing import smooth
from wcnn_export.passes.int8.statistics import Observation, Statistics
from wcnn_export.passes.int8.survey import QuantConfig, Survey
from wcnn_export.passes.probing import fixed_batch

_LARGEST_BIAS = 2**30


class _Rounded(NamedTuple):
    """A layer's weights as whole ``levels`` of each output's ``step``."""

    levels: NDArray[np.int8]
    steps: Floats
    bias: Floats | None


class Quantiser:
    """Quantises any of a survey's layers."""

    def __init__(self, survey: Survey, seen: Sequence[Observation], strata: Indices) -> None:
        """Calibrate on what some images gave, whose classes are ``strata``."""
        self.survey = survey
        self._config = survey.config
        self._stem = survey.stem
        self._model = ir.from_proto(survey.proto)
        graph = self._model.graph
        found = {each: Statistics.of(each, seen, strata) for each in survey.watched}
        self._statistics = smooth(graph, survey.layers, found)
        self.layers = find_layers(graph, self._stem)
        self._groups = find_groups(graph, self.layers, self._stem, self._statistics)
        commuting = (name_of(node.outputs[0]) for node in graph if commutes(node, self._stem))
        self._absorbing = {*self.layers, *commuting}
        self._rounded = {name: self._round(layer) for name, layer in self.layers.items()}
        self._ranges: dict[tuple[str, float], tuple[float, float]] = {}

    def _tensors(self, chosen: Collection[str]) -> set[str]:
        """Name the activations that these layers need in integers."""
        outputs = {self.survey.outputs[name] for name in chosen if name in self.survey.outputs}
        return outputs | {self.layers[name].source for name in chosen}

    def _scales(self, tensor: str) -> Any:
        return self._groups[tensor].scales if tensor in self._groups else np.float32(1)

    def _round(self, layer: Layer) -> _Rounded:
        """Round a layer for its equalised input. Bias correction keeps each output's mean."""
        weight = layer.weight
        scales = self._scales(layer.source)
        if layer.source in self._groups:
            weight = weight * layer.per_input(scales)
        levels, steps = round_kernels(weight, self._config.weight_levels)
        if layer.axis == -1 and layer.bias is None:
            return _Rounded(levels, steps, None)
        means = self._statistics[layer.source].mean.mean(axis=0) / scales
        errors = (levels * layer.per_output(steps) - weight) * layer.per_input(means)
        shift = errors.reshape(len(errors), -1).sum(axis=1)
        return _Rounded(levels, steps, -shift if layer.bias is None else layer.bias - shift)

    def quantise(
        self, chosen: Collection[str], quantile: float, headroom: float = 1
    ) -> onnx.ModelProto:
        """Return a graph with these layers in INT8.

        A range is ``headroom`` times what clips nothing in this share of each class's images.
        """
        model = self._model.clone()
        tensors = self._tensors(chosen)
        groups = {t: g for t, g in self._groups.items() if not g.tensors.isdisjoint(tensors)}
        linear = {name for name in chosen if self.layers[name].axis == -1}
        writer = _Writer(model.graph, self._config, linear)
        steps = {}
        for name in sorted(tensors | set(groups)):
            value = writer.values[name]
            if name in groups:
                value = self._equalise(writer, value, groups[name])
            if name in tensors:
                steps[name], zero = self._step_and_zero(value, name, quantile, headroom)
                writer.quantise_activation(value, steps[name], zero, self._stem)
        for name, layer in self.layers.items():
            node = writer.values[name].producer()
            assert node is not None
            gains = 1 / groups[name].scales if name in groups else np.float32(1)
            if name in chosen:
                levels, own_steps, bias = self._rounded[name]
                bias = None if bias is None else bias * gains
                rounded = _Rounded(levels, own_steps * gains, bias)
                writer.set_rounded(
                    node, layer, rounded, steps[layer.source], self._fuses_bias(layer)
                )
            elif name in groups or layer.source in groups:
                weight = layer.weight * layer.per_output(np.asarray(gains))
                if layer.source in groups:
                    weight = weight * layer.per_input(groups[layer.source].scales)
                writer.set_float(
                    node, layer, weight, None if layer.bias is None else layer.bias * gains
                )
        model.graph.sort()
        return to_clean_proto(model)

    def _fuses_bias(self, layer: Layer) -> bool:
        """Whether ONNX Runtime takes the bias into the product, which then needs it in integers.

        It turns a MatMul into a Gemm wherever it knows the number of rows.
        """
        is_matrix = len(self.survey.shapes[layer.output]) == 2
        is_gemm = is_matrix or fixed_batch(self.survey.proto) > 0
        return not self._config.is_for_tensorrt and (layer.axis == 1 or is_gemm)

    def _equalise(self, writer: "_Writer", value: ir.Value, group: Group) -> ir.Value:
        """Return the scaled tensor. A neighbour that cannot absorb the scale gets a Mul."""

        def absorbs(node: ir.Node | None) -> bool:
            return node is not None and name_of(node.outputs[0]) in self._absorbing

        rank = next(len(self.survey.shapes[t]) for t in group.tensors if t in self.survey.shapes)
        scales = group.scales.reshape(-1, *[1] * (rank - 2))
        others = [use for use in value.uses() if not absorbs(use.node)]
        if not absorbs(value.producer()):  # then the others go on reading it as it is
            uses = [use for use in value.uses() if use not in others]
            return writer.insert("Mul", value, [1 / scales], uses)
        if others:
            writer.insert("Mul", value, [scales], others)
        return value

    def _step_and_zero(
        self, value: ir.Value, tensor: str, quantile: float, headroom: float
    ) -> tuple[np.float32, np.integer]:
        if (tensor, quantile) not in self._ranges:
            found = self._statistics[tensor].divided(self._scales(tensor))
            self._ranges[tensor, quantile] = found.extremes(quantile)
        below, above = self._ranges[tensor, quantile]
        low = headroom * max(0, -below)
        high = max(1e-12, min(headroom * above, _ceiling(value)))
        if self._config.is_for_tensorrt:
            return np.float32(max(low, high) / 127), np.int8(0)
        step = (high + low) / 255
        return np.float32(step), np.uint8(round(low / step))


def _ceiling(value: ir.Value) -> float:
    """Return a ReLU6's bound. With a range beyond it, the Clip could not fuse with its layer."""
    node = value.producer()
    bound = node.inputs[2] if node and node.op_type == "Clip" and len(node.inputs) > 2 else None
    return np.inf if (array := constant_of(bound)) is None else array.item()


class _Writer:
    """Adds nodes and constants to a graph, which must be sorted afterwards."""

    def __init__(self, graph: ir.Graph, config: QuantConfig, linear: Collection[str]) -> None:
        self._linear = linear
        self.values = ir.convenience.create_value_mapping(graph)
        self._graph = graph
        self._config = config

    def _constant(self, array: Any) -> ir.Value:
        return new_constant(self._graph, array)

    def insert(
        self, operator: str, source: ir.Value, constants: list[Any], uses: Any = (), **more: Any
    ) -> ir.Value:
        """Add a node that reads ``source``, and make those ``uses`` read its output instead."""
        node = ir.node(operator, [source, *map(self._constant, constants)], more)
        node.name = node.outputs[0].name = f"int8/{len(self._graph)}"
        self._graph.append(node)
        for use in uses:
            use.node.replace_input_with(use.idx, node.outputs[0])
        return node.outputs[0]

    def quantise_activation(self, value: ir.Value, step: Any, zero: Any, stem: set[str]) -> None:
        uses = [use for use in value.uses() if name_of(use.node.outputs[0]) not in stem]
        # Whatever else reads a linear layer's input runs in float, and should not get its noise.
        linear = [use for use in uses if name_of(use.node.outputs[0]) in self._linear]
        uses = linear or uses
        producer = value.producer()
        if producer and producer.op_type == "MaxPool" and value.name in stem:
            # Without a no-op between them, ONNX Runtime moves QuantizeLinear above a float pool,
            # and runs a uint8 NCHW pool that is 30 times slower.
            value = value if self._config.is_for_tensorrt else self.insert("Clip", value, [])
        quantised = self.insert("QuantizeLinear", value, [step, zero])
        self.insert("DequantizeLinear", quantised, [step, zero], uses)

    def set_float(self, node: ir.Node, layer: Layer, weight: Floats, bias: Floats | None) -> None:
        arrays = [weight.T if layer.is_transposed else weight, *([] if bias is None else [bias])]
        _set_parameters(node, [self._constant(array) for array in arrays])

    def set_rounded(
        self, node: ir.Node, layer: Layer, rounded: _Rounded, source_step: Any, is_fused: bool
    ) -> None:
        levels, steps, bias = rounded
        if bias is not None:  # a dead channel's tiny step would overflow its bias
            least = np.abs(bias) / (source_step * _LARGEST_BIAS)
            if (steps < least).any():
                shrink = layer.per_output(steps / np.maximum(steps, least))
                levels = np.rint(levels * shrink).astype(np.int8)
                steps = np.maximum(steps, least)
        zeros = np.zeros(len(steps), np.int8)
        axis = int(layer.is_transposed)
        weight = self._constant(levels.T if layer.is_transposed else levels)
        parameters = [self.insert("DequantizeLinear", weight, [steps, zeros], axis=axis)]
        if bias is not None and is_fused:
            whole = self._constant(np.rint(bias / (source_step * steps)).astype(np.int32))
            parameters.append(self.insert("DequantizeLinear", whole, [source_step * steps], axis=0))
        elif bias is not None:
            parameters.append(self._constant(bias))
        if bias is not None and layer.axis == -1:
            ((added, position),) = node.outputs[0].uses()
            added.replace_input_with(1 - position, parameters.pop())
        _set_parameters(node, parameters)


def _set_parameters(node: ir.Node, parameters: list[ir.Value]) -> None:
    node.resize_inputs(1 + len(parameters))
    for position, value in enumerate(parameters, 1):
        node.replace_input_with(position, value)


def round_kernels(weight: Floats, levels: int) -> tuple[NDArray[np.int8], Floats]:
    """Round outputs × inputs × … to ±``levels`` steps, keeping each kernel's sum."""
    kernels = weight.reshape(*weight.shape[:2], -1)
    steps = np.abs(kernels).max(axis=(1, 2), keepdims=True).clip(1e-20) / levels
    nearest = np.rint(kernels / steps)
    if kernels.shape[2] > 1:
        errors = kernels / steps - nearest
        missing = np.rint(errors.sum(axis=2, keepdims=True))
        # Make up the missing steps with the weights that were closest to rounding the other way.
        ranks = np.argsort(np.argsort(-np.sign(missing) * errors))
        nearest += np.where(ranks < np.abs(missing), np.sign(missing), 0)
    return nearest.astype(np.int8).reshape(weight.shape), steps.ravel()
