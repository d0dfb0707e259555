"""The images of an evaluation, checked against every model."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from wcnn.card import SeenImages
from wcnn.data.datasets import LabelledImages
from wcnn.data.groups import apart_from, with_groups
from wcnn.data.roots import DataRoot
from wcnn.data.seen import drop_seen, with_seen
from wcnn.data.splitting import split_off_test
from wcnn.errors import WcnnError, counted, warn
from wcnn.progress import log
from wcnn_runtime.bench.options import BenchOptions
from wcnn_runtime.engines.protocol import EngineInfo
from wcnn_runtime.inference.classifier import Classifier

_EARLIER_SPLITS = {"test": ("train", "val"), "val": ("train",)}


class TestImages(NamedTuple):
    images: LabelledImages
    """Those to score, with their groups."""
    available: LabelledImages
    """Those that they were drawn from."""
    left_out: int
    is_rebalanced: bool


def read_test_images(options: BenchOptions, engines: Sequence[EngineInfo]) -> TestImages:
    """List the images to score, without those that a model has met, or met a near copy of."""
    root = DataRoot(options.data or "", options.label_file, options.label_column)
    depths = (info.card.preprocessing.depth for info in engines if info.card)
    depth = options.depth or next(filter(None, depths), None)
    if options.test_share:
        whole = with_groups(root.to_learn_from(labelled=True), depth)
        available = split_off_test(whole, options.test_share)[1]
        distinct = sample = _sample(available, options)
    else:
        split = root.choose("test", "val")
        available = _read_split(root, split, options)
        sample = _sample(available, options)
        earlier = root.others(*_EARLIER_SPLITS.get(split, ()))
        distinct = apart_from(sample, earlier, depth) if earlier else with_groups(sample, depth)
    if not distinct:
        raise WcnnError(
            f"{available.folder}: every image has a near copy in another split, and so proves "
            "nothing; split by clip or piece, or name this folder in --data to score it anyway"
        )
    if copies := len(sample) - len(distinct):
        log.info(f"Left out {counted(copies, 'image')} with a near copy in another split.")
    unseen = _unseen(distinct, engines, options)
    return TestImages(unseen, available, len(sample) - len(unseen), _is_uneven(sample, available))


def read_unknown_images(options: BenchOptions) -> TestImages:
    """List the images of ``--unknown-data``, whatever its folders are called."""
    root = DataRoot(options.unknown_data or "")
    available = root.unlabelled(root.choose("test", "val", "train"))
    return TestImages(with_groups(_sample(available, options), options.depth), available, 0, False)


def _read_split(root: DataRoot, split: str, options: BenchOptions) -> LabelledImages:
    root.check_label_file_is_for(split)
    images = root.images(split)
    if options.ten_crop and not images.is_labelled:
        raise WcnnError(f"--ten-crop needs labels, and {root.path} has no class folders")
    if root.path.is_dir() and not images.is_labelled:
        log.info(f"{images.folder} has no class folders: measuring flips alone. See --label-file.")
    return images


def _sample(images: LabelledImages, options: BenchOptions) -> LabelledImages:
    return images.balanced_sample(options.limit, options.seed) if options.limit else images


def _unseen(
    images: LabelledImages, engines: Sequence[EngineInfo], options: BenchOptions
) -> LabelledImages:
    """Leave out what a model learned from, unless that is most: then it is what was asked for."""
    unseen = drop_seen(images, map(_seen_by, engines))
    if options.test_share and not unseen:
        raise WcnnError(f"{images.folder}: every image of the test part was learned from")
    if not options.test_share and 2 * len(unseen) < len(images):
        return images
    if learned := len(images) - len(unseen):
        log.info(f"Left out {counted(learned, 'image')} that a model learned from.")
    return unseen


def _seen_by(info: EngineInfo) -> SeenImages | None:
    return with_seen(info.card, info.path).seen if info.card else None


def _is_uneven(sample: LabelledImages, whole: LabelledImages) -> bool:
    """Whether some class has over one image more or fewer than its share of the whole gives."""
    drawn = Counter(sample.labels)
    share = len(sample) / len(whole)
    return any(abs(drawn[name] - share * n) > 1 for name, n in Counter(whole.labels).items())


def count_seen(images: LabelledImages, engines: Sequence[EngineInfo]) -> list[int | None]:
    """Count the images that each model learned from, where its list can tell, and warn of any."""
    counts: list[int | None] = []
    for info in engines:
        seen = _seen_by(info)
        counts.append(count := len(images) - len(drop_seen(images, [seen])) if seen else None)
        if seen and count:
            share = info.card.training.test_share if info.card and info.card.training else 0
            remedy = f"--test-share {share:g} scores its unseen part" if share else None
            amount = f"at least {count}" if seen.is_sample else count
            warn(
                f"Warning: {info.path} trained or validated on {amount} of these {len(images)} "
                f"images, so its figures are too good; {remedy or 'use other images'}."
            )
    return counts


def check_classes(images: LabelledImages, classifiers: Sequence[Classifier]) -> None:
    """Refuse a class that no model knows, and a model that knows none: names are likely wrong."""
    by_position = any(images.labels_are_positions(c.classes) for c in classifiers)
    if by_position and len({c.classes for c in classifiers}) > 1:
        raise WcnnError(
            f"{images.origin}: gives classes by position, but the models' "
            "class lists differ; write class names instead"
        )
    lacking = [images.unknown_to(c.classes) for c in classifiers]
    is_each_known = not set.intersection(*map(set, lacking))
    for classifier, names in zip(classifiers, lacking, strict=True):
        excused = names if is_each_known and len(names) < len(images.class_names()) else []
        images.targets([*classifier.classes, *excused], str(classifier.engine.info.path))
    if by_position:
        warn(f"{images.origin} gives classes as numbers: read as positions from 0.")
