"""The model card: what travels with the weights in checkpoints, ONNX files and engines."""

import math
from importlib.metadata import version
from typing import Literal

import msgspec

from wcnn.errors import WcnnError
from wcnn.io import versioned
from wcnn.limits import MAX_CARD_BYTES, MAX_INPUT_SIDE
from wcnn.spec import ModelSpec

CARD_FORMAT = "wcnn-card"
CARD_VERSION = 1
# The card's key in a safetensors header and in ONNX metadata.
CARD_KEY = "wcnn.card"

Precision = Literal["fp32", "fp16", "int8"]
StemForm = Literal["separable", "dense"]


class Preprocessing(msgspec.Struct, frozen=True, kw_only=True):
    """From a picture to the network's input: resize, crop the centre, normalise."""

    size: tuple[int, int] = (224, 224)
    """Height and width of the input."""
    crop_fraction: float = 1.0
    """The crop's share of the resized picture: 1 in the paper, 0.875 in torchvision."""
    interpolation: Literal["bilinear", "bicubic"] = "bilinear"
    mean: tuple[float, float, float] = (0.485, 0.456, 0.406)
    std: tuple[float, float, float] = (0.229, 0.224, 0.225)

    def __post_init__(self) -> None:
        if not all(1 <= side <= MAX_INPUT_SIDE for side in self.size):
            raise ValueError(f"input size {self.size}: sides must be from 1 to {MAX_INPUT_SIDE}")
        if not 0.25 <= self.crop_fraction <= 1:
            raise ValueError(f"crop fraction {self.crop_fraction}: must be from 0.25 to 1")
        if not all(map(math.isfinite, (*self.mean, *self.std))) or min(self.std) <= 0:
            raise ValueError("mean and std must be finite, and std above zero")


class TrainingInfo(msgspec.Struct, frozen=True, kw_only=True):
    """How the weights came about."""

    recipe: str
    seed: int
    epoch: int
    epochs: int
    images: int
    val_top1: float | None = None


class ConversionInfo(msgspec.Struct, frozen=True, kw_only=True):
    """How much the network learned from its source in ``wcnn-convert``."""

    seed: int
    steps: int
    images: int


class ExportInfo(msgspec.Struct, frozen=True, kw_only=True):
    """How the model was exported, and how closely the result followed PyTorch."""

    precision: Precision = "fp32"
    form: StemForm | None = None
    form_reason: str | None = None
    taps: int | None = None
    energy_kept: float | None = None
    trim_logit_change: float | None = None
    logit_error: float | None = None


class ModelCard(msgspec.Struct, frozen=True, kw_only=True):
    """A model's architecture, class names, preprocessing and origin."""

    format: str = CARD_FORMAT
    format_version: int = CARD_VERSION
    spec: ModelSpec
    classes: tuple[str, ...]
    preprocessing: Preprocessing = Preprocessing()
    untrained: bool = False
    written_by: str = msgspec.field(default_factory=lambda: f"wcnn {version('wcnn')}")
    source: str | None = None
    """The hub name or file name of the pretrained network that the weights started from."""
    conversion: ConversionInfo | None = None
    training: TrainingInfo | None = None
    export: ExportInfo | None = None

    def __post_init__(self) -> None:
        if len(self.classes) != self.spec.num_classes:
            raise ValueError(f"{len(self.classes)} class names for {self.spec.num_classes} outputs")


def untrained_card(spec: ModelSpec) -> ModelCard:
    return ModelCard(spec=spec, classes=tuple(map(str, range(spec.num_classes))), untrained=True)


def encode_card(card: ModelCard) -> str:
    data = msgspec.json.encode(card)
    _check_size(len(data), card.spec.name)
    return data.decode()


def decode_card(text: str, source: object) -> ModelCard:
    _check_size(len(text), source)
    return versioned.decode(text, ModelCard, kind=CARD_FORMAT, newest=CARD_VERSION, source=source)


def _check_size(size: int, source: object) -> None:
    if size > MAX_CARD_BYTES:
        raise WcnnError(
            f"{source}: the model card is above the limit of {MAX_CARD_BYTES >> 20} MiB"
        )
