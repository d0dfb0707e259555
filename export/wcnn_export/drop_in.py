"""Giving a graph the very tensors of someone's ONNX file, so that its client needs no change.

This undoes ``sources/interface.py``, once the passes have done their work.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import onnx
import onnx_ir as ir
from msgspec import structs
from numpy.typing import NDArray

from wcnn.card import GraphInfo, ModelCard, Precision, Scores
from wcnn.errors import WcnnError, some, warn
from wcnn.progress import log
from wcnn.types import Floats, Size
from wcnn_export.graph import Tape, card_of, new_constant, to_clean_proto, with_card
from wcnn_export.verify import Reference, Verifier
from wcnn_runtime.engines.onnx.session import open_session
from wcnn_runtime.engines.onnx.signature import Signature
from wcnn_runtime.engines.protocol import CPU, noise_images
from wcnn_runtime.inference.classifier import log_softmax

_OWNERS_FIELDS = "doc_string", "domain", "model_version", "producer_name", "producer_version"


class _Tensor(NamedTuple):
    dtype: np.dtype[Any]
    shape: tuple[int, ...]


@dataclass(frozen=True)
class DropIn:
    """What a file takes and gives, as it declares that and as it does when it is run."""

    file: Path
    signature: Signature
    outline: onnx.ModelProto
    """The file without its nodes and weights."""
    scores: Scores
    width: int
    """The scores of one image."""
    is_log_softmax: bool
    given: dict[int, dict[str, _Tensor]]
    """Each output, by the batch size."""

    @classmethod
    def of(cls, file: Path, signature: Signature, scores: Scores) -> Self:
        outline = onnx.load(file, format="protobuf", load_external_data=False)
        for field in ("node", "initializer", "value_info"):
            outline.graph.ClearField(field)
        session = open_session(file, None, CPU, None, None)
        runs = {
            batch: _run(session, signature, noise_images(batch, signature.size))
            for batch in ([signature.batch] if signature.batch else [1, 2])
        }
        values = signature.scores(runs[max(runs)][signature.output], max(runs))
        is_log_softmax = values.shape[1] > 1 and np.allclose(log_softmax(values), values, atol=5e-3)
        given = {batch: _tensors(outputs) for batch, outputs in runs.items()}
        return cls(file, signature, outline, scores, values.shape[1], is_log_softmax, given)

    def with_outputs_of(self, source: "DropIn | None") -> Self:
        """Return it without its other outputs, unless the source has the very same."""
        others = self.signature.other_outputs
        if not others or (source and source.given == self.given):
            return self
        warn(f"Warning: this model cannot give the output {some(others)} of {self.file}.")
        return replace(self, signature=replace(self.signature, other_outputs=()))

    def _width_for(self, card: ModelCard) -> int:
        return 1 if (self.width, len(card.classes)) == (1, 2) else len(card.classes)

    def rewrite(self, proto: onnx.ModelProto) -> onnx.ModelProto:
        """Wrap a graph from ``images`` to ``logits``, and then the file's other outputs."""
        card = card_of(proto)
        signature = self.signature
        model = ir.from_proto(proto)
        graph = model.graph
        names = [signature.output, *signature.other_outputs]
        for name, value in ir.convenience.create_value_mapping(graph).items():
            if name in (signature.input, *names):
                value.name = f"inner {name}"
        tape = Tape(graph)
        fed = ir.serde.deserialize_value_info_proto(self._input(card.preprocessing.size), None)
        ir.convenience.replace_all_uses_with(graph.inputs[0], self._to_images(tape, fed))
        unknown = [graph.outputs.pop()] if card.unknown else []
        scores, *others = graph.outputs
        given = [self._from_scores(tape, graph, scores, card)]
        given += [tape("Identity", each) for each in others[: len(names) - 1]]
        outputs = dict(zip(names, given, strict=True))
        declared = [each for each in self.outline.graph.output if each.name in outputs]
        graph.inputs[:] = [fed]
        graph.outputs[:] = [outputs[each.name] for each in declared]
        for value, each in zip(graph.outputs, declared, strict=True):
            ir.serde.deserialize_value_info_proto(each, value)
            value.name = each.name
        graph.outputs.extend(unknown)
        if self._width_for(card) != self.width:
            assert fed.shape is not None
            given[0].shape = ir.Shape([fed.shape[0], len(card.classes)])
        graph.sort()
        info = GraphInfo(
            channel_order=signature.channel_order, output=signature.output, scores=self.scores
        )
        is_ours = not card.graph and signature.card and not signature.card.graph
        card = card if is_ours else structs.replace(card, graph=info)
        return with_card(self._as_owned(to_clean_proto(model)), card)

    def _input(self, size: Size) -> onnx.ValueInfoProto:
        declared = onnx.ValueInfoProto()
        declared.CopyFrom(
            next(v for v in self.outline.graph.input if v.name == self.signature.input)
        )
        dims = declared.type.tensor_type.shape.dim
        sides = dims[1:3] if self.signature.channels_last else dims[2:]
        if tuple(side.dim_value for side in sides) != size:
            log.info("Unlike its source, the result takes images of just {}x{}.".format(*size))
        for side, length in zip(sides, size, strict=True):
            side.dim_value = length
        return declared

    def _to_images(self, tape: Tape, fed: ir.Value) -> ir.Value:
        """Undo ``Signature.feed``."""
        signature = self.signature
        images = fed
        if signature.dtype != "float32":
            images = tape("Cast", images, to=int(ir.DataType.FLOAT))
        if signature.channels_last:
            images = tape("Transpose", images, perm=[0, 3, 1, 2])
        if signature.is_grey:
            return tape("Concat", images, images, images, axis=1)
        if signature.channel_order == "bgr":
            return tape("Gather", images, [2, 1, 0], axis=1)
        return images

    def _from_scores(
        self, tape: Tape, graph: ir.Graph, scores: ir.Value, card: ModelCard
    ) -> ir.Value:
        """Undo ``Signature.scores`` and ``for_two_classes``."""
        width = self._width_for(card)
        if self.is_log_softmax:
            scores = tape("LogSoftmax", scores, axis=1)
        if width == 1:
            scores = tape("MatMul", scores, self._to_one_score()[:, None])
        tensors = {batch: each[self.signature.output] for batch, each in self.given.items()}
        dtype, shape = tensors[max(tensors)]
        if width == self.width:
            scores = tape("Reshape", scores, [-1, *shape[1:]] if max(tensors) > 1 else shape or [1])
            if len({len(each.shape) for each in tensors.values()}) > 1 or not shape:
                scores = tape("Squeeze", scores)
        if dtype.kind == "f":
            return tape("Cast", scores, to=int(ir.DataType.from_numpy(dtype)))
        reading = self.signature.reading
        step, zero = np.float32(reading.step), np.array(reading.zero_point, dtype)
        return tape("QuantizeLinear", scores, new_constant(graph, step), new_constant(graph, zero))

    def _to_one_score(self) -> Floats:
        return np.array([-1 if self.scores == "logits" else 0, 1], np.float32)

    def _as_owned(self, proto: onnx.ModelProto) -> onnx.ModelProto:
        for field in _OWNERS_FIELDS:
            setattr(proto, field, getattr(self.outline, field))
        proto.graph.doc_string = self.outline.graph.doc_string
        onnx.helper.set_model_props(proto, {e.key: e.value for e in self.outline.metadata_props})
        return proto

    def update_reference(self, reference: Reference, card: ModelCard) -> Reference:
        signature = self.signature

        def logits(images: Floats) -> Floats:
            scores = reference.logits(signature.as_received(images))
            if self.is_log_softmax:
                scores = log_softmax(scores).astype(np.float32)
            return scores @ self._to_one_score()[:, None] if self._width_for(card) == 1 else scores

        dtype = self.given[max(self.given)][signature.output].dtype
        precision: Precision = "int8" if dtype.kind != "f" else "fp16" if dtype == "f2" else "fp32"
        return replace(reference, logits=logits, is_8_bit=True, output_precision=precision)

    def verify(self, data: bytes, card: ModelCard, verifier: Verifier) -> None:
        """Run the result as the file's client would: blind to what the result says of itself."""
        signature = self.signature
        may_saturate = not (card.export and card.export.int8_for == "cpu")
        session = open_session(Path("the new graph"), data, CPU, None, None, may_saturate)
        kept = {signature.output, *signature.other_outputs}
        compared = kept - ({signature.output} if self._width_for(card) != self.width else set())
        for batch, expected in self.given.items():
            found = _tensors(_run(session, signature, noise_images(batch, card.preprocessing.size)))
            for name in sorted(name for name in compared if found.get(name) != expected[name]):
                raise WcnnError(
                    f"verification failed: the output {name!r} is {found.get(name)}, where "
                    f"{self.file} gives {expected[name]}. Nothing was written; please report this"
                )

        def scores(images: Floats) -> Floats:
            batch = signature.batch or 1
            runs = (_run(session, signature, np.stack([image] * batch)) for image in images)
            return np.array([signature.scores(each[signature.output], batch)[0] for each in runs])

        verifier.compare(scores, card, f"a client of {self.file}")


def _run(session: Any, signature: Signature, images: Floats) -> dict[str, NDArray[Any]]:
    outputs = session.run(None, {signature.input: signature.feed(images)})
    names = (each.name for each in session.get_outputs())
    return dict(zip(names, map(np.asarray, outputs), strict=True))


def _tensors(outputs: dict[str, NDArray[Any]]) -> dict[str, _Tensor]:
    return {name: _Tensor(array.dtype, array.shape) for name, array in outputs.items()}
