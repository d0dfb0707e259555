"""What a caller asks of a training run."""

from dataclasses import dataclass
from typing import Literal

from wcnn.options import MAX_SEED, REQUIRED, Device, Options, StrPath, option
from wcnn.spec import ColourMix
from wcnn_training.recipes import RECIPES


def _defaults(field: str) -> str:
    return "Default: " + ", ".join(f"{getattr(r, field)} for {n}" for n, r in RECIPES.items()) + "."


@dataclass(frozen=True, kw_only=True)
class RunOptions(Options):
    """What training and conversion share."""

    out: StrPath = option(REQUIRED, "The run's folder.", "RUN")
    seed: int | None = option(None, "Default: 0.", ge=0, le=MAX_SEED)
    skip_bad: bool = option(False, "Leave out damaged images instead of stopping.")
    device: Device = option("auto")
    workers: int | None = option(
        None, "Loaders. Default: up to 8 with a GPU, else 0.", ge=0, le=256
    )
    resume: bool = option(False, "Go on where the run in --out stopped.")


@dataclass(frozen=True, kw_only=True)
class TrainOptions(RunOptions):
    """The flags of ``wcnn-train``, whose ``--help`` describes each.

    ``None`` takes the resumed run's value, or else the recipe's.

    Raises:
        WcnnError: For a value out of range, or of the wrong type.

    Example:
        >>> TrainOptions(model="resnet18-cwcnn", data="data", out="run", epochs=30).epochs
        30
    """

    model: str | None = option(None, "Such as resnet18-cwcnn.", "NAME")
    init: StrPath | None = option(
        None, "Fine-tune this network, in place of --model.", "CHECKPOINT"
    )
    data: StrPath = option(REQUIRED, "Class folders, or a root with train/ and maybe val/.", "DIR")
    recipe: Literal[tuple(RECIPES)] | None = option(  # type: ignore[valid-type]
        None, "Default: finetune with --init, cifar10 for images up to 64 pixels, else imagenet."
    )
    epochs: int | None = option(None, _defaults("epochs"), ge=1)
    image_size: int | None = option(None, f"{_defaults('image_size')} With --init, its size.")
    batch_size: int | None = option(None, f"Over all processes. {_defaults('batch_size')}")
    lr: float | None = option(
        None, f"{_defaults('lr')} AlexNet: 0.01.", gt=0, lt=1e30, description="finite, and above 0"
    )
    lr_step: int | None = option(
        None, "Epochs between tenfold drops of --lr. Default: a third of all, at least 4.", ge=1
    )
    blur_size: int | None = option(None, "From 1 to 7, in models with blur. Default: 3.")
    colour_mix: ColourMix | None = option(None, "One luminance (default), or one a Gabor channel.")
    label_file: StrPath | None = option(
        None,
        "Paths and classes for a flat val/ folder, or else for a flat training folder.",
        "FILE",
    )
    save_every: float = option(600.0, "Also save inside long epochs.", "SECONDS", ge=0)
