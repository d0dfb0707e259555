"""Ranking designs by a head on their frozen features, which takes seconds for each."""

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

from wcnn.data.selections import write_selection
from wcnn.errors import StoppedError, WcnnError, brief
from wcnn.progress import log, silenced
from wcnn_tune.budget import trainable_view_seconds
from wcnn_tune.builder import Builder
from wcnn_tune.options import Flags
from wcnn_tune.portfolio import variants
from wcnn_tune.shortlist import is_hopeless, shortlist
from wcnn_tune.state import Design, Ranked, State

_CALLS_AN_IMAGE = 25  # of the stock network, in the time that ranking all designs takes for one
_MOST_IMAGES = 2000
_LEAST_IMAGES = 200
_LEAST_OF_A_CLASS = 4
_FIRST_SHARE = 0.75  # of the time, with the rest for the best one's variants
_WELL_KNOWN = 0.75
_MIRROR_LOSS = 0.05


def rank(
    builder: Builder,
    state: State,
    designs: Sequence[Design],
    is_fast_enough: Callable[[Design], bool],
    seconds: float,
) -> None:
    """Add designs to ``state.ranking`` in their order, until the time is used."""
    assert state.plan.training is not None
    start = time.monotonic()
    images = builder.images("train")
    least = max(_LEAST_IMAGES, _LEAST_OF_A_CLASS * len(images.class_names()))
    affordable = int(1000 * seconds / (_CALLS_AN_IMAGE * state.plan.stock_ms))
    count = max(least, min(affordable, _MOST_IMAGES))
    images = images.balanced_sample(count, builder.options.seed)
    counts = Counter(images.labels)
    sizes = [counts[name] for name in images.class_names()]
    recalls: dict[Design, list[float]] = {}

    def usable() -> list[Ranked]:
        return [each for each in state.ranking if is_fast_enough(each.design)]

    def score(more: Sequence[Design], share: float) -> None:
        for design in more:
            if time.monotonic() - start > share * seconds and (usable() or seconds <= 0):
                return
            if is_hopeless(design, usable()) or design in (each.design for each in state.ranking):
                continue
            began = time.monotonic()
            if found := _recalls(builder, state, design, sample):
                recalls[design] = found
                each_view = (time.monotonic() - began) / (2 * len(images))
                state.ranking.append(Ranked(design, fmean(found), _error(found, sizes), each_view))
                log.info(f"{design.name}: a probe scores {fmean(found):.1%}.")

    with TemporaryDirectory(prefix="wcnn-tune-") as scratch:
        sample = Path(scratch, "sample.json")
        write_selection(images, sample)
        score(designs, _FIRST_SHARE)
        if not recalls:
            return
        best = max(recalls, key=lambda each: fmean(recalls[each]))
        if min(recalls[best]) >= _WELL_KNOWN:
            mirrored = _recalls(builder, state, best, sample, mirrored=True)
            state.mirrors = bool(mirrored) and all(map(_bears_mirroring, recalls[best], mirrored))
        for first in shortlist(usable(), trainable_view_seconds(state.plan))[:1]:
            score(variants(first.design, state.plan.training), 1)


def _error(recalls: Sequence[float], sizes: Sequence[int]) -> float:
    variance = sum(recall * (1 - recall) / n for recall, n in zip(recalls, sizes, strict=True))
    return math.sqrt(variance) / len(sizes)


def _bears_mirroring(recall: float, mirrored: float) -> bool:
    """A class that the features hardly know may differ from another by just its side."""
    return mirrored >= max(_WELL_KNOWN, recall - _MIRROR_LOSS)


def _recalls(
    builder: Builder, state: State, design: Design, sample: Path, mirrored: bool = False
) -> list[float]:
    from wcnn_training import TrainOptions, score_probe  # only here is torch needed

    flags: Flags = builder.shared_train_flags() | design.flags | {"recipe": "probe"}
    try:
        with silenced():
            options = TrainOptions(**flags, data=sample, out=sample.with_name("unused"))
            return score_probe(options, mirrored=mirrored)
    except StoppedError:
        raise
    except (WcnnError, RuntimeError) as error:  # no weights offline, say, or no memory
        state.unranked[design.name] = brief(error, 600)
        log.info(f"{design.name} failed: {state.unranked[design.name]}")
        return []
