"""Someone's ONNX classifier as the source of an export, without torch."""

import io
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import onnx
from msgspec import structs

from wcnn.card import INPUT_NAME, OUTPUT_NAME, ExportInfo, GraphInfo, ModelCard
from wcnn.data.folders import canonical
from wcnn.data.seen import with_seen
from wcnn.errors import WcnnError
from wcnn.io.reading import DESCRIPTIONS, file_kind, require_file
from wcnn.progress import log
from wcnn.spec import ModelSpec
from wcnn.types import Floats
from wcnn_export.drop_in import DropIn
from wcnn_export.graph import with_card, with_export_info
from wcnn_export.options import ExportOptions
from wcnn_export.passes.byte_input import remove_byte_input
from wcnn_export.passes.protocol import Pass
from wcnn_export.sources.interface import with_standard_interface
from wcnn_export.sources.protocol import Source
from wcnn_export.targets.protocol import Target
from wcnn_export.verify import Reference
from wcnn_runtime.engines.onnx.engine import OnnxEngine
from wcnn_runtime.engines.protocol import CPU, EngineOptions, noise_images
from wcnn_runtime.inference.classifier import for_two_classes, make_classifier
from wcnn_runtime.inference.neighbours import OneAtATime


class OnnxSource(Source):
    """A file that only gets a card keeps its graph, and ``card.graph`` says how to feed it.

    For most passes, an engine or Triton, the graph is first wrapped in our standard interface.
    ``drop_in`` then restores the file's own, unless ours was asked for.
    One of our files with a byte input has that: the byte input comes off, and goes back on last.
    """

    def __init__(self, path: Path, options: ExportOptions, graph: bytes | None = None) -> None:
        """Read the file at ``path``, or else the serialised ``graph`` under that name."""
        self._file = path if graph else require_file(path)
        self._graph = graph
        if not graph and (kind := file_kind(path)) != "onnx":
            raise WcnnError(f"{path}: is {DESCRIPTIONS[kind]}; give an ONNX file or a checkpoint")
        options.check_no_weights_flags()
        # An export's --tf32 is for the engine that it builds, not for this session.
        self._engine_options = EngineOptions.from_mapping(vars(options) | {"tf32": False})
        with self._open() as engine:
            replace(self._engine_options, input_size=None).check_engines([engine.info])
            options.check_cards([engine.info])
            self._classifier = make_classifier(engine, options)
            self._output_count = engine(noise_images(1, engine.info.input_size)).shape[1]
        self._signature = engine.signature
        self._takes_bytes = engine.info.takes_bytes
        self.card = self._make_card()
        self._check(options)
        if self._takes_bytes and options.input is None:
            frame = engine.info.card.frame if engine.info.card else None
            options = replace(options, input="uint8", frame=options.frame or frame)
        is_batched = options.triton is not None and not self._signature.batch
        if is_batched and isinstance(self._classifier.engine, OneAtATime):
            options = replace(options, batch_profile=(1, 1, 1))  # or clients would sway each other
        self.options = _with_fixed_batch(options, self._signature.batch, self._file)

    @cached_property
    def drop_in(self) -> DropIn | None:  # type: ignore[override]
        names = self._signature.input, self._signature.output
        is_theirs = (self.card.graph or names != (INPUT_NAME, OUTPUT_NAME)) and not self._graph
        return DropIn.of(self._file, self._signature, self.card.scores) if is_theirs else None

    def _open(self) -> OnnxEngine:
        return OnnxEngine(self._file, CPU, self._engine_options, graph=self._graph)

    def _load(self) -> onnx.ModelProto:
        return onnx.load(io.BytesIO(self._graph) if self._graph else self._file, format="protobuf")

    def graph(self, target: Target, passes: Sequence[Pass]) -> tuple[onnx.ModelProto, Reference]:
        proto = self._load()
        if proto.ByteSize() > onnx.checker.MAXIMUM_PROTOBUF:
            raise WcnnError(f"{self._file}: its weights are above the limit of 2 GiB for one file")
        is_standardised = self.options.asks_for_our_interface or any(
            each.needs_standard_interface for each in passes
        )
        card = self.card
        if is_standardised and card.graph:
            card = structs.replace(card, graph=GraphInfo(scores=card.scores))
        if self._takes_bytes:
            proto = remove_byte_input(proto)
        elif is_standardised:
            others = self._signature.other_outputs
            if self.options.asks_for_our_interface:
                others = ()
                is_bytes = self.options.input == "uint8" or self.options.frame
                takes = "RGB bytes" if is_bytes else "normalised RGB floats"
                log.info(f"The result takes {takes} as `images`, and gives only `logits`.")
            count = self._output_count
            others = (*others, *self._signature.read[1:])
            proto = with_standard_interface(proto, self._signature, count, card.scores, others)
        outputs = partial(self._outputs, widen=is_standardised and self._output_count == 1)
        return with_card(proto, card), Reference(outputs, str(self._file), is_8_bit=True)

    def _outputs(self, images: Floats, widen: bool) -> Floats:
        """Run the original file. With ``widen``, its one output becomes two."""
        if self._takes_bytes:  # without it, since it would round a lock's crops
            proto = remove_byte_input(self._load())
            engine = OnnxEngine.of_graph(with_card(proto, self.card))
        else:
            engine = self._open()
        with engine:
            outputs = engine(images)
        self._classifier.probabilities(outputs)  # raises if they are not scores
        return for_two_classes(outputs, self.card.scores) if widen else outputs

    def _make_card(self) -> ModelCard:
        """Return the file's own card, or a new one from the options."""
        classes = self._classifier.classes
        scores = self._classifier.scores
        own = self._signature.card and with_seen(self._signature.card, self._file)
        card = own or ModelCard(spec=ModelSpec("onnx", num_classes=len(classes)), classes=classes)
        is_our_graph = own is not None and own.graph is None and scores == "logits"
        order, output = self._signature.channel_order, self._signature.output
        graph = GraphInfo(channel_order=order, output=output, scores=scores)
        return structs.replace(
            with_export_info(
                card, input="float32", frame=None, precision=self._signature.precision
            ),
            preprocessing=self._classifier.preprocessing,
            source=card.source or canonical(self._file.name),
            graph=None if is_our_graph else graph,
        )

    def _check(self, options: ExportOptions) -> None:
        file = self._file
        info = self.card.export or ExportInfo()
        if options.taps is not None or options.form != "auto":
            raise WcnnError(f"--taps and --form need a twin's checkpoint, and {file} is ONNX")
        if info.precision == "int8" and options.precision != "fp32":
            raise WcnnError(f"{file}: is quantised already; drop --precision, or give its source")
        if info.precision == "fp16" and options.precision == "int8":
            raise WcnnError(f"{file}: is in fp16 already; give its fp32 source")
        if info.int8_for == "cpu" and options.engine != "onnx":
            raise WcnnError(f"{file}: was made with --int8-for cpu; give its fp32 source")


def _with_fixed_batch(options: ExportOptions, batch: int, file: Path) -> ExportOptions:
    """Set the batch profile to the batch size that the graph fixes, if it fixes one."""
    if not batch or (options.engine == "onnx" and options.triton is None):
        return options
    if options.batch_profile not in (ExportOptions.batch_profile, (batch,) * 3):
        raise WcnnError(f"{file}: its batch is fixed at {batch}; drop --batch-profile")
    return replace(options, batch_profile=(batch,) * 3)
