"""From a folded network to an ONNX graph with float32 images in and float32 logits out."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import onnx
import torch
from torch import Tensor, nn

from wcnn.card import CARD_KEY, ModelCard, encode_card
from wcnn.errors import WcnnError
from wcnn.nn.network import Network
from wcnn_runtime.cost.graph_counts import STEM_OUTPUT
from wcnn_runtime.engines.tensorrt_engine import INPUT_NAME, OUTPUT_NAME

# The oldest that PyTorch's exporter writes directly. TensorRT 10 reads it.
OPSET = 18
_IR_VERSION = 8
_TRUNK_ENTRIES = ("model.layer1.0.conv1.", "model.features.3.")


class Stem(nn.Module):
    """A network's stem alone. ``pooled`` gives its output the shape of logits."""

    def __init__(self, model: Network, *, pooled: bool) -> None:
        super().__init__()
        self.network = model
        self.pooled = pooled

    def forward(self, images: Tensor) -> Tensor:
        features = self.network.stem(images)
        return features.mean(dim=(2, 3)) if self.pooled else features


class _Interface(nn.Module):
    def __init__(self, model: nn.Module, dtype: torch.dtype) -> None:
        super().__init__()
        self.model = model.to(dtype)
        self.dtype = dtype

    def forward(self, images: Tensor) -> Tensor:
        return self.model(images.to(self.dtype)).float()


def to_onnx(model: nn.Module, size: tuple[int, int], *, half: bool = False) -> onnx.ModelProto:
    """With ``half``, ``model`` itself is converted to half precision."""
    interface = _Interface(model, torch.float16 if half else torch.float32).eval()
    with _quiet_exporter():
        program = torch.onnx.export(
            interface,
            (torch.zeros(2, 3, *size),),
            input_names=[INPUT_NAME],
            output_names=[OUTPUT_NAME],
            dynamic_shapes=({0: torch.export.Dim("N")},),
            opset_version=OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    proto = program.model_proto
    _strip_debug_notes(proto)
    _name_stem_output(proto.graph)
    if foreign := {node.op_type for node in proto.graph.node if node.domain}:
        raise WcnnError(f"the graph needs operators outside the ONNX standard: {sorted(foreign)}")
    return proto


def attach_card(proto: onnx.ModelProto, card: ModelCard) -> None:
    onnx.helper.set_model_props(proto, {CARD_KEY: encode_card(card)})


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("torch.onnx", "onnxscript", "onnx_ir")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _strip_debug_notes(proto: onnx.ModelProto) -> None:
    """The exporter's notes hold stack traces, with the paths of the machine that exported."""
    graph = proto.graph
    for items in (
        [graph],
        graph.node,
        graph.input,
        graph.output,
        graph.value_info,
        graph.initializer,
    ):
        for item in items:
            item.ClearField("metadata_props")
    proto.ir_version = _IR_VERSION


def _name_stem_output(graph: onnx.GraphProto) -> None:
    entries = (n for n in graph.node if len(n.input) > 1 and n.input[1].startswith(_TRUNK_ENTRIES))
    old = next((node.input[0] for node in entries), None)
    for node in graph.node:
        for names in (node.input, node.output):
            names[:] = [STEM_OUTPUT if name == old else name for name in names]
    for value in graph.value_info:
        if value.name == old:
            value.name = STEM_OUTPUT
