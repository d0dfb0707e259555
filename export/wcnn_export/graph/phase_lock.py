"""``wcnn.phase_lock`` in front of a graph, in standard operators and always in float32."""

import math

import numpy as np
import onnx_ir as ir
from msgspec.structs import replace
from onnx import ModelProto
from onnx_ir.passes.common import NameFixPass

from wcnn.card import ModelCard, PhaseLock, Preprocessing
from wcnn.data.transforms import with_margin
from wcnn.phase_lock import RADIUS, ROUNDS, cycles, faint_level
from wcnn_export.graph.passes import card_of, with_card
from wcnn_export.graph.tape import Tape
from wcnn_export.options import ExportOptions

NODE_PREFIX = "phase_lock/"
# The outputs that share one banded matrix. A dense one would take three times the arithmetic.
_BLOCK = 32


def locked_card(card: ModelCard, lock: PhaseLock | None) -> ModelCard:
    if lock is None:
        return card
    return replace(
        card, preprocessing=with_margin(card.preprocessing, lock.margin), phase_lock=lock
    )


def apply(proto: ModelProto, options: ExportOptions) -> ModelProto:
    card = locked_card(card_of(proto), options.lock)
    kind, lock, model = card.preprocessing, card.phase_lock, ir.from_proto(proto)
    assert lock is not None
    crop, tape = model.graph.inputs[0], Tape()
    assert crop.shape is not None
    images = ir.Value(
        name=crop.name, shape=ir.Shape([crop.shape[0], 3, *kind.size]), type=crop.type
    )
    offsets, pixels = _offsets(tape, images, kind), images
    for axis, side in enumerate(kind.crop_size):
        offset = tape("Gather", offsets, [axis], axis=1)
        pixels = tape("Transpose", _resampled(tape, pixels, offset, side, lock), perm=[0, 1, 3, 2])
    for number, node in enumerate(tape.nodes):
        node.name = node.outputs[0].name = f"{NODE_PREFIX}{number}"
    ir.convenience.replace_all_uses_with(crop, pixels)
    model.graph.inputs[0] = images
    model.graph.insert_before(model.graph[0], tape.nodes)
    return with_card(ir.to_proto(NameFixPass()(model).model), card)


def _offsets(tape: Tape, images: ir.Value, kind: Preprocessing) -> ir.Value:
    """N×2×1×1. Both axes go through the same nodes, on a plane padded to a square."""
    (height, width), length, reach = kind.size, max(kind.size), kind.margin / 2
    grey = tape("ReduceSum", images, [1])
    # The waves ignore the mean, but their rounding does not.
    grey = tape("Sub", grey, tape("Mul", tape("ReduceSum", grey, [2, 3]), 1 / (height * width)))
    if height != width:
        grey = tape("Pad", grey, [0, 0, 0, 0, 0, 0, length - height, length - width])
    sides = np.reshape(kind.crop_size, (2, 1, 1))
    counts = np.reshape([cycles(side, kind.margin) for side in kind.crop_size], (2, 1, 1))
    places = np.arange(length) - (sides + kind.margin - 1) / 2

    # The window, and the window times a cosine and a sine, are sums of eight cosines.
    rates = 2 * np.pi * (counts * np.c_[[0, 0, 1, 1, 1, 1, 1, 1]] + np.c_[[0, 1, *[0, -1, 1] * 2]])
    phases = np.c_[[0] * 5 + [-np.pi / 2] * 3]
    sums = np.zeros((3, 8))
    sums[0, :2], sums[1, 2:5], sums[2, 5:] = 1, (1, 0.5, 0.5), (1, 0.5, 0.5)

    offsets = tape("Identity", np.zeros((1, 2, 1, 1)))
    for _ in range(ROUNDS):
        within = tape("Clip", tape("Mul", tape("Sub", places, offsets), 1 / sides), -0.5, 0.5)
        waves = tape("Cos", tape("Add", tape("Mul", within, rates), phases))
        waves = tape("MatMul", sums / sides, waves)
        down, across = (tape("Gather", waves, [axis], axis=1) for axis in (0, 1))
        products = tape("MatMul", down, grey)
        products = tape("MatMul", products, tape("Transpose", across, perm=[0, 1, 3, 2]))
        pairs = tape("Gather", tape("Reshape", products, [-1, 9]), [[[3, 6]], [[1, 2]]], axis=1)
        sines = _half_angle_sines(tape, tape("Add", pairs, [faint_level(kind), 0]))
        offsets = tape("Add", offsets, tape("Mul", sines, sides / counts / np.pi))
        offsets = tape("Clip", offsets, -reach, reach)
    return offsets


def _half_angle_sines(tape: Tape, vectors: ir.Value) -> ir.Value:
    """A vector plus its length along the first axis has half its angle."""

    def lengths(of: ir.Value) -> ir.Value:
        return tape("Sqrt", tape("ReduceSum", tape("Mul", of, of), [3]))

    halved = tape("Add", vectors, tape("Mul", lengths(vectors), [1.0, 0]))
    return tape("Div", tape("Gather", halved, [1], axis=3), tape("Add", lengths(halved), 1e-20))


def _resampled(
    tape: Tape, pixels: ir.Value, offset: ir.Value, side: int, lock: PhaseLock
) -> ir.Value:
    """``side`` rows, low-passed, from ``offset`` below the central ones."""
    blocks = math.ceil(side / _BLOCK)
    outputs = np.arange(math.ceil(side / blocks))
    inputs = np.arange(-RADIUS, len(outputs) + lock.margin + RADIUS)
    lags = inputs - outputs[:, None]
    distances = tape("Sub", np.arange(lags.min(), lags.max() + 1) - lock.margin / 2, offset)
    distances = tape("Clip", tape("Abs", distances), 1e-3, float(RADIUS))
    sinc = tape("Div", tape("Sin", tape("Mul", distances, np.pi * lock.cutoff)), distances)
    window = tape("Add", tape("Cos", tape("Mul", distances, np.pi / RADIUS)), 1.0)
    weights = tape("Mul", sinc, window)
    weights = tape("Div", weights, tape("ReduceSum", weights, [3]))
    matrix = tape("Gather", weights, lags - lags.min(), axis=3)

    rows = (len(outputs) * np.arange(blocks)[:, None] + inputs).clip(0, side + lock.margin - 1)
    result = tape("MatMul", matrix, tape("Gather", pixels, rows, axis=2))
    result = tape("Reshape", result, [0, 3, blocks * len(outputs), -1])
    return result if blocks * len(outputs) == side else tape("Slice", result, [0], [side], [2])
