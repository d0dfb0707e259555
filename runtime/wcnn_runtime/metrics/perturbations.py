"""Small changes to an image, under which its class should stay the same.

A new one is a function that turns ``renderer.frame`` into bytes, unchanged at a strength of 0, and
a line in ``_frame_perturbations``. Its name must differ from those in ``Views.render``.
"""

import io
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple
from zlib import crc32

import numpy as np
from numpy.random import Generator, default_rng
from PIL import Image

from wcnn.data.transforms import is_grey
from wcnn.types import Pixels
from wcnn_runtime.metrics.rendering import Pose, ViewRenderer, as_bytes

SHIFT = "shift"

# At its strongest. The shift is a share of --max-shift.
_SHAKE_SHIFT, _SHAKE_ZOOM, _SHAKE_ANGLE, _SHAKE_NOISE = 0.5, 0.02, 1.0, 4.0


class Generators(NamedTuple):
    """Random numbers that are the same for all models."""

    per_image: Generator
    """The same at each step."""
    per_step: Generator


def _subpixel(renderer: ViewRenderer, pixels: float, random: Generators) -> Pixels:
    angle = random.per_image.uniform(0, 2 * np.pi)
    return renderer.frame(Pose(pixels * np.sin(angle), pixels * np.cos(angle)))


def _noise(renderer: ViewRenderer, levels: float, random: Generators) -> Pixels:
    return _noisy(renderer, Pose(), levels, random.per_step)


def _jpeg(renderer: ViewRenderer, quality_lost: float, _random: Generators) -> Pixels:
    def compress(pixels: Pixels) -> Pixels:
        encoded = io.BytesIO()
        Image.fromarray(pixels).save(encoded, "JPEG", quality=round(100 - quality_lost))
        return np.asarray(Image.open(encoded))

    return renderer.degraded(renderer.frame(Pose()), compress)


def _brightness(renderer: ViewRenderer, percent: float, random: Generators) -> Pixels:
    return as_bytes(renderer.frame(Pose()) * (1 + random.per_image.choice((-1, 1)) * percent / 100))


def _zoom(renderer: ViewRenderer, percent: float, _random: Generators) -> Pixels:
    return renderer.frame(Pose(zoom=1 + percent / 100))


def _rotate(renderer: ViewRenderer, degrees: float, random: Generators) -> Pixels:
    return renderer.frame(Pose(angle=random.per_image.choice((-1, 1)) * degrees))


def _shake(renderer: ViewRenderer, percent: float, random: Generators) -> Pixels:
    down, right, zoom, angle = random.per_step.uniform(-1, 1, 4) * percent / 100
    max_offset = _SHAKE_SHIFT * renderer.max_shift
    pose = Pose(max_offset * down, max_offset * right, 1 + _SHAKE_ZOOM * zoom, _SHAKE_ANGLE * angle)
    return _noisy(renderer, pose, _SHAKE_NOISE * percent / 100, random.per_step)


def _noisy(renderer: ViewRenderer, pose: Pose, levels: float, random: Generator) -> Pixels:
    def add_noise(pixels: Pixels) -> Pixels:
        noise = random.standard_normal(pixels.shape, np.float32)
        noise = noise[..., :1] if is_grey(pixels) else noise  # a grey camera has one sensor
        return as_bytes(pixels + np.float32(levels) * noise)

    return renderer.degraded(renderer.frame(pose), add_noise)


@dataclass(frozen=True)
class Perturbation(ABC):
    """Views of an image at equal steps, from none of the change to ``largest``, in ``unit``."""

    name: str
    unit: str
    largest: float
    _: KW_ONLY
    flip_gap: int = 1
    """Flips are counted between views that lie a multiple of this many steps apart."""

    steps: int = 4
    """The views after the unchanged one."""

    start_name: ClassVar[str]
    """Names the unchanged view. Perturbations with the same one render it only once."""

    @property
    def family(self) -> str:
        """What ``--perturb`` calls it."""
        return self.name

    @abstractmethod
    def start(self, renderer: ViewRenderer) -> Pixels:
        """Return the unchanged view, resampled as the others are."""

    @abstractmethod
    def render(self, renderer: ViewRenderer) -> list[Pixels]:
        """Return the H×W×3 view of each step after the start."""

    def views(self, renderer: ViewRenderer) -> list[Pixels]:
        return [self.start(renderer), *self.render(renderer)]


@dataclass(frozen=True)
class Shift(Perturbation):
    """The paper's translation. ``flip_gap`` is its steps in a pixel: it compares whole pixels."""

    down: int = 1
    right: int = 1
    start_name = "unshifted"
    family = SHIFT

    def start(self, renderer: ViewRenderer) -> Pixels:
        return renderer.window()

    def render(self, renderer: ViewRenderer) -> list[Pixels]:
        stride = 2 // self.flip_gap
        halves = range(stride, int(2 * self.largest) + 1, stride)
        return [renderer.window(half * self.down, half * self.right) for half in halves]


@dataclass(frozen=True)
class FramePerturbation(Perturbation):
    """A change of the camera's pose or signal: ``transform`` renders it at a given strength."""

    transform: Callable[[ViewRenderer, float, Generators], Pixels]
    start_name = "unperturbed"

    def start(self, renderer: ViewRenderer) -> Pixels:
        return renderer.mirror_pad(renderer.frame(Pose()))

    def render(self, renderer: ViewRenderer) -> list[Pixels]:
        seed = [*renderer.seed, crc32(self.name.encode())]
        views = []
        for step in range(1, self.steps + 1):
            random = Generators(default_rng([*seed, 0]), default_rng([*seed, step]))
            frame = self.transform(renderer, self.largest * step / self.steps, random)
            views.append(renderer.mirror_pad(frame))
        return views


def _frame_perturbations(max_shift: int) -> list[Perturbation]:
    return [
        # Seven steps, so that not even the distances are whole pixels.
        FramePerturbation("subpixel", "px", max_shift, _subpixel, steps=7),
        FramePerturbation("noise", "grey levels", 8, _noise),
        FramePerturbation("jpeg", "below quality 100", 40, _jpeg),
        FramePerturbation("brightness", "%", 20, _brightness),
        FramePerturbation("zoom", "%", 4, _zoom),
        FramePerturbation("rotate", "degrees", 2, _rotate),
        FramePerturbation("shake", "% of full strength", 100, _shake),
    ]


PERTURBATIONS = (SHIFT, *(each.name for each in _frame_perturbations(1)))


def default_max_shift(side: int) -> int:
    """Return the paper's largest shift: 4 pixels on CIFAR-10, and 8 on ImageNet."""
    return 4 if side <= 64 else 8


def perturbations_for(
    names: Sequence[str], max_shift: int, *, quick: bool = False
) -> list[Perturbation]:
    """Return the perturbations that ``--perturb`` names, in its order."""
    known = [*_paper_shifts(max_shift, quick), *_frame_perturbations(max_shift)]
    return [each for name in dict.fromkeys(names) for each in known if each.family == name]


def diagonal_shift(max_shift: int) -> Shift:
    """Return the shift of ``--quick``, in whole pixels."""
    return Shift("diagonal", "px", max_shift, steps=max_shift)


def _paper_shifts(max_shift: int, quick: bool) -> list[Shift]:
    if quick:
        return [diagonal_shift(max_shift)]
    directions = {"horizontal": (0, 1), "vertical": (1, 0), "diagonal": (1, 1)}
    return [
        Shift(name, "px", max_shift, *direction, flip_gap=2, steps=2 * max_shift)
        for name, direction in directions.items()
    ]
