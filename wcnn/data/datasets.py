"""Labelled images on disk: class folders, or the images that a label file lists."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from wcnn.data import folders
from wcnn.data.class_names import other_spellings
from wcnn.data.folders import (
    canonical,
    natural_key,
    no_images_error,
    split_of,
    top_level_images,
    walk_images,
)
from wcnn.data.label_files import read_label_file
from wcnn.errors import BadArgumentError, WcnnError, some
from wcnn.types import Indices, StrPath

RARE = 4
"""A rare class has so many times fewer images than the most common."""

_COLUMNS = "files", "labels", "groups", "copies", "answers"

Answer = dict[str, float]
"""A model's likeliest classes of an image with their probabilities, the best first."""


@dataclass(frozen=True)
class LabelledImages:
    """Images below ``folder``, each with the name of its class, or else an empty name."""

    folder: Path
    files: tuple[str, ...]
    labels: tuple[str, ...]
    label_file: Path | None = None
    groups: tuple[int, ...] = ()
    """A number for each image, which the others of its group share. See ``groups.py``."""
    copies: tuple[int, ...] = ()
    """The same for its near copies alone, which leaves subfolders aside."""
    answers: tuple[Answer, ...] = ()
    """Those of a model that is to be replaced, which training keeps to. One may be empty."""

    @classmethod
    def unlabelled(cls, folder: Path, files: Sequence[str]) -> "LabelledImages":
        return cls(folder, tuple(files), ("",) * len(files))

    def __len__(self) -> int:
        return len(self.files)

    @property
    def is_labelled(self) -> bool:
        return any(self.labels)

    @property
    def has_rare_class(self) -> bool:
        sizes = Counter(self.labels).values()
        return RARE * min(sizes) <= max(sizes)

    def path(self, index: int) -> Path:
        return self.folder / self.files[index]

    def paths(self) -> list[Path]:
        return [self.folder / file for file in self.files]

    def class_names(self) -> tuple[str, ...]:
        return tuple(sorted(set(self.labels), key=natural_key))

    def subset(self, indices: Iterable[int]) -> "LabelledImages":
        chosen = sorted(indices)
        columns = {name: getattr(self, name) for name in _COLUMNS}
        kept: dict[str, Any] = {n: tuple(c[k] for k in chosen) for n, c in columns.items() if c}
        return replace(self, **kept)

    def joined(self, other: "LabelledImages") -> "LabelledImages":
        """Return the images of two subsets of one set."""
        both: dict[str, Any] = {n: getattr(self, n) + getattr(other, n) for n in _COLUMNS}
        return replace(self, **both)

    def below(self, name: str) -> "LabelledImages":
        """Return the images in one subfolder, as that folder's."""
        part = self.subset(k for k, file in enumerate(self.files) if file.startswith(f"{name}/"))
        files = tuple(file.partition("/")[2] for file in part.files)
        return replace(part, folder=self.folder / name, files=files)

    def without_labels(self) -> "LabelledImages":
        return replace(self, labels=("",) * len(self))

    def group_ids(self) -> Indices:
        """Number the groups from 0. Without any, each image is its own."""
        return np.unique(self.groups or range(len(self)), return_inverse=True)[1]

    def is_known_to(self, classes: Sequence[str]) -> bool:
        """Whether the labels are meant for these classes, unlike the names of clips' folders."""
        is_named = not class_positions(classes).keys().isdisjoint(self.labels)
        return self.is_labelled and bool(
            is_named or self.label_file or self.labels_are_positions(classes)
        )

    @property
    def origin(self) -> Path:
        """What gives the labels."""
        return self.label_file or self.folder

    def labels_are_positions(self, classes: Sequence[str]) -> bool:
        """Whether each class is given by its position, from 0. A name always matches first."""
        are_numbers = all(natural_key(label)[0] == 0 for label in set(self.labels))
        return are_numbers and not any(map(_as_number, class_positions(classes)))

    def targets(self, classes: Sequence[str], model: str) -> Indices:
        """Return each image's position in a model's ``classes``: by name, never by order."""
        known = self._positions_in(classes)
        if unknown := [name for name in self.class_names() if name not in known]:
            raise WcnnError(
                f"{self.origin}: {model} does not know the class {some(unknown)}. "
                f"Its classes are {some(classes)}; rename or remove the others"
            )
        if repeated := [name for name in self.class_names() if len(known[name]) > 1]:
            raise WcnnError(f"{model} has several classes named {some(repeated)}")
        return np.array([known[label][0] for label in self.labels], dtype=np.int64)

    def unknown_to(self, classes: Sequence[str]) -> list[str]:
        """Name the classes of these images that are none of a model's."""
        known = self._positions_in(classes)
        return [name for name in self.class_names() if name not in known]

    def _positions_in(self, classes: Sequence[str]) -> dict[str, list[int]]:
        names = self.class_names()
        if self.labels_are_positions(classes):
            if int(names[0]) != 0:
                raise WcnnError(
                    f"{self.origin}: its classes are numbers from {names[0]}, and may not "
                    "count from 0; write class names instead, as folders or in a --label-file"
                )
            classes = [str(position) for position in range(len(classes))]
        known = class_positions(classes)
        if not self.label_file:
            return known
        # Spreadsheets write 007 as 7, and 1.0 as 1.
        by_value: dict[str | None, list[int]] = {}
        for name, positions in known.items():
            by_value.setdefault(_as_number(name), []).extend(positions)
        return {n: by_value[v] for n in names if (v := _as_number(n)) and v in by_value} | known

    def _shuffled_classes(self, seed: int) -> list[Indices]:
        """Return, for each class, the positions of its images in a seeded random order."""
        members: dict[str, list[int]] = {name: [] for name in self.class_names()}
        for index, label in enumerate(self.labels):
            members[label].append(index)
        random = np.random.default_rng(seed)
        return [random.permutation(indices) for indices in members.values()]

    def balanced_sample(self, count: int, seed: int) -> "LabelledImages":
        """Draw ``count`` images, as evenly spread over the classes as their sizes allow."""
        classes = self._shuffled_classes(seed)
        turns = np.random.default_rng(seed).permutation(len(classes))
        dealt = sorted(
            (round_, turn, int(index))
            for turn, members in zip(turns, classes, strict=True)
            for round_, index in enumerate(members[:count])
        )
        return self.subset(index for _, _, index in dealt[:count])


def class_positions(classes: Sequence[str]) -> dict[str, list[int]]:
    """Map each name to the positions it may mean. A whole name comes before a part of another."""
    whole: dict[str, list[int]] = {}
    parts: dict[str, list[int]] = {}
    for position, name in enumerate(map(canonical, classes)):
        whole.setdefault(name, []).append(position)
        for part in other_spellings(name):
            parts.setdefault(part, []).append(position)
    return parts | whole


def _as_number(name: str) -> str | None:
    """Normalise a name that is a number, so that 007 equals 7; else return ``None``."""
    return str(Decimal(name).normalize()) if re.fullmatch(r"[0-9]{1,18}(\.[0-9]+)?", name) else None


def split_name(folder: Path) -> str | None:
    return split_of(folder.absolute().name) or split_of(folder.resolve().name)


def read_labelled_images(
    folder: Path, label_file: StrPath | None = None, column: str | None = None
) -> LabelledImages:
    folders.require_folder(folder)
    if label_file is not None:
        files = tuple(walk_images(folder))
        if not files:
            raise no_images_error(folder)
        listed = read_label_file(Path(label_file), folder, files, column)
        return LabelledImages(folder, tuple(listed), tuple(listed.values()), Path(label_file))

    class_folders = folders.subfolders(folder)
    others = frozenset(path.resolve() for path in class_folders)
    rows = [
        (f"{path.name}/{file}", canonical(path.name))
        for path in class_folders
        for file in walk_images(path, avoid=others)
    ]
    if loose := top_level_images(folder):
        raise WcnnError(
            f"{folder}: {some(loose, 2)} is in no class folder; "
            "move each image into its class's folder, or give --label-file"
        )
    if not rows:
        raise no_images_error(folder)
    files, labels = zip(*rows, strict=True)
    return LabelledImages(folder, files, labels)


def images_for_unknown(share: float) -> int:
    """Return the fewest images that can set a threshold which refuses this share."""
    return max(10, math.ceil(1 / share - 1e-9))


def images_for_recall(share: float) -> int:
    """Return the fewest images of a class on which a threshold can be set to this recall."""
    return math.ceil(share / (1 - share) - 1e-9)


def parse_recall(text: str, classes: tuple[str, ...]) -> tuple[int, float]:
    """Read CLASS=PERCENT as the class's position and a share."""
    match = re.fullmatch(r"(.+)=\s*([0-9]*\.?[0-9]+)(%?)\s*", text, re.DOTALL)
    if match is None:
        raise BadArgumentError("recall", text, "must be CLASS=PERCENT, such as defective=95")
    percent = float(match[2])
    if not 0 < percent < 100:
        raise BadArgumentError("recall", text, "must be above 0 and below 100 percent")
    if percent <= 1 and not match[3]:
        raise BadArgumentError("recall", text, f"is in percent: write 95, or {match[2]}% if meant")
    positions = class_positions(classes).get(canonical(match[1]), [])
    if len(positions) != 1 or len(classes) < 2:
        raise BadArgumentError("recall", text, f"must name one class, of {some(classes)}")
    return positions[0], percent / 100
