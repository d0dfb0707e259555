"""Faults that the user can mend."""


class WcnnError(Exception):
    """Bad input or a missing resource. The message gives the cause and the remedy."""


class BadImageError(WcnnError):
    """An image that cannot be used: the one fault that ``--skip-bad`` passes over."""


def brief(error: BaseException, length: int = 300) -> str:
    """Another library's error as one short line, to quote inside one of ours."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    text = " ".join(text.split()) or type(error).__name__
    return text if len(text) <= length else text[: length - 1] + "…"
