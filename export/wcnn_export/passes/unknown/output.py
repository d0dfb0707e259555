"""The passes that add the output ``unknown``, and that take an earlier one off."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import onnx_ir as ir
from msgspec import structs
from onnx import ModelProto

from wcnn.card import UNKNOWN_OUTPUT, ModelCard, Preprocessing, Unknown
from wcnn.data.datasets import images_for_unknown
from wcnn.data.seen import drop_seen
from wcnn.errors import WcnnError
from wcnn.progress import log, progress
from wcnn.types import Doubles, Indices, Pixels
from wcnn_export.graph import FP32_PREFIX, Tape, card_of, to_clean_proto, with_export_info
from wcnn_export.options import ExportOptions
from wcnn_export.passes.calibration import Calibration, batches, crops_of
from wcnn_export.passes.probing import fixed_batch, open_probe
from wcnn_export.passes.protocol import Pass
from wcnn_export.passes.thresholds import too_few
from wcnn_export.passes.unknown import pixels
from wcnn_export.passes.unknown.distances import Distance, choose_distance
from wcnn_export.passes.unknown.features import reduced, unit_features

_MOST_IMAGES = 1024
_STRANGERS, _TILES = 64, 8
_MOST_OF_A_CLASS = 2.5  # times the share
_COMMON = 0.6  # of the commonest class
_FEATURES, _PIXELS = "unknown/features", "unknown/pixels"


class DropUnknown(Pass):
    """Takes off an earlier output, before other passes would round it or make it stale."""

    needs_standard_interface = False

    @classmethod
    def from_options(cls, options: ExportOptions, card: ModelCard) -> Self | None:
        if card.unknown is None or options.unknown is not None:
            return cls() if card.unknown else None
        is_resized = options.input_size not in (None, card.preprocessing.size)
        if options.phase_lock or options.like or is_resized or options.precision != "fp32":
            raise WcnnError(
                "a lock, --like, another size or precision changes which inputs are unknown; give "
                f"--unknown {card.unknown.share:g} again with --calibration, or --unknown 0"
            )
        return None

    def update_card(self, card: ModelCard) -> ModelCard:
        return with_export_info(card, unknown=None)

    def rewrite(self, proto: ModelProto, card: ModelCard) -> ModelProto:
        model = ir.from_proto(proto)
        model.graph.outputs[:] = [v for v in model.graph.outputs if v.name != UNKNOWN_OUTPUT]
        return to_clean_proto(model)


class _Fit(NamedTuple):
    distance: Distance
    limits: pixels.Limits


@dataclass(frozen=True)
class AddUnknown(Pass):
    """The output is the distance from the nearest class, or a pixel test if that is more."""

    calibration: Calibration
    unknown: Unknown
    needs_unseen: bool
    fit: _Fit | None = None
    uses_calibration = True

    @classmethod
    def from_options(cls, options: ExportOptions, card: ModelCard) -> Self | None:
        if not options.unknown:
            return None
        if card.preprocessing.size[1] < pixels.LEAST_WIDTH:
            raise WcnnError(f"--unknown needs an input of {pixels.LEAST_WIDTH} pixels or more")
        calibration = Calibration(options, card)
        needed = images_for_unknown(options.unknown)
        unseen = drop_seen(calibration.images, [card.seen])
        # A probe moves no feature, so its images are as good as new.
        is_probe = card.training is not None and card.training.recipe == "probe"
        usable = calibration.images if is_probe and len(unseen) < needed else unseen
        if len(usable) < needed:
            need = f"{len(usable)}; --unknown {options.unknown:g} needs {needed}"
            raise too_few(calibration.images, usable, "images", need)
        unknown = Unknown(threshold=0, share=options.unknown, images=0)
        return cls(calibration, unknown, needs_unseen=usable is unseen)

    def fitted(self, proto: ModelProto) -> Self:
        read = _Reader(proto)
        sample = self.calibration.sample(read.files, _MOST_IMAGES, _MOST_IMAGES)
        features, measured = (np.array(each, float) for each in zip(*sample.kept, strict=True))
        shuffled = map(_with_shuffled_tiles, crops_of(sample.files[:_STRANGERS], read.inputs))
        strangers = np.array([kept[0] for _, kept in read.crops(shuffled)], float)
        distance, distances = choose_distance(features, sample.truth, sample.groups, strangers)
        limits = pixels.Limits.of(measured)
        gains, offsets = limits.terms()
        is_broken = (measured * gains + offsets > 1).any(axis=1)
        # What a network has learned from lies nearer to its class than new images will.
        used = ~(sample.is_seen & self.needs_unseen)
        scores = np.where(is_broken, np.inf, distances)[used]
        threshold = choose_threshold(scores, sample.strata[used], self.unknown.share)
        rank = distance.directions.shape[1]
        log.info(
            f"An input is unknown at a distance over {threshold:.3g} from the nearest class, "
            f"discounting {rank} directions, or if it is blank, blurred, noisy or white. "
            f"{(scores > threshold).sum()} of {len(scores)} held-out images are."
        )
        found = {"threshold": threshold, "images": len(scores), "directions": rank}
        unknown = structs.replace(self.unknown, **found)
        return replace(self, unknown=unknown, fit=_Fit(distance, limits))

    def update_card(self, card: ModelCard) -> ModelCard:
        return with_export_info(card, unknown=self.unknown)

    def rewrite(self, proto: ModelProto, card: ModelCard) -> ModelProto:
        assert self.fit is not None
        model = ir.from_proto(proto)
        graph = model.graph
        if any(each.name == UNKNOWN_OUTPUT for each in graph.outputs):
            raise WcnnError(f"--unknown: the model has an output {UNKNOWN_OUTPUT!r} of its own")
        distance, limits = self.fit
        tape = Tape()
        features = unit_features(tape, graph)
        weights, biases = distance.terms()
        far = tape("Gemm", features, weights, 1 + biases)
        far = reduced(tape, "ReduceMin", far, graph)
        if distance.directions.size:
            along = tape("MatMul", features, distance.directions)
            far = tape("Sub", far, reduced(tape, "ReduceSumSquare", along, graph))
        gains, offsets = (self.unknown.threshold * each for each in limits.terms())
        measured = pixels.measure(tape, graph.inputs[0], card.preprocessing)
        broken = tape("Add", tape("Mul", measured, gains), offsets)
        result = reduced(tape, "ReduceMax", tape("Concat", far, broken, axis=1), graph)
        tape.name_nodes(f"{FP32_PREFIX}unknown/")
        result.name = UNKNOWN_OUTPUT
        result.type = ir.TensorType(ir.DataType.FLOAT)
        result.shape = ir.Shape([(graph.inputs[0].shape or ["N"])[0], 1])
        graph.extend(tape.nodes)
        graph.outputs.append(result)
        return to_clean_proto(model)


def choose_threshold(scores: Doubles, strata: Indices, share: float) -> float:
    """Return the score that a new image passes with a chance of ``share``, as in conformal tests.

    It is higher where one class would take most of that: a defect is no unknown.
    """

    def refusing(own: Doubles, count: float) -> float:
        finite = np.sort(own[np.isfinite(own)])[::-1]
        more = int(count + 1e-9) - (len(own) - len(finite))
        return float(finite[min(max(more, 0), len(finite) - 1)]) if len(finite) else 0

    thresholds = [refusing(scores, share * (len(scores) + 1) - 1), 1e-6]
    classes = [scores[strata == k] for k in np.unique(strata[strata >= 0])]
    for own in classes:
        is_common = len(own) > _COMMON * max(map(len, classes))
        allowed = _MOST_OF_A_CLASS * share * (len(own) + 1)
        # A smaller class, as defects are, must stay clearly within that.
        thresholds.append(refusing(own, max(1, allowed) if is_common else 0.8 * allowed - 1))
    return max(thresholds)


class _Reader:
    """Runs a graph, and gives each image's answer with its features and its pixels' measures."""

    def __init__(self, proto: ModelProto) -> None:
        self.inputs: Preprocessing = card_of(proto).preprocessing
        self._batch = fixed_batch(proto)
        model = ir.from_proto(proto)
        tape = Tape()
        features = unit_features(tape, model.graph)
        measured = pixels.measure(tape, model.graph.inputs[0], self.inputs)
        tape.name_nodes("unknown/")
        features.name, measured.name = _FEATURES, _PIXELS
        model.graph.extend(tape.nodes)
        self._names = [proto.graph.output[0].name, _FEATURES, _PIXELS]
        self._probe = open_probe(ir.to_proto(model), self._names)

    def files(self, files: Sequence[Path]) -> Iterator[tuple[int, tuple[Doubles, Doubles]]]:
        with progress("Learning what is known", len(files)) as advance:
            for each in self.crops(crops_of(files, self.inputs)):
                yield each
                advance(1)

    def crops(self, crops: Iterable[Pixels]) -> Iterator[tuple[int, tuple[Doubles, Doubles]]]:
        for batch in batches(crops, self.inputs):
            size = self._batch or len(batch)
            for part in (batch[start : start + size] for start in range(0, len(batch), size)):
                found, _ = self._probe(np.resize(part, (size, *part.shape[1:])))
                scores, features, measured = (found[name][: len(part)] for name in self._names)
                kept = zip(features, measured, strict=True)
                yield from zip(scores.argmax(axis=1).tolist(), kept, strict=True)


def _with_shuffled_tiles(crop: Pixels) -> Pixels:
    """Make a stranger with the colours and textures of a known image."""
    random = np.random.default_rng(int(crop.sum()))
    for axis in (0, 1):
        strips = np.array_split(crop, _TILES, axis)
        offsets = random.integers(crop.shape[1 - axis], size=_TILES)
        moved = (np.roll(strip, k, 1 - axis) for strip, k in zip(strips, offsets, strict=True))
        crop = np.concatenate(list(moved), axis)
    return crop
