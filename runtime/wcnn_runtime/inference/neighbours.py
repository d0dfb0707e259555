"""Running a model whose answer for an image depends on the other images of its batch.

Dynamic quantisation does that, as does batch norm in training mode.
"""

from collections.abc import Callable, Sequence

import numpy as np

from wcnn.types import Pixels
from wcnn_runtime.engines.protocol import Engine, Images, Outputs, Timing

_TOLERANCE = 1e-4  # of the largest output


def depends_on_batch(engine: Engine, engine_input: Callable[[Sequence[Pixels]], Images]) -> bool:
    """Test whether a dim image's outputs change beside a harsh one, in batches of one size."""
    noise = np.random.default_rng(0).integers(2, size=(*engine.info.input_size, 3), dtype=np.uint8)
    dim = 112 + 16 * noise
    harsh = 255 * noise[::-1]
    alone = engine.run(engine_input([dim, dim]))
    first = engine.run(engine_input([dim, harsh]))[0]
    second = engine.run(engine_input([harsh, dim]))[1]
    return bool(np.abs(alone - [first, second]).max() > _TOLERANCE * np.abs(alone).max())


class OneAtATime(Engine):
    """An engine that sees each image alone, repeated if its batch has a minimum."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.info = engine.info

    def outputs(self, images: Images) -> Outputs:
        least = self.info.batch_range[0] if self.info.batch_range else 1
        runs = (self._engine.outputs(np.stack([image] * least)) for image in images)
        return Outputs.joined(Outputs.of(1, *each) for each in runs)

    def timer(self, images: Images) -> Callable[[], Timing]:
        return self._engine.timer(images)

    def close(self) -> None:
        self._engine.close()
