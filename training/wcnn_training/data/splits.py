"""The training and validation splits of a data set."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from wcnn.data.datasets import LabelledImages, split_name
from wcnn.data.folders import canonical, report_other_files, split_in_name, split_of, walk_images
from wcnn.data.images import decoding_fault, load_image
from wcnn.data.roots import DataRoot
from wcnn.data.seen import split_off_test
from wcnn.errors import BadImageError, WcnnError, warn
from wcnn.progress import progress
from wcnn.types import Size, StrPath
from wcnn_training.distributed import World

_HOLD_OUT_SEED = 0  # whatever --seed is, so that runs can be compared


@dataclass(frozen=True)
class Splits:
    train: LabelledImages
    val: LabelledImages | None
    classes: tuple[str, ...]
    test_folder: Path | None = None
    unlabelled: LabelledImages | None = None

    def fingerprint(self) -> str:
        """Hash the images' relative paths and labels, so that the folder may move."""
        digest = hashlib.sha256()
        for images in (self.train, self.val, *filter(None, [self.unlabelled])):
            for file, label in zip(images.files, images.labels, strict=True) if images else ():
                digest.update(f"{canonical(file)}\0{label}\0".encode())
            digest.update(b"\n")
        return digest.hexdigest()

    def labelled_files(self) -> list[Path]:
        """List the files of all splits, ``test/`` included."""
        files = self.train.paths() + (self.val.paths() if self.val else [])
        if folder := self.test_folder:
            files += [folder / file for file in walk_images(folder)]
        return files

    def hold_out(self, share: float, test_share: float) -> tuple[LabelledImages, LabelledImages]:
        """Return (train, val). Without a val/ folder, ``share`` of each class is held out."""
        train = split_off_test(self.train, test_share)[0] if test_share else self.train
        if self.val is not None:
            return train, self.val
        chosen = {
            int(index)
            for members in train.shuffled_classes(_HOLD_OUT_SEED)
            if len(members) > 1
            for index in members[: max(1, round(share * len(members)))]
        }
        if not chosen:
            raise WcnnError(
                f"{self.train.folder}: one image a class leaves none for validation; "
                "add images, or a val/ folder"
            )
        return train.subset(set(range(len(train))) - chosen), train.subset(chosen)


def read_splits(
    root: StrPath, label_file: StrPath | None, column: str | None, world: World
) -> Splits:
    """List the images of a root with ``train/``, or of class folders."""
    data = DataRoot(root, label_file, column)
    split = data.choose("train")
    data.check_label_file_is_for(split, "val")
    train = data.labelled(split)
    val = data.labelled("val") if "val" in data.folders else None
    if world.is_main:
        _check_names(train)
        for images in filter(None, (train, val)):
            report_other_files(images.folder, images.label_file)

    classes = train.class_names()
    if len(classes) < 2:
        raise WcnnError(f"{train.folder}: has the one class {classes[0]!r}; training needs two")
    return Splits(train, val, classes, data.folders.get("test"))


def _check_names(train: LabelledImages) -> None:
    """Warn where the names of the folder, its list or its classes suggest a mistake."""
    named = {train.folder: split_name(train.folder)}
    if train.label_file:
        named[train.label_file] = split_in_name(train.label_file.stem)
    for path, split in named.items():
        if split in ("val", "test"):
            warn(f"Warning: training on {path}, whose name says it is for evaluation.")
    classes = train.class_names()
    alike = [name for name in classes if split_in_name(name)]
    # A "bullet train" and a "test tube" among many others are classes.
    are_clear = 2 * len(alike) >= len(classes) or sum(bool(split_of(name)) for name in alike) > 1
    if len(set(map(split_in_name, alike))) > 1 and are_clear:
        remedy = "see --label-column" if train.label_file else "name the training images in --data"
        warn(f"Warning: the classes {alike[:4]} of {train.origin} look like splits; {remedy}.")


def readable(images: LabelledImages, depth: int | None, world: World) -> LabelledImages:
    """Return the images that can be decoded. The processes share the checking."""
    is_bad = [0.0] * len(images)
    own = range(world.rank, len(images), world.size)
    with progress("Checking images", len(own), show=world.is_main) as advance:
        for index in own:
            if fault := decoding_fault(images.path(index), depth):
                warn(f"Skipped {fault}")
                is_bad[index] = 1
            advance(1)
    kept = images.subset(index for index, bad in enumerate(world.all_reduce(is_bad)) if not bad)
    if not kept:
        raise WcnnError(f"{images.folder}: none of its images can be read")
    return kept


def joined(labelled: LabelledImages, unlabelled: LabelledImages) -> LabelledImages:
    """Return both sets as one. The second's paths are absolute, since its folder is another."""
    files = (*labelled.files, *(str(path.absolute()) for path in unlabelled.paths()))
    return replace(labelled, files=files, labels=labelled.labels + unlabelled.labels)


def typical_size(images: LabelledImages, depth: int | None) -> Size:
    """Return the height and width of the median image, by short side, of a small sample."""
    sizes = []
    for index in range(0, len(images), len(images) // 9 + 1):
        with suppress(BadImageError):  # reported, or skipped, when training reaches it
            sizes.append(load_image(images.path(index), depth).size[::-1])
    if not sizes:
        raise WcnnError(f"{images.path(0)}: cannot be read, nor can other images; check the data")
    return sorted(sizes, key=lambda size: (min(size), size))[len(sizes) // 2]
