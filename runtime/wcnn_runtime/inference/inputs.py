"""What ``predict`` is given, as crops in batches, decoded while the engine works."""

import math
import os
from collections.abc import Generator, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wcnn.concurrency import prefetch, prefetch_map
from wcnn.data.images import ImageSource, ReducedImage, decode_image, name_of
from wcnn.data.transforms import centre_crop, decode_for
from wcnn.errors import BadImageError, WcnnError
from wcnn.io.reading import require_file
from wcnn.types import Pixels
from wcnn_runtime.engines.protocol import as_fed
from wcnn_runtime.inference.classifier import Classifier
from wcnn_runtime.inference.clips import can_read_clips, check_header, open_stream
from wcnn_runtime.inference.folders import is_clip_name, list_below, stream_of

_BATCH_PIXELS = 2**20

Stream = tuple[int, Path | None]
"""How many clips and folders had been given by then, and the frame's own clip or folder."""


class Crop(NamedTuple):
    stream: Stream
    name: str
    pixels: Pixels
    """Of the size that the engine is fed."""


class Failure(NamedTuple):
    name: str
    error: WcnnError


class _Item(NamedTuple):
    stream: Stream
    name: str
    source: ImageSource | ReducedImage


class Inputs:
    """Images, clips and folders. A list is checked at once, and an iterator as it is read."""

    def __init__(self, images: Any, classifier: Classifier, skip_bad: bool) -> None:
        self._preprocessing = classifier.preprocessing
        self._info = classifier.engine.info
        self._skip_bad = skip_bad
        self.ignored: list[Path] = []
        """The other files in the folders."""
        self.length: int | None = None
        """How many frames there are, unless only reading would tell."""
        is_one = isinstance(images, str | bytes | bytearray | memoryview) or hasattr(images, "read")
        is_one |= not isinstance(images, Iterable) or getattr(images, "ndim", 4) < 4
        self._items: Iterable[_Item] = self._listed([images] if is_one else images)
        if is_one or isinstance(images, list | tuple | np.ndarray):
            self._items = list(self._items)
            if not any(_is_clip(item.source) for item in self._items):
                self.length = len(self._items)

    def batches(self) -> Generator[list[Crop | Failure], None, None]:
        """Decode and crop all frames in background threads, and yield them in order."""
        if self.length == 1:  # a service's request needs no threads
            yield list(map(self._cropped, self._frames()))
            return
        crops = prefetch_map(self._cropped, self._frames())
        size = max(1, _BATCH_PIXELS // math.prod(self._info.fed_size))
        batches = iter(lambda: list(islice(crops, size)), [])
        # A caller's iterator may be bound to its thread, or use the engine itself.
        yield from prefetch(batches) if isinstance(self._items, list) else batches

    def _listed(self, sources: Iterable[Any]) -> Iterator[_Item]:
        given = 0
        position = -1
        for position, source in enumerate(sources):
            if not isinstance(source, str | os.PathLike):
                yield _Item((given, None), name_of(source) or f"<image {position}>", source)
                continue
            path = Path(source)
            is_stream = path.is_dir() or is_clip_name(path)
            given += is_stream
            for file in self._files_below(path) if path.is_dir() else [path]:
                self._check(file)
                yield _Item((given, stream_of(file)), str(file), file)
            given += is_stream
        if position < 0:
            raise WcnnError("images: give at least one")

    def _files_below(self, folder: Path) -> list[Path]:
        files, ignored = list_below(folder)
        self.ignored += ignored
        return files

    def _check(self, file: Path) -> None:
        if not self._skip_bad:
            (check_header if is_clip_name(file) else require_file)(file)
        elif is_clip_name(file) and not (can_read_clips() and os.path.lexists(file)):
            check_header(file)  # fails, and not for damage

    def _frames(self) -> Iterator[_Item | Failure]:
        name = ""
        try:
            for item in self._items:
                name = item.name
                try:
                    yield from self._frames_of(item)
                except BadImageError as error:
                    yield Failure(name, error)
        except WcnnError as error:  # raised here, it would overtake the frames being decoded
            yield Failure(name, WcnnError(error))

    def _frames_of(self, item: _Item) -> Iterator[_Item]:
        if _is_clip(item.source):
            yield from (_Item(item.stream, *each) for each in open_stream(Path(item.name)).frames)
        elif isinstance(item.source, Path | bytes):
            yield item
        else:  # the caller may refill a buffer, or move a Pillow image on, for the next one
            yield item._replace(source=self._decoded(item))

    def _decoded(self, item: _Item) -> ReducedImage:
        if isinstance(item.source, ReducedImage):
            return item.source
        if self._info.card and self._info.card.frame:  # whose graph wants every pixel
            return decode_image(item.source, item.name, self._preprocessing.depth)
        return decode_for(item.source, item.name, self._preprocessing)

    def _cropped(self, item: _Item | Failure) -> Crop | Failure:
        if isinstance(item, Failure):
            return item
        try:
            image = self._decoded(item)
        except BadImageError as error:
            return Failure(item.name, error)
        is_raw = self._info.card and self._info.card.frame == image.pixels.size[::-1]
        if is_raw:
            return Crop(item.stream, item.name, np.array(image.pixels))
        view = centre_crop(image, self._preprocessing)
        return Crop(item.stream, item.name, as_fed(self._info, view))


def _is_clip(source: object) -> bool:
    return isinstance(source, Path) and is_clip_name(source)
