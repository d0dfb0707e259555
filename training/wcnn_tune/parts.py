"""Three separate parts of the images: to train on, to choose on, and to prove on."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wcnn.card import SeenImages
from wcnn.concurrency import prefetch_map
from wcnn.data.datasets import LabelledImages, class_positions
from wcnn.data.folders import canonical, report_other_files, require_folder
from wcnn.data.images import decoding_fault, load_image
from wcnn.data.roots import DataRoot
from wcnn.data.seen import drop_seen, file_digest
from wcnn.errors import WcnnError, counted, some, warn
from wcnn.progress import log, progress
from wcnn.types import Size
from wcnn_tune.options import TuneOptions

PROVE_SHARE = 0.2
CHOOSE_SHARE = 0.25  # of the rest
_SIZES_SAMPLED = 24


@dataclass(frozen=True)
class Pool:
    """All the images, and the data's own split of each: train, val or test."""

    images: LabelledImages
    splits: tuple[str, ...]

    def of(self, *splits: str) -> LabelledImages:
        return self.images.subset(k for k, split in enumerate(self.splits) if split in splits)

    def fingerprint(self) -> str:
        rows = zip(map(canonical, self.images.files), self.images.labels, strict=True)
        # With the folder, since the parts link into it.
        return hashlib.sha256(ascii([self.images.folder.resolve(), *rows]).encode()).hexdigest()

    def as_known_to(self, classes: Sequence[str]) -> "Pool":
        """Drop the labels if no subfolder names a class, as with a folder for each clip."""
        images = self.images
        names = set(images.labels)
        is_known = images.labels_are_positions(classes) or names & class_positions(classes).keys()
        if is_known or images.label_file or not images.is_labelled:
            return self
        warn(
            f"Note: the model knows none of the folders' names ({some(sorted(names), 3)}), "
            "so the images count as unlabelled."
        )
        return replace(self, images=LabelledImages.unlabelled(images.folder, images.files))

    def sizes(self, depth: int | None) -> list[Size]:
        """Return the heights and widths of a sample, the smallest first."""
        sample = self.images.balanced_sample(_SIZES_SAMPLED, 0)
        readable = [path for path in sample.paths() if not decoding_fault(path, depth)]
        if not readable:
            fault = decoding_fault(sample.path(0), depth)
            raise WcnnError(f"{fault}; no other image was readable either")
        return sorted((load_image(path, depth).size[::-1] for path in readable), key=min)


def read_pool(options: TuneOptions) -> Pool:
    root = DataRoot(require_folder(Path(options.data)), options.label_file, options.label_column)
    found = {split: root.images(split) for split in root.folders}
    paths = [path for images in found.values() for path in images.paths()]
    files = tuple(path.relative_to(root.path).as_posix() for path in paths)
    labels = tuple(label for images in found.values() for label in images.labels)
    if any(labels) and not all(labels):
        raise WcnnError(
            f"{root.path}: only some of its splits have class folders; name one that has in --data"
        )
    label_file = Path(options.label_file) if options.label_file else None
    report_other_files(root.path, label_file)
    # A lone test/ or val/ has to supply every part.
    splits = (name if len(found) > 1 else "train" for name in found for _ in found[name].files)
    return Pool(LabelledImages(root.path, files, labels, label_file), tuple(splits))


def split_pool(
    pool: Pool, options: TuneOptions, most: dict[str, int], seen: SeenImages | None
) -> dict[str, LabelledImages]:
    """Return the parts by name, each with no more images than ``most`` allows.

    The data's own test/ proves and its val/ chooses. Without a ``most`` for training, two are made.
    """
    found = _split_unseen(pool, "train" in most, most, seen, options.seed)
    parts = {}
    known: set[bytes | None] = set()
    for name, count in most.items():
        part = _readable(found[name].balanced_sample(count, options.seed), options)
        digests = list(map(file_digest, part.paths()))
        new = [k for k, digest in enumerate(digests) if digest not in known]
        known.update(digests)
        if copies := len(part) - len(new):
            log.info(f"Left out {counted(copies, 'image')} to {name} on, as copies of others.")
        if not new:
            raise WcnnError(f"{options.data}: leaves no unseen image to {name} on; add images")
        parts[name] = part.subset(new)
    return parts


def _split_unseen(
    pool: Pool, trains: bool, most: dict[str, int], seen: SeenImages | None, seed: int
) -> dict[str, LabelledImages]:
    """Set aside images that the source has not learned from. Training gets the rest of train/."""
    train = pool.of("train")
    rest, choose, prove = (drop_seen(pool.of(split), [seen]) for split in ("train", "val", "test"))
    needs_rest = trains and 2 * len(rest) > len(train)
    if not prove:
        rest, prove = _split(rest, PROVE_SHARE if needs_rest else 0.5, seed)
    if not choose:
        rest, choose = _split(rest, CHOOSE_SHARE if needs_rest else 1, seed)
    if not (choose and prove):
        choose, prove = _split(choose or prove, 0.5, seed)
    choose = choose.balanced_sample(most["choose"], seed)
    prove = prove.balanced_sample(most["prove"], seed)
    aside = {*choose.files, *prove.files}
    train = train.subset(k for k, file in enumerate(train.files) if file not in aside)
    return {"train": train, "choose": choose, "prove": prove}


def _split(
    images: LabelledImages, share: float, seed: int
) -> tuple[LabelledImages, LabelledImages]:
    """Return the rest, and a stratified sample of that share."""
    if not images:
        return images, images
    order = np.concatenate(images.shuffled_classes(seed))
    is_taken = np.diff(np.floor(share * np.arange(len(images) + 1) + 1e-9)) > 0
    return images.subset(order[~is_taken]), images.subset(order[is_taken])


def _readable(images: LabelledImages, options: TuneOptions) -> LabelledImages:
    """Check every image now, so that none stops the job at its end."""
    kept = []
    with progress("Checking images", len(images)) as advance:
        faults = prefetch_map(lambda path: decoding_fault(path, options.depth), images.paths())
        for index, fault in enumerate(faults):
            if fault is None:
                kept.append(index)
            elif options.skip_bad:
                warn(f"Skipped {fault}")
            else:
                raise fault
            advance(1)
    return images.subset(kept)


def rarest(images: LabelledImages) -> tuple[str, int, int]:
    """Return the rarest class, its count of images, and that of the most common class."""
    counts = Counter(images.labels).most_common()
    return (*counts[-1], counts[0][1]) if counts else ("", 0, 0)
