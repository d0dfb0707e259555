"""Small changes to an image, under which its class should stay the same."""

from dataclasses import dataclass
from typing import Protocol

from wcnn.data.transforms import Pixels
from wcnn_runtime.options import BenchOptions
from wcnn_runtime.quality.scene import Scene


class Perturbation(Protocol):
    """Views of an image at equal steps, from none of the change to ``largest``, in ``unit``."""

    @property
    def name(self) -> str: ...
    @property
    def unit(self) -> str: ...
    @property
    def largest(self) -> float: ...
    @property
    def flip_gap(self) -> int:
        """Flips are counted between views that lie a multiple of this many steps apart."""

    def render(self, scene: Scene) -> list[Pixels]:
        """The H×W×3 view of each step. The start, ``scene.window()``, is left out."""


@dataclass(frozen=True)
class Shift:
    name: str
    down: int
    right: int
    largest: int
    flip_gap: int
    """The steps in a pixel, since the paper compares whole-pixel distances."""
    unit = "px"

    def render(self, scene: Scene) -> list[Pixels]:
        stride = 2 // self.flip_gap
        halves = range(stride, 2 * self.largest + 1, stride)
        return [scene.window(half * self.down, half * self.right) for half in halves]


def usual_max_shift(side: int) -> int:
    """The paper's: 4 pixels on CIFAR-10, and 8 on ImageNet."""
    return 4 if side <= 64 else 8


def perturbations_for(options: BenchOptions, max_shift: int) -> list[Perturbation]:
    if options.quick:
        return [Shift("diagonal", 1, 1, max_shift, 1)]
    directions = {"horizontal": (0, 1), "vertical": (1, 0), "diagonal": (1, 1)}
    return [Shift(name, *steps, max_shift, 2) for name, steps in directions.items()]
