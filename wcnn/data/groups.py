"""Groups: images that tell no more than one of them does, such as the frames of a clip.

A model that has learned one image of a group knows the others. So splits keep groups whole, and
intervals count groups. They are found from the pictures, and from the subfolders.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wcnn.data.copies.search import MOST_AT_ONCE, find_copies, joined
from wcnn.data.datasets import LabelledImages
from wcnn.data.folders import split_of
from wcnn.data.seen import file_digest
from wcnn.progress import log
from wcnn.types import Indices

_LEAST_SUBFOLDERS = 3  # of a class: one for each of training, validation and the test
_LEAST_SCENE = 20
_STRAY = 10  # times fewer near copies than their subfolder has images


def with_groups(images: LabelledImages, depth: int | None) -> LabelledImages:
    """Find the images' groups, unless they are known."""
    return images if images.groups else _grouped(images, _copies(images, (), depth))


def apart_from(images: LabelledImages, others: Sequence[Path], depth: int | None) -> LabelledImages:
    """Find the images' groups, and leave out those with a near copy among ``others``."""
    if others and len(images) + len(others) > MOST_AT_ONCE:
        log.info(f"{images.folder}: over {MOST_AT_ONCE:,} images are too many to compare splits.")
        others = ()
    own, theirs = np.split(_copies(images, others, depth), [len(images)])
    return _grouped(images, own).subset(np.flatnonzero(~np.isin(own, theirs)))


def identical(paths: Iterable[Path]) -> Indices:
    """Give each file the position of the first with the same content."""
    firsts: dict[object, int] = {}
    return np.array([firsts.setdefault(file_digest(p) or p, k) for k, p in enumerate(paths)], int)


def _copies(images: LabelledImages, others: Sequence[Path], depth: int | None) -> Indices:
    paths = [*images.paths(), *others]
    copies = find_copies(paths, depth, asked=len(images))
    # What most images share, whatever their class, is the camera's scene and no copy.
    commonest = np.bincount(copies[: len(images)]).argmax()
    labels = [label for label, k in zip(images.labels, copies, strict=False) if k == commonest]
    if len(labels) > max(_LEAST_SCENE, len(images) / 2) and len(set(labels)) > 1:
        copies = np.where(copies == commonest, np.arange(len(paths)), copies)
    return joined(copies, np.arange(len(paths)), identical(paths))


def _grouped(images: LabelledImages, copies: Indices) -> LabelledImages:
    """Join the images of each subfolder, and then the subfolders that share near copies."""
    folders = _subfolders(images)
    # Or a few look-alikes would chain all subfolders together. The splitter moves such strays.
    is_link = _STRAY * np.bincount(copies)[copies] >= np.bincount(folders)[folders]
    groups = joined(folders, np.flatnonzero(is_link), copies[is_link])
    return replace(images, groups=tuple(groups.tolist()), copies=tuple(copies.tolist()))


def _subfolders(images: LabelledImages) -> Indices:
    """Give each image the position of its subfolder's first, if that folder is a group.

    It is not if it holds other folders, or if its class could not be split by such folders.
    """
    parents = [file.rpartition("/")[0] for file in images.files]
    outer = {"", *(above.as_posix() for name in set(parents) for above in Path(name).parents)}
    sizes: dict[object, Counter[str]] = defaultdict(Counter)
    for label, parent in zip(images.labels, parents, strict=True):
        sizes[split_of(parent.partition("/")[0]), label][parent] += 1
    are_groups = set(parents) - outer
    for counts in sizes.values():
        is_few = len(counts) < _LEAST_SUBFOLDERS
        total = counts.total()
        are_groups -= {name for name, n in counts.items() if is_few or 4 * n > 3 * total}
    firsts: dict[str, int] = {}
    return np.array(
        [firsts.setdefault(name, k) if name in are_groups else k for k, name in enumerate(parents)]
    )
