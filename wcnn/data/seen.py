"""Telling which images a model learned from.

The hashes would tell anyone with a picture whether it was among them. So they lie in a file beside
the model, and its card holds only the digest of that whole list.
"""

import hashlib
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from wcnn.card import ModelCard, SeenImages
from wcnn.data.datasets import LabelledImages
from wcnn.io.reading import read_text, sha256_of
from wcnn.io.versioned import Format
from wcnn.io.writing import write_atomic
from wcnn.types import StrPath

DIGEST_BYTES = 8
# Beyond this an even sample is kept, which bounds the list and the reading.
_MOST_REMEMBERED = 100_000


class FileDigests(NamedTuple):
    by_path: dict[Path, bytes]
    is_sample: bool


class _SeenFile(msgspec.Struct, kw_only=True):
    format: str = "wcnn-seen"
    format_version: int = 1
    seen: SeenImages


SEEN = Format("wcnn-seen", 1, _SeenFile)


def file_digest(path: Path) -> bytes | None:
    """Hash a file's content, so that a copy under another name is known too."""
    with suppress(OSError):  # whoever decodes it will report it
        return bytes.fromhex(sha256_of(path))[:DIGEST_BYTES]
    return None


def digests_of(seen: SeenImages | None) -> set[bytes]:
    return _unpacked(seen.digests if seen else b"")


def _unpacked(data: bytes) -> set[bytes]:
    return {data[start : start + DIGEST_BYTES] for start in range(0, len(data), DIGEST_BYTES)}


def sample_step(files: int) -> int:
    """Return how far apart the files lie whose content is remembered."""
    return math.ceil(files / _MOST_REMEMBERED) or 1


def hash_files(files: Sequence[StrPath], folder: StrPath = "") -> FileDigests:
    sample = files[:: sample_step(len(files))]
    paths = (Path(folder, file) for file in sample)
    digests = {path: digest for path in paths if (digest := file_digest(path))}
    return FileDigests(digests, len(sample) < len(files))


def record_seen(parts: Sequence[FileDigests], earlier: SeenImages | None) -> SeenImages:
    found = digests_of(earlier).union(*(part.by_path.values() for part in parts))
    is_sample = any(each and each.is_sample for each in (*parts, earlier))
    return SeenImages(
        digests=b"".join(sorted(found)[:_MOST_REMEMBERED]),
        is_sample=is_sample or len(found) > _MOST_REMEMBERED,
        proved=earlier.proved if earlier else b"",
    )


def record_proof(seen: SeenImages, files: Sequence[Path], earlier: SeenImages | None) -> SeenImages:
    found = _unpacked(earlier.proved if earlier else b"").union(hash_files(files).by_path.values())
    return replace(seen, proved=b"".join(sorted(found)))


def proof_of(seen: SeenImages | None) -> SeenImages | None:
    """Return the files that tested a model, as a list of their own."""
    return SeenImages(digests=seen.proved) if seen and seen.proved else None


def drop_seen(images: LabelledImages, seen: Iterable[SeenImages | None]) -> LabelledImages:
    """Leave out the images that any of these lists holds, and their near copies if known."""
    digests = set().union(*map(digests_of, seen))
    if not digests:  # then no file need be read
        return images
    copies = images.copies or images.group_ids().tolist()
    known = {c for c, p in zip(copies, images.paths(), strict=True) if file_digest(p) in digests}
    return images.subset(k for k, copy in enumerate(copies) if copy not in known)


def seen_path(model: Path) -> Path:
    return model.with_name(f"{model.name}.seen.json")


def for_shipping(card: ModelCard) -> ModelCard:
    """Return the card that a file holds: without the list, but able to recognise it."""
    return replace(card, seen=None, seen_sha256=_digest(card.seen)) if card.seen else card


def write_seen(seen: SeenImages | None, model: Path) -> None:
    if seen:
        path = seen_path(model)
        write_atomic(path, SEEN.encode(_SeenFile(seen=seen), path).encode())


def with_seen(card: ModelCard, model: Path) -> ModelCard:
    """Add the list from beside a model's file to its card, if that list is there and its own."""
    path = seen_path(model)
    if not (card.seen_sha256 and path.exists()):
        return card
    seen = SEEN.decode(read_text(path), path).seen
    is_own = _digest(seen) == card.seen_sha256
    return replace(card, seen=seen, seen_sha256=None) if is_own else card


def _digest(seen: SeenImages) -> str:
    return hashlib.sha256(seen.digests).hexdigest()
