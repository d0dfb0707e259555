"""Making a pretrained ResNet steadier, without labels. The names in ``__all__`` are public."""

from typing import TYPE_CHECKING

from wcnn_convert.options import ConvertOptions
from wcnn_convert.outcome import Outcome

if TYPE_CHECKING:
    from wcnn_convert.conversion import convert

__all__ = ["ConvertOptions", "Outcome", "convert"]


def __getattr__(name: str) -> object:
    # Imported late, so that `wcnn-convert --help` is quick and a missing torch gets a clear error.
    if name == "convert":
        from wcnn_convert.conversion import convert

        return convert
    raise AttributeError(f"module 'wcnn_convert' has no attribute {name!r}")
