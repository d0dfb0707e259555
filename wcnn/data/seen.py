"""Telling which images a model learned from, and keeping a part of a folder unseen."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from wcnn.card import SeenImages
from wcnn.data.datasets import LabelledImages
from wcnn.data.folders import canonical
from wcnn.errors import WcnnError
from wcnn.io.reading import sha256_of
from wcnn.types import StrPath

_DIGEST_BYTES = 8
# Beyond this an even sample is kept, which bounds the card and the reading.
_MOST_REMEMBERED = 100_000


class FileDigests(NamedTuple):
    by_path: dict[Path, bytes]
    is_sample: bool

    def copies_in(self, other: "FileDigests") -> list[tuple[Path, Path]]:
        """Pair each of these files with one of ``other`` that has the same content, if any has."""
        theirs = {digest: path for path, digest in other.by_path.items()}
        return [(path, theirs[digest]) for path, digest in self.by_path.items() if digest in theirs]


def file_digest(path: Path) -> bytes | None:
    """Hash a file's content, so that a copy under another name is known too."""
    with suppress(OSError):  # whoever decodes it will report it
        return bytes.fromhex(sha256_of(path))[:_DIGEST_BYTES]
    return None


def digests_of(seen: SeenImages | None) -> set[bytes]:
    data = seen.digests if seen else b""
    return {data[start : start + _DIGEST_BYTES] for start in range(0, len(data), _DIGEST_BYTES)}


def hash_files(files: Sequence[StrPath], folder: StrPath = "") -> FileDigests:
    sample = files[:: math.ceil(len(files) / _MOST_REMEMBERED) or 1]
    paths = (Path(folder, file) for file in sample)
    digests = {path: digest for path in paths if (digest := file_digest(path))}
    return FileDigests(digests, len(sample) < len(files))


def record_seen(parts: Sequence[FileDigests], earlier: SeenImages | None) -> SeenImages:
    found = digests_of(earlier).union(*(part.by_path.values() for part in parts))
    is_sample = any(each and each.is_sample for each in (*parts, earlier))
    return SeenImages(
        digests=b"".join(sorted(found)[:_MOST_REMEMBERED]),
        is_sample=is_sample or len(found) > _MOST_REMEMBERED,
    )


def split_off_test(images: LabelledImages, share: float) -> tuple[LabelledImages, LabelledImages]:
    """Split images into the rest and a test part, which is ``share`` of each class.

    Files rank by a hash of their names, so no seed or model matters, and a new file moves at most
    one other across.
    """
    chosen: set[int] = set()
    for members in images.shuffled_classes(0):
        ranked = sorted(members.tolist(), key=lambda index: _rank(images.files[index]))
        # Training and validation need one each.
        chosen.update(ranked[: min(max(1, round(share * len(ranked))), max(0, len(ranked) - 2))])
    if not chosen:
        raise WcnnError(f"{images.folder}: --test-share needs a class with three images or more")
    return images.subset(set(range(len(images))) - chosen), images.subset(chosen)


def drop_seen(images: LabelledImages, seen: Iterable[SeenImages | None]) -> LabelledImages:
    """Leave out the images that any of these cards' lists holds."""
    return _drop(images, set().union(*map(digests_of, seen)))


def drop_copies(images: LabelledImages, of: Iterable[Path]) -> LabelledImages:
    """Leave out the images whose content is that of one of these files."""
    return _drop(images, set(filter(None, map(file_digest, of))))


def _drop(images: LabelledImages, digests: set[bytes]) -> LabelledImages:
    if not digests:  # then no file need be read
        return images
    return images.subset(k for k, p in enumerate(images.paths()) if file_digest(p) not in digests)


def _rank(file: str) -> bytes:
    return hashlib.sha256(canonical(file).encode()).digest()
