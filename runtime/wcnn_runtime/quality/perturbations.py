"""Small changes to an image, under which its class should stay the same."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from wcnn.data.transforms import Pixels
from wcnn_runtime.options import BenchOptions
from wcnn_runtime.quality.scene import Scene


@dataclass(frozen=True)
class Perturbation(ABC):
    """Views of an image at equal steps, from none of the change to ``largest``, in ``unit``."""

    name: str
    unit: str
    largest: float
    flip_gap: int
    """Flips are counted between views that lie a multiple of this many steps apart."""

    @abstractmethod
    def render(self, scene: Scene) -> list[Pixels]:
        """The H×W×3 view of each step. The start, ``scene.window()``, is left out."""


@dataclass(frozen=True)
class Shift(Perturbation):
    """Its ``flip_gap`` is the steps in a pixel, since the paper compares whole-pixel distances."""

    down: int = 1
    right: int = 1

    def render(self, scene: Scene) -> list[Pixels]:
        stride = 2 // self.flip_gap
        halves = range(stride, int(2 * self.largest) + 1, stride)
        return [scene.window(half * self.down, half * self.right) for half in halves]


def usual_max_shift(side: int) -> int:
    """The paper's: 4 pixels on CIFAR-10, and 8 on ImageNet."""
    return 4 if side <= 64 else 8


def perturbations_for(options: BenchOptions, max_shift: int) -> list[Perturbation]:
    if options.quick:
        return [Shift("diagonal", "px", max_shift, 1)]
    directions = {"horizontal": (0, 1), "vertical": (1, 0), "diagonal": (1, 1)}
    return [Shift(name, "px", max_shift, 2, *steps) for name, steps in directions.items()]
