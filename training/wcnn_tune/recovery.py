"""The source's own network as a checkpoint: a student that starts there errs where the source does.

An ONNX file names no architecture. Its layers' shapes suggest one, and equal answers confirm it.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx_ir as ir
import torch
from msgspec.structs import replace
from onnx_ir.passes.common import RemoveUnusedNodesPass
from torch import Tensor, nn

import wcnn
from wcnn.data.seen import with_seen
from wcnn.data.transforms import normalise_batch, read_centre_crop
from wcnn.io.reading import file_kind
from wcnn.nn.checkpoint import has_card
from wcnn.nn.network import Network
from wcnn.progress import log
from wcnn_runtime import Engine, open_engine, predict
from wcnn_tune.builder import Builder

USUAL = (
    *("resnet18", "resnet34", "resnet50", "efficientnet_b0", "efficientnet_b1", "efficientnet_b2"),
    *("mobilenetv2_100", "mobilenetv3_small_100", "mobilenetv3_large_100"),
)
_IMAGES = 48
_KERNEL_SCALE = 0.05  # before a batch norm any would do; trained networks have about this
_LEAST_LOG = -12.0  # below, a file's probabilities are too coarse to compare
_TOLERANCE = 0.03  # of the logits' spread over the images, which fp16 weights meet

Shape = tuple[int, ...]


class _Layer(NamedTuple):
    """A convolution or a linear layer, with any batch norm folded in."""

    weight: Tensor
    bias: Tensor


def recover(builder: Builder) -> str | None:
    """Write the source's network as a checkpoint, and return its name, if training knows it."""
    source = Path(builder.options.source or "")
    files = builder.images("train").balanced_sample(_IMAGES, 0).paths()
    graphs = [each for each in (builder.baseline, source) if _is(each, "onnx")]
    network = wcnn.load(source) if _is(source, "checkpoint") and has_card(source) else None
    if graphs and network is None:
        with open_engine(builder.baseline, device=builder.options.device) as engine:
            network = network_in(graphs[0], engine, files, builder.options.backbones)
    if network is None:
        log.info("Your model is no network that training knows, so another must learn from it.")
        return None
    wcnn.save(network, builder.recovered)
    log.info(f"Your model is a {network.spec.name}, which goes on from its own weights.")
    return network.spec.name


def _is(path: Path, kind: str) -> bool:
    return path.is_file() and file_kind(path) == kind


def network_in(
    graph: Path, exported: Engine, files: Sequence[Path], names: Sequence[str] = ()
) -> Network | None:
    """Return a network with a graph's weights that answers these images as its export does."""
    assert exported.info.card is not None
    card = with_seen(exported.info.card, exported.info.path)
    layers = list(_layers(ir.load(graph), card.graph.output if card.graph else None))
    if not layers:
        return None
    if card.graph and card.graph.channel_order == "bgr":
        layers[0] = layers[0]._replace(weight=layers[0].weight.flip(1))
    if len(layers[-1].bias) == 1:  # the score of the second class
        layers[-1] = _Layer(*(torch.cat([0 * each, each]) for each in layers[-1]))
    crops = [read_centre_crop(file, card.preprocessing) for file in files]
    wanted = _answers(exported, files)
    usual = wcnn.Preprocessing()
    in_graph = replace(card.preprocessing, mean=usual.mean, std=usual.std)
    for network in _of_these_shapes(layers, [*names, *USUAL], len(card.classes)):
        for inputs in dict.fromkeys([card.preprocessing, in_graph]):
            found = _load(network, layers, torch.from_numpy(normalise_batch(crops, inputs)))
            if _order_classes(network, found, wanted):
                described = {"classes": card.classes, "preprocessing": inputs, **card.lineage}
                network.card = wcnn.ModelCard(spec=network.spec, **described)
                return network
    return None


def _constant(value: ir.Value | None) -> Tensor | None:
    tensor = ir.convenience.get_const_tensor(value) if value else None
    return None if tensor is None else torch.tensor(tensor.numpy().astype(np.float32))


def _layers(model: ir.Model, scores: str | None) -> Iterator[_Layer]:
    graph = model.graph
    graph.outputs[:] = [each for each in graph.outputs if each.name == scores] or graph.outputs[:1]
    RemoveUnusedNodesPass()(model)  # the layers of its other outputs
    for node in graph:
        is_layer = node.op_type in ("Conv", "Gemm", "MatMul")
        if not is_layer or (weight := _constant(node.inputs[1])) is None or weight.ndim < 2:
            continue
        if weight.ndim == 2 and not node.attributes.get_int("transB", 0):
            weight = weight.T
        weight = weight.reshape(_shape(weight))
        reader = next(iter(node.successors()), node)
        added = reader.inputs if reader.op_type == "Add" else ()
        biases = (_constant(each) for each in (*node.inputs[2:], *added))
        own = (each for each in biases if each is not None and each.numel() == len(weight))
        bias = next(own, torch.zeros(len(weight))).flatten()
        statistics = [each for each in map(_constant, reader.inputs[1:]) if each is not None]
        if reader.op_type == "BatchNormalization" and len(statistics) == 4:
            gain, offset, mean, variance = statistics
            gain = gain / (variance + (reader.attributes.get_float("epsilon") or 1e-5)).sqrt()
            weight, bias = weight * gain.view(-1, 1, 1, 1), (bias - mean) * gain + offset
        yield _Layer(weight, bias)


def _shape(weight: Tensor) -> Shape:
    """Libraries differ on whether a head's layers are linear or 1×1 convolutions."""
    return (*weight.shape, 1, 1) if weight.ndim == 2 else tuple(weight.shape)


def _weighted(network: nn.Module) -> list[nn.Conv2d | nn.Linear]:
    return [each for each in network.modules() if isinstance(each, nn.Conv2d | nn.Linear)]


def _of_these_shapes(layers: list[_Layer], names: Sequence[str], classes: int) -> Iterator[Network]:
    shapes = sorted(_shape(each.weight) for each in layers)
    for name in dict.fromkeys(name.partition(".")[0] for name in names if "-" not in name):
        with torch.device("meta"):
            outline = wcnn.create_model(name, classes)
        if sorted(_shape(each.weight) for each in _weighted(outline)) == shapes:
            yield wcnn.create_model(name, classes).eval()


@torch.no_grad()
def _load(network: Network, layers: list[_Layer], images: Tensor) -> Tensor:
    """Load each layer as the images reach it, and return their logits.

    Batch norm is unfolded with these images' statistics, so that training starts from the same.
    """
    waiting = defaultdict[Shape, deque[_Layer]](deque)
    for layer in layers:  # by shape, since exporters order a block's branches as they like
        waiting[_shape(layer.weight)].append(layer)
    folded: list[tuple[Tensor, Tensor]] = []

    def load_layer(module: nn.Conv2d | nn.Linear, _inputs: object) -> None:
        weight, bias = waiting[_shape(module.weight)].popleft()
        gain = torch.ones_like(bias)
        if module.bias is None:
            gain = weight.square().mean(dim=(1, 2, 3)).sqrt().clamp_min(1e-12) / _KERNEL_SCALE
        else:
            module.bias.copy_(bias)
        module.weight.copy_((weight / gain.view(-1, 1, 1, 1)).view_as(module.weight))
        folded[:] = [(gain, bias if module.bias is None else 0 * bias)]

    def load_norm(norm: nn.BatchNorm2d, inputs: tuple[Tensor]) -> None:
        variance, mean = torch.var_mean(inputs[0], dim=(0, 2, 3))
        ((gain, bias),) = folded
        state = {"running_mean": mean, "running_var": variance, "bias": bias + gain * mean}
        state["weight"] = gain * (variance + norm.eps).sqrt()
        norm.load_state_dict(state, strict=False)

    norms = [each for each in network.modules() if isinstance(each, nn.BatchNorm2d)]
    hooks = [each.register_forward_pre_hook(load_layer) for each in _weighted(network)]
    hooks += [each.register_forward_pre_hook(load_norm) for each in norms]
    logits = network(images)
    for hook in hooks:
        hook.remove()
    return logits


def _answers(engine: Engine, files: Sequence[Path]) -> Tensor:
    """Return images × classes log-probabilities."""
    answers = predict(engine, files, top=None).predictions
    in_order = (sorted(each.top, key=lambda guess: guess.index) for each in answers)
    return torch.tensor([[guess.probability for guess in row] for row in in_order]).log()


@torch.no_grad()
def _order_classes(network: Network, logits: Tensor, wanted: Tensor) -> bool:
    """Put the last layer's rows in the file's order. Return whether the answers are then its."""
    found, wanted = logits.log_softmax(dim=1).clamp_min(_LEAST_LOG), wanted.clamp_min(_LEAST_LOG)
    tolerance = _TOLERANCE * float(wanted.std(dim=0).max()) + 1e-5
    order = torch.arange(found.shape[1])
    if not torch.allclose(found, wanted, rtol=0, atol=tolerance):
        order = torch.cdist(wanted.T, found.T).argmin(dim=1)
    for parameter in map(network.get_parameter, network.head_names()):
        parameter.copy_(parameter[order])
    is_whole = len(order.unique()) == len(order)
    return is_whole and torch.allclose(found[:, order], wanted, rtol=0, atol=tolerance)
