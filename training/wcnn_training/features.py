"""A frozen network's pooled features of some images."""

from collections.abc import Callable
from dataclasses import dataclass
from threading import Event

import numpy as np
import torch
from torch import Tensor

from wcnn.concurrency import prefetch_map
from wcnn.errors import BadImageError, StoppedError
from wcnn.nn.network import FeatureTap, Network
from wcnn.progress import progress
from wcnn.types import Indices
from wcnn_training.data.batches import BatchPlan, BatchReader
from wcnn_training.data.transforms import Normaliser
from wcnn_training.distributed import World
from wcnn_training.precision import MixedPrecision

_BATCH_PIXELS = 2**18


@dataclass(frozen=True)
class FeatureReader:
    world: World
    precision: MixedPrecision
    stop: Event

    @torch.no_grad()
    def __call__(
        self,
        model: Network,
        images: BatchReader,
        rows: Indices,
        task: str,
        views: Callable[[Tensor], list[Tensor]] = lambda clean: [clean],
    ) -> Tensor:
        """Return views × rows × features, of whole, clean pictures. Processes share the work."""
        world = self.world
        inputs = model.card.preprocessing
        reader = BatchReader(images.images, images.targets, inputs)
        normalise = Normaliser(inputs, world.device)
        own = BatchPlan.unaugmented(rows[world.rank :: world.size])
        plans = own.split(max(1, _BATCH_PIXELS // (inputs.size[0] * inputs.size[1])))
        count = len(views(torch.zeros(1, 3, *inputs.size)))
        with (
            FeatureTap(model.eval()) as tap,
            world.propagate_errors(),
            progress(task, len(own.indices), show=world.is_main) as advance,
        ):
            features = torch.zeros(count, len(rows), tap.width)
            for batch in prefetch_map(reader.__getitem__, plans):
                if isinstance(batch, BadImageError):
                    raise batch
                if self.stop.is_set():
                    raise StoppedError("stopped on a signal before training; run the command again")
                for view, pictures in zip(features, views(normalise(batch.pixels)), strict=True):
                    with self.precision.autocast():
                        model(pictures)
                    view[np.searchsorted(rows, batch.indices.numpy())] = tap.take().cpu()
                advance(len(batch.indices))
        world.sum_in_place(features)
        return features
