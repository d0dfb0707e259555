"""Writing Q/DQ graphs: calibrated once, for any choice of layers and ranges."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import onnx
import onnx_ir as ir
from numpy.typing import NDArray

from wcnn.errors import WcnnError
from wcnn.progress import progress
from wcnn.types import Floats, Indices, Pixels
from wcnn_export.graph import card_of, to_clean_proto
from wcnn_export.passes.calibration import batches
from wcnn_export.passes.int8.equalisation import Group, commutes, find_groups
from wcnn_export.passes.int8.layers import Layer, collect_statistics, find_layers, name_of
from wcnn_runtime.engines.graph import stem_nodes

_LARGEST_BIAS = 2**30


@dataclass(frozen=True, kw_only=True)
class QuantConfig:
    """How to quantise. Weights are signed, with a scale for each output channel."""

    operators: tuple[str, ...]
    outputs: Callable[[ir.Graph, dict[str, Layer]], dict[str, str]]
    """Maps the layers whose result is quantised, besides their input, to that tensor."""
    weight_levels: int
    is_for_tensorrt: bool
    """If so, activations are symmetric, and biases stay in float."""


class _Rounded(NamedTuple):
    """A layer's weights as whole ``levels`` of each output's ``step``."""

    levels: NDArray[np.int8]
    steps: Floats
    bias: Floats | None


class Quantiser:
    """Quantises any layers of a graph but its stem.

    Quantising the stem's oscillating responses would put back the jitter that the modulus removes.
    """

    def __init__(
        self, proto: onnx.ModelProto, config: QuantConfig, crops: Iterable[Pixels], strata: Indices
    ) -> None:
        """Calibrate on ``crops``, whose classes are ``strata``."""
        self._stem = {name for node in stem_nodes(proto.graph) for name in node.output}
        self._config = config
        self._proto = onnx.shape_inference.infer_shapes(proto)
        graph = ir.from_proto(self._proto).graph
        has_convolution = any(node.op_type == "Conv" for node in graph)
        operators = config.operators if has_convolution else ("Gemm", "MatMul")
        others = {name_of(n.outputs[0]) for n in graph if n.op_type not in operators}
        self.layers = find_layers(graph, self._stem | others)
        if not self.layers:
            raise WcnnError("INT8 finds no layer to quantise after the stem; try --precision fp16")
        self._outputs = config.outputs(graph, self.layers)
        fixed = proto.graph.input[0].type.tensor_type.shape.dim[0].dim_value
        with progress("Calibrating", len(strata)) as advance:

            def fed() -> Iterator[Floats]:
                for batch in batches(crops, card_of(proto).preprocessing, fixed):
                    yield batch
                    advance(len(batch))

            self._statistics = collect_statistics(proto, self._tensors(self.layers), fed(), strata)
        self._groups = find_groups(graph, self.layers, self._stem, self._statistics)
        commuting = (name_of(node.outputs[0]) for node in graph if commutes(node, self._stem))
        self._absorbing = {*self.layers, *commuting}
        self._rounded = {name: self._round(layer) for name, layer in self.layers.items()}

    def shares(self) -> dict[str, float]:
        """Return each layer's share of the weights, averaged with its share of the arithmetic."""
        weights = np.array([layer.weight.size for layer in self.layers.values()], np.float64)
        positions = [self._statistics[layer.source].positions for layer in self.layers.values()]
        work = weights * positions
        return dict(
            zip(self.layers, (weights / weights.sum() + work / work.sum()) / 2, strict=True)
        )

    def _tensors(self, chosen: Collection[str]) -> set[str]:
        """Name the activations that these layers need in integers."""
        outputs = {self._outputs[name] for name in chosen if name in self._outputs}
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
        if not layer.has_channels:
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
        model = ir.from_proto(self._proto)
        tensors = self._tensors(chosen)
        groups = {t: g for t, g in self._groups.items() if not g.tensors.isdisjoint(tensors)}
        writer = _Writer(model.graph, self._config)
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
                writer.set_rounded(node, layer, rounded, steps[layer.source])
            elif name in groups or layer.source in groups:
                weight = layer.weight * layer.per_output(np.asarray(gains))
                if layer.source in groups:
                    weight = weight * layer.per_input(groups[layer.source].scales)
                writer.set_float(
                    node, layer, weight, None if layer.bias is None else layer.bias * gains
                )
        model.graph.sort()
        return to_clean_proto(model)

    def _equalise(self, writer: "_Writer", value: ir.Value, group: Group) -> ir.Value:
        """Return the scaled tensor. A neighbour that cannot absorb the scale gets a Mul."""

        def absorbs(node: ir.Node | None) -> bool:
            return node is not None and name_of(node.outputs[0]) in self._absorbing

        scales = group.scales.reshape(-1, *[1] * (group.rank - 2))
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
        statistics = self._statistics[tensor]
        scales = self._scales(tensor)
        below = statistics.loudest_class((-statistics.lowest / scales).max(axis=1), quantile)
        above = statistics.loudest_class((statistics.highest / scales).max(axis=1), quantile)
        low = headroom * max(0, float(below))
        high = max(1e-12, min(headroom * float(above), _ceiling(value)))
        if self._config.is_for_tensorrt:
            return np.float32(max(low, high) / 127), np.int8(0)
        step = (high + low) / 255
        return np.float32(step), np.uint8(round(low / step))


def _ceiling(value: ir.Value) -> float:
    """Return a ReLU6's bound. With a range beyond it, the Clip could not fuse with its layer."""
    node = value.producer()
    bound = node.inputs[2] if node and node.op_type == "Clip" and len(node.inputs) > 2 else None
    tensor = ir.convenience.get_const_tensor(bound) if bound else None
    return np.inf if tensor is None else tensor.numpy().item()


class _Writer:
    """Adds nodes and constants to a graph, which must be sorted afterwards."""

    def __init__(self, graph: ir.Graph, config: QuantConfig) -> None:
        self.values = ir.convenience.create_value_mapping(graph)
        self._graph = graph
        self._config = config

    def _constant(self, array: Any) -> ir.Value:
        tensor = ir.tensor(np.asarray(array, order="C"))
        value = ir.val(f"int8.{len(self._graph.initializers)}", const_value=tensor)
        self._graph.register_initializer(value)
        return value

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

    def set_rounded(self, node: ir.Node, layer: Layer, rounded: _Rounded, source_step: Any) -> None:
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
        if bias is not None and self._config.is_for_tensorrt:
            parameters.append(self._constant(bias))
        elif bias is not None:
            whole = self._constant(np.rint(bias / (source_step * steps)).astype(np.int32))
            parameters.append(self.insert("DequantizeLinear", whole, [source_step * steps], axis=0))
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
