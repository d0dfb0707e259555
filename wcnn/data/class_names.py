"""Lists of class names, in the order of a model's outputs."""

import json

from wcnn.data.folders import canonical
from wcnn.io.reading import read_text
from wcnn.limits import MAX_CARD_BYTES
from wcnn.options import StrPath


def read_class_names(path: StrPath) -> tuple[str, ...]:
    """One name a line, or a JSON list of names."""
    text = read_text(path, max_bytes=MAX_CARD_BYTES)
    try:
        names = json.loads(text)
    except (ValueError, RecursionError):
        names = None
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        names = [line.strip() for line in text.split("\n") if line.strip()]
    return tuple(map(canonical, names))
