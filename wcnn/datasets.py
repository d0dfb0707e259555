"""Labelled images on disk: class folders, or a flat folder with a label file."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wcnn.errors import WcnnError
from wcnn.folders import (
    canonical,
    loose_images,
    natural_key,
    require_folder,
    subfolders,
    walk_images,
)
from wcnn.label_files import read_label_file

Indices = NDArray[np.int64]

_SPLIT_FOLDERS = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation"),
    "test": ("test", "testing"),
}


@dataclass(frozen=True)
class LabelledImages:
    """Images below ``folder``, each with the name of its class."""

    folder: Path
    files: tuple[str, ...]
    labels: tuple[str, ...]
    label_file: Path | None = None

    def __len__(self) -> int:
        return len(self.files)

    def path(self, index: int) -> Path:
        return self.folder / self.files[index]

    def class_names(self) -> tuple[str, ...]:
        return tuple(sorted(set(self.labels), key=natural_key))

    def subset(self, indices: Iterable[int]) -> "LabelledImages":
        chosen = sorted(indices)
        files, labels = (tuple(column[i] for i in chosen) for column in (self.files, self.labels))
        return replace(self, files=files, labels=labels)

    def labels_are_positions(self, classes: Sequence[str]) -> bool:
        """Whether a label file gives each class by its position, from 0, and not by name."""
        names = set(self.labels)
        return (
            self.label_file is not None
            and names.isdisjoint(classes)
            and all(natural_key(name)[0] == 0 for name in names)
        )

    def targets(self, classes: Sequence[str], model: str) -> Indices:
        """Each image's position in a model's ``classes``: matched by name, never by order."""
        if self.labels_are_positions(classes):
            classes = [str(position) for position in range(len(classes))]
        position = {canonical(name): index for index, name in enumerate(classes)}
        names = self.class_names()
        if unknown := [name for name in names if name not in position]:
            raise WcnnError(
                f"{self.label_file or self.folder}: {model} does not know the class "
                f"{_some(unknown)}. Its classes are {_some(classes)}; rename or remove the others"
            )
        if len(position) < len(classes):
            spelled = [canonical(name) for name in classes]
            if repeated := [name for name in names if spelled.count(name) > 1]:
                raise WcnnError(f"{model} has several classes named {_some(repeated)}")
        return np.array([position[label] for label in self.labels], dtype=np.int64)

    def shuffled_classes(self, seed: int) -> list[Indices]:
        """For each class, the positions of its images in a seeded random order."""
        members: dict[str, list[int]] = {name: [] for name in self.class_names()}
        for index, label in enumerate(self.labels):
            members[label].append(index)
        random = np.random.default_rng(seed)
        return [random.permutation(indices) for indices in members.values()]

    def balanced_sample(self, count: int, seed: int) -> "LabelledImages":
        """``count`` images, as evenly spread over the classes as their sizes allow."""
        classes = self.shuffled_classes(seed)
        turns = np.random.default_rng(seed).permutation(len(classes))
        dealt = sorted(
            (round_, turn, int(index))
            for turn, members in zip(turns, classes, strict=True)
            for round_, index in enumerate(members[:count])
        )
        return self.subset(index for _, _, index in dealt[:count])


def _some(names: Sequence[str], shown: int = 5) -> str:
    more = f" and {len(names) - shown} more" if len(names) > shown else ""
    return ", ".join(map(repr, names[:shown])) + more


def find_splits(root: Path) -> dict[str, Path]:
    """The ``train``, ``val`` and ``test`` folders that a data set's root has."""
    folders = {folder.name.lower(): folder for folder in subfolders(require_folder(root))}
    return {
        split: folders[name]
        for split, names in _SPLIT_FOLDERS.items()
        for name in reversed(names)
        if name in folders
    }


def split_name(folder: Path) -> str | None:
    """The split that a folder's own name stands for."""
    name = folder.resolve().name.lower()
    return next((split for split, names in _SPLIT_FOLDERS.items() if name in names), None)


def read_labelled_images(folder: Path, label_file: Path | None = None) -> LabelledImages:
    require_folder(folder)
    if label_file is not None:
        files = tuple(walk_images(folder))
        if not files:
            raise WcnnError(f"{folder}: holds no images")
        return LabelledImages(folder, files, read_label_file(label_file, folder, files), label_file)

    class_folders = subfolders(folder)
    others = frozenset(path.resolve() for path in class_folders)
    rows = [
        (f"{path.name}/{file}", label)
        for path in class_folders
        for label in [canonical(path.name)]
        for file in walk_images(path, avoid=others)
    ]
    if loose := loose_images(folder):
        raise WcnnError(
            f"{folder}: {_some(loose, 2)} is in no class folder; "
            "move each image into its class's folder, or give --label-file"
        )
    if not rows:
        raise WcnnError(f"{folder}: holds no images; it needs one folder of images for each class")
    files, labels = zip(*rows, strict=True)
    return LabelledImages(folder, files, labels)
