"""Whether a model bears the phase lock, which moves its picture and mirrors the edges."""

from itertools import repeat

import numpy as np
from onnx import ModelProto

from wcnn.card import ModelCard
from wcnn.data.transforms import uncropped_size
from wcnn.errors import WcnnError, some
from wcnn.progress import log
from wcnn.types import Indices
from wcnn_export.graph import card_of
from wcnn_export.passes.calibration import (
    SAMPLE_IMAGES,
    Calibration,
    Sample,
    answers_of,
    crops_of,
    open_classifier,
    top_classes,
)
from wcnn_runtime.metrics.intervals import clear_losses, format_interval, proportion
from wcnn_runtime.metrics.rare_classes import mostly_lost, needs_every_class

# A model with more classes than this names the subjects of photos, wherever they are.
_MOST_INSPECTED_CLASSES = 100
_LEAST_IMAGES = 20
_CHANGES_ALLOWED = 0.05  # of the answers, beyond those of near ties
_NEAR_TIES = 1.5  # times those that a shift of one pixel changes, since the lock moves further
_MOST_CHANGES = 0.25
_CLASS_LOSS_ALLOWED = 0.1  # of its images, even where the loss is significant


def doubt_about(card: ModelCard) -> str | None:
    """Say why a model may depend on where things are, so that images must prove the lock."""
    inputs = card.preprocessing
    if card.phase_lock:
        return None
    if inputs.whole_frame:
        return "this model sees the whole frame"
    # In someone's graph, a crop fraction of 1 is only the default, and says nothing of training.
    is_unknown = card.graph is not None and len(card.classes) <= _MOST_INSPECTED_CLASSES
    if is_unknown and uncropped_size(inputs) == inputs.crop_size:
        return "with a crop fraction of 1, this model may see the whole frame"
    return None


def check_lock(source: ModelProto, locked: ModelProto, calibration: Calibration) -> None:
    """Refuse a lock that loses a class or accuracy, or changes too many answers."""
    card = card_of(source)
    folder = calibration.images.folder
    sample = calibration.sample(
        lambda files: zip(answers_of(source, files), repeat(None)), SAMPLE_IMAGES, SAMPLE_IMAGES
    )
    after = np.array([*answers_of(locked, sample.files)])
    changed = after != sample.answers
    share = proportion(changed.mean(), len(after))
    log.info(
        f"The lock changes {changed.sum()} of {len(after)} unshifted answers, "
        f"{format_interval(share, '.1f', 100, '% ')}."
    )
    is_labelled = calibration.labels is not None
    if card.untrained or (card.phase_lock and not is_labelled):
        return  # its answers without the lock are no standard
    remedy = f"{'train' if card.phase_lock else 'export'} it without --phase-lock"

    def refusal(fault: str) -> WcnnError:
        return WcnnError(f"{folder}: on these images the lock {fault}; {remedy}")

    if lost := _lost_classes(sample, after, is_labelled):
        raise refusal(f"loses images of {some(sample.names(lost))}")
    was_right, is_right = sample.answers == sample.truth, after == sample.truth
    broken, mended = np.sum(was_right & ~is_right), np.sum(is_right & ~was_right)
    if is_labelled and clear_losses({0: broken}, {0: mended}):
        raise refusal(f"lowers top-1 from {was_right.mean():.1%} to {is_right.mean():.1%}")
    doubt = doubt_about(card)
    changes = share.value if doubt else share.low
    if changes > _CHANGES_ALLOWED and not card.phase_lock:
        usual = _changes_under_a_shift(source, sample)
        if changes > min(_NEAR_TIES * usual + _CHANGES_ALLOWED, _MOST_CHANGES):
            raise refusal(f"changes {share.value:.0%} of the answers, and a shift {usual:.0%}")
        if doubt and not is_labelled and changes > usual:
            raise refusal(f"changes {changes:.0%} of the answers, which only labels could excuse")
    missing = sample.untested if needs_every_class(len(card.classes)) else ()
    if doubt and (missing or len(after) < _LEAST_IMAGES):
        lack = f"images in which it finds {some(missing)}" if missing else f"{_LEAST_IMAGES} images"
        raise WcnnError(f"{folder}: {doubt}, so the lock's check needs {lack}; add some")
    if missing:
        log.info(f"The model finds {some(missing)} in no image, so the lock is untested there.")


def _lost_classes(sample: Sample, after: Indices, is_labelled: bool) -> list[int]:
    """Return the classes that are mostly lost, or clearly lose a good part of their images."""
    count = len(sample.classes)
    truth, before = sample.truth, sample.answers
    changed = after != before
    had = np.bincount(truth[before == truth], minlength=count)
    lost = np.bincount(truth[changed & (before == truth)], minlength=count)
    # Without labels, near ties leave a class and enter it alike. Only a one-way flow is a loss.
    is_gain = changed & (after == truth) if is_labelled else changed
    gained = np.bincount(after[is_gain], minlength=count)
    clear = clear_losses(dict(enumerate(lost.tolist())), dict(enumerate(gained.tolist())))
    large = [k for k in clear if lost[k] - gained[k] > _CLASS_LOSS_ALLOWED * had[k]]
    return sorted({*mostly_lost(truth, before, after, count), *large})


def _changes_under_a_shift(source: ModelProto, sample: Sample) -> float:
    """Return the share of the answers that change when the crop moves a pixel down and right."""
    with open_classifier(source) as classifier:
        crops = crops_of(sample.files, classifier.preprocessing)
        moved = (np.pad(crop[1:, 1:], ((0, 1), (0, 1), (0, 0)), "edge") for crop in crops)
        return float(np.mean(top_classes(classifier, moved) != sample.answers))
