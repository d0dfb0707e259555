"""Timing this machine, and splitting the images into parts that fit the minutes."""

import math
import statistics
from collections import Counter
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

import wcnn
from wcnn.data.datasets import LabelledImages
from wcnn.errors import WcnnError, warn
from wcnn.progress import log, silenced
from wcnn.types import StrPath
from wcnn_export import ExportOptions, export_model
from wcnn_tune import budget, checks
from wcnn_tune.options import LIMITS, Flags, TuneOptions
from wcnn_tune.parts import Pool, rarest, split_pool
from wcnn_tune.portfolio import STOCK, STOCK_SIZE, backbones, designs
from wcnn_tune.state import Plan, TrainingPlan
from wcnn_tune.workshop import free_torch_memory, open_as_served

_RARE = 4  # times fewer images than the most common class
_LEAST_IN_PART = 100  # fewer tell nothing, however short the budget
_MOST_TO_CHOOSE = 5000
_TRAINED_A_SECOND = {False: 10, True: 300}  # images, on a CPU and a GPU; more would go unread
_RENDER_SECONDS = 5e-8  # for each pixel of a view
_TYPICAL_SHARE = 0.4  # of the stock network's time and pixels, for a trained candidate


class _Probe(NamedTuple):
    card: wcnn.ModelCard
    engine: str
    on_gpu: bool
    seconds: float
    """The time of a call."""


def make_plan(options: TuneOptions, pool: Pool) -> tuple[Plan, dict[str, LabelledImages]]:
    """Check what can be checked before the long work. Return a plan, and the parts by name."""
    checks.check_options(options, pool)
    probe = _probe(options, options.source)
    source = probe.card if options.source else None
    if source:
        pool = pool.as_known_to(source.classes)
        checks.check_source(options, pool, source)
    recall = checks.wished_recall(options, pool, source)
    training = _describe_images(options, pool, source) if _can_train(pool, source) else None
    checks.check_training(options, training)
    if training and not designs(backbones(options.backbones), training, math.inf):
        raise WcnnError("--image-size is no multiple of the patches of any of the --backbones")
    stock = _probe(options, None) if source and training else probe
    view_seconds = probe.seconds + _RENDER_SECONDS * math.prod(probe.card.preprocessing.size)
    view_seconds *= 1 if source or probe.on_gpu else _TYPICAL_SHARE

    def affordable(share: float, views: float) -> int:
        return max(_LEAST_IN_PART, int(share * 60 * options.minutes / views / view_seconds))

    to_train = max(
        budget.SAMPLE_IMAGES, int(_TRAINED_A_SECOND[probe.on_gpu] * 60 * options.minutes)
    )
    most = {"train": to_train} if training else {}
    to_choose = affordable(budget.ESTIMATE_SHARE, budget.estimate_views())
    most["choose"] = min(to_choose, _MOST_TO_CHOOSE)
    most["prove"] = affordable(budget.PROOF_SHARE, 2 * budget.PROOF_VIEWS)
    parts, notes = split_pool(pool, options, most, source)
    checks.check_parts(options, parts, source, recall)
    plan = Plan(
        minutes=options.minutes,
        engine=probe.engine,
        on_gpu=probe.on_gpu,
        images={name: len(part) for name, part in parts.items()},
        parts={name: f"parts/{name}.json" for name in parts},
        notes=notes,
        unsure=source.unsure.share if source and source.unsure else None,
        view_seconds=view_seconds,
        training=training,
        recall=recall,
        limits=options.flags(*LIMITS),
        stock_ms=1000 * stock.seconds if training else 0,
    )
    return plan, parts


def _can_train(pool: Pool, source: wcnn.ModelCard | None) -> bool:
    """Whether a network trained on these images could stand in for the source."""
    if source is None:
        return True
    has_same_classes = set(pool.images.labels) == set(source.classes)
    if not has_same_classes or rarest(pool.of("train"))[1] < checks.LEAST_IN_CLASS:
        return False
    if not find_spec("torch"):
        log.info("With the extra [train] installed, trained candidates would be tried too.")
        return False
    return True


@silenced()
def _probe(options: TuneOptions, named: StrPath | None) -> _Probe:
    """Export a source, or else the stock network, for the target, and time it."""
    source = named or wcnn.create_model(STOCK, 2)
    flags = options.source_flags() | options.flags("frame") if named else {"input_size": STOCK_SIZE}
    flags |= options.flags("device")
    engine = options.engine
    build = options.build_flags(engine, of_source=bool(named))
    free_torch_memory()
    with TemporaryDirectory(prefix="wcnn-tune-") as scratch:
        file = Path(scratch, "probe")
        card = export_model(source, file, ExportOptions(**flags, **build))
        try:
            opened = open_as_served(file, options.device)
        except WcnnError as error:
            if engine == "onnx":
                raise
            warn(f"Warning: candidates are measured as ONNX, since no engine runs here: {error}")
            engine = "onnx"
            file = file.with_suffix(".onnx")
            export_model(source, file, ExportOptions(**flags))
            opened = open_as_served(file, options.device)
        with opened:
            timer = opened.timer(np.zeros((1, 3, *card.preprocessing.size), np.float32))
            seconds = statistics.median(timer().compute_ms for _ in range(25)) / 1000
            on_gpu = opened.info.device == "cuda"
    return _Probe(card, engine, on_gpu, seconds)


def _describe_images(
    options: TuneOptions, pool: Pool, source: wcnn.ModelCard | None
) -> TrainingPlan:
    interface = (_interface_of(source) if source else {}) | options.flags("depth", "frame")
    sizes = pool.sizes(interface.get("depth"))
    class_sizes = Counter(pool.of("train").labels).values()
    return TrainingPlan(
        size=sizes[len(sizes) // 2],
        is_one_size=len(set(sizes)) == 1,
        has_rare_class=_RARE * min(class_sizes) <= max(class_sizes),
        input_size=options.image_size,
        interface=interface,
    )


def _interface_of(card: wcnn.ModelCard) -> Flags:
    """Return the flags that make a new network take the images that this model takes."""
    flags: Flags = {"depth": card.preprocessing.depth}
    if card.export and card.export.frame:
        flags["frame"] = card.export.frame
    elif card.export and card.export.input == "uint8":
        flags["input"] = "uint8"
    return {name: value for name, value in flags.items() if value}
