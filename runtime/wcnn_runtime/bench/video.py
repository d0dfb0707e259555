"""Flicker on video: how often each model's class changes, and what smoothing gains and costs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, starmap
from pathlib import Path

import numpy as np
from PIL import Image

from wcnn.card import Preprocessing
from wcnn.data.folders import canonical
from wcnn.data.images import ImageSource
from wcnn.data.transforms import centre_crop, decode_for_each
from wcnn.errors import BadImageError, WcnnError, warn
from wcnn.progress import log, progress
from wcnn.types import Doubles, Pixels
from wcnn_runtime.bench.options import BenchOptions
from wcnn_runtime.inference.classifier import Classifier
from wcnn_runtime.inference.clips import count_first_frames, open_stream
from wcnn_runtime.inference.folders import list_below, stream_of
from wcnn_runtime.inference.smoothing import Smoother
from wcnn_runtime.metrics.intervals import REPLICATES, Estimate, from_replicates, proportion
from wcnn_runtime.results import LASTING_FRAMES, Clip, Delays, Flicker

_SHORTEST_BLOCK = 25
_MOST_BLOCKS = 32
# With fewer blocks that show an event, a bootstrap interval is too narrow to trust.
_LEAST_BLOCKS = 5

# A change is taken to be a cut if a thumbnail changes by so many levels on average.
_CUT_LEVELS = 20


class BlockCounts:
    """Counts events for a block bootstrap, in a few blocks that grow longer with the clip."""

    def __init__(self) -> None:
        self._events = np.zeros(_MOST_BLOCKS)
        self._length = _SHORTEST_BLOCK
        self._steps = 0

    def add(self, happened: bool) -> None:
        if self._steps == _MOST_BLOCKS * self._length:
            merged = self._events.reshape(-1, 2).sum(axis=1)
            self._events = np.append(merged, np.zeros_like(merged))
            self._length *= 2
        self._events[self._steps // self._length] += happened
        self._steps += 1

    @property
    def total(self) -> int:
        return int(self._events.sum())

    def rate(self) -> Estimate:
        if np.count_nonzero(self._events) >= _LEAST_BLOCKS:
            return from_replicates(self._replicates(self._events))
        return proportion(self.total / self._steps, len(self._sizes()))

    def difference(self, baseline: "BlockCounts") -> Estimate:
        """Estimate this rate less the baseline's, paired block by block."""
        changes = self._events - baseline._events
        if np.count_nonzero(changes) >= _LEAST_BLOCKS:
            return from_replicates(self._replicates(changes))
        own, theirs = self.rate(), baseline.rate()
        return Estimate(own.value - theirs.value, own.low - theirs.high, own.high - theirs.low)

    def _sizes(self) -> Doubles:
        return np.diff([*range(0, self._steps, self._length), self._steps]).astype(np.float64)

    def _replicates(self, events: Doubles) -> Doubles:
        sizes = self._sizes()
        drawn = np.random.default_rng(0).integers(len(sizes), size=(1 + REPLICATES, len(sizes)))
        drawn[0] = range(len(sizes))
        return events[drawn].sum(axis=1) / sizes[drawn].sum(axis=1)


@dataclass
class _Departure:
    """A run of frames whose own answer is not the held class. ``delay`` counts those held on."""

    at_cut: bool
    frames: int = 0
    delay: int = 0


class FlickerCounter:
    """Counts one model's changes of class, raw and smoothed, and the smoother's delays.

    For the answers AABBBB… and the held classes AAAABB…, a departure from A opens at the first B,
    with a delay of 2. It counts only if A stays away for ``LASTING_FRAMES``, and meanwhile a
    departure from B may open: so there is one for each class that was left.
    """

    def __init__(self) -> None:
        self.changes = BlockCounts()
        self._held_changes = BlockCounts()
        self._smoother = Smoother()
        self._last: tuple[int, int] | None = None
        self._departures: dict[int, _Departure] = {}
        self._delays = {"cut": Counter[int](), "other": Counter[int]()}

    def add(self, log_p: Doubles, is_cut: bool) -> None:
        answer = int(log_p.argmax())
        held = self._smoother.update(log_p)
        last = self._last
        self._last = answer, held
        if last is None:
            return
        last_answer, last_held = last
        self.changes.add(answer != last_answer)
        self._held_changes.add(held != last_held)
        if is_cut:
            self._end(last_held)
        if answer != last_held:
            self._departures.setdefault(last_held, _Departure(is_cut))
        for left, departure in list(self._departures.items()):
            if answer == left or (left != held and departure.frames >= LASTING_FRAMES):
                self._end(left)
            else:
                departure.frames += 1
                if held == left:
                    departure.delay += 1

    def _end(self, left: int) -> None:
        departure = self._departures.pop(left, None)
        if departure and departure.frames >= LASTING_FRAMES:
            self._delays["cut" if departure.at_cut else "other"][departure.delay] += 1

    def result(self, baseline: "FlickerCounter") -> Flicker:
        for left in list(self._departures):
            self._end(left)
        return Flicker(
            changes=self.changes.total,
            rate=self.changes.rate(),
            difference=None if baseline is self else self.changes.difference(baseline.changes),
            smoothed_changes=self._held_changes.total,
            smoothed_rate=self._held_changes.rate(),
            after_cuts=_summary(self._delays["cut"]),
            after_other_changes=_summary(self._delays["other"]),
        )


def _summary(delays: Counter[int]) -> Delays | None:
    if not delays:
        return None
    values = sorted(delays)
    middle = np.searchsorted(np.cumsum([delays[value] for value in values]), delays.total() / 2)
    return Delays(changes=delays.total(), median=values[middle], longest=values[-1])


class VideoEvaluation:
    """Counts flicker on clips, the first classifier as the baseline. Creating one checks each.

    Each clip is a stream of its own, as are the images of each folder, at any depth.
    """

    def __init__(self, classifiers: Sequence[Classifier], options: BenchOptions) -> None:
        self._classifiers = classifiers
        self._skip_bad = options.skip_bad
        self._names_files = bool(options.examples)
        self._streams = [(path, _streams_below(path)) for path in map(Path, options.video)]
        self.clips: list[Clip] = []
        """Those finished so far."""
        self.skipped: list[str] = []
        self._faults: dict[Path, BadImageError] = {}
        paths = dict.fromkeys(path for _, below in self._streams for path in below)
        for path in paths:
            try:
                _check(path)
            except BadImageError as error:
                self._refuse_unless_skipping(error)
                self._faults[path] = error
        if len(self._faults) == len(paths):
            raise WcnnError(f"none of the clips can be read: {next(iter(self._faults.values()))}")

    def run(self, names: Sequence[str]) -> list[Clip]:
        """Play every stream. ``names`` are of the paths given; streams below those get numbers."""
        for name, (given, below) in zip(names, self._streams, strict=True):
            for number, path in enumerate(below, 1):
                is_named = self._names_files or path == given
                inner = path.relative_to(given) if is_named else f"clip {number}"
                self._play(canonical(Path(name, inner).as_posix()), path)
        if not self.clips:
            raise WcnnError("none of the clips can be read")
        return self.clips

    def _play(self, name: str, path: Path) -> None:
        try:
            if path in self._faults:
                raise self._faults[path]
            self.clips.append(_measure(name, path, self._classifiers))
        except BadImageError as error:
            self._refuse_unless_skipping(error)
            warn(f"Skipped the clip {name}: {error}")
            self.skipped.append(name)

    def _refuse_unless_skipping(self, error: BadImageError) -> None:
        if not self._skip_bad:
            raise BadImageError(f"{error}, or give --skip-bad") from error


def _streams_below(path: Path) -> list[Path]:
    if not path.exists():
        raise WcnnError(f"{path}: no such file or folder; check the path")
    return list(dict.fromkeys(map(stream_of, list_below(path).files))) if path.is_dir() else [path]


def _check(path: Path) -> None:
    frames = open_stream(path).length if path.is_dir() else count_first_frames(path, 2)
    if frames < 2:
        raise BadImageError(f"{path}: has a single frame, and flicker needs two; leave it out")


def _measure(name: str, path: Path, classifiers: Sequence[Classifier]) -> Clip:
    log.info(f"Playing {path} as {name}.")
    counters = [FlickerCounter() for _ in classifiers]
    preprocessings = {classifier.preprocessing for classifier in classifiers}
    per_batch = min(classifier.batch_size for classifier in classifiers)

    def prepared(name: str, source: ImageSource) -> tuple[Doubles, dict[Preprocessing, Pixels]]:
        images = decode_for_each(source, name, preprocessings)
        small = images[classifiers[0].preprocessing].pixels.resize((32, 32), Image.Resampling.BOX)
        return np.asarray(small, np.float64), {k: centre_crop(images[k], k) for k in preprocessings}

    stream = open_stream(path)
    frames = starmap(prepared, stream.frames)
    count = 0
    last_thumbnail = None
    with progress(name, stream.length or None) as advance:
        while batch := list(islice(frames, per_batch)):
            thumbnails = [thumbnail for thumbnail, _ in batch]
            before = thumbnails[0] if last_thumbnail is None else last_thumbnail
            changes = np.abs(np.diff([before, *thumbnails], axis=0))
            cuts = changes.mean(axis=(1, 2, 3)) > _CUT_LEVELS
            for classifier, counter in zip(classifiers, counters, strict=True):
                pixels = [crops[classifier.preprocessing] for _, crops in batch]
                for log_p, is_cut in zip(classifier.classify(pixels), cuts, strict=True):
                    counter.add(log_p, bool(is_cut))
            last_thumbnail = thumbnails[-1]
            count += len(batch)
            advance(len(batch))
    return Clip(name=name, frames=count, models=[each.result(counters[0]) for each in counters])
