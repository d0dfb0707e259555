"""Streams images past several models, decoding each once for all its views and all models."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from PIL import Image

from wcnn.card import Preprocessing
from wcnn.console import progress, say
from wcnn.data.datasets import LabelledImages
from wcnn.data.images import load_image
from wcnn.data.transforms import Floats
from wcnn.errors import BadImageError, WcnnError
from wcnn_runtime.quality.scorecard import Scorecard, thumbnail
from wcnn_runtime.quality.views import ViewPlan

# Enough work for an engine call to be efficient, and little enough to stay small in memory.
_CHUNK_PIXELS = 2**19
_CPU_CALL_PIXELS = 2**19
_GPU_CALL_PIXELS = 2**22


@dataclass(frozen=True)
class Effort:
    skipped: int
    seconds: float
    engine_seconds: float


@dataclass(frozen=True)
class _Chunk:
    indices: list[int]
    views: dict[Preprocessing, Floats]
    thumbnails: list[Image.Image]
    errors: list[BadImageError]


def evaluate(
    scorecards: Sequence[Scorecard],
    images: LabelledImages,
    plan: ViewPlan,
    *,
    seed: int,
    skip_bad: bool,
) -> Effort:
    """Add every image to every scorecard. The first one is the baseline."""
    kinds = {card.classifier.preprocessing for card in scorecards}
    pixels = max(kind.size[0] * kind.size[1] for kind in kinds)
    per_chunk = max(1, _CHUNK_PIXELS // (pixels * plan.count))
    on_gpu = any(card.classifier.engine.info.device == "cuda" for card in scorecards)
    per_call = max(1, (_GPU_CALL_PIXELS if on_gpu else _CPU_CALL_PIXELS) // pixels)

    def prepare(start: int) -> _Chunk:
        return _prepare(
            images, range(start, min(start + per_chunk, len(images))), kinds, plan, seed
        )

    starts = range(0, len(images), per_chunk)
    # A GPU would starve without loading threads. On the CPU they would only slow the engine.
    chunks = _ahead(prepare, starts) if on_gpu else map(prepare, starts)
    began, engine_seconds, skipped = time.perf_counter(), 0.0, 0
    with progress("Evaluating", len(images)) as advance:
        for chunk in chunks:
            for error in chunk.errors:
                if not skip_bad:
                    raise BadImageError(f"{error}, or give --skip-bad") from error
                say(f"Skipped {error}")
                skipped += 1
            for card in scorecards if chunk.indices else ():
                classifier = card.classifier
                views = chunk.views[classifier.preprocessing]
                calls = np.array_split(views, -(-len(views) // per_call))
                start = time.perf_counter()
                outputs = [classifier.engine.run(call) for call in calls]
                engine_seconds += time.perf_counter() - start
                log_p = classifier.log_probabilities(np.concatenate(outputs))
                log_p = log_p.reshape(len(chunk.indices), plan.count, -1)
                card.add(chunk.indices, log_p, chunk.thumbnails, baseline=scorecards[0])
            advance(len(chunk.indices) + len(chunk.errors))
    if skipped == len(images):
        raise WcnnError(f"{images.folder}: none of its images can be read")
    return Effort(skipped, time.perf_counter() - began, engine_seconds)


def _prepare(
    images: LabelledImages, indices: range, kinds: set[Preprocessing], plan: ViewPlan, seed: int
) -> _Chunk:
    readable, thumbnails, errors = [], [], []
    views: dict[Preprocessing, list[Floats]] = {kind: [] for kind in kinds}
    for index in indices:
        try:
            image = load_image(images.path(index))
        except BadImageError as error:
            errors.append(error)
            continue
        readable.append(index)
        thumbnails.append(thumbnail(image))
        for kind, stack in views.items():
            stack += plan.render(image, kind, (seed, index))
    stacked = {kind: np.stack(stack) for kind, stack in views.items() if stack}
    return _Chunk(readable, stacked, thumbnails, errors)


def _ahead(prepare: Callable[[int], _Chunk], starts: range) -> Iterator[_Chunk]:
    """``map`` on threads, in order, and never more than a few chunks ahead."""
    workers = min(8, os.cpu_count() or 1)
    pending: deque[Future[_Chunk]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for start in starts:
            pending.append(pool.submit(prepare, start))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
