"""What a client in any language must do to use an export, and an example to check it against."""

import io
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np
import onnx
from PIL import Image

from wcnn.card import INPUT_NAME, OUTPUT_NAME, UNKNOWN_OUTPUT, ExportInfo, ModelCard, Preprocessing
from wcnn.data.transforms import centre_crop, uncropped_size
from wcnn.errors import WcnnError
from wcnn.io.reading import file_kind
from wcnn.io.versioned import Format
from wcnn.io.writing import check_output, make_folder, write_atomic
from wcnn.types import Pixels, Size
from wcnn_runtime.engines.onnx.engine import OnnxEngine
from wcnn_runtime.engines.onnx.portability import verdicts
from wcnn_runtime.engines.onnx.signature import LUMA, Signature
from wcnn_runtime.engines.opening import open_with
from wcnn_runtime.engines.protocol import CPU, PRODUCT_NAMES, EngineOptions, fitted_batches
from wcnn_runtime.engines.tensorrt.sidecar import read_sidecar
from wcnn_runtime.inference.classifier import CardOptions, leads, make_classifier
from wcnn_runtime.inference.neighbours import OneAtATime

_KERNELS = {
    "bilinear": "the triangle filter (bilinear)",
    "bicubic": "Keys's cubic filter with a = -0.5 (bicubic)",
}
_MEANINGS = {
    "logits": "logits; a softmax gives probabilities",
    "probabilities": "probabilities",
    "sigmoids": "sigmoids, each from 0 to 1",
}


class ClientCheck(msgspec.Struct, frozen=True, kw_only=True):
    """``expected.json``: how to read ``input.bin``, and what the model gives for it."""

    format: str = "wcnn-client-check"
    format_version: int = 1
    input_name: str
    input_type: str
    input_shape: tuple[int, ...]
    grey_level: float
    """The input's largest step for one grey level. A client should be within it on average."""
    scores: list[float]
    answer: str
    unsure: bool
    unknown_score: float | None = None
    unknown: bool = False


CLIENT_CHECK = Format("wcnn-client-check", 1, ClientCheck)


def describe(path: Path) -> Iterator[tuple[str, str]]:
    """Yield a client's steps in order, each under a heading. An engine needs no GPU for this."""
    signature = None
    if file_kind(path) == "onnx":
        with OnnxEngine(path, CPU, EngineOptions()) as engine:
            signature = engine.signature
            card = _require_card(path, signature.card)
            is_swayed = isinstance(make_classifier(engine, CardOptions()).engine, OneAtATime)
        batch = str(signature.batch or (1 if is_swayed else "any"))
        graph = onnx.load(path, format="protobuf", load_external_data=False).graph
        runtimes = list(verdicts(graph, card))
    else:
        sidecar = read_sidecar(path)
        card = sidecar.card
        batch = "{} to {}".format(*sidecar.batch_profile[::2])
        gpu = f" on {sidecar.gpu_name}" if sidecar.gpu_name and not sidecar.compatible_with else ""
        runtimes = [f"Only {PRODUCT_NAMES[sidecar.flavour]} {sidecar.library_version}{gpu}."]
    export = card.export or ExportInfo()
    inputs = card.preprocessing
    yield "Model", f"{card.spec.name} in {export.precision}, from {card.source or card.written_by}"
    yield from provenance(card)
    if card.untrained:
        yield "Warning", "Its weights are random, so its answers mean nothing."
    for index, verdict in enumerate(runtimes):
        yield "" if index else "Runs in", verdict
    yield "Input", f"{_input(card, signature)}. N, the batch, is {batch}."
    yield "Pixels", _pixels(inputs, signature)
    if card.frame:
        yield "Resize", "None: send the whole frame. The graph resizes, crops and normalises it."
    else:
        yield from _geometry(inputs)
        yield "Levels", _levels(card, signature)
    name = signature.output if signature else OUTPUT_NAME
    yield "Output", f"{name!r}: {_MEANINGS[card.scores]}. The highest is the answer."
    if card.graph and len(card.classes) == 2:
        yield "", "If there is one score, it is class 1's: over 0 in logits, or else over 0.5."
    yield from _thresholds(card, export)
    for index, label in enumerate(card.classes):
        yield "" if index else "Classes", f"{index} {label}"


def provenance(card: ModelCard) -> Iterator[tuple[str, str]]:
    """Yield what the card knows of the pretrained weights that the model started from."""
    if card.source_revision:
        yield "Commit", f"{card.source_revision} of {card.source}"
    if card.source_licence:
        yield "Licence", f"Inherited from {card.source}: {card.source_licence}."


def _require_card(path: Path, card: ModelCard | None) -> ModelCard:
    if card is None:
        raise WcnnError(
            f"{path}: has no card, so its preprocessing is unknown; "
            "wcnn-export adds one, given --mean, --std and --labels"
        )
    return card


def _input(card: ModelCard, signature: Signature | None) -> str:
    is_last = signature.channels_last if signature else card.takes_bytes
    channels = 1 if signature and signature.is_grey else 3
    shape = (*card.fed_size, channels) if is_last else (channels, *card.fed_size)
    layout = "height x width x colour" if is_last else "colour x height x width"
    kind = signature.dtype if signature else "uint8" if card.takes_bytes else "float32"
    name = signature.input if signature else INPUT_NAME
    return f"{name!r}: {kind}, N x {' x '.join(map(str, shape))}, as N x {layout}"


def _pixels(inputs: Preprocessing, signature: Signature | None) -> str:
    order = (signature.channel_order if signature else "rgb").upper()
    colours = f"8-bit {order} (OpenCV reads BGR); repeat a grey image in all three"
    if signature and signature.is_grey:
        colours = "8-bit grey, as {} R + {} G + {} B".format(*LUMA)
    depth = (
        f" Scale {inputs.depth}-bit levels by 255 / {2**inputs.depth - 1}." if inputs.depth else ""
    )
    return f"{colours}. Turn a photo upright by its EXIF, and show transparency over white.{depth}"


def _geometry(inputs: Preprocessing) -> Iterator[tuple[str, str]]:
    resized = _named(uncropped_size(inputs))
    how = f"Keep its shape, at the least size that covers {resized}, rounded down."
    yield "Resize", f"Stretch it to {resized}." if inputs.whole_frame else how
    yield (
        "Filter",
        f"Use {_KERNELS[inputs.interpolation]}, with antialiasing: widen it by the factor of "
        "shrinking, as Pillow does. Pixel centres lie at halves. OpenCV's INTER_LINEAR and "
        "INTER_CUBIC do not antialias, and change answers. An export with --frame needs no resize.",
    )
    if not inputs.whole_frame or inputs.crop_fraction < 1:
        crop = _named(inputs.crop_size)
        yield (
            "Crop",
            f"Take the central {crop}. Round its corner to the nearest, and halves to even.",
        )
    if inputs.margin:
        yield (
            "Pad",
            f"Grow that by {inputs.margin // 2} pixels on each side, to {_named(inputs.size)}, for "
            "the phase lock. Do not resize to that size. Take the pixels from the resized picture, "
            "and where it ends, mirror it with the edge repeated: cba|abc.",
        )


def _levels(card: ModelCard, signature: Signature | None) -> str:
    if card.takes_bytes or (signature and signature.dtype == "uint8"):
        return "Send the bytes as they are."
    mean, std = list(card.preprocessing.mean), list(card.preprocessing.std)
    return f"(byte / 255 - mean) / std, with mean {mean} and std {std} for R, G and B."


def _thresholds(card: ModelCard, export: ExportInfo) -> Iterator[tuple[str, str]]:
    if point := export.operating_point:
        yield (
            "Recall",
            f"Set to {100 * point.target:g}% for {point.label!r}, on {point.images} images. The "
            f"graph has shifted its logit by {point.shift:+.4g}; apply no threshold of your own.",
        )
    if unsure := export.unsure:
        lead = "best - second" if card.scores == "logits" else "ln(best / second)"
        share = f"{100 * unsure.share:g}% of the calibration images"
        yield "Unsure", f"If {lead} < {unsure.lead:.6g}, as for {share}."
    if unknown := export.unknown:
        yield (
            "Unknown",
            f"If the output {UNKNOWN_OUTPUT!r}, N x 1, is over {unknown.threshold:.6g}, the image "
            f"belongs to no class: ignore its scores. Set on {unknown.images} images, to refuse "
            f"{100 * unknown.share:g}% of those like them.",
        )


def _named(size: Size) -> str:
    return f"{size[0]} high x {size[1]} wide"


def write_check(path: Path, folder: Path) -> list[Path]:
    """Write a test image, the exact input for it and the scores, and return the three files."""
    files = [folder / name for name in ("image.png", "input.bin", "expected.json")]
    is_earlier_check = files[2].exists() and files[2].stat().st_size
    check_output(files[2], path, replaces=("client check",))
    for file in files[:2]:
        if file.exists() and not is_earlier_check:
            raise WcnnError(f"{file}: exists already; name another folder")
    with open_with(
        path, EngineOptions(device="cpu" if file_kind(path) == "onnx" else "auto")
    ) as engine:
        card = _require_card(path, engine.info.card)
        classifier = make_classifier(engine, CardOptions())
        rows, cols = uncropped_size(card.preprocessing)
        pixels = _zone_plate(card.frame or (round(2.3 * rows), round(3.1 * cols)))
        image = Image.fromarray(pixels)
        batch = classifier.stacked(
            [pixels if card.frame else centre_crop(image, card.preprocessing)]
        )
        outputs, (unknown,) = engine.outputs(batch)
        ((feed, _),) = fitted_batches(engine.info, batch)
        signature = engine.signature if isinstance(engine, OnnxEngine) else None
        feed = signature.feed(feed) if signature else feed
    log_p = classifier.log_probabilities(outputs)
    expected = ClientCheck(
        input_name=signature.input if signature else INPUT_NAME,
        input_type=feed.dtype.name,
        input_shape=feed.shape,
        grey_level=1 if feed.dtype == np.uint8 else 1 / (255 * min(card.preprocessing.std)),
        scores=outputs[0].tolist(),
        answer=card.classes[log_p.argmax()],
        unsure=bool(leads(log_p)[0] < classifier.least_sure_lead),
        unknown_score=float(unknown) if card.unknown else None,
        unknown=bool(unknown > engine.info.unknown_above),
    )
    png = io.BytesIO()
    image.save(png, "PNG")
    make_folder(folder)
    # The JSON goes first, since it marks the others as replaceable.
    write_atomic(files[2], CLIENT_CHECK.encode(expected, files[2], indent=1).encode())
    write_atomic(files[0], png.getvalue())
    write_atomic(files[1], feed.astype(feed.dtype.newbyteorder("<")).tobytes())
    return files


def _zone_plate(size: Size) -> Pixels:
    """Draw an image that shows a wrong colour order, crop or mirror, and a lack of antialiasing."""
    y, x = np.meshgrid(*(np.linspace(0, 1, side) for side in size), indexing="ij")
    # A zone plate, off centre, whose rings grow as fine as the pixels.
    rings = np.cos(np.pi / 1.4 * (size[0] * (y - 0.3) ** 2 + size[1] * (x - 0.35) ** 2))
    ramps = np.dstack([70 + 115 * x, 185 - 115 * y, 70 + 40 * x * y])
    return np.rint(ramps + 70 * rings[..., None]).astype(np.uint8)
