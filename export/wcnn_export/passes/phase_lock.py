"""The phase lock in front of a graph, in standard operators and always in float32.

``wcnn.phase_lock`` has the formula, and the NumPy version that verification compares with.
In the shapes here, N is the batch, L the input's longer side, and a 2 stands for the two axes.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import onnx_ir as ir
from msgspec import structs
from onnx import ModelProto

from wcnn import phase_lock
from wcnn.card import ModelCard, PhaseLock, Preprocessing
from wcnn.data.transforms import with_margin
from wcnn.errors import WcnnError
from wcnn.phase_lock import RADIUS, ROUNDS, cycles
from wcnn.types import Floats, Size
from wcnn_export.graph import FP32_PREFIX, Tape, new_input, prepend
from wcnn_export.options import ExportOptions
from wcnn_export.passes.calibration import Calibration
from wcnn_export.passes.lock_check import check_lock, doubt_about
from wcnn_export.passes.protocol import Pass
from wcnn_export.verify import Reference

# The outputs that share one banded matrix. A dense one would take five times the arithmetic.
_BLOCK = 32
_INT64 = int(ir.DataType.INT64)
_SWAP_AXES = [0, 1, 3, 2]

# Along each axis, the four waves whose products give (Re z, Im z) down and (Re z, Im z) across:
# w · cos(2πku · m + φ), with these m and φ. The other axis has the plain window, m = φ = 0.
_MULTIPLES = np.reshape([1, 1, 0, 0, 0, 0, 1, 1], (2, 4, 1))
_PHASES = np.reshape([0, -np.pi / 2, 0, 0, 0, 0, 0, -np.pi / 2], (2, 4, 1))
# The rows that a block reads, from its first. TensorRT would copy to pad an odd count.
_TAPS = np.arange(1 - RADIUS, _BLOCK + RADIUS + 1)


@dataclass(frozen=True)
class AddPhaseLock(Pass):
    lock: PhaseLock
    preprocessing: Preprocessing
    """Of the new input, which is larger by the margin."""
    calibration: Calibration | None = None
    uses_calibration = True

    @classmethod
    def from_options(cls, options: ExportOptions, card: ModelCard) -> Self | None:
        """Return the lock that was asked for, or else the one that the model trained with."""
        trained = card.phase_lock
        if card.is_locked and (options.phase_lock or options.lock_margin or options.lock_cutoff):
            raise WcnnError("--phase-lock: the model has a lock already; give one without")
        if card.is_locked or not (trained or options.phase_lock):
            options.check_no_lock_settings()
            return None
        size = card.preprocessing.size
        margin = options.lock_margin
        if margin is None and trained and trained.margin <= min(size) / 2:
            margin = trained.margin
        cutoff = options.lock_cutoff or (trained.cutoff if trained else phase_lock.UNTRAINED_CUTOFF)
        lock = phase_lock.make_lock(size, margin, cutoff)
        if options.calibration is None and (doubt := doubt_about(card)):
            raise WcnnError(
                f"--phase-lock: {doubt}. The lock moves the picture and mirrors its edges, which "
                "misleads a model that depends on where things are. Give --calibration DIR, with "
                "images of every class, to check that; or drop --phase-lock"
            )
        calibration = None if options.calibration is None else Calibration(options, card)
        return cls(lock, with_margin(card.preprocessing, lock.margin), calibration)

    def apply(self, proto: ModelProto) -> ModelProto:
        locked = super().apply(proto)
        if self.calibration is not None:
            check_lock(proto, locked, self.calibration)
        return locked

    def update_card(self, card: ModelCard) -> ModelCard:
        return structs.replace(card, preprocessing=self.preprocessing, phase_lock=self.lock)

    def update_reference(self, reference: Reference) -> Reference:
        def logits(images: Floats) -> Floats:
            return reference.logits(phase_lock.locked_crops(images, self.lock, self.preprocessing))

        return replace(reference, logits=logits)

    def rewrite(self, proto: ModelProto, card: ModelCard) -> ModelProto:
        model = ir.from_proto(proto)
        images = new_input(model, (3, *self.preprocessing.size), ir.DataType.FLOAT)
        tape = Tape()
        offsets = _crop_offsets(tape, images, self.preprocessing)
        whole = tape("Floor", offsets)
        matrices = _sinc_matrices(tape, tape("Sub", offsets, whole), self.lock.cutoff)
        # Resample the rows and transpose, twice.
        rows, cols = self.preprocessing.crop_size
        crop = images
        for axis, size in enumerate([(rows, cols + self.lock.margin), (cols, rows)]):
            steps, matrix = (_of_axis(tape, each, axis) for each in (whole, matrices))
            crop = _resample_rows(tape, crop, steps, matrix, size, self.lock.margin)
            crop = tape("Transpose", crop, perm=_SWAP_AXES)
        tape.name_nodes(FP32_PREFIX)
        return prepend(model, images, tape, crop)


def _of_axis(tape: Tape, both: ir.Value, axis: int) -> ir.Value:
    """Cut N×2×… to N×1×…."""
    return tape("Slice", both, [axis], [axis + 1], [1])


def _crop_offsets(tape: Tape, images: ir.Value, preprocessing: Preprocessing) -> ir.Value:
    """Return how far down and right of the centre each crop lies, as N×2×1×1."""
    height, width = preprocessing.size
    # As a product, since ONNX Runtime sums over channels five times slower.
    grey = tape("MatMul", np.ones((1, 3)), tape("Reshape", images, [-1, 3, height * width]))
    grey = tape("Reshape", grey, [-1, 1, height, width])
    margin = preprocessing.margin
    sides = np.reshape(preprocessing.crop_size, (2, 1, 1))
    k = np.reshape([cycles(side, margin) for side in preprocessing.crop_size], (2, 1, 1))
    positions = np.arange(max(height, width)) - (sides + margin - 1) / 2  # 2×1×L

    offsets = tape("Identity", np.zeros((1, 2, 1, 1)))  # so the first round's waves are constants
    for _ in range(ROUNDS):
        angles = tape("Mul", tape("Sub", positions, offsets), 2 * np.pi / sides)
        window = tape("Add", tape("Cos", tape("Clip", angles, -np.pi, np.pi)), 1.0)
        waves = tape("Cos", tape("Add", tape("Mul", angles, 1.0 * k * _MULTIPLES), _PHASES))
        waves = tape("Mul", waves, window)  # N×2×4×L
        down = tape("Slice", waves, [0, 0], [1, height], [1, 3])
        across = tape("Slice", waves, [1, 0], [2, width], [1, 3])
        sums = tape("ReduceSum", tape("Mul", tape("MatMul", down, grey), across), [3])
        faint = phase_lock.faint_level(preprocessing) * sides.prod()
        z = tape("Add", tape("Reshape", sums, [-1, 2, 1, 2]), [faint, 0])
        offsets = tape("Add", offsets, tape("Mul", _half_angles(tape, z), sides / k / np.pi))
        offsets = tape("Clip", offsets, -margin / 2, margin / 2)
    return offsets


def _half_angles(tape: Tape, vectors: ir.Value) -> ir.Value:
    """Return 3 sin φ / (2 + cos φ) of each v = (x, y) at the angle 2φ. (x + ‖v‖, y) is at φ."""
    x, y = (tape("Slice", vectors, [part], [part + 1], [3]) for part in (0, 1))
    y_squared = tape("Mul", y, y)

    def norm(of_x: ir.Value) -> ir.Value:
        return tape("Sqrt", tape("Add", tape("Mul", of_x, of_x), y_squared))

    x = tape("Add", x, norm(x))
    return tape("Div", y, tape("Sum", tape("Mul", norm(x), 2 / 3), tape("Mul", x, 1 / 3), 1e-20))


def _resample_rows(
    tape: Tape, images: ir.Value, steps: ir.Value, matrix: ir.Value, size: Size, margin: int
) -> ir.Value:
    """Cut N×3×(rows + margin)×width images to ``size``, some rows below their centre.

    The whole ``steps`` choose the rows that each block of outputs reads, and the banded ``matrix``
    interpolates between them.
    """
    rows, width = size
    blocks = math.ceil(rows / _BLOCK)
    height = rows + margin
    centred = _BLOCK * np.arange(blocks)[:, None] + _TAPS + margin / 2
    wanted = tape("Clip", tape("Add", centred, steps), 0.0, height - 1.0)  # N×1×blocks×taps
    indices = tape("Add", tape("Cast", wanted, to=_INT64), _plane_starts(tape, images, height))
    read = tape("Gather", tape("Reshape", images, [-1, width]), indices)  # N×3×blocks×taps×width
    result = tape("Reshape", tape("MatMul", matrix, read), [-1, 3, blocks * _BLOCK, width])
    return result if blocks * _BLOCK == rows else tape("Slice", result, [0], [rows], [2])


def _plane_starts(tape: Tape, images: ir.Value, height: int) -> ir.Value:
    """Return (3n + c) · height as N×3×1×1: where plane c of image n starts among all rows.

    A CUDA graph can replay neither GatherND, which would need none of this, nor CumSum's loop.
    """
    batch = tape("Gather", tape("Shape", images), 0)
    numbers = tape("Reshape", tape("Range", 0, batch, 1), [-1, 1, 1, 1])
    return tape("Add", tape("Mul", numbers, 3 * height), height * np.arange(3)[:, None, None])


def _sinc_matrices(tape: Tape, fractions: ir.Value, cutoff: float) -> ir.Value:
    """Return ``sinc_weights(tap − output − fraction)`` as N×2×1×block×taps."""
    lags = _TAPS - np.arange(_BLOCK)[:, None]
    distances = tape("Sub", np.arange(lags.min(), lags.max() + 1.0), fractions)
    distances = tape("Clip", tape("Abs", distances), 1e-3, float(RADIUS))
    sinc = tape("Div", tape("Sin", tape("Mul", distances, np.pi * cutoff)), distances)
    window = tape("Add", tape("Cos", tape("Mul", distances, np.pi / RADIUS)), 1.0)
    weights = tape("Mul", sinc, window)
    weights = tape("Div", weights, tape("ReduceSum", weights, [3]))
    return tape("Gather", weights, lags - lags.min(), axis=3)
