"""The ``config.json`` that timm saves beside its weights."""

from typing import Any

import msgspec
from torch import nn

from wcnn.card import Interpolation, Preprocessing
from wcnn.errors import BadValueError
from wcnn.types import Size

_FLAT_KEYS = ("architecture", "input_size", "mean", "std")
# The weights or the input size settle these, or they act only in training.
_HARMLESS_ARGUMENTS = ("num_classes", "img_size", "dynamic_img_size", "strict_img_size")
_DROP_RATES = ("drop_rate", "drop_path_rate", "drop_block_rate")

_Labels = list[str] | dict[int, str] | None


class _PretrainedConfig(msgspec.Struct):
    """The defaults are those of timm's ``PretrainedCfg``."""

    tag: str | None = None
    input_size: tuple[int, int, int] = (3, 224, 224)
    fixed_input_size: bool = False
    interpolation: Interpolation = "bicubic"
    mean: tuple[float, ...] = Preprocessing().mean
    std: tuple[float, ...] = Preprocessing().std
    crop_pct: float | None = None
    crop_mode: str | None = None
    label_names: _Labels = None
    labels: _Labels = None  # the flat form's name for them


class _Arguments(msgspec.Struct):
    img_size: int | Size | None = None


class TimmConfig(msgspec.Struct):
    architecture: str
    pretrained_cfg: _PretrainedConfig
    global_pool: str | None = None
    model_args: dict[str, Any] | None = None
    label_names: _Labels = None

    def built_size(self) -> Size:
        """Return the input size that the weights were made for."""
        size = msgspec.convert(self.model_args or {}, _Arguments).img_size
        return (size, size) if isinstance(size, int) else size or self.pretrained_cfg.input_size[1:]

    def __post_init__(self) -> None:
        # Older releases left the architecture's usual size beside the one that was built.
        size = self.built_size()
        if (stored := self.pretrained_cfg).fixed_input_size:
            stored.input_size = stored.input_size[0], *size

    def preprocessing(self) -> Preprocessing:
        stored = self.pretrained_cfg
        if (channels := (self.model_args or {}).get("in_chans") or stored.input_size[0]) != 3:
            raise BadValueError(f"the input has {channels} channel(s); take weights for RGB")
        return Preprocessing(
            size=stored.input_size[1:],
            crop_fraction=min(stored.crop_pct or 0.875, 1),
            interpolation=stored.interpolation,
            mean=stored.mean,  # type: ignore[arg-type]
            std=stored.std,  # type: ignore[arg-type]
            whole_frame=stored.crop_mode == "squash",
        )

    def check_unpadded(self) -> None:
        """Refuse a preprocessing that pads, which ``Preprocessing`` cannot follow."""
        stored = self.pretrained_cfg
        if stored.crop_mode not in (None, "", "center", "squash") or (stored.crop_pct or 0) > 1:
            raise BadValueError(
                f"crop_mode {stored.crop_mode} with crop_pct {stored.crop_pct} pads its images, "
                "and wcnn only crops or stretches; fine-tune it with wcnn-train --init, or change "
                "those two in a copy of its folder"
            )

    def class_names(self, count: int) -> list[str] | None:
        """Return the names of ``count`` outputs. A map may have gaps, which keep their numbers."""
        names = self.label_names or self.pretrained_cfg.label_names or self.pretrained_cfg.labels
        if not isinstance(names, dict):
            return names
        if beyond := sorted(names.keys() - range(count)):
            raise BadValueError(f"it names an output {beyond[0]}, but has 0 to {count - 1}")
        return [names.get(position, str(position)) for position in range(count)]

    def check_stock(self, stock: nn.Module) -> None:
        """Refuse settings that would make another network than ``stock``, which a card rebuilds."""
        usual = {"in_chans": 3, "global_pool": _pooling(stock)}
        given = {"global_pool": self.global_pool} | (self.model_args or {})
        altered = [
            f"{name}={value!r}"
            for name, value in given.items()
            if value not in (None, "", usual.get(name))
            and name not in _HARMLESS_ARGUMENTS
            and not name.endswith(_DROP_RATES)
        ]
        if altered:
            raise BadValueError(
                f"{', '.join(altered)} alters the architecture of {self.architecture}; export it "
                "to ONNX with timm, and give that file to wcnn-export"
            )


def _pooling(network: nn.Module) -> str:
    """Name a network's global pooling, which timm keeps in one of three places."""
    head = getattr(network, "head", None)
    for owner, name in ((head, "global_pool"), (head, "pool_type"), (network, "global_pool")):
        pool = getattr(owner, name, None)
        if isinstance(kind := getattr(pool, "pool_type", pool), str):
            return kind
    return "avg"


def is_timm_config(text: str) -> bool:
    return '"pretrained_cfg"' in text or all(f'"{key}"' in text for key in _FLAT_KEYS)


def decode_timm_config(text: str) -> TimmConfig:
    stored = msgspec.json.decode(text, type=dict[str, Any])
    if "pretrained_cfg" not in stored:  # the old, flat form
        stored = {"architecture": stored.get("architecture"), "pretrained_cfg": stored}
    return msgspec.convert(stored, TimmConfig, str_keys=True)
