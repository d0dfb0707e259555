"""timm's models on the Hugging Face Hub: their files, and what their config says."""

from pathlib import Path
from typing import Any, Literal

import huggingface_hub
import msgspec

from wcnn.card import Preprocessing
from wcnn.errors import WcnnError, brief
from wcnn.io.reading import read_text
from wcnn_convert.state_dicts import BACKBONES, SUPPORTED

CONFIG, WEIGHTS = "config.json", "model.safetensors"


class _PretrainedConfig(msgspec.Struct):
    input_size: tuple[int, int, int]
    interpolation: Literal["bilinear", "bicubic"]
    mean: tuple[float, float, float]
    std: tuple[float, float, float]
    crop_pct: float = 0.875
    crop_mode: Literal["center"] = "center"


class TimmConfig(msgspec.Struct):
    architecture: str
    pretrained_cfg: _PretrainedConfig
    global_pool: str = "avg"
    model_args: dict[str, Any] = {}
    label_names: list[str] | None = None

    def preprocessing(self) -> Preprocessing:
        stored = self.pretrained_cfg
        return Preprocessing(
            size=stored.input_size[1:],
            crop_fraction=stored.crop_pct,
            interpolation=stored.interpolation,
            mean=stored.mean,
            std=stored.std,
        )


def is_config(path: Path) -> bool:
    """Whether timm wrote this file: users keep their own settings under the same name."""
    return path.is_file() and b'"pretrained_cfg"' in path.read_bytes()


def read_config(path: Path, source: object) -> TimmConfig:
    try:
        config = msgspec.json.decode(read_text(path), type=TimmConfig)
    except msgspec.DecodeError as error:
        raise WcnnError(
            f"{source}: its {CONFIG} is not one of timm's ({brief(error)}); "
            f"{SUPPORTED}, from timm or as a state dict"
        ) from error
    # Some variants, such as resnetblur18, have a stock network's weights but compute otherwise.
    if config.architecture not in BACKBONES:
        raise WcnnError(f"{source}: is a {config.architecture}; {SUPPORTED}")
    if config.model_args or config.global_pool != "avg":
        raise WcnnError(f"{source}: its {CONFIG} alters the architecture; {SUPPORTED}")
    return config


def download(repository: str, name: str) -> Path:
    try:
        return Path(huggingface_hub.hf_hub_download(repository, name))
    except Exception as error:  # the client's own errors, and those of its HTTP library
        raise WcnnError(
            f"{repository}: no such file here, and its {name} could not be fetched from the "
            f"Hugging Face Hub ({brief(error, 160)}); check the name and the connection"
        ) from error


def imagenet_classes() -> tuple[str, ...]:
    """WordNet ids, which also name ImageNet's folders."""
    from timm.data import ImageNetInfo

    return tuple(ImageNetInfo().label_names())
