"""A clip's decoded frames as a player shows them, by all that its header says."""

import math
import re
import struct
from fractions import Fraction
from functools import lru_cache
from threading import Lock
from typing import Any

import av
from av.sidedata.sidedata import SideDataContainer
from av.video.reformatter import VideoReformatter
from PIL import Image

from wcnn.data.deep_images import check_pixel_count

# Code points of ITU-T H.273: linear light, PQ and HLG; BT.2020 and the two P3 gamuts.
_OTHER_TRANSFERS = (8, 16, 18)
_WIDE_PRIMARIES = (9, 11, 12)
_SHARED = Lock()
"""Guards the cached filters and FFmpeg's log level."""


class Display:
    """Converts one stream's frames to RGB, then crops, stretches, mirrors and turns them."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._margins = _cropped_margins(stream.container)[stream.index]
        self._reformatter = VideoReformatter()
        self._matrix = (1, 0, 0, 1)

    def show(self, frame: av.VideoFrame) -> Image.Image:
        image = Image.fromarray(self._in_rgb(frame).to_ndarray())
        return self._turned(self._stretched(self._cropped(image)), frame)

    def _in_rgb(self, frame: av.VideoFrame) -> av.VideoFrame:
        if frame.format.name.startswith("gray16"):  # so that --depth applies
            return self._reformatter.reformat(frame, format="gray16le")
        if frame.color_trc not in _OTHER_TRANSFERS and frame.color_primaries not in _WIDE_PRIMARIES:
            return self._reformatter.reformat(frame, format="rgb24")
        tags = frame.colorspace, frame.color_range, frame.color_trc, frame.color_primaries
        with _SHARED:
            graph = _to_bt709(frame.width, frame.height, frame.format.name, tags)
            graph.vpush(frame)
            return graph.vpull()

    def _cropped(self, image: Image.Image) -> Image.Image:
        left, right, top, bottom = self._margins
        if not any(self._margins) or left + right >= image.width or top + bottom >= image.height:
            return image
        return image.crop((left, top, image.width - right, image.height - bottom))

    def _stretched(self, image: Image.Image) -> Image.Image:
        ratio = self._stream.sample_aspect_ratio or self._stream.codec_context.sample_aspect_ratio
        if not ratio or ratio == 1:
            return image
        width = max(1, round(image.width * ratio))
        check_pixel_count(width * image.height)
        return image.resize((width, image.height), Image.Resampling.BICUBIC)

    def _turned(self, image: Image.Image, frame: av.VideoFrame) -> Image.Image:
        # frame.side_data makes a reference cycle, which would keep large frames in memory.
        if stated := SideDataContainer(frame).get("DISPLAYMATRIX"):  # type: ignore[call-arg]
            self._matrix = struct.unpack_from("2i4x2i", bytes(stated))
        a, b, c, d = self._matrix
        if a * d < b * c:
            image = image.transpose(Image.Transpose.FLIP_TOP_BOTTOM)
        if clockwise := round(math.degrees(math.atan2(b, a))):
            radians = math.radians(clockwise)
            slant = abs(math.sin(radians) * math.cos(radians))
            check_pixel_count(
                round(image.width * image.height + slant * math.hypot(*image.size) ** 2)
            )
            image = image.rotate(-clockwise, Image.Resampling.BICUBIC, expand=True)
        return image


@lru_cache(maxsize=2)
def _to_bt709(width: int, height: int, pixel_format: str, _tags: object) -> av.filter.Graph:
    """Build a colorimetric conversion. Its table takes seconds, so clips of a kind share one."""
    graph = av.filter.Graph()
    source = graph.add_buffer(
        width=width, height=height, format=pixel_format, time_base=Fraction(1)
    )
    scale = graph.add("scale", "out_transfer=bt709:out_primaries=bt709")
    graph.link_nodes(source, scale, graph.add("format", "rgb24"), graph.add("buffersink"))
    graph.configure()
    return graph


def _cropped_margins(container: Any) -> list[tuple[int, ...]]:
    """Return what the container crops from each stream's left, right, top and bottom."""
    # Decoders apply only the codec's own cropping, and PyAV shows this one only in FFmpeg's log.
    with _SHARED:
        level = av.logging.get_level()
        av.logging.set_level(av.logging.INFO)
        try:
            description = container.dumps_format()
        finally:
            av.logging.set_level(level)
    margins: list[tuple[int, ...]] = [(0, 0, 0, 0)] * len(container.streams)
    for part in re.split(r"(?m)^ +Stream #0:", description)[1:]:
        if found := re.match(r"(?ims)(\d+).*^ +Frame cropping: (\d+)/(\d+)/(\d+)/(\d+)$", part):
            index, *sides = map(int, found.groups())
            margins[index] = tuple(sides)
    return margins
