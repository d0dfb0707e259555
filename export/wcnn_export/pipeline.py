"""Fold, convert, build, verify, and only then write."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import msgspec

from wcnn.card import ExportInfo, ModelCard
from wcnn.console import say
from wcnn.errors import WcnnError
from wcnn.io.files import StrPath, atomic_path, check_output
from wcnn.nn.models import unwrapped
from wcnn.nn.network import Network
from wcnn_export.folding.fold import fold, inference_copy
from wcnn_export.folding.trim import trimmed
from wcnn_export.form_choice import choose_form
from wcnn_export.graph.quantise import Calibration, quantise
from wcnn_export.onnx_graph import attach_card, to_onnx
from wcnn_export.options import ExportOptions
from wcnn_export.target import Artifact, Target
from wcnn_export.targets.triton import TritonModel
from wcnn_export.verify import Reference, check_stem, probe_images, relative_error
from wcnn_runtime.cost.graph_counts import count_graph
from wcnn_runtime.engines.onnx_session import CPU
from wcnn_runtime.engines.sidecar import encode_sidecar, sidecar_path

replace = msgspec.structs.replace


def export_model(
    model: Network, out: StrPath | None, options: ExportOptions | None = None
) -> ModelCard:
    """Write ``model`` to ``out``, to ``options.triton`` or both, and return the card written.

    The result is run against PyTorch first. If they disagree, nothing is written.
    """
    model, options = unwrapped(model), options or ExportOptions()
    size = options.input_size or model.card.preprocessing.size
    model.spec.check_input_size(size)
    options.check(size)
    card = replace(model.card, preprocessing=replace(model.card.preprocessing, size=size))

    paths = [] if out is None else [Path(out)]
    triton = None
    if options.triton is not None:
        name = paths[0].stem if paths else card.spec.name
        triton = TritonModel(Path(options.triton), name, card, options)
        paths.append(triton.model_path)
    if not paths:
        raise WcnnError("give --out FILE, --triton DIR or both")
    for path in paths:
        check_output(path, replaces=("onnx", "tensorrt"))

    with tempfile.TemporaryDirectory(prefix="wcnn-export-") as scratch:
        artifact, card = _make(inference_copy(model), card, options, Path(scratch))
    for path in paths:
        _write(artifact, path)
        say(f"Wrote {path}" + (f" and {sidecar_path(path).name}" if artifact.sidecar else ""))
    if triton is not None:
        triton.write_config()
        if artifact.sidecar is not None:
            say(f"Triton must run the same TensorRT, {artifact.sidecar.library_version}.")
    return card


def _make(
    model: Network, card: ModelCard, options: ExportOptions, scratch: Path
) -> tuple[Artifact, ModelCard]:
    target, size = Target(options, scratch), card.preprocessing.size
    calibration = None
    if options.calibration is not None:
        calibration = Calibration(Path(options.calibration), card.preprocessing)
    # INT8 is only meant to hold for images like those it was calibrated on.
    images = calibration.batch(0) if calibration else probe_images(card.preprocessing)
    reference = Reference.of(model, images)
    if reference.logits.shape[1] != len(card.classes):
        raise WcnnError(
            f"the model has {reference.logits.shape[1]} outputs, but its card has "
            f"{len(card.classes)} classes; create it with the num_classes that you need"
        )
    info = ExportInfo(precision=options.precision)

    if options.taps is not None:
        model, energy = trimmed(model, options.taps)
        exact, reference = reference, Reference.of(model, images)
        change = relative_error(reference.logits, exact.logits)
        info = replace(info, taps=options.taps, energy_kept=energy, trim_logit_change=change)
        say(
            f"Trimmed to {options.taps} taps: each packet keeps at least {energy:.1%} of its "
            f"energy, and logits change by up to {change:.1%} of the largest on probe images."
        )
    if model.gabor is not None:
        form, reason = choose_form(model, card, target)
        info = replace(info, form=form, form_reason=reason)
        say(f"Form: {form} ({reason}).")

    folded = fold(model, size, info.form or "separable")
    check_stem(folded, model, images)
    proto = to_onnx(folded, size, half=options.precision == "fp16")
    counts = count_graph(proto, size)
    if calibration is not None:
        say(f"Calibrating on {len(calibration.files)} images from {calibration.folder}.")
        proto = quantise(proto, calibration, scratch)

    # An engine's graph is checked on the CPU first, which needs no GPU and fails sooner.
    provider = None if options.engine == "onnx" else CPU
    with target.open(Artifact(proto.SerializeToString()), provider) as engine:
        error = reference.check(engine, options.precision)
    built = None if options.engine == "onnx" else target.build(proto, card)
    if built is not None and target.can_run:
        with target.open(built) as engine:
            error = reference.check(engine, options.precision)
    say(
        f"Verified on {engine.info.provider}: "
        f"logits within {error:.1e} of PyTorch's, relative to the largest."
    )
    if not target.can_run:
        say("That was the ONNX graph. The engine built from it has not run, for lack of a GPU.")

    card = replace(card, export=replace(info, logit_error=error))
    if built is not None:
        return built.with_notes(card=card, counts=counts, verified_on_gpu=target.can_run), card
    attach_card(proto, card)
    return Artifact(proto.SerializeToString()), card


def _write(artifact: Artifact, path: Path) -> None:
    # Both files are on disk before either replaces an older one.
    with ExitStack() as stack:
        if artifact.sidecar is not None:
            sidecar = stack.enter_context(atomic_path(sidecar_path(path)))
            sidecar.write_bytes(encode_sidecar(artifact.sidecar))
        stack.enter_context(atomic_path(path)).write_bytes(artifact.data)
