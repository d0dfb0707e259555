"""Training of stock networks and their twins. The names in ``__all__`` are public."""

from typing import TYPE_CHECKING

from wcnn_training.options import TrainOptions

if TYPE_CHECKING:
    from wcnn_training.loop import train

__all__ = ["TrainOptions", "train"]


def __getattr__(name: str) -> object:
    # Imported late, so that `wcnn-train --help` is quick and a missing torch gets a clear error.
    if name == "train":
        from wcnn_training.loop import train

        return train
    raise AttributeError(f"module 'wcnn_training' has no attribute {name!r}")
