"""A run's images, and the role of each: to train on, to validate on, or to stay unseen."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntEnum
from pathlib import Path

import numpy as np

from wcnn.card import SeenImages
from wcnn.data.damage import find_damaged
from wcnn.data.datasets import LabelledImages
from wcnn.data.folders import canonical, report_other_files, split_in_name, split_of
from wcnn.data.groups import apart_from, identical, with_groups
from wcnn.data.images import load_image
from wcnn.data.roots import DataRoot
from wcnn.data.seen import drop_seen
from wcnn.data.splitting import split, split_off_test
from wcnn.errors import BadImageError, WcnnError, counted, some
from wcnn.progress import log
from wcnn.types import Size
from wcnn_training.distributed import World


class Role(IntEnum):
    """Saved runs hold these numbers."""

    LEFT_OUT = 0
    TRAIN = 1
    VAL = 2
    TEST = 3


@dataclass(frozen=True)
class Splits:
    """The images as their folders have them. ``val`` and ``unlabelled`` may be empty."""

    root: DataRoot
    train: LabelledImages
    val: LabelledImages
    unlabelled: LabelledImages

    @property
    def classes(self) -> tuple[str, ...]:
        return self.train.class_names()

    def paths(self) -> list[Path]:
        return self.train.paths() + self.val.paths() + self.unlabelled.paths()

    def fingerprint(self) -> str:
        """Hash the images' relative paths and labels, so that the folder may move."""
        digest = hashlib.sha256()
        for images in (self.train, self.val, *filter(None, [self.unlabelled])):
            for file, label in zip(images.files, images.labels, strict=True):
                digest.update(f"{canonical(file)}\0{label}\0".encode())
            digest.update(b"\n")
        return digest.hexdigest()

    def roles(
        self, held_out: float, test_share: float, depth: int | None, proof: SeenImages | None = None
    ) -> list[Role]:
        """Give each of ``paths`` its role. Without a usable val/, a share is held out.

        The images of ``proof`` tested the model that this one starts from, and stay unseen.
        """
        train = self.train
        test = train.subset([])
        if test_share:
            train, test = split_off_test(with_groups(train, depth), test_share)
        val = self._distinct_val(depth)
        if proof:
            train, val = _apart_from_proof(train, proof), drop_seen(val, [proof])
        if not val:
            train, val = split(with_groups(train, depth), held_out)
        if not val:
            raise WcnnError(
                f"{train.folder}: one distinct image a class leaves none for validation; "
                "add images, or a val/ folder"
            )
        extra = self._distinct_unlabelled(val.paths() + test.paths(), depth)
        parts = {Role.TRAIN: train, Role.VAL: val, Role.TEST: test}
        roles = {path: role for role, images in parts.items() for path in images.paths()}
        labelled = self.train.paths() + self.val.paths()
        return [
            *(roles.get(path, Role.LEFT_OUT) for path in labelled),
            *(Role.TRAIN if file in extra else Role.LEFT_OUT for file in self.unlabelled.files),
        ]

    def in_roles(self, roles: bytes) -> tuple[LabelledImages, LabelledImages, LabelledImages]:
        """Return the images to train on, those to validate on, and those without labels."""
        ends = np.cumsum([len(self.train), len(self.val)])
        of_train, of_val, of_extra = np.split(np.frombuffer(roles, np.uint8), ends)
        held_out = self.train.subset(np.flatnonzero(of_train == Role.VAL))
        return (
            self.train.subset(np.flatnonzero(of_train == Role.TRAIN)),
            held_out or self.val.subset(np.flatnonzero(of_val == Role.VAL)),
            self.unlabelled.subset(np.flatnonzero(of_extra == Role.TRAIN)),
        )

    def _distinct_val(self, depth: int | None) -> LabelledImages:
        val = self.val and apart_from(self.val, self.train.paths(), depth)
        if copies := len(self.val) - len(val):
            log.info(f"Left out {counted(copies, 'image')} of val/ with a near copy in train/.")
        return val

    def _distinct_unlabelled(self, held_out: list[Path], depth: int | None) -> set[str]:
        """Name those that are neither in --data, nor near copies of what must stay unseen."""
        if not (images := self.unlabelled):
            return set()
        tests = self.root.others("test")
        labelled = self.train.paths() + self.val.paths() + tests
        firsts = identical(labelled + images.paths())[len(labelled) :]
        new = images.subset(np.flatnonzero(firsts >= len(labelled)))
        if not (new := new and apart_from(new, held_out + tests, depth)):
            raise WcnnError(f"{images.folder}: all its images are in --data; drop --unlabelled")
        if copies := len(images) - len(new):
            log.info(f"Left out {copies} unlabelled images that are in --data, or nearly so.")
        return set(new.files)


def _apart_from_proof(train: LabelledImages, proof: SeenImages) -> LabelledImages:
    kept = drop_seen(train, [proof])
    remedy = "to learn from them, move away the .seen.json beside it"
    if lost := sorted(set(train.labels) - set(kept.labels)):
        raise WcnnError(f"{train.folder}: all images of {some(lost)} tested the source; {remedy}")
    if count := len(train) - len(kept):
        log.info(f"Left out {counted(count, 'image')} that tested the source; {remedy}.")
    return kept


def read_splits(root: DataRoot, unlabelled: DataRoot | None, world: World) -> Splits:
    name = root.choose("train")
    root.check_label_file_is_for(name, "val")
    train = root.labelled(name)
    none = train.subset([])
    val = root.labelled("val") if "val" in root.folders else none
    if world.is_main and root.path.is_dir():
        for images in filter(None, (train, val)):
            report_other_files(images.folder, images.label_file)
    _check_classes(train)
    return Splits(
        root, train, val, unlabelled.to_learn_from(labelled=False) if unlabelled else none
    )


def _check_classes(train: LabelledImages) -> None:
    classes = train.class_names()
    if len(classes) < 2:
        raise WcnnError(f"{train.folder}: has the one class {classes[0]!r}; training needs two")
    alike = [name for name in classes if split_in_name(name)]
    # A "bullet train" and a "test tube" among many others are classes.
    are_clear = 2 * len(alike) >= len(classes) or sum(bool(split_of(name)) for name in alike) > 1
    if len(set(map(split_in_name, alike))) > 1 and are_clear:
        remedy = "see --label-column" if train.label_file else "name the training images in --data"
        raise WcnnError(
            f"{train.origin}: its classes {alike[:4]} look like splits; {remedy}, or rename them"
        )


def damaged_files(paths: list[Path], depth: int | None, skip_bad: bool, world: World) -> set[Path]:
    """Return the files that cannot be decoded, or raise. The processes share the checking."""
    marks = np.zeros(len(paths))
    own = slice(world.rank, None, world.size)
    with world.propagate_errors():
        marks[own] = find_damaged(paths[own], depth, skip_bad, show=world.is_main)
    summed = world.all_reduce(marks.tolist())
    return {path for path, is_damaged in zip(paths, summed, strict=True) if is_damaged}


def without(images: LabelledImages, damaged: set[Path]) -> LabelledImages:
    kept = images.subset(k for k, path in enumerate(images.paths()) if path not in damaged)
    if images and not kept:
        raise WcnnError(f"{images.folder}: none of its images can be read")
    return kept


def joined(labelled: LabelledImages, unlabelled: LabelledImages) -> LabelledImages:
    """Return both sets as one. The second's paths are absolute, since its folder is another."""
    files = (*labelled.files, *(str(path.absolute()) for path in unlabelled.paths()))
    labels = labelled.labels + unlabelled.labels
    answers = (each.answers or ({},) * len(each) for each in (labelled, unlabelled))
    return replace(labelled, files=files, labels=labels, groups=(), answers=sum(answers, ()))


def typical_size(images: LabelledImages, depth: int | None) -> Size:
    """Return the height and width of the median image, by short side, of a small sample."""
    sizes = []
    for index in range(0, len(images), len(images) // 9 + 1):
        with suppress(BadImageError):  # reported, or skipped, when all are checked
            sizes.append(load_image(images.path(index), depth).size[::-1])
    if not sizes:
        sizes.append(load_image(images.path(0), depth).size[::-1])  # which says why
    return sorted(sizes, key=lambda size: (min(size), size))[len(sizes) // 2]
