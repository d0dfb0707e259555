"""Bringing the saved runs of earlier releases up to today's state."""

import hashlib
from typing import Any

import numpy as np

from wcnn.data.folders import canonical
from wcnn.data.groups import identical
from wcnn_training.data.splits import Role, Splits


def migrate(stored: dict[str, Any]) -> None:
    """Up to version 3, crops were mirrored unless ``no_mirror`` was set."""
    settings = stored["settings"]
    by_default = settings.get("augment") != "none" and not settings.pop("no_mirror", False)
    settings["mirror"] = settings.get("mirror", False) or by_default


def unsaved_roles(splits: Splits, held_out: float, test_share: float) -> bytes:
    """Return the roles of a run up to version 3, which did not save them, and knew no groups."""
    train = splits.train
    roles = np.full(len(train), Role.TRAIN, np.uint8)
    random = np.random.default_rng(0)
    for name in train.class_names():
        members = np.flatnonzero(np.equal(train.labels, name))
        if test_share:
            count = min(max(1, round(test_share * len(members))), max(0, len(members) - 2))
            ranks = [
                hashlib.sha256(canonical(train.files[k]).encode()).hexdigest() for k in members
            ]
            roles[members[np.argsort(ranks)[:count]]] = Role.TEST
        rest = random.permutation(members[roles[members] == Role.TRAIN])
        if len(rest) > 1 and not splits.val:
            roles[rest[: max(1, round(held_out * len(rest)))]] = Role.VAL
    extra = []
    if splits.unlabelled:
        labelled = train.paths() + splits.val.paths() + splits.root.others("test")
        firsts = identical(labelled + splits.unlabelled.paths())[len(labelled) :]
        extra = [Role.TRAIN if first >= len(labelled) else Role.LEFT_OUT for first in firsts]
    return bytes([*roles, *[Role.VAL] * len(splits.val), *extra])
