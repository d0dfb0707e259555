"""``--input-size`` for an ONNX file that fixes another. Convolutions and global pools take any."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import onnx
from msgspec import structs
from onnx import ModelProto

from wcnn.card import ModelCard
from wcnn.errors import WcnnError, brief
from wcnn.types import Size
from wcnn_export.options import ExportOptions
from wcnn_export.passes.calibration import outputs_of
from wcnn_export.passes.protocol import Pass
from wcnn_export.verify import Reference
from wcnn_runtime.engines.protocol import noise_images


@dataclass(frozen=True)
class SetInputSize(Pass):
    size: Size
    resized: ModelProto | None = None

    @classmethod
    def from_options(cls, options: ExportOptions, card: ModelCard) -> Self | None:
        if options.input_size in (None, card.preprocessing.size):
            return None
        has_point = card.export is not None and card.export.operating_point is not None
        if card.is_locked or has_point or (card.unsure and not options.unsure):
            raise WcnnError(
                "--input-size: the model's lock or thresholds suit only its own size; give the "
                "model from before them"
            )
        return cls(options.input_size or card.preprocessing.size)

    def fitted(self, proto: ModelProto) -> Self:
        resized = self.apply(proto)
        try:
            outputs_of(resized, noise_images(2, self.size))
        except WcnnError as error:
            raise WcnnError(f"this graph takes only its own size ({brief(error)})") from error
        return replace(self, resized=resized)

    def update_card(self, card: ModelCard) -> ModelCard:
        inputs = structs.replace(card.preprocessing, size=self.size)
        return structs.replace(card, preprocessing=inputs)

    def update_reference(self, reference: Reference) -> Reference:
        assert self.resized is not None
        return replace(reference, logits=partial(outputs_of, self.resized))

    def rewrite(self, proto: ModelProto, card: ModelCard) -> ModelProto:
        resized = onnx.ModelProto()
        resized.CopyFrom(proto)
        del resized.graph.value_info[:]
        sides = resized.graph.input[0].type.tensor_type.shape.dim[2:]
        for side, length in zip(sides, self.size, strict=True):
            side.dim_value = length
        return resized
