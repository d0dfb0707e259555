"""The one splitter: a share of each class, in whole groups."""

import hashlib
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from wcnn.data.datasets import LabelledImages
from wcnn.data.folders import canonical
from wcnn.data.groups import identical
from wcnn.errors import WcnnError, some
from wcnn.progress import log


def split(
    images: LabelledImages, share: float, *, keep: int = 1, seed: int = 0
) -> tuple[LabelledImages, LabelledImages]:
    """Return the rest, and about ``share`` of each class. The rest keeps ``keep`` images of each.

    Groups rank by a hash of their files' names, so a new file moves at most one other across.
    With ``keep=0``, the classes that have a single group are shared out together.
    """
    images = _with_breakable_classes(images)
    is_taken = np.zeros(len(images), bool)
    for groups in _strata(images, pool_singles=not keep):
        ranked = sorted(groups, key=lambda group: min(_rank(images.files[k], seed) for k in group))
        for group in _take(ranked, share, max(keep, 1)):
            is_taken[group] = True
    copies = np.array(images.copies or images.group_ids())
    is_taken &= ~np.isin(copies, copies[~is_taken])
    return images.subset(np.flatnonzero(~is_taken)), images.subset(np.flatnonzero(is_taken))


def split_off_test(images: LabelledImages, share: float) -> tuple[LabelledImages, LabelledImages]:
    """Split as ``--test-share`` does, which leaves images for training and for validation."""
    rest, test = split(images, share, keep=2)
    if not test:
        raise WcnnError(f"{images.folder}: --test-share needs a class with three distinct images")
    return rest, test


def _strata(images: LabelledImages, pool_singles: bool) -> list[list[list[int]]]:
    """List each class's groups. One with several labels counts for the rarest of them."""
    members = defaultdict(list)
    for index, group in enumerate(images.group_ids().tolist()):
        members[group].append(index)
    sizes = Counter(images.labels)
    classes = defaultdict(list)
    for indices in members.values():
        classes[min((images.labels[k] for k in indices), key=sizes.__getitem__)].append(indices)
    if not pool_singles:
        return list(classes.values())
    singles = [groups[0] for groups in classes.values() if len(groups) == 1]
    return [*(groups for groups in classes.values() if len(groups) > 1), singles]


def _take(ranked: list[list[int]], share: float, keep: int) -> list[list[int]]:
    """Take groups in order while that brings their size nearer to the share, and at least one."""
    total = sum(map(len, ranked))
    wanted = max(1, round(share * total))
    fitting = [group for group in ranked if len(group) <= total - keep]
    taken = []
    count = 0
    for group in fitting:
        if count + len(group) / 2 < wanted and count + len(group) <= total - keep:
            taken.append(group)
            count += len(group)
    return taken or sorted(fitting, key=len)[:1]


def _with_breakable_classes(images: LabelledImages) -> LabelledImages:
    """Break up any group that is nearly all of a class, which else could not be split."""
    groups = np.array(images.groups or range(len(images)))
    sizes = Counter(images.labels)
    shares = Counter(zip(images.labels, groups.tolist(), strict=True))
    whole = [pair for pair, count in shares.items() if count > max(1, 0.75 * sizes[pair[0]])]
    if not whole:
        return images
    names = [label for label, _ in whole if label]
    subject = f"the images of {some(names)}" if names else "the images"
    log.info(f"Nearly all {subject} are near copies of each other, so they are split one by one.")
    rows = np.flatnonzero(np.isin(groups, [group for _, group in whole]))
    copies = np.array(images.copies or groups)
    groups[rows] = copies[rows] = -1 - identical(map(images.path, rows.tolist()))
    return replace(images, groups=tuple(groups.tolist()), copies=tuple(copies.tolist()))


def _rank(file: str, seed: int) -> bytes:
    return hashlib.sha256(f"{seed or ''}{canonical(file)}".encode()).digest()
