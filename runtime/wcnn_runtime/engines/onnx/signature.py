"""What an ONNX classifier takes and gives, and how N×3×H×W RGB floats become that."""

import ast
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import onnx
from msgspec import structs
from numpy.typing import NDArray

from wcnn.card import (
    CARD,
    CARD_KEY,
    UNKNOWN_OUTPUT,
    ChannelOrder,
    GraphInfo,
    ModelCard,
    Precision,
    Preprocessing,
)
from wcnn.data.folders import canonical
from wcnn.data.processors import Processor, processor_file, read_processor
from wcnn.errors import BadValueError, WcnnError
from wcnn.io.reading import read_text
from wcnn.limits import MAX_CARD_BYTES, check_batch, check_input_size
from wcnn.types import Floats, Size
from wcnn_runtime.engines import graph
from wcnn_runtime.engines.graph import OutputReading
from wcnn_runtime.engines.protocol import EngineOptions

# Of R, G and B, as Pillow and OpenCV make grey.
LUMA = (0.299, 0.587, 0.114)
_UNREADABLE = (
    msgspec.MsgspecError,
    ValueError,
    SyntaxError,
    TypeError,
    RecursionError,
    MemoryError,
)
_CLASS_KEYS = ("names", "class_names", "classes", "labels", "id2label")
_TYPES: dict[int, str] = {
    onnx.TensorProto.FLOAT: "float32",
    onnx.TensorProto.FLOAT16: "float16",
    onnx.TensorProto.DOUBLE: "float64",
    onnx.TensorProto.UINT8: "uint8",
}


@dataclass(frozen=True, kw_only=True)
class Signature:
    input: str
    dtype: str
    size: Size
    is_grey: bool
    channels_last: bool
    channel_order: ChannelOrder
    expects_byte_levels: bool
    """Whether it normalises levels of 0 to 255 itself."""
    is_static: bool
    precision: Precision
    scales_by_batch: bool
    """Whether it takes a quantisation range from the whole batch."""
    batch: int
    """The fixed batch size, or 0 if it is dynamic."""
    output: str
    other_outputs: tuple[str, ...]
    """Besides those that are ``read``."""
    reading: OutputReading
    states_scores: bool
    """Whether a card or a flag says what the scores are."""
    card: ModelCard | None
    classes: tuple[str, ...]
    """The class names in its metadata, if it has any."""
    described: Preprocessing | None = None
    """Without a card: what Ultralytics' metadata or a processor's config says, at this size."""

    @property
    def read(self) -> list[str]:
        """The outputs that we read: the scores, and then ``unknown`` if it has ours."""
        return [self.output, UNKNOWN_OUTPUT] if self.card and self.card.unknown else [self.output]

    def feed(self, images: NDArray[Any]) -> NDArray[Any]:
        """Convert N×3×H×W RGB floats to the graph's colours, layout and type."""
        if images.dtype == np.uint8:  # which only our own byte input is given
            return images
        if self.is_grey:
            images = np.einsum("nchw,c->nhw", images, np.array(LUMA, np.float32))[:, None]
        elif self.channel_order == "bgr":
            images = images[:, ::-1]
        if self.dtype == "uint8":
            images = np.rint(images).clip(0, 255)
        arranged = images.transpose(0, 2, 3, 1) if self.channels_last else images
        return np.ascontiguousarray(arranged, dtype=self.dtype)

    def as_received(self, images: Floats) -> Floats:
        """Return what is left of N×3×H×W RGB floats in the graph's colours and type."""
        in_order = replace(self, channels_last=False, channel_order="rgb")
        return np.broadcast_to(in_order.feed(images), images.shape).astype(np.float32)

    def scores(self, output: NDArray[Any], batch: int) -> Floats:
        """Convert the graph's output to batch × scores in float32."""
        is_quantised = output.dtype.kind in "iu" and output.itemsize <= 2 and self.reading.step
        rows = output[None] if batch == 1 and output.ndim < 2 else output
        is_flat = rows.shape[:1] == (batch,) and sum(side > 1 for side in rows.shape[1:]) < 2
        if not (is_flat and (is_quantised or output.dtype.kind == "f")):
            remedy = "; give --output" if self.other_outputs else ""
            raise BadValueError(
                f"its output {self.output!r}, {output.dtype} {list(output.shape)}, is not one "
                f"score for each image and class{remedy}"
            )
        values = rows.reshape(batch, -1).astype(np.float32)
        return (values - self.reading.zero_point) * self.reading.step if is_quantised else values


def read_signature(model: onnx.ModelProto, options: EngineOptions, file: Path) -> Signature:
    inputs = graph.image_inputs(model.graph)
    kind = inputs[0].type.tensor_type if inputs else None
    shape = [max(dim.dim_value, 0) for dim in kind.shape.dim] if kind else []
    if kind is None or len(inputs) != 1 or len(shape) != 4 or kind.elem_type not in _TYPES:
        found = ", ".join(f"[{onnx.helper.printable_type(each.type)}]" for each in inputs)
        raise BadValueError(f"needs one input of images, as floats or bytes, but has {found}")
    channels_last = graph.is_channels_last(shape)
    channels, height, width = (shape[3], *shape[1:3]) if channels_last else shape[1:]
    if channels not in (0, 1, 3):
        raise BadValueError(f"its input {shape} has neither 1 nor 3 channels, first or last")
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    card = CARD.decode(metadata[CARD_KEY], file) if CARD_KEY in metadata else None
    processor = None if card else _processor(metadata, file)
    stated_size = options.input_size or _declared_size(metadata)
    stated_size = stated_size or (processor.preprocessing.size if processor else None)
    if not ((height and width) or card or stated_size):
        raise BadValueError("takes images of any size; give --input-size")
    given = (card.fed_size if card else stated_size) or (height, width)
    size = (height or given[0], width or given[1])
    if card is None:
        check_input_size(size)
    elif card.fed_size != size:
        raise BadValueError("its input size is not the one in its card; export it again")

    stated: Any = (card.graph or GraphInfo()) if card else options
    outputs = [value.name for value in model.graph.output]
    output = stated.output or next(iter(outputs), "")
    if output not in outputs:
        raise BadValueError(f"has no output {output!r}; its outputs are {outputs}")
    ours = [UNKNOWN_OUTPUT] if card and card.unknown else []
    if not set(ours) <= set(outputs):
        raise BadValueError(f"lacks the output {UNKNOWN_OUTPUT!r} of its card; export it again")
    reading = graph.read_output(model.graph, output)
    if stated.scores and (card is None or card.graph):
        reading = reading._replace(scores=stated.scores)
    if batch := shape[0] or graph.batch_inside(model, output):
        check_batch(batch, size)
    if processor and processor.preprocessing.size != size and not _is_of_ultralytics(metadata):
        processor = None  # it describes another model of its folder
    says_bgr = metadata.get("Image.BitmapPixelFormat", "").lower().startswith("bgr")
    says_bgr |= bool(processor and processor.is_bgr)
    return Signature(
        input=inputs[0].name,
        dtype=_TYPES[kind.elem_type],
        size=size,
        is_grey=channels == 1,
        channels_last=channels_last,
        channel_order=stated.channel_order or ("bgr" if says_bgr else "rgb"),
        expects_byte_levels=not (card or options.scale_twice)
        and graph.expects_byte_levels(model.graph, inputs[0].name),
        is_static=all(shape),
        precision=graph.precision_of(model.graph),
        scales_by_batch=any(
            node.op_type.startswith("DynamicQuantize") for node in model.graph.node
        ),
        batch=batch,
        output=output,
        other_outputs=tuple(name for name in outputs if name not in (output, *ours)),
        reading=reading,
        states_scores=bool(stated.scores),
        card=card,
        classes=_declared_classes(metadata) or (_configured_classes(file) if processor else ()),
        described=structs.replace(processor.preprocessing, size=size) if processor else None,
    )


def _is_of_ultralytics(metadata: dict[str, str]) -> bool:
    return (metadata.get("author"), metadata.get("task")) == ("Ultralytics", "classify")


def _processor(metadata: dict[str, str], file: Path) -> Processor | None:
    if _is_of_ultralytics(metadata):  # it crops the largest centre, and scales to 0 to 1
        return Processor(Preprocessing(mean=(0, 0, 0), std=(1, 1, 1)))
    with suppress(WcnnError):  # flags may stand in; the classifier reports it if they do not
        return read_processor(found) if (found := processor_file(file)) else None
    return None


def _configured_classes(file: Path) -> tuple[str, ...]:
    """Return the names in the ``config.json`` of transformers."""
    with suppress(WcnnError, KeyError, *_UNREADABLE):
        if found := processor_file(file):
            names = msgspec.json.decode(read_text(found.with_name("config.json")))["id2label"]
            return _declared_classes({"id2label": msgspec.json.encode(names).decode()})
    return ()


def _declared(metadata: dict[str, str], key: str, kind: Any) -> Any:
    """Parse an entry that is JSON or, as Ultralytics writes it, a Python literal."""
    for parse in (msgspec.json.decode, ast.literal_eval):
        with suppress(KeyError, *_UNREADABLE):
            return msgspec.convert(parse(metadata[key][:MAX_CARD_BYTES]), kind, strict=False)
    return None


def _declared_classes(metadata: dict[str, str]) -> tuple[str, ...]:
    for key in _CLASS_KEYS:
        names = _declared(metadata, key, list[str] | dict[int, str]) or []
        by_position = names if isinstance(names, dict) else dict(enumerate(names))
        if names and set(by_position) == set(range(len(names))):
            return tuple(canonical(by_position[position]) for position in range(len(names)))
    return ()


def _declared_size(metadata: dict[str, str]) -> Size | None:
    return _declared(metadata, "imgsz", Size)
