"""JSON documents that carry a format version."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import msgspec

from wcnn.errors import WcnnError, brief
from wcnn.limits import MAX_TEXT_BYTES

T = TypeVar("T")
# A migration meets JSON that nothing has checked yet.
_DAMAGE = (ValueError, RecursionError, LookupError, TypeError, AttributeError)


class _Header(msgspec.Struct):
    format: str
    format_version: int


@dataclass(frozen=True)
class Format(Generic[T]):
    """How to write and read a ``document`` whose ``format`` is ``name``. Errors name ``file``."""

    name: str
    newest: int
    document: type[T]
    max_bytes: int = MAX_TEXT_BYTES
    migrate: Callable[[dict[str, Any]], None] = lambda _: None
    """Brings an older version's JSON up to the newest, in place. New fields need only defaults."""

    def encode(self, document: T, file: object, *, indent: int = -1) -> str:
        """Return a document as JSON. It refuses what ``decode`` would, so no file is lost."""
        try:
            text = msgspec.json.format(msgspec.json.encode(document), indent=indent).decode()
            self._decode(text, file)
        except (msgspec.MsgspecError, ValueError, TypeError) as error:
            raise WcnnError(
                f"{file}: would not be a valid {self.name} ({brief(error)}); nothing was written"
            ) from error
        return f"{text}\n" if indent > 0 else text

    def decode(self, text: str, file: object) -> T:
        try:
            return self._decode(text, file)
        except (msgspec.DecodeError, *_DAMAGE) as error:
            raise WcnnError(
                f"{file}: not a valid {self.name} ({brief(error)}); copy or create the file again"
            ) from error

    def _decode(self, text: str, file: object) -> T:
        if len(text.encode()) > self.max_bytes:
            raise WcnnError(
                f"{file}: its {self.name} is above the limit of {self.max_bytes >> 20} MiB"
            )
        # The version is read first, so a newer file is reported as newer and not as damaged.
        header = msgspec.json.decode(text, type=_Header)
        if header.format != self.name:
            raise WcnnError(f"{file}: holds {header.format[:40]!r} where {self.name!r} is needed")
        if header.format_version > self.newest:
            raise WcnnError(
                f"{file}: has {self.name} format version {header.format_version}, and this "
                f"release reads up to {self.newest}; upgrade wcnn"
            )
        if header.format_version < 1:
            raise ValueError(f"there is no format version {header.format_version}")
        if header.format_version < self.newest:
            stored = msgspec.json.decode(text)
            self.migrate(stored)
            text = msgspec.json.encode(stored | {"format_version": self.newest}).decode()
        return msgspec.json.decode(text, type=self.document)
