"""A caller's time limit on work whose length it cannot foresee."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from wcnn.errors import WcnnError

_END = ContextVar("deadline", default=math.inf)


class OutOfTimeError(WcnnError):
    """Work was given up, since it would end after the deadline."""


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    token = _END.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _END.reset(token)


def require_time(seconds: float = 0) -> None:
    """Raise unless so much more work would end before the deadline, if there is one."""
    if time.monotonic() + seconds > _END.get():
        raise OutOfTimeError("there is no time to finish")
