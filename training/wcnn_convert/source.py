"""The user's network, with its preprocessing and class names."""

import re
from pathlib import Path

import msgspec

from wcnn.card import ModelCard, Preprocessing
from wcnn.data.class_names import read_class_names
from wcnn.data.folders import canonical
from wcnn.errors import WcnnError, concerning, warn
from wcnn.io.reading import require_file
from wcnn.nn.checkpoint import has_card, load
from wcnn.nn.network import Network
from wcnn_convert import timm_hub
from wcnn_convert.options import ConvertOptions
from wcnn_convert.state_dicts import BACKBONES, SUPPORTED, read_state_dict, resnet_from

_FILE_SUFFIXES = (".safetensors", ".pth", ".pt", ".bin", ".ckpt", ".tar", ".onnx")
_TORCHVISION = Preprocessing(crop_fraction=0.875)
_IMAGENET_CLASSES = 1000

_Found = tuple[Network, Preprocessing | None, tuple[str, ...] | None]


def load_source(options: ConvertOptions) -> Network:
    """A stock ResNet on the CPU, in evaluation mode, with its ``.card``."""
    source = str(options.source)
    repository = _repository(source)
    found = _from_hub(repository) if repository else _from_disk(Path(source))
    model, preprocessing, classes = found
    if options.labels is not None:
        classes = read_class_names(options.labels)
    given = {name: getattr(options, name) for name in ("crop_fraction", "mean", "std")}
    given["size"] = options.input_size
    with concerning(f"{source} with {options.labels}" if options.labels else source):
        fields = msgspec.structs.asdict(preprocessing or _TORCHVISION)
        chosen = Preprocessing(**fields | {k: v for k, v in given.items() if v is not None})
        model.card = ModelCard(
            spec=model.spec,
            classes=classes or _assumed_classes(model.spec.num_classes),
            preprocessing=chosen,
            source=model.card.source or repository or canonical(Path(source).resolve().name),
            conversion=model.card.conversion,
            training=model.card.training,
        )
    if preprocessing is None:
        warn(
            f"{source} does not store its preprocessing. Taking {chosen.size[0]}x{chosen.size[1]} "
            f"px, crop fraction {chosen.crop_fraction}, mean {chosen.mean} and std {chosen.std}; "
            "--input-size, --crop-fraction, --mean and --std change them."
        )
    return model


def _repository(source: str) -> str | None:
    """The hub's name for ``source``, unless it is, or looks like, something on disk."""
    if Path(source).exists() or source.lower().endswith(_FILE_SUFFIXES):
        return None
    match = re.fullmatch(r"(?:hf[-_]hub:)?(\w[\w.-]*/)?(\w[\w.-]*)", source)
    return f"{match[1] or 'timm/'}{match[2]}" if match else None


def _from_hub(repository: str) -> _Found:
    config = timm_hub.read_config(timm_hub.download(repository, timm_hub.CONFIG), repository)
    return _with_config(timm_hub.download(repository, timm_hub.WEIGHTS), config, repository)


def _from_disk(path: Path) -> _Found:
    file = require_file(path / timm_hub.WEIGHTS if path.is_dir() else path)
    if has_card(file):
        model = load(file)
        if model.spec.name not in BACKBONES:
            raise WcnnError(f"{file}: is a {model.spec.name}; {SUPPORTED}")
        return model, model.card.preprocessing, model.card.classes
    config = file.with_name(timm_hub.CONFIG)
    if file.name in (timm_hub.WEIGHTS, "pytorch_model.bin") and timm_hub.is_config(config):
        return _with_config(file, timm_hub.read_config(config, file), file)
    return resnet_from(read_state_dict(file), file), None, None


def _with_config(weights: Path, config: timm_hub.TimmConfig, source: object) -> _Found:
    with concerning(f"{source}, in its {timm_hub.CONFIG}"):
        preprocessing = config.preprocessing()
    classes = tuple(map(canonical, config.label_names)) if config.label_names else None
    return resnet_from(read_state_dict(weights), source), preprocessing, classes


def _assumed_classes(count: int) -> tuple[str, ...]:
    is_imagenet = count == _IMAGENET_CLASSES
    names = "ImageNet's WordNet ids" if is_imagenet else f"the numbers 0 to {count - 1}"
    warn(f"The source stores no class names. Taking {names}; --labels gives others.")
    return timm_hub.imagenet_classes() if is_imagenet else tuple(map(str, range(count)))
