"""From a trained network to one with fixed filters, and from that to an ONNX graph."""

import copy
import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import replace
from typing import TypeVar

import numpy as np
import onnx_ir
import torch
from onnx import ModelProto
from onnx_ir.passes.common import ClearMetadataAndDocStringPass
from torch import Tensor, nn

from wcnn.card import INPUT_NAME, OUTPUT_NAME, STEM_OUTPUT, StemForm
from wcnn.errors import BadArgumentError, WcnnError
from wcnn.nn.blur import LearnedBlur
from wcnn.nn.gabor import CMod, RMax
from wcnn.nn.network import Network
from wcnn.nn.wavelet_block import WaveletBlock
from wcnn.options import checked
from wcnn.types import Size
from wcnn_export.folding.folded_gabor import FoldedGabor

M = TypeVar("M", bound=nn.Module)
# The oldest that PyTorch's exporter writes directly. TensorRT 10 reads it.
OPSET = 18
_IR_VERSION = 8


def inference_copy(model: M) -> M:
    """Return a copy on the CPU, in single precision and evaluation mode."""
    return copy.deepcopy(model).cpu().float().eval().requires_grad_(False)


@torch.random.fork_rng(devices=[])
def fold(model: M, form: StemForm = "separable") -> M:
    """Return a copy for inference, in which every twin's stem is a few fixed convolutions.

    ``model`` is any module: a ``TwinStem``, or a detector that holds one. The copy has the same
    outputs, is on the CPU in float32, and is ready for ``torch.onnx.export``.

    Raises:
        WcnnError: If ``form`` is neither ``"separable"`` nor ``"dense"``.

    Example:
        >>> stem, images = wcnn.TwinStem().eval(), torch.randn(2, 3, 64, 64)
        >>> torch.allclose(fold(stem)(images), stem(images), atol=1e-4)
        True
    """
    if not isinstance(model, nn.Module):
        raise BadArgumentError("model", model, "must be a torch.nn.Module")
    checked("form", form, StemForm)
    folded = inference_copy(model)
    for name, module in list(folded.named_modules()):
        if isinstance(module, CMod | RMax):
            folded.set_submodule(name, FoldedGabor(module, form))
        elif isinstance(module, LearnedBlur):
            channels = len(module.spread)
            conv = nn.Conv2d(channels, channels, 3, 2, padding=1, groups=channels, bias=False)
            conv.weight = nn.Parameter(module.kernel())
            folded.set_submodule(name, conv)
    return folded.eval().requires_grad_(False)


def trimmed(model: Network, taps: int) -> tuple[Network, float]:
    """Return a copy with filters of ``taps`` taps, and the least share of energy a packet keeps."""
    copy = inference_copy(model)
    gabor = next((m for m in copy.modules() if isinstance(m, CMod | RMax)), None)
    if gabor is None:
        raise WcnnError(f"--taps: {model.spec.name} has no wavelet filters to trim")
    block = gabor.block
    length = block.packets.bank().shape[1]
    shortest = length - 2 * min(block.padding)
    if taps % 2 or not shortest <= taps <= length:
        raise WcnnError(
            f"--taps {taps}: {model.spec.name} takes an even number from {shortest} to {length}"
        )
    packets = replace(block.packets, trim=(length - taps) // 2)
    with torch.random.fork_rng(devices=[]):
        gabor.block = WaveletBlock(
            packets,
            stride=block.stride,
            min_side=block.min_side,
            analytic=block.analytic,
            colour_mix=model.spec.colour_mix,
        )
    gabor.block.load_state_dict(block.state_dict())
    power = np.abs(block.packets.kernels()) ** 2
    window = slice(packets.trim, length - packets.trim)
    kept = power[:, window, window].sum(axis=(1, 2)) / power.sum(axis=(1, 2))
    return copy.eval().requires_grad_(False), float(kept.min())


class _WithStem(nn.Module):
    """A model that also returns its stem's output, so that the exporter names that."""

    def __init__(self, model: nn.Module, stem: nn.Module) -> None:
        super().__init__()
        self.model = model
        self._stem = [stem]  # in a list, or it would be registered twice

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        seen: list[Tensor] = []
        with self._stem[0].register_forward_hook(lambda _, __, output: seen.append(output)):
            return self.model(images), *seen[:1]


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    """Drop what PyTorch's exporter prints, warns of, and logs short of an error."""
    with redirect_stdout(io.StringIO()), ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        for logger in map(logging.getLogger, ("torch.onnx", "onnxscript", "onnx_ir")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        # Without a handler, a call of logging.warning would configure the caller's logging.
        logging.root.addHandler(handler := logging.NullHandler())
        stack.callback(logging.root.removeHandler, handler)
        yield


def to_graph(model: nn.Module, size: Size, stem_name: str | None, channels: int = 3) -> ModelProto:
    """Export a module to ONNX, with the output of its submodule ``stem_name``, if any, named."""
    stem = next((m for name, m in model.named_modules() if name == stem_name), nn.Identity())
    with _quiet_exporter():
        program = torch.onnx.export(
            _WithStem(model, stem).eval(),
            (torch.zeros(2, channels, *size),),
            input_names=[INPUT_NAME],
            dynamic_shapes=({0: torch.export.Dim("N")},),
            opset_version=OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    graph = program.model.graph
    if stem_name and len(graph.outputs) != 2:
        raise WcnnError(f"the model has no stem {stem_name!r} that runs; nothing was written")
    graph.outputs[0].name = OUTPUT_NAME
    if stem_name:
        graph.outputs.pop().name = STEM_OUTPUT
    if foreign := {node.op_type for node in graph if node.domain}:
        raise WcnnError(f"the graph needs operators outside the ONNX standard: {sorted(foreign)}")
    # The exporter's notes hold stack traces, with the paths of the machine that exported.
    ClearMetadataAndDocStringPass()(program.model)
    for value in onnx_ir.convenience.create_value_mapping(graph).values():
        value.metadata_props.clear()
    program.model.ir_version = _IR_VERSION
    return program.model_proto
