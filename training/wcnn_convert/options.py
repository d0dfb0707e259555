"""What a caller asks of a conversion."""

from dataclasses import dataclass
from typing import Literal

from wcnn.io.files import StrPath

ConvertedStem = Literal["cnn", "cwcnn"]


@dataclass(frozen=True, kw_only=True)
class ConvertOptions:
    """The flags of ``wcnn-convert``. ``None`` takes the resumed run's value, or the default."""

    source: StrPath
    out: StrPath
    images: StrPath | None = None
    minutes: float | None = None
    control: bool | None = None
    stem: ConvertedStem | None = None
    seed: int | None = None
    labels: StrPath | None = None
    mean: tuple[float, float, float] | None = None
    std: tuple[float, float, float] | None = None
    input_size: tuple[int, int] | None = None
    crop_fraction: float | None = None
    skip_bad: bool = False
    device: Literal["auto", "cpu", "cuda"] = "auto"
    workers: int | None = None
    resume: bool = False
