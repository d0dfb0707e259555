"""``--like``: another export's size, normalisation, order of classes and kind of scores."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import onnx_ir as ir
from msgspec import structs
from onnx import ModelProto

from wcnn.card import GraphInfo, ModelCard, Preprocessing, Scores
from wcnn.data.folders import canonical
from wcnn.data.frames import resize_weights
from wcnn.errors import WcnnError, some
from wcnn.progress import log
from wcnn.types import Doubles, Floats, Names
from wcnn_export.graph import FP32_PREFIX, Tape, append, new_input, prepend
from wcnn_export.like import read_like
from wcnn_export.options import ExportOptions
from wcnn_export.passes.protocol import Pass
from wcnn_export.verify import Reference
from wcnn_runtime.inference.classifier import SMALLEST_PROBABILITY, log_softmax


class _Axis(NamedTuple):
    """From the client's rows or columns to the network's."""

    weights: Doubles
    """The network's that lie inside the client's picture × the client's."""
    mirrored: tuple[int, int]
    """How many of the network's lie before it, and after it."""

    @property
    def resizes(self) -> bool:
        return not np.array_equal(self.weights, np.eye(self.weights.shape[1]))


@dataclass(frozen=True)
class MatchClient(Pass):
    inner: ModelCard
    preprocessing: Preprocessing
    order: list[int]
    """The network's position of each class of the result."""
    scores: Scores
    margins: Doubles
    """Taken from each logit of the result."""

    @classmethod
    def from_options(cls, options: ExportOptions, card: ModelCard) -> Self | None:
        if options.like is None:
            return None
        like = read_like(Path(options.like)).card
        inner = card.preprocessing
        # A client that sends raw frames knows no size of the network.
        outer = inner if options.frame else like.preprocessing
        if inner.whole_frame and outer.crop_fraction < inner.crop_fraction:
            raise WcnnError(
                f"--like {options.like}: its client crops the picture, and this model needs the "
                "whole frame; train it with --augment gentle"
            )
        outer = structs.replace(outer, depth=options.depth or outer.depth)
        order = _order(card.classes, like.classes, options.like)
        margins = np.zeros(len(order))
        margins[len(like.classes) :] = options.new_class_margin
        if margins.any() and card.scores != "logits":
            raise WcnnError(
                f"--new-class-margin needs a model that gives logits, not {card.scores}"
            )
        return cls(card, outer, order, like.scores, margins)

    def update_card(self, card: ModelCard) -> ModelCard:
        is_ours = card.graph is None and self.scores == "logits"
        return structs.replace(
            card,
            preprocessing=self.preprocessing,
            classes=tuple(self.inner.classes[k] for k in self.order),
            graph=None if is_ours else GraphInfo(scores=self.scores),
        )

    def _axes(self) -> list[_Axis]:
        """Show the network the share of the picture that it was trained on, or all that comes."""
        inner, outer = self.inner.preprocessing, self.preprocessing
        share = min(1, inner.crop_fraction / outer.crop_fraction)
        scales = np.divide(inner.crop_size, outer.crop_size) / share
        if not (inner.whole_frame or outer.whole_frame):
            scales[:] = scales.max()
        axes = []
        for length, wanted, scale in zip(outer.size, inner.size, scales, strict=True):
            resized = round(length * scale)
            start = (resized - wanted) // 2
            inside = np.arange(max(start, 0), min(start + wanted, resized))
            weights = resize_weights(inside, length, resized, inner.interpolation)
            axes.append(_Axis(weights, (max(-start, 0), max(start + wanted - resized, 0))))
        return axes

    def _levels(self) -> tuple[Doubles, Doubles]:
        """Return the gain and the offset from the client's normalisation to the network's."""
        inner, outer = self.inner.preprocessing, self.preprocessing
        gain = np.divide(outer.std, inner.std)
        offset = np.subtract(outer.mean, inner.mean) / inner.std
        return gain[:, None, None], offset[:, None, None]

    def update_reference(self, reference: Reference) -> Reference:
        rows, cols = self._axes()
        gain, offset = self._levels()

        def logits(images: Floats) -> Floats:
            resized = gain * (rows.weights @ images @ cols.weights.T) + offset
            padded = np.pad(resized, [(0, 0), (0, 0), rows.mirrored, cols.mirrored], "reflect")
            scores = reference.logits(padded.astype(np.float32))[:, self.order]
            scores = scores - self.margins.astype(np.float32)
            if self.inner.scores == "logits" != self.scores:
                return np.exp(log_softmax(scores)).astype(np.float32)
            if self.inner.scores != "logits" == self.scores:
                return np.log(scores.clip(SMALLEST_PROBABILITY))
            return scores

        return replace(reference, logits=logits)

    def rewrite(self, proto: ModelProto, card: ModelCard) -> ModelProto:
        return self._with_scores(self._with_input(proto))

    def _with_input(self, proto: ModelProto) -> ModelProto:
        model = ir.from_proto(proto)
        rows, cols = self._axes()
        gain, offset = self._levels()
        tape = Tape()
        images = result = new_input(model, (3, *self.preprocessing.size), ir.DataType.FLOAT)
        # As products, since TensorRT refuses a Resize with antialiasing.
        if cols.resizes:
            result = tape("MatMul", result, cols.weights.T)
        if rows.resizes:
            result = tape("MatMul", rows.weights, result)
        if offset.any() or (gain != 1).any():
            result = tape("Add", tape("Mul", result, gain), offset)
        (top, bottom), (left, right) = rows.mirrored, cols.mirrored
        if top or bottom or left or right:
            result = tape("Pad", result, [0, 0, top, left, 0, 0, bottom, right], mode="reflect")
        tape.name_nodes(f"{FP32_PREFIX}client/")
        return prepend(model, images, tape, result) if tape.nodes else proto

    def _with_scores(self, proto: ModelProto) -> ModelProto:
        model = ir.from_proto(proto)
        tape = Tape()
        result = model.graph.outputs[0]
        if self.order != sorted(self.order):
            result = tape("Gather", result, self.order, axis=1)
        if self.margins.any():
            result = tape("Sub", result, self.margins)
        if self.inner.scores == "logits" != self.scores:
            result = tape("Softmax", result, axis=1)
        if self.inner.scores != "logits" == self.scores:
            result = tape("Log", tape("Max", result, SMALLEST_PROBABILITY))
        tape.name_nodes("client_scores/")
        return append(model, tape, result) if tape.nodes else proto


def _order(own: Names, wanted: Names, like: object) -> list[int]:
    """Keep each old class at its index, and put new ones after them."""
    if own == wanted:  # where some may share a name
        return list(range(len(own)))
    positions = {canonical(name): k for k, name in enumerate(own)}
    if missing := [name for name in wanted if canonical(name) not in positions]:
        raise WcnnError(f"--like {like}: has the class {some(missing)}, which this model lacks")
    old = [positions[canonical(name)] for name in wanted]
    if len(set(old)) < len(old):
        raise WcnnError(f"--like {like}: several of its classes have one name")
    new = sorted(set(range(len(own))) - set(old))
    if new:
        log.info(
            f"The new classes follow the old, from index {len(old)}: {some([own[k] for k in new])}."
        )
    return old + new
