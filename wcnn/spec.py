"""What a model is made of, and the name that says so."""

import difflib
from itertools import product
from typing import Literal, get_args

import msgspec

from wcnn.errors import WcnnError
from wcnn.limits import MAX_CLASSES, check_input_size

Backbone = Literal["alexnet", "resnet18", "resnet34", "resnet50"]
Stem = Literal["cnn", "wcnn", "cwcnn"]
Pooling = Literal["plain", "blur", "adaptive"]
# gaborblur and freeblur are the paper's ablations: blur in the Gabor channels only, and everywhere
# else. shortcutblur is ours: a learned blur in a ResNet's strided shortcuts, and nowhere else.
Downsampling = Literal["plain", "blur", "adaptive", "gaborblur", "freeblur", "shortcutblur"]
ColourMix = Literal["shared", "per-channel"]

MAX_BLUR_SIZE = 7
_ALEXNET_MIN_SIDE = 63


class ModelSpec(msgspec.Struct, frozen=True):
    """Everything needed to build a network. Invalid combinations raise ValueError."""

    backbone: Backbone
    stem: Stem = "cnn"
    downsampling: Downsampling = "plain"
    num_classes: int = 1000
    blur_size: int = 3
    colour_mix: ColourMix = "shared"

    def __post_init__(self) -> None:
        if not _exists(self.backbone, self.downsampling, self.stem):
            raise ValueError(f"there is no model {self.name}")
        if not 1 <= self.num_classes <= MAX_CLASSES:
            raise ValueError(f"{self.num_classes} classes: must be from 1 to {MAX_CLASSES}")
        if not 1 <= self.blur_size <= MAX_BLUR_SIZE:
            raise ValueError(f"blur size {self.blur_size}: must be from 1 to {MAX_BLUR_SIZE}")
        if self.blur_size != 3 and self.downsampling in ("plain", "shortcutblur"):
            raise ValueError("a blur size needs a model with blur, such as resnet18-blur")
        if self.colour_mix not in get_args(ColourMix):
            raise ValueError(f"colour mix {self.colour_mix!r}: must be shared or per-channel")
        if self.colour_mix != "shared" and self.stem == "cnn":
            raise ValueError("a colour mix needs a twin, such as resnet18-cwcnn")

    @property
    def name(self) -> str:
        return _name(self.backbone, self.downsampling, self.stem)

    @property
    def pooling(self) -> Pooling:
        """How the free channels and the deeper layers are downsampled."""
        if self.downsampling in ("gaborblur", "shortcutblur"):
            return "plain"
        return "blur" if self.downsampling == "freeblur" else self.downsampling

    @property
    def gabor_pooling(self) -> Pooling:
        """How RMax downsamples the Gabor channels."""
        if self.downsampling in ("freeblur", "shortcutblur"):
            return "plain"
        return "blur" if self.downsampling == "gaborblur" else self.downsampling

    def check_input_size(self, size: tuple[int, int]) -> None:
        check_input_size(size)
        if self.backbone == "alexnet" and min(size) < _ALEXNET_MIN_SIDE:
            raise WcnnError(
                f"{self.name} needs at least {_ALEXNET_MIN_SIDE} pixels a side, "
                f"not {size[0]}x{size[1]}; use a larger size or a ResNet"
            )


def _exists(backbone: Backbone, downsampling: Downsampling, stem: Stem) -> bool:
    if downsampling in ("gaborblur", "freeblur"):
        return stem == "wcnn"
    if (downsampling, stem) == ("shortcutblur", "wcnn"):
        return False
    return backbone != "alexnet" or downsampling in ("plain", "blur")


def _name(backbone: Backbone, downsampling: Downsampling, stem: Stem) -> str:
    return "-".join(part for part in (backbone, downsampling, stem) if part not in ("plain", "cnn"))


_MODELS: dict[str, tuple[Backbone, Downsampling, Stem]] = {
    _name(*parts): parts
    for parts in product(get_args(Backbone), get_args(Downsampling), get_args(Stem))
    if _exists(*parts)
}


def list_models() -> list[str]:
    """Every name that ``create_model`` and ``--model`` take."""
    return list(_MODELS)


def parse_name(
    name: str, num_classes: int = 1000, *, blur_size: int = 3, colour_mix: ColourMix = "shared"
) -> ModelSpec:
    if name not in _MODELS:
        near = difflib.get_close_matches(name[:80].lower(), _MODELS, n=4, cutoff=0.5)
        hint = f"Did you mean {', '.join(near)}? " if near else ""
        raise WcnnError(f"unknown model {name!r}. {hint}`wcnn-train --list-models` names them all")
    backbone, downsampling, stem = _MODELS[name]
    try:
        return ModelSpec(backbone, stem, downsampling, num_classes, blur_size, colour_mix)
    except ValueError as error:
        raise WcnnError(f"{name}: {error}") from error
