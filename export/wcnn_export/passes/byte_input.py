"""N×H×W×3 bytes as the input, normalised inside the graph."""

from dataclasses import replace
from typing import Self

import numpy as np
import onnx_ir as ir
from onnx import ModelProto

from wcnn.card import INPUT_NAME, ModelCard
from wcnn_export.graph import Tape, new_input, prepend, to_clean_proto, with_export_info
from wcnn_export.options import ExportOptions
from wcnn_export.passes.protocol import Pass
from wcnn_export.verify import Reference

_NORMALISED = "normalised images"


class ByteInput(Pass):
    @classmethod
    def from_options(cls, options: ExportOptions, card: ModelCard) -> Self | None:
        return cls() if options.input == "uint8" and not options.frame else None

    def update_card(self, card: ModelCard) -> ModelCard:
        return with_export_info(card, input="uint8")

    def update_reference(self, reference: Reference) -> Reference:
        return replace(reference, is_8_bit=True)

    def rewrite(self, proto: ModelProto, card: ModelCard) -> ModelProto:
        model = ir.from_proto(proto)
        old_input = model.graph.inputs[0]
        pixels = new_input(model, card.fed_shape, ir.DataType.UINT8)
        mean = 255.0 * np.reshape(card.preprocessing.mean, (3, 1, 1))
        std = 255.0 * np.reshape(card.preprocessing.std, (3, 1, 1))

        tape = Tape()
        # The cast comes first: TensorRT can do nothing else with bytes.
        floats = tape("Cast", pixels, to=int(ir.DataType.FLOAT))
        planes = self.planes(tape, floats, card)
        images = tape("Mul", tape("Sub", planes, mean), 1 / std)
        tape.name_nodes("byte_input/")
        images.name = _NORMALISED
        images.shape = old_input.shape
        images.type = old_input.type
        return prepend(model, pixels, tape, images)

    def planes(self, tape: Tape, levels: ir.Value, card: ModelCard) -> ir.Value:
        """Map the input's N×H×W×3 levels to N×3×h×w of the network's size."""
        return tape("Transpose", levels, perm=[0, 3, 1, 2])


def remove_byte_input(proto: ModelProto) -> ModelProto:
    """Return the graph as it was before ``ByteInput``, for other passes to work on."""
    model = ir.from_proto(proto)
    images = ir.convenience.create_value_mapping(model.graph)[_NORMALISED]
    model.graph.inputs[0] = ir.Value(name=INPUT_NAME, shape=images.shape, type=images.type)
    ir.convenience.replace_all_uses_with(images, model.graph.inputs[0])
    return to_clean_proto(model)
