"""The one reader of ``--data`` and ``--calibration``: a root's splits, and their labels."""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path

from wcnn.data.datasets import LabelledImages, read_labelled_images
from wcnn.data.folders import (
    no_images_error,
    require_folder,
    split_in_name,
    split_of,
    subfolders,
    top_level_images,
    walk_images,
)
from wcnn.data.selections import read_selection
from wcnn.errors import WcnnError, some
from wcnn.io.reading import is_image_name
from wcnn.progress import log
from wcnn.types import StrPath

WHOLE = ""
"""The name of the only split of a folder that has no ``train/``, ``val/`` or ``test/``."""


class DataRoot:
    """A root with splits, one split's folder, a stored selection of images, or one image.

    A split is listed only when it is asked for, since the others may be large or unreadable.
    """

    def __init__(
        self, path: StrPath, label_file: StrPath | None = None, column: str | None = None
    ) -> None:
        self.path = Path(path)
        self._label_file = None if label_file is None else Path(label_file)
        self._column = column
        if column is not None and label_file is None:
            raise WcnnError("--label-column needs --label-file")
        self._listed = self._read_file()
        self.folders = {WHOLE: self.path} if self._listed else _find_splits(self.path)

    def choose(self, *wanted: str) -> str:
        """Name the first wanted split that there is, or the one that the label file describes."""
        found = [split for split in (*wanted, WHOLE) if split in self.folders]
        if not found:
            theirs = next(iter(self.folders.values()))
            raise WcnnError(
                f"{self.path}: has no {'/ or '.join(wanted)}/; name {theirs} if you mean that"
            )
        return next((split for split in found if split in self._described), found[0])

    def check_label_file_is_for(self, *splits: str) -> None:
        if self._label_file and self._described.keys().isdisjoint(splits):
            theirs = self.folders[next(iter(self._described))]
            raise WcnnError(f"{self._label_file}: describes {theirs}, which is not read; drop it")

    def images(self, split: str) -> LabelledImages:
        """List a split with its labels. A flat folder without a label file has none."""
        if known := self._listed or self._described.get(split):
            return known
        folder = self.folders[split]
        is_flat = not any("/" in file for file in walk_images(folder))
        return self.unlabelled(split) if is_flat else read_labelled_images(folder)

    def labelled(self, split: str) -> LabelledImages:
        if not (images := self.images(split)).is_labelled:
            raise WcnnError(
                f"{images.folder}: {some(images.files, 2)} is in no class folder; "
                "move each image into its class's folder, or give --label-file"
            )
        return images

    def unlabelled(self, split: str) -> LabelledImages:
        """List all images of a split, however its folders are laid out."""
        if self._listed:
            return self._listed.without_labels()
        folder = self.folders[split]
        if not (files := tuple(walk_images(folder))):
            raise no_images_error(folder)
        return LabelledImages.unlabelled(folder, files)

    def to_learn_from(self, *, labelled: bool) -> LabelledImages:
        """List ``train/``, or a folder that has no splits."""
        split = self.choose("train")
        self.check_label_file_is_for(split)
        return self.labelled(split) if labelled else self.unlabelled(split)

    def others(self, *splits: str) -> list[Path]:
        """List the image files of those of these splits that there are."""
        found = (self.folders[split] for split in splits if split in self.folders)
        return [folder / file for folder in found for file in walk_images(folder)]

    def _read_file(self) -> LabelledImages | None:
        is_image = is_image_name(self.path.name)
        if not (self.path.is_file() and (is_image or self.path.suffix == ".json")):
            return None
        if self._label_file:
            raise WcnnError(f"{self.path}: is a single file; --label-file needs a folder")
        if is_image:
            return LabelledImages.unlabelled(self.path.parent, [self.path.name])
        return read_selection(self.path)

    @cached_property
    def _described(self) -> dict[str, LabelledImages]:
        """Read the label file: as of the one split that it fits, or else as of the whole root."""
        if (file := self._label_file) is None:
            return {}
        fitting = {}
        faults = []
        for split in self._likely_splits(file):
            try:
                fitting[split] = read_labelled_images(self.folders[split], file, self._column)
            except WcnnError as error:
                faults.append(error)
        if len(fitting) > 1:
            first, second, *_ = (self.folders[split] for split in fitting)
            raise WcnnError(f"{file}: fits both {first} and {second}; name one in --data")
        if fitting:
            return fitting
        if len(self.folders) == 1:
            raise faults[0]
        try:
            return self._by_split(read_labelled_images(self.path, file, self._column))
        except WcnnError:
            raise faults[0] from None

    def _likely_splits(self, file: Path) -> Sequence[str]:
        """Name the splits that a label file is named for, or lies in, or that lack classes."""
        splits = [split for split in (WHOLE, "val", "test", "train") if split in self.folders]
        named = [split for split in splits if split == split_in_name(file.stem)]
        around = [s for s in splits if self.folders[s].resolve() in file.resolve().parents]
        flat = [split for split in splits if top_level_images(self.folders[split])]
        return named or around or flat or splits

    def _by_split(self, whole: LabelledImages) -> dict[str, LabelledImages]:
        found = {split: whole.below(folder.name) for split, folder in self.folders.items()}
        return {split: images for split, images in found.items() if images}


def _find_splits(root: Path) -> dict[str, Path]:
    """Map ``train``, ``val`` and ``test`` to a root's folders, or else ``WHOLE`` to the root."""
    found = subfolders(require_folder(root))
    named = [path for path in found if split_of(path.name)]
    others = [path for path in found if path not in named]
    # Many data sets have a class "train". It holds images, as the classes beside it do.
    are_flat = all(map(top_level_images, named))
    classes = filter(top_level_images, others)
    if not named or (are_flat and len(list(islice(classes, len(named)))) == len(named)):
        return {WHOLE: root}
    splits: dict[str, Path] = {}
    for path in named:
        split = split_of(path.name) or ""
        if (first := splits.setdefault(split, path)) != path:
            raise WcnnError(
                f"{root}: both {first.name}/ and {path.name}/ name its {split} split; merge them"
            )
    if unread := [path.name for path in others if next(walk_images(path), None)]:
        log.info(f"{root}: not reading {some(unread)}, since that is no train, val or test split.")
    return splits
