"""Image classifiers whose answer stays put when the picture moves by a pixel.

The names in ``__all__`` are public. torch is imported only when a name that needs it is used.
"""

from typing import TYPE_CHECKING

from wcnn.card import ModelCard, Preprocessing
from wcnn.data.images import load_image
from wcnn.data.transforms import preprocess
from wcnn.errors import WcnnError
from wcnn.spec import list_models

if TYPE_CHECKING:
    from wcnn.nn.checkpoint import load, save
    from wcnn.nn.models import create_model

__all__ = [
    "ModelCard",
    "Preprocessing",
    "WcnnError",
    "create_model",
    "list_models",
    "load",
    "load_image",
    "preprocess",
    "save",
]


def __getattr__(name: str) -> object:
    if name == "create_model":
        from wcnn.nn.models import create_model

        return create_model
    if name in ("load", "save"):
        from wcnn.nn.checkpoint import load, save

        return load if name == "load" else save
    raise AttributeError(f"module 'wcnn' has no attribute {name!r}")
