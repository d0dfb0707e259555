"""An export's steps: take a source's graph, apply the passes, build, verify, and then write."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from wcnn.card import ModelCard, Preprocessing
from wcnn.data.seen import for_shipping
from wcnn.errors import WcnnError
from wcnn.io.reading import file_kind, require_file
from wcnn.io.writing import check_output
from wcnn.options import checked
from wcnn.types import StrPath
from wcnn_export.destination import Destination
from wcnn_export.drop_in import DropIn
from wcnn_export.graph import card_of, with_card
from wcnn_export.like import read_like
from wcnn_export.options import ExportOptions
from wcnn_export.passes.byte_input import ByteInput
from wcnn_export.passes.fp16 import Fp16
from wcnn_export.passes.frame_input import FrameInput
from wcnn_export.passes.input_size import SetInputSize
from wcnn_export.passes.int8.quantise import Int8
from wcnn_export.passes.match import MatchClient
from wcnn_export.passes.phase_lock import AddPhaseLock
from wcnn_export.passes.protocol import Pass
from wcnn_export.passes.small_maps import SmallMaps
from wcnn_export.passes.thresholds import SetOperatingPoint, SetUnsure
from wcnn_export.passes.transformer.simplify import SimplifyTransformer
from wcnn_export.passes.unknown.output import AddUnknown, DropUnknown
from wcnn_export.sources.onnx_file import OnnxSource
from wcnn_export.sources.protocol import Source
from wcnn_export.targets.onnx import OnnxTarget
from wcnn_export.targets.protocol import Target
from wcnn_export.targets.tensorrt import TensorRtTarget
from wcnn_export.targets.timing import report_speed
from wcnn_export.verify import Verifier

if TYPE_CHECKING:
    from torch import nn

PASSES: tuple[type[Pass], ...] = (
    DropUnknown,
    SetInputSize,
    SmallMaps,
    SimplifyTransformer,
    Fp16,
    AddPhaseLock,
    Int8,
    MatchClient,
    SetOperatingPoint,
    SetUnsure,
    AddUnknown,
    ByteInput,
    FrameInput,
)
"""In the order in which they apply.

Those that add nodes follow fp16, to stay in float32. INT8 follows the lock, to be judged with it.
Thresholds follow all that moves the scores.
"""

TARGETS: dict[str, Callable[[ExportOptions], Target]] = {
    "onnx": OnnxTarget,
    "trt": TensorRtTarget,
    "trt-rtx": TensorRtTarget,
}


def export_model(
    model: "nn.Module | StrPath",
    out: StrPath | None,
    options: ExportOptions | None = None,
    *,
    classes: Sequence[str] | None = None,
    preprocessing: Preprocessing | None = None,
) -> ModelCard:
    """Write ``model`` to ``out``, to ``options.triton`` or both, and return the card written.

    The file maps normalised float32 ``images``, N×3×H×W, to float32 ``logits``, N×classes; with
    ``input="uint8"`` or a ``frame`` it takes N×H×W×3 bytes. It is run against its source first.

    Args:
        model: A network from ``wcnn.load``, or any ``torch.nn.Module`` from images to scores, which
            is left as it is. Or a checkpoint's path, a pretrained network's path or hub name, or
            anyone's ONNX classifier. That last needs no torch, and keeps its own interface unless
            an option asks for ours.
        classes, preprocessing: The outputs' names and the input's preparation, for a module.

    Raises:
        WcnnError: If the options do not fit together or suit the model, the target is missing
            here, or the result disagrees with PyTorch. Then nothing is written.

    Example:
        >>> model = wcnn.load("model.safetensors")
        >>> card = export_model(model, "dense.onnx", ExportOptions(form="dense"))
        >>> card.export.form, card.export.precision
        ('dense', 'fp32')
    """
    options = checked("options", options or ExportOptions(), ExportOptions)
    options = _with_input_of_like(options, out)
    source = _open_source(model, out, options, classes, preprocessing)
    options = source.options
    options.check(source.card.preprocessing.size)
    passes, card = _plan(options, source.card)
    destination = Destination(out, card, options)
    target = TARGETS[options.engine](options)
    drop_in = _drop_in(source, passes)

    proto, reference = source.graph(target, passes)
    for planned in passes:
        fitted = planned.fitted(proto)
        reference = fitted.update_reference(reference)
        rival = fitted.rival(proto)
        proto = fitted.apply(proto)
        if rival:
            report_speed(proto, rival, target)
    if drop_in:
        reference = drop_in.update_reference(reference, card)
        proto = drop_in.rewrite(proto)
    card = card_of(proto)
    verifier = Verifier(reference, card.preprocessing)
    artifact = target.build(with_card(proto, for_shipping(card)), verifier)
    if drop_in:
        drop_in.verify(artifact.data, card, verifier)
    destination.write(artifact, card.seen)
    return artifact.card


def _with_input_of_like(options: ExportOptions, out: StrPath | None) -> ExportOptions:
    """Take bytes or frames where the file of ``--like`` does, unless a flag says otherwise."""
    if options.like is None:
        return options
    if out is not None:
        check_output(out, options.like, replaces=("onnx", "tensorrt"))
    card = read_like(Path(options.like)).card
    if card.unknown and options.unknown is None:
        raise WcnnError(
            f"--like {options.like}: its client may read the output 'unknown'; give --unknown "
            f"{card.unknown.share:g} and --calibration, or --unknown 0"
        )
    if options.input or not card.takes_bytes:
        return options
    return replace(options, input="uint8", frame=options.frame or card.frame)


def _drop_in(source: Source, passes: Sequence[Pass]) -> DropIn | None:
    """Return the tensors to give the graph at the end, where a client knows others than ours."""
    options = source.options
    if options.asks_for_our_interface or not any(p.needs_standard_interface for p in passes):
        return None
    if options.like is None:
        return source.drop_in
    card, signature = read_like(Path(options.like))
    if signature is None:
        return None
    drop_in = DropIn.of(Path(options.like), signature, card.scores)
    return drop_in.with_outputs_of(source.drop_in)


def _open_source(
    model: "nn.Module | StrPath",
    out: StrPath | None,
    options: ExportOptions,
    classes: Sequence[str] | None,
    preprocessing: Preprocessing | None,
) -> Source:
    """Choose the source by what ``model`` is. Only an ONNX file's imports no torch."""
    is_described = classes is not None or preprocessing is not None
    if isinstance(model, str | PathLike):
        if is_described:
            raise WcnnError("classes and preprocessing are for a module; a file takes options")
        path = Path(checked("model", model, StrPath))
        if out is not None:
            check_output(out, path, replaces=("onnx", "tensorrt"))
        if _is_onnx(path):
            return OnnxSource(path, options)
        from wcnn_export.sources.pretrained import PretrainedSource

        return PretrainedSource(str(model), options)
    from wcnn_export.sources.module import ModuleSource
    from wcnn_export.sources.network import NetworkSource

    if is_described:
        return ModuleSource(model, options, classes, preprocessing)
    return NetworkSource(model, options)


def _is_onnx(path: Path) -> bool:
    """Whether a file is ONNX, or by its name a damaged or missing one."""
    kind = file_kind(require_file(path)) if path.is_file() else "unknown"
    return kind == "onnx" or (kind not in ("checkpoint", "pickle") and path.suffix == ".onnx")


def _plan(options: ExportOptions, card: ModelCard) -> tuple[list[Pass], ModelCard]:
    """Return the passes that apply, and the card as they will leave it."""
    passes = []
    for kind in PASSES:
        if planned := kind.from_options(options, card):
            passes.append(planned)
            card = planned.update_card(card)
    if options.calibration is not None and not any(each.uses_calibration for each in passes):
        raise WcnnError(
            "--calibration is for --precision int8, --recall, --unsure, --unknown, or a new lock"
        )
    return passes, card
