"""Three separate parts of the images: to train on, to choose on, and to prove on."""

import hashlib
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wcnn.card import ModelCard
from wcnn.data.damage import find_damaged
from wcnn.data.datasets import LabelledImages
from wcnn.data.folders import canonical, report_other_files, require_folder
from wcnn.data.groups import identical, with_groups
from wcnn.data.images import decoding_fault, load_image
from wcnn.data.label_files import DOUBTED
from wcnn.data.roots import DataRoot
from wcnn.data.seen import drop_seen, proof_of
from wcnn.data.splitting import split
from wcnn.errors import WcnnError, counted, some
from wcnn.progress import log, silenced
from wcnn.types import Size
from wcnn_tune.options import TuneOptions

PROVE_SHARE = 0.2
CHOOSE_SHARE = 0.25  # of the rest
_SIZES_SAMPLED = 24
_LEAST_COMPARED = 20_000


@dataclass(frozen=True)
class Dataset:
    """All the images, and the data's own split of each: train, val or test."""

    images: LabelledImages
    splits: dict[str, str]
    doubted: frozenset[str] = frozenset()
    """The files whose label a model has doubted, and so perhaps chosen. They prove nothing."""

    def of(self, *splits: str) -> LabelledImages:
        files = self.images.files
        return self.images.subset(k for k, file in enumerate(files) if self.splits[file] in splits)

    def fingerprint(self) -> str:
        rows = zip(map(canonical, self.images.files), self.images.labels, strict=True)
        # With the folder, since the parts point into it.
        return hashlib.sha256(ascii([self.images.folder.resolve(), *rows]).encode()).hexdigest()

    def as_known_to(self, classes: Sequence[str]) -> "Dataset":
        """Drop the labels if no subfolder names a class, as with a folder for each clip."""
        if self.images.is_known_to(classes) or not self.images.is_labelled:
            return self
        names = some(self.images.class_names(), 3)
        log.info(f"The model has no class like {names}, so those folders give no labels.")
        return replace(self, images=self.images.without_labels())

    def new_to(self, source: ModelCard | None) -> tuple[str, ...]:
        """Name the classes that a source lacks."""
        images = self.images
        return tuple(images.unknown_to(source.classes)) if source and images.is_labelled else ()

    def sizes(self, depth: int | None) -> list[Size]:
        """Return the heights and widths of a sample, the smallest first."""
        sample = self.images.balanced_sample(_SIZES_SAMPLED, 0).paths()
        readable = [path for path in sample if not decoding_fault(path, depth)]
        return sorted((load_image(path, depth).size[::-1] for path in readable or sample), key=min)


class Parts(NamedTuple):
    images: dict[str, LabelledImages]
    notes: list[str]
    """What the proof's reader must know about them."""


def read_dataset(options: TuneOptions) -> Dataset:
    root = DataRoot(require_folder(Path(options.data)), options.label_file, options.label_column)
    found = {name: root.images(name) for name in root.folders}
    splits = {
        path.relative_to(root.path).as_posix(): name if len(found) > 1 else "train"
        for name, images in found.items()  # a lone test/ or val/ has to supply every part
        for path in images.paths()
    }
    labels = tuple(label for images in found.values() for label in images.labels)
    if any(labels) and not all(labels):
        raise WcnnError(
            f"{root.path}: only some of its splits have class folders; name one that has in --data"
        )
    label_file = Path(options.label_file) if options.label_file else None
    report_other_files(root.path, label_file)
    images = LabelledImages(root.path, tuple(splits), labels, label_file)
    return Dataset(images, splits, _doubted(root, label_file) if label_file else frozenset())


def _doubted(root: DataRoot, label_file: Path) -> frozenset[str]:
    """Read the column that marks them in an earlier search's table, if this is one."""
    with suppress(WcnnError), silenced(), warnings.catch_warnings(action="ignore"):
        marked = DataRoot(root.path, label_file, DOUBTED)
        return frozenset(
            path.relative_to(root.path).as_posix()
            for images in map(marked.images, marked.folders)
            for path, mark in zip(images.paths(), images.labels, strict=True)
            if mark == "yes"
        )
    return frozenset()


def split_dataset(
    dataset: Dataset, options: TuneOptions, most: dict[str, int], source: ModelCard | None
) -> Parts:
    """Return the parts by name, each with no more images than ``most`` allows.

    The data's own test/ proves and its val/ chooses. Without a ``most`` for training, two are made.
    """
    depth = options.depth or (source.preprocessing.depth if source else None)
    dataset = _usable(
        dataset, max(_LEAST_COMPARED, 2 * sum(most.values())), depth, options.skip_bad
    )
    dataset, notes = _without_leaks(replace(dataset, images=with_groups(dataset.images, depth)))
    unseen = _unseen(dataset, source)
    dataset, repeats = _without_repeats(dataset)
    learnable = drop_seen(dataset.of("train"), [proof_of(source.seen)] if source else [])
    found = _split_unseen(dataset, unseen, learnable, most, options.seed)
    parts = {name: found[name].balanced_sample(count, options.seed) for name, count in most.items()}
    for name in (name for name, part in parts.items() if not part):
        raise WcnnError(f"{options.data}: leaves no unseen image to {name} on; add images")
    notes += repeats + _shared_groups(dataset.images, parts)
    if source and not source.seen:
        notes.append(
            "The proof cannot know whether your model has learned from these images. "
            "If it has, its figures, and any recall set here, are too good."
        )
    return Parts(parts, notes)


def _usable(dataset: Dataset, most: int, depth: int | None, skip_bad: bool) -> Dataset:
    """Sample a split that is far larger than the parts, and check each image that is left."""
    drawn = {f for name in set(dataset.splits.values()) for f in _draw(dataset.of(name), most)}
    images = dataset.images.subset(
        k for k, file in enumerate(dataset.images.files) if file in drawn
    )
    is_damaged = find_damaged(images.paths(), depth, skip_bad)
    if all(is_damaged):
        raise WcnnError(f"{images.folder}: none of its images can be read")
    return replace(dataset, images=images.subset(np.flatnonzero(np.logical_not(is_damaged))))


def _draw(images: LabelledImages, most: int) -> tuple[str, ...]:
    return images.balanced_sample(most, 0).files


def _without_leaks(dataset: Dataset) -> tuple[Dataset, list[str]]:
    """Leave out the images of val/ and test/ that have a near copy in an earlier split."""
    notes = []
    for name, earlier in (("val", ("train",)), ("test", ("train", "val"))):
        own = dataset.of(name)
        is_leaked = np.isin(own.copies, dataset.of(*earlier).copies)
        if not is_leaked.any():
            continue
        leaked = own.subset(np.flatnonzero(is_leaked))
        subject = f"{counted(len(leaked), 'image')} of {name}/ with a near copy in another split"
        # A split that would lose a whole class is no use: its images are shared out anew.
        is_lost = set(own.subset(np.flatnonzero(~is_leaked)).labels) != set(own.labels)
        moved = dict.fromkeys(own.files, "train") if is_lost else dict.fromkeys(leaked.files, "")
        notes.append(
            f"Split the images anew, for {subject}." if is_lost else f"Left out {subject}."
        )
        dataset = replace(dataset, splits=dataset.splits | moved)
    return dataset, notes


def _without_repeats(dataset: Dataset) -> tuple[Dataset, list[str]]:
    images = dataset.of("train", "val", "test")
    rows = zip(identical(images.paths()).tolist(), images.labels, strict=True)
    firsts = {row: k for k, row in reversed(list(enumerate(rows)))}
    repeats = len(images) - len(firsts)
    notes = [f"Left out {counted(repeats, 'image')} as exact copies of others."] * bool(repeats)
    return replace(dataset, images=images.subset(firsts.values())), notes


def _unseen(dataset: Dataset, source: ModelCard | None) -> set[str]:
    """Name the images that the source has not learned from, as far as can be told."""
    if source and not source.seen and dataset.of("val", "test"):
        return set(dataset.of("val", "test").files)
    by_group = replace(dataset.images, copies=dataset.images.groups)
    return set(drop_seen(by_group, [source.seen] if source else []).files)


def _split_unseen(
    dataset: Dataset, unseen: set[str], train: LabelledImages, most: dict[str, int], seed: int
) -> dict[str, LabelledImages]:
    """Set unseen images aside. Training gets the rest of ``train``, in whole groups."""
    rest, choose, prove = (_among(dataset.of(name), unseen) for name in ("train", "val", "test"))
    # Where the source has learned from half of a class, that half serves a new network too.
    sizes = Counter(train.labels)
    fresh = Counter(_among(train, unseen).labels)
    needed = {name for name in fresh if "train" in most and 2 * fresh[name] > sizes[name]}
    is_needed = {f for f, name in zip(train.files, train.labels, strict=True) if name in needed}
    wanted, spare = _among(rest, is_needed), _among(rest, set(rest.files) - is_needed)
    if not prove:
        wanted, own = split(wanted, PROVE_SHARE, keep=3, seed=seed)
        spare, more = split(spare, 0.5, keep=0, seed=seed)
        prove = own.joined(more)
    if not choose:
        own = split(wanted, CHOOSE_SHARE, keep=2, seed=seed)[1]
        choose = own.joined(spare)
    if bool(choose) != bool(prove):
        choose, prove = split(choose or prove, 0.5, keep=0, seed=seed)
    prove = _among(prove, set(prove.files) - dataset.doubted)
    choose = choose.balanced_sample(most["choose"], seed)
    prove = prove.balanced_sample(most["prove"], seed)
    return {"train": _apart(train, [choose, prove]), "choose": choose, "prove": prove}


def _among(images: LabelledImages, files: set[str]) -> LabelledImages:
    return images.subset(k for k, file in enumerate(images.files) if file in files)


def _apart(train: LabelledImages, parts: list[LabelledImages]) -> LabelledImages:
    """Leave out those parts' images, and their groups unless the splitter broke these up."""
    files = {file for part in parts for file in part.files}
    groups = {group for part in parts for group in part.groups}
    copies = {copy for part in parts for copy in part.copies}
    rows = zip(train.files, train.groups, train.copies, strict=True)
    return train.subset(
        k for k, (f, g, c) in enumerate(rows) if not (f in files or g in groups or c in copies)
    )


def _shared_groups(images: LabelledImages, parts: dict[str, LabelledImages]) -> list[str]:
    copies = dict(zip(images.files, images.copies, strict=True))
    used = {copies[f] for name, part in parts.items() if name != "prove" for f in part.files}
    prove = parts["prove"]
    shared = {k for file, k in zip(prove.files, prove.labels, strict=True) if copies[file] in used}
    subject = f"the images of {some(sorted(shared))}" if any(shared) else "the images"
    note = f"Nearly all {subject} are near copies of each other, so the proof holds for that scene."
    return [note] * bool(shared)


def rarest(images: LabelledImages) -> tuple[str, int]:
    """Return the rarest class, and its count of images."""
    return (Counter(images.labels).most_common() or [("", 0)])[-1]
