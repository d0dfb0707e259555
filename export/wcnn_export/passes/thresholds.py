"""Thresholds set on calibration images: an operating point, and the lead that counts as sure."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import onnx_ir as ir
from msgspec import structs
from onnx import ModelProto

from wcnn.card import ExportInfo, ModelCard, OperatingPoint, Scores, Unsure
from wcnn.data.datasets import LabelledImages, images_for_recall, parse_recall
from wcnn.data.roots import DataRoot
from wcnn.data.seen import drop_seen, hash_files, record_seen
from wcnn.errors import WcnnError, some
from wcnn.progress import log
from wcnn.types import Doubles, Floats, Indices
from wcnn_export.graph import Tape, append, card_of, with_card, with_export_info
from wcnn_export.options import ExportOptions
from wcnn_export.passes.calibration import log_probabilities
from wcnn_export.passes.protocol import Pass
from wcnn_export.verify import Reference
from wcnn_runtime.inference.classifier import SMALLEST_PROBABILITY, leads, log_softmax
from wcnn_runtime.metrics.intervals import format_interval, proportion
from wcnn_runtime.metrics.rare_classes import least_to_judge

_MOST_IMAGES = 5000
_CLEARANCE = 1e-3  # in logits, so that rounding decides no calibration image
_MOST_NAMED = 3


@dataclass(frozen=True)
class SetOperatingPoint(Pass):
    """Adds a constant to one class's logit, so that the top class is the decision."""

    index: int
    images: LabelledImages
    targets: Indices
    point: OperatingPoint
    scores: Scores
    uses_calibration = True

    @classmethod
    def from_options(cls, options: ExportOptions, card: ModelCard) -> Self | None:
        if (card.export or ExportInfo()).operating_point and _moves_scores(options):
            raise WcnnError(
                "the model has an operating point, which a lock, INT8 or a second --recall would "
                "undo; export its source with all of those at once"
            )
        if options.recall is None:
            return None
        index, target = parse_recall(options.recall, card.classes)
        label = card.classes[index]
        root = DataRoot(options.calibration or "", options.label_file, options.label_column)
        labelled = root.to_learn_from(labelled=True)
        images = drop_seen(labelled, [card.seen]).balanced_sample(_MOST_IMAGES, 0)
        targets = images.targets(card.classes, "the model") if images else np.zeros(0, np.int64)
        count = int((targets == index).sum())
        if count < (needed := images_for_recall(target)):
            need = f"a recall of {100 * target:g}% needs {needed}"
            raise too_few(labelled, images, f"images of {label!r}", f"{count}; {need}")
        if count == len(images):
            need = "without them, the threshold's false alarms are unknown"
            raise too_few(labelled, images, "images of other classes", f"0; {need}")
        point = OperatingPoint(label=label, target=target, shift=0, recall=0, images=count)
        return cls(index, images, targets, point, card.scores)

    def fitted(self, proto: ModelProto) -> Self:
        margins, rivals = self._margins(proto)
        is_own = self.targets == self.index
        threshold = choose_threshold(margins[is_own], margins[~is_own], self.point.target)
        before = np.where(margins > 0, self.index, rivals)
        after = np.where(margins > threshold, self.index, rivals)
        self._check_others(card_of(proto).classes, before, after)
        recall = float(np.mean(after[is_own] == self.index))
        fitted = replace(self, point=structs.replace(self.point, shift=-threshold, recall=recall))
        fitted._report(card_of(proto).classes, before, after)
        return fitted

    def _margins(self, proto: ModelProto) -> tuple[Doubles, Indices]:
        """Return the class's lead over its best rival in each image, and that rival."""
        margins = []
        rivals = []
        for log_p in log_probabilities(proto, self.images.paths(), "Setting the operating point"):
            margins.append(leads(log_p, np.full(len(log_p), self.index)))
            log_p[:, self.index] = -np.inf
            rivals.append(log_p.argmax(axis=1))
        return np.concatenate(margins), np.concatenate(rivals)

    def _check_others(self, classes: tuple[str, ...], before: Indices, after: Indices) -> None:
        """Refuse a point that erases a class. To lose a part of one is the trade that was asked."""
        had = Counter(self.targets[before == self.targets].tolist())
        kept = set(self.targets[after == self.targets].tolist())
        least = least_to_judge(len(classes))
        if erased := [classes[k] for k, count in had.items() if count >= least and k not in kept]:
            raise WcnnError(
                f"{self.images.folder}: at that recall of {self.point.label!r}, the model never "
                f"finds {some(erased)}; ask for a lower --recall, or train a better model"
            )

    def _report(self, classes: tuple[str, ...], before: Indices, after: Indices) -> None:
        counts = Counter(self.targets.tolist())

        def recall(answers: Indices, k: int) -> float:
            return float(np.mean(answers[self.targets == k] == k))

        def change(k: int) -> str:
            now = format_interval(proportion(recall(after, k), counts[k]), ".1f", 100, "% ")
            return f"{classes[k]!r} {now} of {counts[k]} images, from {recall(before, k):.1%}"

        others = sorted(
            set(counts) - {self.index}, key=lambda k: recall(after, k) - recall(before, k)
        )
        paid = "; ".join(map(change, others[:_MOST_NAMED]))
        log.info(
            f"Shifted a score by {self.point.shift:+.2f} on unseen images in {self.images.folder}. "
            f"Recall of {change(self.index)}."
        )
        log.info(f"What the others pay, most first: recall of {paid}.")

    def update_card(self, card: ModelCard) -> ModelCard:
        graph = card.graph
        if graph and graph.scores == "sigmoids":
            graph = structs.replace(graph, scores="probabilities")
        card = structs.replace(card, graph=graph)
        return with_export_info(card, operating_point=self.point)

    def apply(self, proto: ModelProto) -> ModelProto:
        # Not while planning, or the next pass would leave these images out.
        card = card_of(shifted := super().apply(proto))
        seen = record_seen([hash_files(self.images.paths())], card.seen)
        return with_card(shifted, structs.replace(card, seen=seen))

    def _shifts(self, classes: int) -> Doubles:
        return np.where(np.arange(classes) == self.index, self.point.shift, 0.0)

    def update_reference(self, reference: Reference) -> Reference:
        def shifted(images: Floats) -> Floats:
            scores = reference.logits(images)
            shifts = self._shifts(scores.shape[1])
            if self.scores == "logits":
                return (scores + shifts).astype(np.float32)
            logits = np.log(scores.clip(SMALLEST_PROBABILITY)) + shifts
            return np.exp(log_softmax(logits)).astype(np.float32)

        return replace(reference, logits=shifted)

    def rewrite(self, proto: ModelProto, card: ModelCard) -> ModelProto:
        model = ir.from_proto(proto)
        scores = model.graph.outputs[0]
        shifts = self._shifts(len(card.classes))
        tape = Tape()
        if self.scores == "logits":
            result = tape("Add", scores, shifts)
        else:
            logits = tape("Log", tape("Max", scores, SMALLEST_PROBABILITY))
            result = tape("Softmax", tape("Add", logits, shifts), axis=1)
        tape.name_nodes("operating_point/")
        return append(model, tape, result)


def choose_threshold(own: Doubles, others: Doubles, recall: float) -> float:
    """Return the margin above which a class is chosen, given the margins of its and others' images.

    A new image falls below the k-th lowest of n with a chance of k / (n + 1), as in conformal
    prediction. Down to the next image of another class the threshold raises no false alarm, so
    there it stays as near as it can to the model's own, 0.
    """
    k = max(1, math.floor((len(own) + 1) * (1 - recall) + 1e-9))
    highest = float(np.sort(own)[k - 1]) - _CLEARANCE
    lowest = others[others < highest].max(initial=-np.inf) + _CLEARANCE
    return min(max(0.0, float(lowest)), highest)


@dataclass(frozen=True)
class SetUnsure(Pass):
    """Stores the lead below which answers are unsure. The graph stays as it is."""

    files: list[Path]
    unsure: Unsure
    needs_standard_interface = False
    uses_calibration = True

    @classmethod
    def from_options(cls, options: ExportOptions, card: ModelCard) -> Self | None:
        if options.unsure is None:
            if card.unsure and _moves_scores(options):
                raise WcnnError(
                    "a lock, INT8 or --recall changes which answers are unsure; "
                    f"give --unsure {card.unsure.share:g} again"
                )
            return None
        if len(card.classes) < 2:
            raise WcnnError("--unsure needs a model with two classes or more")
        every = DataRoot(options.calibration or "").to_learn_from(labelled=False)
        images = drop_seen(every, [card.seen])
        needed = math.ceil(1 / min(options.unsure, 1 - options.unsure) - 1e-9)
        if len(images) < needed:
            need = f"--unsure {options.unsure:g} needs {needed}"
            raise too_few(every, images, "images", f"{len(images)}; {need}")
        sample = images.balanced_sample(_MOST_IMAGES, 0)
        return cls(sample.paths(), Unsure(lead=0, share=options.unsure))

    def fitted(self, proto: ModelProto) -> Self:
        batches = log_probabilities(proto, self.files, "Finding the unsure answers")
        found = np.concatenate([leads(log_p) for log_p in batches])
        lead = float(np.quantile(found, self.unsure.share, method="hazen"))
        share = proportion(float(np.mean(found < lead)), len(found))
        log.info(
            f"An answer is unsure if it leads the next by less than {lead:.3g} in logits, "
            f"as {(found < lead).sum()} of {len(found)} images do: "
            f"{format_interval(share, '.1f', 100, '% ')}."
        )
        return replace(self, unsure=structs.replace(self.unsure, lead=lead))

    def update_card(self, card: ModelCard) -> ModelCard:
        return with_export_info(card, unsure=self.unsure)

    def rewrite(self, proto: ModelProto, card: ModelCard) -> ModelProto:
        return proto


def too_few(every: LabelledImages, used: LabelledImages, which: str, need: str) -> WcnnError:
    remedy = "Train with --test-share 0.3, or name others" if len(every) > len(used) else "Add more"
    return WcnnError(
        f"{every.folder}: has too few {which} that the model has not learned from, {need}. {remedy}"
    )


def _moves_scores(options: ExportOptions) -> bool:
    return bool(options.phase_lock or options.like or options.precision == "int8" or options.recall)
