"""The model card: what travels with the weights in checkpoints, ONNX files and engines."""

import math
from importlib.metadata import version
from typing import Annotated, Any, Literal, get_type_hints

import msgspec

from wcnn.errors import BadValueError
from wcnn.io.versioned import Format
from wcnn.limits import MAX_CARD_BYTES, MAX_FRAME_SIDE, check_input_size
from wcnn.options import checked
from wcnn.spec import ModelSpec
from wcnn.types import Colour, Size

INPUT_NAME = "images"
STEM_OUTPUT = "stem"
OUTPUT_NAME = "logits"
UNKNOWN_OUTPUT = "unknown"

# The card's key in a safetensors header and in ONNX metadata.
CARD_KEY = "wcnn.card"

Interpolation = Literal["bilinear", "bicubic"]
Precision = Literal["fp32", "fp16", "int8"]
ChannelOrder = Literal["rgb", "bgr"]
Scores = Literal["logits", "probabilities", "sigmoids"]
Int8Layout = Literal["gpu", "cpu"]
InputType = Literal["float32", "uint8"]
StemForm = Literal["separable", "dense"]
_FrameSide = Annotated[int, msgspec.Meta(ge=1, le=MAX_FRAME_SIDE)]


class _CheckedArguments(msgspec.StructMeta):
    """Checks what a caller types as options are checked.

    Decoding does not come this way, so a stricter check never locks out a stored file.
    """

    def __call__(cls, *values: Any, **given: Any) -> Any:
        kinds = get_type_hints(cls)
        given = {name: checked(name, value, kinds.get(name, Any)) for name, value in given.items()}
        return super().__call__(*values, **given)


class Preprocessing(msgspec.Struct, frozen=True, kw_only=True, metaclass=_CheckedArguments):
    """From an image to the network's input: resize, crop the centre, normalise.

    Args:
        size: The input's height and width, or one number for a square.
        crop_fraction: The crop's share of the resized image: 1 in the paper, 0.875 in torchvision.
        interpolation: The resize's filter.
        mean: Subtracted from R, G and B on a scale of 0 to 1. One number stands for all three.
        std: What they are then divided by.
        whole_frame: Stretch the image to the size that it would otherwise be cropped to.
        depth: The bits that a camera fills of a 16-bit image, from 8 to 16. Default: all.
        margin: The pixels of each side of ``size`` that are room for a phase lock. The rest is the
            crop. They show the picture around it, mirrored where that ends.

    Raises:
        WcnnError: For a value out of range or of another shape. It is also a ``ValueError``.

    Example:
        >>> wcnn.Preprocessing(size=96, mean=0.5, std=[0.2, 0.2, 0.3]).size
        (96, 96)
    """

    size: Size = (224, 224)
    crop_fraction: float = 1.0
    interpolation: Interpolation = "bilinear"
    mean: Colour = (0.485, 0.456, 0.406)
    std: Colour = (0.229, 0.224, 0.225)
    whole_frame: bool = False
    depth: int | None = None
    margin: int = 0

    def __post_init__(self) -> None:
        check_input_size(self.size)
        if not 0.25 <= self.crop_fraction <= 1:
            raise BadValueError(f"crop fraction {self.crop_fraction}: must be from 0.25 to 1")
        if self.depth is not None and not 8 <= self.depth <= 16:
            raise BadValueError(f"depth {self.depth}: must be from 8 to 16 bits")
        if self.margin % 2 or not 0 <= self.margin <= min(self.size) / 3:
            raise BadValueError(f"margin {self.margin}: must be even, up to a third of the size")
        if not all(map(math.isfinite, (*self.mean, *self.std))) or min(self.std) <= 0:
            raise BadValueError("mean and std must be finite, and std above zero")

    @property
    def crop_size(self) -> Size:
        """``size`` less the margin."""
        return self.size[0] - self.margin, self.size[1] - self.margin

    def __deepcopy__(self, _memo: object) -> "Preprocessing":
        return self  # a copy would be checked as a caller's arguments are


class PhaseLock(msgspec.Struct, frozen=True, kw_only=True):
    margin: Annotated[int, msgspec.Meta(ge=4)]
    cutoff: Annotated[float, msgspec.Meta(gt=0, le=1)]


class TrainingInfo(msgspec.Struct, frozen=True, kw_only=True):
    """How the weights came about."""

    recipe: str
    seed: int
    epoch: int
    epochs: int
    images: int
    val_top1: float | None = None
    val_mean_recall: float | None = None
    augment: str = "standard"
    mirror: bool = True
    balance: bool = False
    consistency: float = 0.0
    test_share: float = 0.0
    teacher: str | None = None
    feature_consistency: float = 0.0
    unlabelled: int = 0
    """How many images without labels it learned from, besides ``images``."""


class SeenImages(msgspec.Struct, frozen=True, kw_only=True):
    """Short hashes of the files that a model learned from, so that a test can leave them out."""

    digests: bytes
    is_sample: bool = False
    proved: bytes = b""
    """Those of the files that tested it, in tuning or by --test-share. No successor learns them."""

    def __repr__(self) -> str:
        return f"SeenImages({len(self.digests)} bytes)"


class ConversionInfo(msgspec.Struct, frozen=True, kw_only=True):
    """How much the network learned from its source in ``wcnn-convert``, up to version 0.3."""

    seed: int
    steps: int
    images: int


class OperatingPoint(msgspec.Struct, frozen=True, kw_only=True):
    """The graph adds ``shift`` to the class ``label``'s logit, to reach a ``target`` recall."""

    label: str
    target: float
    shift: float
    recall: float
    """On the class's calibration ``images``."""
    images: int


class Unsure(msgspec.Struct, frozen=True, kw_only=True):
    """An answer is unsure if its logit leads the next by less than ``lead``."""

    lead: float
    share: float
    """Of the calibration images."""


class Unknown(msgspec.Struct, frozen=True, kw_only=True):
    """An input belongs to no class if the graph's output ``unknown`` is above ``threshold``."""

    threshold: float
    share: float
    """Of images like the calibration ``images``, which are refused all the same."""
    images: int
    directions: int = 0
    """Those in which a class's features vary most, and which the distance discounts."""


class ExportInfo(msgspec.Struct, frozen=True, kw_only=True):
    """How the model was exported, and how closely the result followed PyTorch."""

    precision: Precision = "fp32"
    form: StemForm | None = None
    is_blocked: bool = False
    """Whether a separable stem is padded to blocks of 16 channels."""
    form_reason: str | None = None
    taps: int | None = None
    energy_kept: float | None = None
    trim_logit_change: float | None = None
    logit_error: float | None = None
    int8_for: Int8Layout = "gpu"
    input: InputType = "float32"
    tf32: bool = False
    frame: tuple[_FrameSide, _FrameSide] | None = None
    """The size of the raw frames that the graph takes, and resizes itself."""
    operating_point: OperatingPoint | None = None
    unsure: Unsure | None = None
    unknown: Unknown | None = None
    untested_classes: tuple[str, ...] = ()
    """Those that no calibration image showed, so that INT8 may have lost them."""


class GraphInfo(msgspec.Struct, frozen=True, kw_only=True):
    """How to use someone else's graph, where it differs from those that we make."""

    channel_order: ChannelOrder = "rgb"
    output: str | None = None
    scores: Scores = "logits"


class ModelCard(msgspec.Struct, frozen=True, kw_only=True, metaclass=_CheckedArguments):
    """A model's architecture, class names, preprocessing and origin.

    Every checkpoint and export holds one: ``model.card`` and ``engine.info.card``.
    ``classes[k]`` names logit k. ``training``, ``conversion`` and ``export`` are ``None`` for a
    stage that the model has not been through.

    Raises:
        WcnnError: If there is not one class name for each output. It is also a ``ValueError``.

    Example:
        >>> card = wcnn.load("model.safetensors").card
        >>> card.spec.name, card.classes, card.preprocessing.size
        ('resnet18-cwcnn', ('blue', 'green', 'red'), (32, 32))
    """

    format: str = "wcnn-card"
    format_version: int = 4
    spec: ModelSpec
    classes: tuple[str, ...]
    preprocessing: Preprocessing = Preprocessing()
    untrained: bool = False
    written_by: str = msgspec.field(default_factory=lambda: f"wcnn {version('wcnn')}")
    source: str | None = None
    """The hub name or file name of the pretrained network that the weights started from."""
    source_revision: str | None = None
    """Its commit on the Hub."""
    source_licence: str | None = None
    """Its licence, which these weights inherit."""
    conversion: ConversionInfo | None = None
    training: TrainingInfo | None = None
    export: ExportInfo | None = None
    seen: SeenImages | None = None
    """Read from the file beside the model. Cards from before version 0.4 hold it themselves."""
    seen_sha256: str | None = None
    """Of that list, while the card is without it."""
    graph: GraphInfo | None = None
    phase_lock: PhaseLock | None = None
    """In a checkpoint, the lock that it trained for; in an export, the lock in the graph."""

    def __post_init__(self) -> None:
        if len(self.classes) != self.spec.num_classes:
            raise BadValueError(
                f"{len(self.classes)} class names for {self.spec.num_classes} outputs"
            )

    @property
    def lineage(self) -> dict[str, Any]:
        """The fields that pass on to every model that starts from this one."""
        names = "source", "source_revision", "source_licence", "seen"
        return {name: getattr(self, name) for name in names}

    @property
    def scores(self) -> Scores:
        """What its outputs are."""
        return self.graph.scores if self.graph else "logits"

    @property
    def is_locked(self) -> bool:
        """Whether it is of an export with a phase lock in its graph."""
        return self.export is not None and self.phase_lock is not None

    @property
    def takes_bytes(self) -> bool:
        """Whether it is of an export with ``--input uint8`` or ``--frame``."""
        return self.export is not None and self.export.input == "uint8"

    @property
    def frame(self) -> Size | None:
        """The size of the raw frames that an export with ``--frame`` takes."""
        return self.export.frame if self.export else None

    @property
    def unsure(self) -> Unsure | None:
        """The threshold of an export with ``--unsure``."""
        return self.export.unsure if self.export else None

    @property
    def unknown(self) -> Unknown | None:
        """The threshold of an export with ``--unknown``."""
        return self.export.unknown if self.export else None

    @property
    def fed_size(self) -> Size:
        """The height and width of what the file takes: a raw frame, or the network's input."""
        return self.frame or self.preprocessing.size

    @property
    def fed_shape(self) -> tuple[int, int, int]:
        """The shape of one image in the standard interface."""
        return (*self.fed_size, 3) if self.takes_bytes else (3, *self.fed_size)


CARD = Format("wcnn-card", 4, ModelCard, MAX_CARD_BYTES)


def untrained_card(spec: ModelSpec) -> ModelCard:
    return ModelCard(spec=spec, classes=tuple(map(str, range(spec.num_classes))), untrained=True)
