"""The labelled images of an evaluation, checked against every model."""

from collections.abc import Sequence
from pathlib import Path

from wcnn.data.datasets import LabelledImages, find_splits, learning_folder, read_labelled_images
from wcnn.data.seen import digests_of, file_digest, split_off_test, without_copies
from wcnn.errors import WcnnError, warn
from wcnn.progress import log
from wcnn_runtime.classifier import Classifier
from wcnn_runtime.options import BenchOptions


def read_test_images(options: BenchOptions) -> LabelledImages:
    """``data`` is one split, or a root, of which ``test/`` is taken, or else ``val/``."""
    data = Path(options.data or "")
    if options.test_share:
        label_file = Path(options.label_file) if options.label_file else None
        whole = read_labelled_images(learning_folder(data), label_file)
        rest, part = split_off_test(whole, options.test_share)
        if not (unseen := without_copies(part, rest)):
            raise WcnnError(f"{whole.folder}: every image of the test part has a copy outside it")
        if len(unseen) < len(part):
            log.info(f"Left out {len(part) - len(unseen)} images with a copy among the others.")
        return unseen
    splits = find_splits(data)
    if list(splits) == ["train"]:
        raise WcnnError(f"{data}: has no test/ or val/; name {splits['train']} to evaluate on that")
    if options.label_file is None:
        return read_labelled_images(splits.get("test") or splits.get("val") or data)
    # ImageNet's test/ has no public labels, so a label file most likely describes val/.
    folder = splits.get("val") or splits.get("test") or data
    return read_labelled_images(folder, Path(options.label_file))


def count_seen(images: LabelledImages, classifiers: Sequence[Classifier]) -> list[int | None]:
    """For each model, how many of the images it trained on, where its card can tell."""
    cards = [classifier.engine.info.card for classifier in classifiers]
    is_needed = any(card and card.seen for card in cards)
    found = [file_digest(images.path(index)) for index in range(len(images) * is_needed)]
    counts: list[int | None] = []
    for classifier, card in zip(classifiers, cards, strict=True):
        if card is None or card.seen is None:
            counts.append(None)
            continue
        counts.append(sum(map(digests_of(card.seen).__contains__, found)))
        if counts[-1]:
            share = card.training.test_share if card.training else 0
            remedy = (
                f"--test-share {share:g} scores its unseen part" if share else "use other images"
            )
            warn(
                f"Warning: {classifier.engine.info.path} trained on "
                f"{'at least ' * card.seen.is_sample}{counts[-1]} of these {len(images)} images, "
                f"so its figures are too good; {remedy}."
            )
    return counts


def check_classes(images: LabelledImages, classifiers: Sequence[Classifier]) -> None:
    for classifier in classifiers:
        images.targets(classifier.classes, str(classifier.engine.info.path))
    if any(images.labels_are_positions(c.classes) for c in classifiers):
        if len({c.classes for c in classifiers}) > 1:
            raise WcnnError(
                f"{images.label_file}: gives classes by position, but the models' "
                "class lists differ; write class names instead"
            )
        warn(f"{images.label_file} gives classes as numbers: read as positions from 0.")
