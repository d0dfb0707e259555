"""Checking the labels, all but the proof's, with the best frozen network of the ranking."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from wcnn.data.datasets import LabelledImages
from wcnn.data.selections import write_selection
from wcnn.errors import StoppedError, WcnnError, brief
from wcnn.progress import log, silenced
from wcnn_tune.builder import Builder
from wcnn_tune.options import Flags
from wcnn_tune.state import Design, LearningCurve, State

if TYPE_CHECKING:
    from wcnn_training import LabelAudit

_KEPT = 5  # classes of each answer
_LEAST_OF_A_CLASS = 8


def audit(builder: Builder, state: State, seconds: float) -> None:
    """Write each image's held-out answer, and note the learning curve."""
    from wcnn_training import TrainOptions, audit_labels  # only here is torch needed

    best = max(state.ranking, key=lambda each: each.score)
    affordable = int(seconds / max(best.view_seconds, 1e-6))
    count = max(affordable, _LEAST_OF_A_CLASS * state.plan.classes)
    images = builder.learnable().balanced_sample(count, builder.options.seed)
    log.info(f"\nChecking {len(images)} labels with {best.design.name}.")
    flags: Flags = builder.shared_train_flags() | best.design.flags | {"recipe": "probe"}
    try:
        with TemporaryDirectory(prefix="wcnn-tune-") as scratch, silenced():
            write_selection(images, sample := Path(scratch, "sample.json"))
            found = audit_labels(TrainOptions(**flags, data=sample, out=Path(scratch, "unused")))
    except StoppedError:
        raise
    except (WcnnError, RuntimeError) as error:  # no memory, say, which need not cost the search
        state.plan.notes.append(f"Checking the labels failed: {brief(error)}")
        log.info(state.plan.notes[-1])
        return
    write_selection(with_answers(found), builder.audited)
    state.curve = learning_curve(found, best.design)


def with_answers(found: "LabelAudit") -> LabelledImages:
    answers = tuple(
        {found.classes[k]: round(float(row[k]), 4) for k in np.argsort(-row)[:_KEPT]}
        for row in found.probabilities
    )
    return replace(found.images, answers=answers)


def learning_curve(found: "LabelAudit", design: Design) -> LearningCurve:
    names, classes, sizes = np.unique(found.images.labels, return_inverse=True, return_counts=True)
    recalls = {n: np.bincount(classes, right) / sizes for n, right in found.curve.items()}
    *_, half, whole = [min(recalls), *sorted(recalls)]
    gains = found.curve[whole] - found.curve[half]
    variances = [gains[classes == k].var() / size for k, size in enumerate(sizes)]
    weakest = int(recalls[whole].argmin())
    answers = Counter(found.classes[k] for k in found.probabilities[classes == weakest].argmax(1))
    del answers[names[weakest]]
    return LearningCurve(
        design=design,
        recalls={n: float(each.mean()) for n, each in recalls.items()},
        error=float(np.sqrt(np.sum(variances)) / len(sizes)),
        weakest=str(names[weakest]),
        weakest_recalls={n: float(each[weakest]) for n, each in recalls.items()},
        taken_for=next((name for name, _ in answers.most_common(1)), None),
    )
