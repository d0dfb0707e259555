"""What a caller asks of a training run."""

from dataclasses import dataclass
from typing import Literal

from wcnn.io.files import StrPath
from wcnn.spec import ColourMix


@dataclass(frozen=True, kw_only=True)
class TrainOptions:
    """The flags of ``wcnn-train``. ``None`` takes the resumed run's value, or else the recipe's."""

    model: str | None = None
    init: StrPath | None = None
    data: StrPath
    out: StrPath
    recipe: str | None = None
    epochs: int | None = None
    image_size: int | None = None
    batch_size: int | None = None
    lr: float | None = None
    lr_step: int | None = None
    seed: int | None = None
    blur_size: int | None = None
    colour_mix: ColourMix | None = None
    label_file: StrPath | None = None
    skip_bad: bool = False
    device: Literal["auto", "cpu", "cuda"] = "auto"
    workers: int | None = None
    save_every: float = 600.0
    resume: bool = False
