"""Measuring this machine, and planning the parts and the training to fit the minutes."""

import math
import statistics
import time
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
from wcnn.types import Size, StrPath
from wcnn_export import ExportOptions, export_model
from wcnn_tune import budget, checks
from wcnn_tune.options import Flags, TuneOptions
from wcnn_tune.parts import CHOOSE_SHARE, PROVE_SHARE, Pool, rarest, split_pool
from wcnn_tune.state import Plan, TrainingPlan
from wcnn_tune.workshop import free_torch_memory, open_as_served

STOCK = "resnet18"
_SIDES = (224, 192, 160, 128, 96, 64)
_SMALLEST_SIDE = 32
_BEST_SPEED_UP = 2  # from lower precision
_PROBE_SIZE = (96, 96)
_PROBE_BATCH = 32
_RARE = 4  # times fewer images than the most common class
_LEAST_IN_PART = 100  # fewer tell nothing, however short the budget
_MOST_TO_CHOOSE = 5000
_RENDER_SECONDS = 5e-8  # for each pixel of a view
_EPOCH_SECONDS = 1.0  # for validating and saving


class _Probe(NamedTuple):
    card: wcnn.ModelCard
    engine: str
    on_gpu: bool
    seconds: float
    """The time of a call."""

    @property
    def pixel_seconds(self) -> float:
        return self.seconds / math.prod(self.card.preprocessing.size)


def make_plan(
    options: TuneOptions, pool: Pool, clock: budget.Clock
) -> tuple[Plan, dict[str, LabelledImages]]:
    """Check what can be checked before the long work. Return a plan, and the parts by name."""
    checks.check_options(options, pool)
    probe = _probe(options, options.source)
    source = probe.card if options.source else None
    if source:
        pool = pool.as_known_to(source.classes)
        checks.check_source(options, pool, source)
    recall = checks.wished_recall(options, pool, source)
    training = _plan_training(options, pool, probe, clock) if _can_train(pool, source) else None
    size = training.size if training and not source else probe.card.preprocessing.size
    if probe.on_gpu and size != probe.card.preprocessing.size:
        probe = _probe(options, None, size)
    view_seconds = (probe.pixel_seconds + _RENDER_SECONDS) * math.prod(size)

    def affordable(share: float, views: float) -> int:
        return max(_LEAST_IN_PART, int(share * 60 * options.minutes / views / view_seconds))

    most = {"train": training.images} if training else {}
    to_choose = affordable(budget.ESTIMATE_SHARE, budget.estimate_views())
    most["choose"] = min(to_choose, _MOST_TO_CHOOSE)
    most["prove"] = affordable(budget.PROOF_SHARE, 2 * budget.PROOF_VIEWS)
    parts, notes = split_pool(pool, options, most, source)
    checks.check_parts(options, parts, source, recall)
    if training:
        training.epoch_seconds *= len(parts["train"]) / training.images
        training.images = len(parts["train"])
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
def _probe(options: TuneOptions, named: StrPath | None, size: Size = _PROBE_SIZE) -> _Probe:
    """Export a source, or else an untrained network, for the target, and time it."""
    source = named or wcnn.create_model(STOCK, 2)
    flags = options.source_flags() if named else {"input_size": options.image_size or size}
    flags |= options.flags("frame", "device")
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
            seconds = statistics.median(timer().compute_ms for _ in range(9)) / 1000
            on_gpu = opened.info.device == "cuda"
    return _Probe(card, engine, on_gpu, seconds)


def _plan_training(
    options: TuneOptions, pool: Pool, baseline: _Probe, clock: budget.Clock
) -> TrainingPlan | None:
    """Take the largest input at which two steady trainings fit, or else the smallest."""
    inherited = _interface_of(baseline.card) | options.flags("depth", "frame")
    sizes = pool.sizes(inherited.get("depth"))
    is_one_size = len(set(sizes)) == 1
    pixel_seconds = _training_seconds(options.device) / math.prod(_PROBE_SIZE)
    seconds = clock.until(budget.TRAINING_SHARE)
    images = len(pool.of("train"))
    if not pool.of("test"):
        images -= int(PROVE_SHARE * images)
    if not pool.of("val"):
        images -= int(CHOOSE_SHARE * images)
    class_sizes = Counter(pool.of("train").labels).values()

    def plan_at(size: Size) -> TrainingPlan:
        image_seconds = pixel_seconds * math.prod(size)
        # More images than a few epochs could show would only be left unread.
        used = min(images, max(int(seconds / image_seconds / 12), 10 * _LEAST_IN_PART))
        return TrainingPlan(
            size=size,
            images=used,
            epoch_seconds=used * image_seconds + _EPOCH_SECONDS,
            is_one_size=is_one_size,
            has_rare_class=_RARE * min(class_sizes) <= max(class_sizes),
            interface=inherited,
        )

    if options.image_size:
        return plan_at(options.image_size)
    typical = sizes[len(sizes) // 2]
    shape = typical if is_one_size else (1, 1)
    largest = _largest_side(options, baseline, shape) if options.source else min(typical)
    if options.source and largest < _SMALLEST_SIDE:
        log.info("Nothing is trained, since a ResNet-18 would exceed --max-time.")
        return None
    plans = [plan_at(_shaped(side, shape)) for side in _sides_up_to(largest)]
    left = seconds if options.source else 0.85 * seconds  # the baseline trains first
    fitting = (plan for plan in plans if budget.steady_schedule(plan, left, 2)[0] == 2)
    return next(fitting, plans[-1])


def _interface_of(card: wcnn.ModelCard) -> Flags:
    """Return the flags that make a new network take the images that this model takes."""
    flags: Flags = {"depth": card.preprocessing.depth}
    if card.export and card.export.frame:
        flags["frame"] = card.export.frame
    elif card.export and card.export.input == "uint8":
        flags["input"] = "uint8"
    return {name: value for name, value in flags.items() if value}


def _largest_side(options: TuneOptions, source: _Probe, shape: Size) -> float:
    """Return the source's side, or a smaller one at which a ResNet-18 could be fast enough."""
    own_side = math.sqrt(math.prod(source.card.preprocessing.crop_size))
    allowed = _BEST_SPEED_UP * options.max_time * source.seconds
    if not source.on_gpu:
        area = allowed / _probe(options, None).pixel_seconds
        return min(own_side, math.sqrt(area))
    # For one image, a GPU's time goes into launching kernels, and does not follow the pixels.
    for side in dict.fromkeys([*_sides_up_to(own_side), _SMALLEST_SIDE]):
        if _probe(options, None, _shaped(side, shape)).seconds <= allowed:
            return min(own_side, side)
    return 0


def _sides_up_to(largest: float) -> list[int]:
    return [side for side in _SIDES if side <= largest] or [max(_SMALLEST_SIDE, int(largest))]


def _shaped(side: int, shape: Size) -> Size:
    """Return a size of that shape, with about the area of a square of that side."""
    scale = side / math.sqrt(math.prod(shape))
    height, width = (max(_SMALLEST_SIDE, 8 * round(length * scale / 8)) for length in shape)
    return height, width


def _training_seconds(device: str) -> float:
    """Time a step of training the stock network, for each image."""
    import torch

    from wcnn.nn.autocast import autocast, fastest_dtype

    place = torch.device("cuda" if device != "cpu" and torch.cuda.is_available() else "cpu")
    model = wcnn.create_model(STOCK, 2).to(place, memory_format=torch.channels_last)  # type: ignore[call-overload]
    optimiser = torch.optim.AdamW(model.parameters())
    images = torch.randn(_PROBE_BATCH, 3, *_PROBE_SIZE, device=place)
    times = []
    for _ in range(4):
        start = time.perf_counter()
        with autocast(place, fastest_dtype(place)):
            loss = model(images).square().mean()
        loss.backward()
        optimiser.step()
        loss.item()  # waits for a GPU
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:]) / _PROBE_BATCH
