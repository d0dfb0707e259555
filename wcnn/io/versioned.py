"""JSON documents that carry a format version."""

from typing import TypeVar

import msgspec

from wcnn.errors import WcnnError, brief

T = TypeVar("T")


class _Header(msgspec.Struct):
    format: str
    format_version: int


def decode(text: str | bytes, type_: type[T], *, kind: str, newest: int, source: object) -> T:
    """Parse a document whose ``format`` is ``kind``; errors name ``source``.

    The version is read first, so a newer file is reported as newer and not as damaged.
    """
    try:
        header = msgspec.json.decode(text, type=_Header)
        if header.format != kind:
            raise WcnnError(f"{source}: holds {header.format[:40]!r} where {kind!r} is needed")
        if header.format_version > newest:
            raise WcnnError(
                f"{source}: has {kind} format version {header.format_version}, and this "
                f"release reads up to {newest}; upgrade wcnn"
            )
        if header.format_version < 1:
            raise ValueError(f"there is no format version {header.format_version}")
        return msgspec.json.decode(text, type=type_)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise WcnnError(
            f"{source}: not a valid {kind} ({brief(error)}); copy or create the file again"
        ) from error
