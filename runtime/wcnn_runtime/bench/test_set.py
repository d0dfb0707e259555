"""The images of an evaluation, checked against every model."""

from collections import Counter
from collections.abc import Sequence

from wcnn.data.datasets import LabelledImages
from wcnn.data.roots import DataRoot
from wcnn.data.seen import digests_of, drop_copies, drop_seen, file_digest, split_off_test
from wcnn.errors import WcnnError, warn
from wcnn.progress import log
from wcnn_runtime.bench.options import BenchOptions
from wcnn_runtime.engines.protocol import EngineInfo
from wcnn_runtime.inference.classifier import Classifier


def read_test_images(
    options: BenchOptions, engines: Sequence[EngineInfo]
) -> tuple[LabelledImages, int]:
    """List the images to score, and count those left out of an unseen part."""
    root = DataRoot(options.data or "", options.label_file, options.label_column)
    if not options.test_share:
        return _read_split(root, options), 0
    whole = root.to_learn_from(labelled=True)
    folder = whole.folder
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


def _read_split(root: DataRoot, options: BenchOptions) -> LabelledImages:
    split = root.choose("test", "val")
    root.check_label_file_is_for(split)
    images = root.images(split)
    if options.ten_crop and not images.is_labelled:
        raise WcnnError(f"--ten-crop needs labels, and {root.path} has no class folders")
    if root.path.is_dir() and not images.is_labelled:
        log.info(f"{images.folder} has no class folders: measuring flips alone. See --label-file.")
    return images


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
