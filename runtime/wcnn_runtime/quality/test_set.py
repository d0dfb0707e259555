"""The labelled images of an evaluation, checked against every model."""

from collections.abc import Sequence
from pathlib import Path

from wcnn.data.datasets import LabelledImages, find_splits, read_labelled_images
from wcnn.errors import WcnnError, warn
from wcnn_runtime.classifier import Classifier
from wcnn_runtime.options import BenchOptions


def read_test_images(options: BenchOptions) -> LabelledImages:
    """``data`` is one split, or a root, of which ``test/`` is taken, or else ``val/``."""
    data = Path(options.data or "")
    splits = find_splits(data)
    if list(splits) == ["train"]:
        raise WcnnError(f"{data}: has no test/ or val/; name {splits['train']} to evaluate on that")
    if options.label_file is None:
        return read_labelled_images(splits.get("test") or splits.get("val") or data)
    # ImageNet's test/ has no public labels, so a label file most likely describes val/.
    folder = splits.get("val") or splits.get("test") or data
    return read_labelled_images(folder, Path(options.label_file))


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
