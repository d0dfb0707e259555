"""The named groups of views that an evaluation shows a model of each image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wcnn.data.transforms import Pixels, centre_crop
from wcnn_runtime.intervals import Doubles
from wcnn_runtime.quality.perturbations import Perturbation
from wcnn_runtime.quality.scene import Scene

CENTRE, RANDOM_CROPS, START, TEN_CROPS = "centre", "random crops", "start", "ten crops"


@dataclass(frozen=True)
class Views:
    perturbations: Sequence[Perturbation]
    ten_crop: bool = False

    def render(self, scene: Scene) -> dict[str, list[Pixels]]:
        return {
            CENTRE: [centre_crop(scene.image, scene.preprocessing)],
            RANDOM_CROPS: scene.random_crops(),
            START: [scene.window()],
            **{each.name: each.render(scene) for each in self.perturbations},
            **({TEN_CROPS: scene.ten_crops()} if self.ten_crop else {}),
        }


def by_group(values: Doubles, sizes: dict[str, int]) -> dict[str, Doubles]:
    """Split images × views × … into the groups of views that ``sizes`` counts."""
    parts = np.split(values, np.cumsum(list(sizes.values()))[:-1], axis=1)
    return dict(zip(sizes, parts, strict=True))


def from_start(groups: dict[str, Doubles], perturbation: Perturbation) -> Doubles:
    """Images × steps × …: the view that all perturbations share, then this one's."""
    return np.concatenate([groups[START], groups[perturbation.name]], axis=1)
