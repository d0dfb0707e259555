"""The options of a training run."""

from dataclasses import dataclass
from typing import Literal

from wcnn.errors import WcnnError
from wcnn.options import DEPTH_HELP, MAX_SEED, REQUIRED, option
from wcnn.phase_lock import LockOptions
from wcnn.spec import ColourMix, Pool
from wcnn.types import Device, SideOrSize, Size, StrPath
from wcnn_training.data.augmentation import AUGMENTATIONS
from wcnn_training.recipes import RECIPES

TrainingPrecision = Literal["auto", "fp32", "bf16", "fp16"]
FOR_STEPS = {
    *("epochs", "lr", "lr_step", "mirror", "phase_lock", "lock_margin", "lock_cutoff"),
    *("consistency", "feature_consistency", "teacher", "unlabelled"),
}
"""The options that mean nothing to a probe."""


@dataclass(frozen=True, kw_only=True)
class TrainOptions(LockOptions):
    """The flags of ``wcnn-train``, whose ``--help-all`` describes each.

    ``None`` takes the resumed run's value, or else the recipe's.

    Raises:
        WcnnError: For a value out of range, or of the wrong type.

    Example:
        >>> TrainOptions(model="resnet18-cwcnn", data="data", out="run", epochs=30).epochs
        30
    """

    out: StrPath = option(REQUIRED, "The folder for the run's checkpoints.", "RUN")
    seed: int | None = option(None, "The random seed. Default: 0.", "N", ge=0, le=MAX_SEED)
    weights_key: str | None = option(None, "Which weights to take, of several in a file.", "KEY")
    depth: int | None = option(None, DEPTH_HELP, "BITS", ge=8, le=16)
    skip_bad: bool = option(False, "Leave out damaged images instead of stopping.")
    device: Device = option("auto", "Where to train. auto takes a GPU if there is one.")
    workers: int | None = option(
        None, "Data loader workers. Default: up to 16 spare cores; 0 on a CPU.", "N", ge=0, le=256
    )
    precision: TrainingPrecision = option(
        "auto", "The number format. auto is bf16 where that is faster, and fp16 before Ampere."
    )
    resume: bool = option(False, "Go on where the run in --out stopped.")
    model: str | None = option(None, "The network: resnet18-cwcnn, say, or a timm name.", "NAME")
    pretrained: bool | StrPath | None = option(
        None, "Start from ImageNet weights, or from those of a hub name or a file.", "[SOURCE]"
    )
    init: StrPath | None = option(None, "Fine-tune this network, in place of --model.", "SOURCE")
    data: StrPath = option(REQUIRED, "Class folders, or a root with train/ and maybe val/.", "DIR")
    test_share: float | None = option(
        None, "Keep this share of each class unseen, for wcnn-bench to test on.", "F", ge=0, le=0.9
    )
    recipe: Literal[tuple(RECIPES)] | None = option(  # type: ignore[valid-type]
        None,
        "How to train; steady aims at few flips, and probe fits only the last layer. Default: "
        "that of --init, or fast. From scratch on 10,000 images or more, cifar10 for up to 64 "
        "pixels, else imagenet.",
    )
    image_size: SideOrSize | None = option(
        None, "The network's input size. Default: the pretrained one, or the recipe's.", "S|HxW"
    )
    augment: Literal[tuple(AUGMENTATIONS)] | None = option(  # type: ignore[valid-type]
        None,
        "How to crop; none keeps the whole frame. Default: by recipe, or none for long images.",
    )
    mirror: bool = option(False, "Mirror half the images, where left and right mean the same.")
    no_mirror: bool = option(False, "Do not mirror, even with --init or a recipe of the paper.")
    balance: bool | None = option(
        None, "Weigh all classes equally, and pick by mean recall. Default: if a class is rare."
    )
    consistency: float | None = option(
        None, "Weight of a loss for agreement under shifts. Doubles the work.", "W", ge=0, le=1000
    )
    feature_consistency: float | None = option(
        None,
        "Weight of a loss for equal features under shake. Default: the recipe's.",
        "W",
        ge=0,
        le=1000,
    )
    teacher: str | None = option(
        None, "A network whose features to learn, or none. Default: DINOv2 for steady.", "SOURCE"
    )
    unlabelled: StrPath | None = option(None, "More images, without labels, to learn from.", "DIR")
    epochs: int | None = option(None, "Passes over the data. Default: the recipe's.", "N", ge=1)
    minutes: float | None = option(
        None,
        "Follow the clock, where the epochs, or a probe of all images, would take longer.",
        "N",
        gt=0,
        le=1e6,
    )
    batch_size: int | None = option(None, "Images a step, in total. Default: the recipe's.", "N")
    accumulate: int = option(1, "Take each batch in N parts, which need less memory.", "N", ge=1)
    lr: float | None = option(
        None, "The peak learning rate.", gt=0, lt=1e30, description="finite, and above 0"
    )
    lr_step: int | None = option(
        None, "Epochs between tenfold drops of --lr. Default: a third of all, at least 4.", ge=1
    )
    blur_size: int | None = option(None, "A blur model's filter side, 1 to 7. Default: 3.", "N")
    colour_mix: ColourMix | None = option(
        None, "A twin's luminance weights: shared (default), or one set a Gabor channel."
    )
    blocks: int | None = option(None, "Keep only a transformer's first N blocks.", "N", ge=1)
    pool: Pool | None = option(
        None, "How to gather the last features; max suits small defects. Default: the network's."
    )
    label_file: StrPath | None = option(
        None, "The paths, and perhaps classes, of val/ or else of the training images.", "FILE"
    )
    label_column: str | None = option(
        None, "The class column of --label-file, by title or counted from 1.", "COLUMN"
    )
    tensorboard: bool = option(False, "Log each epoch to RUN/tensorboard too.")
    compile: bool = option(False, "Use torch.compile. The first steps then take minutes.")
    cache_mib: int = option(2048, "Cache the decoded images if they fit in N MiB.", "N", ge=0)
    save_every: float = option(600.0, "How often to save inside an epoch.", "SECONDS", ge=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mirror and self.no_mirror:
            raise WcnnError("give --mirror or --no-mirror, not both")


def as_size(size: SideOrSize) -> Size:
    return (size, size) if isinstance(size, int) else size
