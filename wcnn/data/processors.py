"""The ``preprocessor_config.json`` of transformers, which describes a model's input."""

from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from wcnn.card import Preprocessing
from wcnn.errors import WcnnError, brief, error_context
from wcnn.io.reading import read_text
from wcnn.types import Size

PROCESSOR = "preprocessor_config.json"
_BICUBIC = 3  # as Pillow numbers it
_CONVNEXT_CROP = 0.875
_UNCROPPED_SIDE = 384  # from here on, ConvNeXt's processor stretches the image and crops nothing
_SQUARE_BY_DEFAULT = ("ViT", "DeiT", "Beit")  # which read a lone number as both sides
_BILINEAR_BY_DEFAULT = ("ViT", "Mobile")


class Processor(NamedTuple):
    preprocessing: Preprocessing
    is_bgr: bool = False


class _Sides(msgspec.Struct):
    height: int | None = None
    width: int | None = None
    shortest_edge: int | None = None

    @property
    def size(self) -> Size:
        return self.height or self.shortest_edge or 0, self.width or self.shortest_edge or 0


class _Config(msgspec.Struct):
    image_processor_type: str = ""
    feature_extractor_type: str = ""
    size: int | _Sides = 224
    crop_size: int | _Sides | None = None
    do_center_crop: bool | None = None
    crop_pct: float | None = None
    resample: int | None = None
    do_rescale: bool = True
    rescale_factor: float = 1 / 255
    rescale_offset: bool = False
    do_normalize: bool = True
    image_mean: float | list[float] | None = None
    image_std: float | list[float] | None = None
    include_top: bool = False
    do_flip_channel_order: bool = False

    @property
    def kind(self) -> str:
        return self.image_processor_type or self.feature_extractor_type

    @property
    def is_bicubic(self) -> bool:
        if self.resample is None:
            return not self.kind.startswith(_BILINEAR_BY_DEFAULT)
        return self.resample == _BICUBIC

    def geometry(self) -> tuple[Size, float, bool]:
        """Return the input's size, the crop's share, and whether the picture is stretched."""
        kind = self.kind
        resized = _size(self.size)
        is_stretched = kind.startswith(_SQUARE_BY_DEFAULT)
        if isinstance(self.size, _Sides):
            is_stretched = self.size.height is not None
        if kind.startswith("ConvNext") or not (kind or self.crop_size or is_stretched):
            is_large = min(resized) >= _UNCROPPED_SIDE
            return resized, 1 if is_large else self.crop_pct or _CONVNEXT_CROP, is_large
        if not self.crop_size or self.do_center_crop is False:
            return resized, self.crop_pct or 1, is_stretched
        crop = _size(self.crop_size)
        return crop, self.crop_pct or crop[0] / max(resized[0], 1), is_stretched

    def levels(self) -> tuple[list[float], list[float]]:
        """Return the mean and the deviation that have its effect on a scale of 0 to 1."""
        mean, std = np.zeros(3), np.ones(3)
        if self.do_normalize and not self.kind.startswith("MobileViT"):  # which has no such step
            if self.image_mean is None or self.image_std is None:  # each kind has its own default
                raise ValueError("it normalises, but lacks image_mean or image_std")
            mean, std = mean + self.image_mean, std * self.image_std
        span = 255 * self.rescale_factor if self.do_rescale else 255
        mean += self.rescale_offset
        std *= std if self.include_top else 1  # EfficientNet's divides twice
        return (mean / span).round(9).tolist(), (std / span).round(9).tolist()


def _size(stored: int | _Sides) -> Size:
    return (stored, stored) if isinstance(stored, int) else stored.size


def read_processor(path: Path) -> Processor:
    try:
        config = msgspec.json.decode(read_text(path), type=_Config)
        mean, std = config.levels()
    except ValueError as error:  # also msgspec's
        raise WcnnError(f"{path}: is not an image processor's config ({brief(error)})") from error
    size, crop_fraction, is_stretched = config.geometry()
    with error_context(path):
        preprocessing = Preprocessing(
            size=size,
            crop_fraction=crop_fraction,
            interpolation="bicubic" if config.is_bicubic else "bilinear",
            mean=tuple(mean),  # type: ignore[arg-type]
            std=tuple(std),  # type: ignore[arg-type]
            whole_frame=is_stretched,
        )
    return Processor(preprocessing, config.do_flip_channel_order)


def processor_file(model: Path) -> Path | None:
    """Find the one beside an ONNX file, or above the ``onnx`` folder of a Hub repository."""
    folders = model.parent, *[model.absolute().parent.parent] * (model.parent.name == "onnx")
    return next((each / PROCESSOR for each in folders if (each / PROCESSOR).is_file()), None)
