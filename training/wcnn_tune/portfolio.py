"""The networks that a search may start from, and the forms of them that suit some images."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from wcnn.card import Preprocessing
from wcnn.types import Size
from wcnn_tune.state import Design, TrainingPlan

STOCK = "resnet18"
STOCK_SIZE = 224, 224
TEACHER = "vit_small_patch14_dinov2"
_BASELINE_SIDE = 128
_FIXED_COST = 0.045  # of the time at 224 px, which no smaller input saves
_BESIDE_LOCK = 0.85  # of the limit, for a network that sees a crop
_SMALLER = 0.9  # of the side
_ENOUGH = 6 / 7  # of the side that a network was trained for, at which it still knows the images
_STRIDE = 32  # of most networks


class Backbone(NamedTuple):
    name: str
    sides: tuple[int, ...]
    """Of the inputs to try, the most promising first."""
    larger: tuple[int, ...] = ()
    """Sides for fine detail, of which the largest that fits is tried too."""
    cost: float = 0
    """On a CPU, its fp32 time at 224 px ÷ the stock network's. 0 if only a timing can tell."""
    in_products: float = 0
    """The share of that time in matrix products, which INT8 shortens. 0 if it hardly does."""
    step: int = 8
    """Its input's sides are multiples of this."""
    depths: tuple[int, ...] = ()
    """A transformer's blocks: all, and then the numbers to cut it down to."""


PORTFOLIO = (
    Backbone(TEACHER, (112, 98, 84, 70, 56), (168, 224), 3.8, 0.81, step=14, depths=(12, 8, 6)),
    Backbone("efficientnet_b0", (160, 128, 96, 64), (224, 320, 384), 0.37),
    Backbone("mobilenetv3_large_100", (192, 160, 128, 96, 64), (256, 384, 512), 0.195),
    Backbone(STOCK, (160, 128, 96, 64, 32), (224, 288, 384), 1, 0.9),
)


def backbones(names: Sequence[str]) -> list[Backbone]:
    """Return the portfolio, or the networks of ``--backbones`` in its place."""
    known = {each.name: each for each in PORTFOLIO}
    return [known.get(name) or _unknown(name) for name in names] or list(PORTFOLIO)


def _unknown(name: str) -> Backbone:
    from wcnn.nn.models import patch_size  # only training needs torch
    from wcnn.spec import parse_name

    patch = max(patch_size(parse_name(name.partition(".")[0])))
    return Backbone(name, (128,), (224,), step=patch if patch > 8 else 8)


def designs(choices: Sequence[Backbone], images: TrainingPlan, most_cost: float) -> list[Design]:
    """List the designs worth ranking, the likeliest first.

    The first is there even above ``most_cost``: it shows what a looser limit would buy.
    """

    def fits(design: Design) -> bool:
        return design.least_cost <= most_cost * (1 if design.whole_frame else _BESIDE_LOCK)

    pixels = min(
        1.5 * math.prod(images.size), math.prod(images.client.size) if images.client else math.inf
    )
    usual: list[Design] = []
    large: list[Design] = []
    for backbone in choices:
        for blocks in backbone.depths or (None,):
            small = list(_sized(backbone, backbone.sides, blocks, images))
            fitting = list(filter(fits, small))
            sides = [side for side in backbone.larger if side**2 <= pixels]
            larger = _sized(backbone, sides, blocks, images)
            usual += [] if usual else small[:1]
            usual += fitting[:1]
            large += list(filter(fits, larger))[-1:]
            if fitting[:1] == small[:1] and not images.is_one_size:
                break  # photos gain nothing from fewer blocks but speed
    if not images.is_one_size:  # on photos, a cut transformer is behind a CNN of its cost
        return sorted(dict.fromkeys(usual + large), key=lambda each: bool(each.blocks))
    # A camera's frames may differ by a few pixels, which a mean would drown.
    pooled = [replace(each, pool="max") for each in reversed(large)]
    return list(dict.fromkeys(usual[:1] + pooled + usual[1:] + large))


def baseline_design(images: TrainingPlan) -> Design:
    shape = images.size if images.is_one_size else (1, 1)
    size = images.input_size or _shaped(min(_BASELINE_SIDE, *images.size), shape)
    return Design(model=STOCK, size=size, whole_frame=images.is_one_size)


def enough_pixels(inputs: Preprocessing, image: Size) -> Size | None:
    """Return a smaller input for a source, if its own only enlarges such images."""
    height, width = (_STRIDE * round(_ENOUGH * side / _STRIDE) for side in inputs.size)
    scales = np.divide(image, (height, width)) if min(height, width) >= 3 * _STRIDE else [math.inf]
    detail = inputs.crop_fraction * (max(scales) if inputs.whole_frame else min(scales))
    return (height, width) if detail <= 1 and (height, width) < inputs.size else None


def source_design(model: str, images: TrainingPlan, size: Size | None) -> Design:
    """Return the source's own network, at this size if that suits its patches."""
    assert images.client is not None
    (backbone,) = backbones([model])
    is_whole = size and not any(side % backbone.step for side in size)
    size = images.input_size or (size if size and is_whole else images.client.crop_size)
    return Design(model=model, size=size, whole_frame=_framings(images)[0], is_source=True)


def variants(design: Design, images: TrainingPlan) -> list[Design]:
    """List the other framing, if the source's client allows it, and the other pooling."""
    framed = [replace(design, whole_frame=is_whole) for is_whole in _framings(images)[1:]]
    return [*framed, replace(design, pool="mean" if design.pool == "max" else "max")]


def _framings(images: TrainingPlan) -> list[bool]:
    """List whether a network may see whole frames or crops, the likelier first."""
    client = images.client
    if client is None:
        return [images.is_one_size, not images.is_one_size]
    has_their_shape = math.isclose(
        *(h / w for h, w in (images.size, client.crop_size)), rel_tol=0.02
    )
    if images.is_one_size and has_their_shape and client.crop_fraction == 1:
        return [True, False]  # it neither crops nor stretches them
    return [client.whole_frame and client.crop_fraction == 1]


def smaller(design: Design) -> Design:
    """Return the design for about four fifths of the pixels."""
    (backbone,) = backbones([design.model])
    size = _shaped(_SMALLER * math.sqrt(math.prod(design.size)), design.size, backbone.step)
    return replace(design, size=size, least_cost=design.least_cost * work(size) / work(design.size))


def work(size: Size) -> float:
    """Return a network's time on a CPU for this input ÷ its time at 224 px."""
    return _FIXED_COST + (1 - _FIXED_COST) * math.prod(size) / math.prod(STOCK_SIZE)


def gains_from_int8(design: Design | None) -> bool:
    """On a CPU, a mobile network's time goes into moving its activations."""
    return not any(design and design.model == b.name and not b.in_products for b in PORTFOLIO)


def _sized(
    backbone: Backbone, sides: Sequence[int], blocks: int | None, images: TrainingPlan
) -> Iterator[Design]:
    is_cut = blocks is not None and blocks < backbone.depths[0]
    depth = blocks / backbone.depths[0] if blocks else 1
    in_int8 = 1 - backbone.in_products * max(0, 1 - images.int8_product_time)
    shape = images.size if images.is_one_size else (1, 1)
    shape = images.client.crop_size if images.client else shape
    for side in sides:
        size = images.input_size or _shaped(side, shape, backbone.step)
        if backbone.step > 8 and any(length % backbone.step for length in size):
            return
        yield Design(
            model=backbone.name,
            size=size,
            blocks=blocks if is_cut else None,
            pool="mean" if is_cut else None,  # the class token gathers the picture only late
            whole_frame=_framings(images)[0],
            least_cost=backbone.cost * depth * work(size) * in_int8,
        )


def _shaped(side: float, shape: Size, step: int = 8) -> Size:
    """Return a size of that shape, with about the area of a square of that side."""
    scale = side / math.sqrt(math.prod(shape))
    height, width = (step * max(32 // step, round(length * scale / step)) for length in shape)
    return height, width
