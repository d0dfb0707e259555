"""The images of an evaluation, checked against every model."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from wcnn.data.datasets import LabelledImages, find_splits, read_labelled_images, train_split
from wcnn.data.folders import split_of, walk_images
from wcnn.data.seen import digests_of, drop_copies, drop_seen, file_digest, split_off_test
from wcnn.errors import WcnnError, warn
from wcnn.io.reading import is_image_name
from wcnn.progress import log
from wcnn_runtime.bench.options import BenchOptions
from wcnn_runtime.engines.protocol import EngineInfo
from wcnn_runtime.inference.classifier import Classifier


def read_test_images(
    options: BenchOptions, engines: Sequence[EngineInfo]
) -> tuple[LabelledImages, int]:
    """List the images to score, and count those left out of an unseen part."""
    if not options.test_share:
        return _read_split(options), 0
    folder = train_split(Path(options.data or ""))
    whole = read_labelled_images(folder, options.label_file, options.label_column)
    rest, part = split_off_test(whole, options.test_share)
    # New files move old ones across the split, so the share alone does not keep them unseen.
    unique = drop_copies(part, rest.paths())
    unseen = drop_seen(unique, (info.card.seen for info in engines if info.card))
    if not unseen:
        raise WcnnError(
            f"{folder}: every image of the test part has a copy outside it, or was learned from"
        )
    if copies := len(part) - len(unique):
        log.info(f"Left out {copies} images with a copy among the others.")
    if learned := len(unique) - len(unseen):
        log.info(f"Left out {learned} images that a model learned from.")
    return unseen, len(part) - len(unseen)


def _read_split(options: BenchOptions) -> LabelledImages:
    """List one image, one split, or a root's ``test/`` or else ``val/``."""
    data = Path(options.data or "")
    if data.is_file() and is_image_name(data.name):
        if options.ten_crop or options.label_file or options.label_column:
            raise WcnnError(f"{data}: a single image gives flips alone; name a folder for accuracy")
        return LabelledImages.unlabelled(data.parent, [data.name])
    splits = find_splits(data)
    if list(splits) == ["train"]:
        raise WcnnError(f"{data}: has no test/ or val/; name {splits['train']} to evaluate on that")
    found: dict[str, Path] = {name: splits[name] for name in ("test", "val") if name in splits}
    if options.label_file is None or len(found) < 2:
        folder = next(iter(found.values()), data)
        if options.label_file or options.label_column or not (files := _flat_images(folder)):
            return read_labelled_images(folder, options.label_file, options.label_column)
        if options.ten_crop:
            raise WcnnError(f"--ten-crop needs labels, and {folder} has no class folders")
        log.info(f"{folder} has no class folders: measuring flips alone. See --label-file.")
        return LabelledImages.unlabelled(folder, files)
    return _described_split(found, Path(options.label_file), options.label_column)


def _flat_images(folder: Path) -> tuple[str, ...]:
    """List a folder's images, or none if some lie in subfolders, which may be classes."""
    files = []
    for file in walk_images(folder):
        if "/" in file:
            return ()
        files.append(file)
    return tuple(files)


def _described_split(splits: dict[str, Path], file: Path, column: str | None) -> LabelledImages:
    """Read the split that a label file names or lies in, or else the only one that it fits."""
    named = set(splits).intersection(map(split_of, re.split(r"[^A-Za-z]+", file.stem)))
    named = named or {
        name for name, path in splits.items() if path.resolve() in file.resolve().parents
    }
    fitting = []
    faults = []
    for name in sorted(named or splits, reverse=True):
        try:
            fitting.append(read_labelled_images(splits[name], file, column))
        except WcnnError as error:
            faults.append(error)
    if len(fitting) > 1:
        raise WcnnError(
            f"{file}: fits both {splits['val']} and {splits['test']}; name one in --data"
        )
    if not fitting:
        raise faults[0]
    return fitting[0]


def is_rebalanced(sample: LabelledImages, whole: LabelledImages) -> bool:
    """Whether some class has over one image more or fewer than its share of the whole gives."""
    drawn = Counter(sample.labels)
    share = len(sample) / len(whole)
    return any(abs(drawn[name] - share * n) > 1 for name, n in Counter(whole.labels).items())


def count_seen(images: LabelledImages, classifiers: Sequence[Classifier]) -> list[int | None]:
    """Count the images that each model learned from, where its card can tell, and warn of any."""
    digests: list[bytes | None] = []
    counts: list[int | None] = []
    for info in (classifier.engine.info for classifier in classifiers):
        if info.card is None or info.card.seen is None:
            counts.append(None)
            continue
        digests = digests or list(map(file_digest, images.paths()))
        seen = digests_of(info.card.seen)
        counts.append(count := sum(digest in seen for digest in digests))
        if count:
            share = info.card.training.test_share if info.card.training else 0
            remedy = f"--test-share {share:g} scores its unseen part" if share else None
            amount = f"at least {count}" if info.card.seen.is_sample else count
            warn(
                f"Warning: {info.path} trained or validated on {amount} of these {len(images)} "
                f"images, so its figures are too good; {remedy or 'use other images'}."
            )
    return counts


def check_classes(images: LabelledImages, classifiers: Sequence[Classifier]) -> None:
    for classifier in classifiers:
        images.targets(classifier.classes, str(classifier.engine.info.path))
    if any(images.labels_are_positions(c.classes) for c in classifiers):
        if len({c.classes for c in classifiers}) > 1:
            raise WcnnError(
                f"{images.origin}: gives classes by position, but the models' "
                "class lists differ; write class names instead"
            )
        warn(f"{images.origin} gives classes as numbers: read as positions from 0.")
