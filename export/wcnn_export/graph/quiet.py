"""Keeping other libraries' advice out of a successful export."""

import io
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout


@contextmanager
def silenced(*logger_names: str) -> Iterator[None]:
    """Drop what is printed, and what these loggers say short of an error."""
    with redirect_stdout(io.StringIO()), ExitStack() as stack:
        for logger in map(logging.getLogger, logger_names):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        # Without a handler, a call of logging.warning would configure the caller's logging.
        logging.root.addHandler(handler := logging.NullHandler())
        stack.callback(logging.root.removeHandler, handler)
        yield
