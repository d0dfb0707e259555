"""Models on the Hugging Face Hub: their names, and the configs of transformers."""

import re
from collections.abc import Callable
from pathlib import Path

import msgspec
from torch import Tensor

from wcnn.errors import WcnnError, brief
from wcnn.io.reading import read_text
from wcnn.pretrained.timm_config import TimmConfig, decode_timm_config, is_timm_config
from wcnn.spec import parse_name

CONFIG = "config.json"
WEIGHTS = ("model.safetensors", "pytorch_model.bin")
IMAGENET_CLASSES = 1000
_FILE_SUFFIXES = (".safetensors", ".pth", ".pt", ".bin", ".ckpt", ".tar", ".onnx")

# From the parameter names of transformers' ResNets to torchvision's.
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


def repository_of(source: str) -> str | None:
    """Return the Hub repository that ``source`` names, or None if it is or looks like a path."""
    if Path(source).exists() or source.lower().endswith(_FILE_SUFFIXES):
        return None
    match = re.fullmatch(r"(?:hf[-_]hub:)?(\w[\w.-]*/)?(\w[\w.-]*(?:@\w[\w./-]*)?)", source)
    return f"{match[1] or 'timm/'}{match[2]}" if match else None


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
        moves_strides = self.downsample_in_first_stage or self.downsample_in_bottleneck
        if self.hidden_act != "relu" or moves_strides:
            raise WcnnError(f"{origin}: its config alters the standard ResNet of transformers")

    def class_names(self) -> list[str]:
        names = [name for _, name in sorted(self.id2label.items())]
        if len(names) == IMAGENET_CLASSES and names[0].startswith("tench"):  # its folders go by id
            return [f"{wnid} {name}" for wnid, name in zip(imagenet_classes(), names, strict=True)]
        return names


def with_torchvision_names(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    if any("resnet.embedder." in name for name in weights):
        for old, new in _RENAMES.items():
            weights = {re.sub(old, new, name): tensor for name, tensor in weights.items()}
    return weights


def read_config(path: Path, source: object) -> TimmConfig | TransformersConfig | None:
    """Read a config of timm or transformers. Return None for any other file of that name."""
    text = read_text(path) if path.is_file() and path.stat().st_size else ""
    try:
        if is_timm_config(text):
            return decode_timm_config(text)
        if '"model_type"' in text:
            return msgspec.json.decode(text, type=TransformersConfig)
        return None
    except msgspec.DecodeError as error:
        raise WcnnError(f"{source}: its {CONFIG} cannot be read ({brief(error)})") from error


def imagenet_repository(backbone: str) -> str:
    """Return the repository of timm's default weights for a backbone."""
    import timm

    found = timm.is_model(backbone) and timm.models.get_pretrained_cfg(backbone).hf_hub_id
    if not found:
        raise WcnnError(
            f"--pretrained: timm has no weights of {backbone} on the Hub; "
            "give a state dict, as in --pretrained FILE"
        )
    return found


def split_tag(model: str) -> tuple[str, str]:
    """Take the tag of timm's weights out of a model's name, such as resnet50.a1_in1k-cwcnn."""
    tagged = re.fullmatch(r"(\w+)(\.\w+)(-.*)?", model)
    return (tagged[1] + (tagged[3] or ""), tagged[2]) if tagged else (model, "")


def imagenet_weights(model: str) -> str:
    """Return the repository of the weights that ``--pretrained`` takes for a model."""
    name, tag = split_tag(model)
    backbone = parse_name(name).backbone
    return f"timm/{backbone}{tag}" if tag else imagenet_repository(backbone)


def imagenet_classes() -> tuple[str, ...]:
    """Return the WordNet ids, which also name ImageNet's folders."""
    from timm.data import ImageNetInfo

    return tuple(ImageNetInfo().label_names())


def described_imagenet_classes(count: int) -> tuple[str, ...]:
    """Return names such as ``n01440764 tench, Tinca tinca``, if an ImageNet has ``count``.

    They match ImageNet's folders.
    """
    from timm.data import ImageNetInfo, infer_imagenet_subset

    if (subset := infer_imagenet_subset({"num_classes": count})) is None:
        return ()
    info = ImageNetInfo(subset)
    return tuple(f"{wnid} {info.label_name_to_description(wnid)}" for wnid in info.label_names())
