"""Ranking designs by a head on their frozen features, which takes seconds for each."""

import time
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

from wcnn.data.selections import write_selection
from wcnn.errors import StoppedError, WcnnError, brief
from wcnn.progress import log, silenced
from wcnn_tune.options import Flags
from wcnn_tune.portfolio import variants
from wcnn_tune.state import Design, Ranked, State
from wcnn_tune.workshop import Workshop

_IMAGES_A_SECOND = 4  # of the time for ranking
_LEAST_IMAGES = 200
_LEAST_OF_A_CLASS = 4
_FIRST_SHARE = 0.75  # of the time, with the rest for the best one's variants
_WELL_KNOWN = 0.75
_MIRROR_LOSS = 0.05


def rank(workshop: Workshop, state: State, designs: Sequence[Design], seconds: float) -> None:
    """Add designs to ``state.ranking`` in their order, until the time is used."""
    start = time.monotonic()
    images = workshop.images("train")
    least = max(_LEAST_IMAGES, _LEAST_OF_A_CLASS * len(images.class_names()))
    with TemporaryDirectory(prefix="wcnn-tune-") as scratch:
        sample = Path(scratch, "sample.json")
        count = max(least, min(int(_IMAGES_A_SECOND * seconds), 2000))
        write_selection(images.balanced_sample(count, workshop.options.seed), sample)
        recalls: dict[Design, list[float]] = {}

        def score(more: Sequence[Design], share: float) -> None:
            for design in more:
                if time.monotonic() - start > share * seconds and (state.ranking or seconds <= 0):
                    return
                is_new = all(design != each.design for each in state.ranking)
                if is_new and (found := _recalls(workshop, state, design, sample)):
                    recalls[design] = found
                    state.ranking.append(Ranked(design, fmean(found)))
                    log.info(f"{design.name}: a probe scores {fmean(found):.1%}.")

        score(designs, _FIRST_SHARE)
        if recalls:
            best = max(recalls, key=lambda each: fmean(recalls[each]))
            mirrored = _recalls(workshop, state, best, sample, mirrored=True)
            state.mirrors = bool(mirrored) and all(map(_bears_mirroring, recalls[best], mirrored))
            score(variants(best), 1)


def _bears_mirroring(recall: float, mirrored: float) -> bool:
    """A class that the features hardly know may differ from another by just its side."""
    return mirrored >= max(_WELL_KNOWN, recall - _MIRROR_LOSS)


def _recalls(
    workshop: Workshop, state: State, design: Design, sample: Path, mirrored: bool = False
) -> list[float]:
    from wcnn_training import TrainOptions, score_probe  # only here is torch needed

    flags: Flags = workshop.shared_train_flags() | design.flags | {"recipe": "probe"}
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
