"""The standard ResNets as Hugging Face transformers stores them, such as microsoft/resnet-50."""

import re
from collections.abc import Callable
from pathlib import Path

import msgspec
from torch import Tensor

from wcnn.card import Preprocessing
from wcnn.errors import WcnnError, brief
from wcnn.io.reading import read_text

PROCESSOR = "preprocessor_config.json"
_BICUBIC = 3
# From this size on, its processor stretches the image and crops nothing.
_UNCROPPED_SIDE = 384

_RENAMES: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"resnet\.embedder\.embedder\.convolution": "conv1",
    r"resnet\.embedder\.embedder\.normalization": "bn1",
    r"resnet\.encoder\.stages\.(\d)\.layers": lambda match: f"layer{int(match[1]) + 1}",
    r"layer\.(\d)\.convolution": lambda match: f"conv{int(match[1]) + 1}",
    r"layer\.(\d)\.normalization": lambda match: f"bn{int(match[1]) + 1}",
    r"shortcut\.convolution": "downsample.0",
    r"shortcut\.normalization": "downsample.1",
    r"classifier\.1": "fc",
}


class TransformersConfig(msgspec.Struct):
    model_type: str
    hidden_act: str = "relu"
    downsample_in_first_stage: bool = False
    downsample_in_bottleneck: bool = False
    id2label: dict[int, str] = {}

    def check(self, origin: object) -> None:
        if self.model_type != "resnet":
            raise WcnnError(
                f"{origin}: is a {self.model_type} of transformers, of which only the ResNets "
                "load; take that network from timm"
            )
        if (
            self.hidden_act != "relu"
            or self.downsample_in_first_stage
            or self.downsample_in_bottleneck
        ):
            raise WcnnError(f"{origin}: its config alters the standard ResNet of transformers")


class _Processor(msgspec.Struct):
    image_mean: tuple[float, float, float]
    image_std: tuple[float, float, float]
    size: int | dict[str, int] = 224
    crop_pct: float = 0.875
    resample: int = _BICUBIC


def read_processor(path: Path) -> Preprocessing:
    try:
        stored = msgspec.json.decode(read_text(path), type=_Processor)
    except msgspec.DecodeError as error:
        raise WcnnError(f"{path}: is not an image processor's config ({brief(error)})") from error
    side = stored.size if isinstance(stored.size, int) else min(stored.size.values(), default=224)
    return Preprocessing(
        size=(side, side),
        crop_fraction=stored.crop_pct if side < _UNCROPPED_SIDE else 1,
        interpolation="bicubic" if stored.resample == _BICUBIC else "bilinear",
        mean=stored.image_mean,
        std=stored.image_std,
        whole_frame=side >= _UNCROPPED_SIDE,
    )


def with_torchvision_names(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    if any("resnet.embedder." in name for name in weights):
        for old, new in _RENAMES.items():
            weights = {re.sub(old, new, name): tensor for name, tensor in weights.items()}
    return weights
