"""The families of networks, a model's specification, and the name that stands for it."""

import difflib
from dataclasses import dataclass
from itertools import product
from typing import Literal, get_args

import msgspec

from wcnn.errors import BadValueError, WcnnError, error_context
from wcnn.limits import MAX_CLASSES, check_input_size
from wcnn.options import checked
from wcnn.types import Size
from wcnn.wavelets.packets import ALEXNET_PACKETS, RESNET_PACKETS, PacketSet

StemKind = Literal["cnn", "wcnn", "cwcnn"]
Pooling = Literal["plain", "blur", "adaptive"]
# gaborblur and freeblur are the paper's ablations: blur in the Gabor channels only, and everywhere
# else. shortcutblur is ours: a learned blur in a ResNet's strided shortcuts, and nowhere else.
# preblur is ours too: see wcnn/nn/preblur.py.
Downsampling = Literal[
    "plain", "blur", "adaptive", "gaborblur", "freeblur", "shortcutblur", "preblur"
]
ColourMix = Literal["shared", "per-channel"]
Pool = Literal["mean", "max"]

MAX_BLUR_SIZE = 7


@dataclass(frozen=True, kw_only=True)
class StemLayout:
    """A stock stem: one convolution, ReLU, and a 3×3 max pool of stride 2."""

    kernel: int
    stride: int
    padding: int
    pool_padding: int
    batch_norm: bool
    """Whether batch norm follows the convolution. If not, it has a bias."""
    packets: PacketSet
    """What a twin makes its Gabor channels from."""
    channels: int = 64


RESNET_STEM = StemLayout(
    kernel=7, stride=2, padding=3, pool_padding=1, batch_norm=True, packets=RESNET_PACKETS
)
ALEXNET_STEM = StemLayout(
    kernel=11, stride=4, padding=2, pool_padding=0, batch_norm=False, packets=ALEXNET_PACKETS
)


@dataclass(frozen=True, kw_only=True)
class Family:
    builder: str
    """``module:name`` of what makes a ``Network`` from a spec. Text, so that no torch is needed."""
    stem: StemLayout
    downsamplings: tuple[Downsampling, ...] = ("plain",)
    min_side: int = 1
    lr: float | None = None
    """The first learning rate, where the recipes' own would diverge."""


_BLURS: tuple[Downsampling, ...] = ("plain", "blur", "gaborblur", "freeblur")
ALEXNET = Family(
    builder="wcnn.nn.alexnet:AlexNet",
    stem=ALEXNET_STEM,
    downsamplings=_BLURS,
    min_side=63,
    lr=0.01,
)
RESNET = Family(
    builder="wcnn.nn.resnet:ResNet",
    stem=RESNET_STEM,
    downsamplings=(*_BLURS, "adaptive", "shortcutblur", "preblur"),
)
# Every backbone that the table does not name.
TIMM = Family(builder="wcnn.nn.timm_network:TimmNetwork", stem=RESNET_STEM)

FAMILIES = {"alexnet": ALEXNET, "resnet18": RESNET, "resnet34": RESNET, "resnet50": RESNET}


class ModelSpec(msgspec.Struct, frozen=True):
    """Everything needed to build a network.

    The backbone is any text, so that a card can describe a network that we cannot build.
    """

    backbone: str
    stem: StemKind = "cnn"
    downsampling: Downsampling = "plain"
    num_classes: int = 1000
    blur_size: int = 3
    colour_mix: ColourMix = "shared"
    image_size: Size | None = None
    """For a network that is built for one size, as vision transformers are."""
    blocks: int | None = None
    """How many of a vision transformer's first blocks it keeps, if not all."""
    pool: Pool | None = None
    """How the last features are gathered over the picture, if not as in the stock network."""

    def __post_init__(self) -> None:
        if self.backbone in FAMILIES and self.name not in _MODELS:
            raise BadValueError(f"there is no model {self.name}")
        if not 1 <= self.num_classes <= MAX_CLASSES:
            raise BadValueError(f"{self.num_classes} classes: must be from 1 to {MAX_CLASSES}")
        if not 1 <= self.blur_size <= MAX_BLUR_SIZE:
            raise BadValueError(f"blur size {self.blur_size}: must be from 1 to {MAX_BLUR_SIZE}")
        if self.blur_size != 3 and self.downsampling in ("plain", "shortcutblur", "preblur"):
            raise BadValueError("a blur size needs a model with blur, such as resnet18-blur")
        if self.blocks is not None and (self.blocks < 1 or self.backbone in FAMILIES):
            raise BadValueError("a number of blocks is at least 1, and for a vision transformer")
        if self.pool and self.family is ALEXNET:
            raise BadValueError("AlexNet does not pool its last features")
        if self.colour_mix != "shared" and self.stem == "cnn":
            raise BadValueError("a colour mix needs a twin, such as resnet18-cwcnn")

    @property
    def name(self) -> str:
        return _name(self.backbone, self.downsampling, self.stem)

    @property
    def family(self) -> Family:
        return FAMILIES.get(self.backbone, TIMM)

    @property
    def pooling(self) -> Pooling:
        """How the free channels and the deeper layers are downsampled."""
        if self.downsampling in ("gaborblur", "shortcutblur", "preblur"):
            return "plain"
        return "blur" if self.downsampling == "freeblur" else self.downsampling

    @property
    def gabor_pooling(self) -> Pooling:
        """How RMax downsamples the Gabor channels."""
        if self.downsampling in ("freeblur", "shortcutblur", "preblur"):
            return "plain"
        return "blur" if self.downsampling == "gaborblur" else self.downsampling

    def check_input_size(self, size: Size) -> None:
        check_input_size(size)
        if self.image_size not in (None, size):
            raise WcnnError(f"{self.name} was built for one size; train it at {size[0]}x{size[1]}")
        if min(size) < self.family.min_side:
            raise WcnnError(
                f"{self.name} needs at least {self.family.min_side} pixels a side, "
                f"not {size[0]}x{size[1]}; use a larger size or a ResNet"
            )


def _exists(backbone: str, downsampling: Downsampling, stem: StemKind) -> bool:
    if downsampling not in FAMILIES[backbone].downsamplings:
        return False
    if downsampling in ("gaborblur", "freeblur"):
        return stem == "wcnn"
    return (downsampling, stem) != ("shortcutblur", "wcnn")


def _name(backbone: str, downsampling: Downsampling, stem: StemKind) -> str:
    return "-".join(part for part in (backbone, downsampling, stem) if part not in ("plain", "cnn"))


_MODELS: dict[str, tuple[str, Downsampling, StemKind]] = {
    _name(*parts): parts
    for parts in product(FAMILIES, get_args(Downsampling), get_args(StemKind))
    if _exists(*parts)
}


def list_models() -> list[str]:
    """List the names of our own networks: ``BACKBONE[-DOWNSAMPLING][-STEM]``.

    ``create_model`` and ``--model`` also take any timm name, with or without a ``-STEM``.

    Example:
        >>> wcnn.list_models()[:3]
        ['alexnet', 'alexnet-wcnn', 'alexnet-cwcnn']
    """
    return list(_MODELS)


def _timm_parts(name: str) -> tuple[str, Downsampling, StemKind]:
    import timm

    backbone, *rest = name.split("-")
    known = timm.list_models()
    if backbone in known and backbone not in FAMILIES:
        for stem in get_args(StemKind):
            if name == _name(backbone, "plain", stem):
                return backbone, "plain", stem
        if rest[0] in get_args(Downsampling):
            raise WcnnError(f"{name}: only the networks in --list-models have that blur")
    near = difflib.get_close_matches(name[:80].lower(), [*_MODELS, *known], n=4, cutoff=0.5)
    hint = f"Did you mean {', '.join(dict.fromkeys(near))}? " if near else ""
    raise WcnnError(
        f"unknown model {name!r}. {hint}Give a timm name, or one from `wcnn-train --list-models`"
    )


def parse_name(
    name: str, num_classes: int = 1000, *, blur_size: int = 3, colour_mix: ColourMix = "shared"
) -> ModelSpec:
    backbone, downsampling, stem = _MODELS.get(checked("name", name, str)) or _timm_parts(name)
    with error_context(name):
        classes = checked("num_classes", num_classes, int)
        side = checked("blur_size", blur_size, int)
        mix = checked("colour_mix", colour_mix, ColourMix)
        return ModelSpec(backbone, stem, downsampling, classes, side, mix)
