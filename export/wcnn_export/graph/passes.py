"""Running the passes, and the card that travels through them in the graph."""

from importlib import import_module

from onnx import ModelProto, helper

from wcnn.card import CARD, CARD_KEY, ModelCard
from wcnn_export.options import ExportOptions


def apply_passes(proto: ModelProto, options: ExportOptions) -> ModelProto:
    for name in options.passes(is_ours=card_of(proto).graph is None):
        proto = import_module(f"{__package__}.{name}").apply(proto, options)
    return proto


def card_of(proto: ModelProto) -> ModelCard:
    return CARD.decode({e.key: e.value for e in proto.metadata_props}[CARD_KEY], "the graph")


def with_card(proto: ModelProto, card: ModelCard) -> ModelProto:
    notes = {entry.key: entry.value for entry in proto.metadata_props}
    helper.set_model_props(proto, notes | {CARD_KEY: CARD.encode(card, "the graph")})
    return proto
