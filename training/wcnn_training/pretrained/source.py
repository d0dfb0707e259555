"""A trained network from a hub name or a path, with what it stores of its inputs and classes."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from wcnn.card import ModelCard, Preprocessing
from wcnn.data.folders import canonical
from wcnn.errors import WcnnError, concerning
from wcnn.io.reading import require_file
from wcnn.nn.checkpoint import has_card, load
from wcnn.nn.network import Network
from wcnn.progress import log
from wcnn_training.pretrained import hub
from wcnn_training.pretrained.state_dicts import network_from, read_state_dict, resnet_in

_FILE_SUFFIXES = (".safetensors", ".pth", ".pt", ".bin", ".ckpt", ".tar", ".onnx")
_TORCHVISION = Preprocessing(crop_fraction=0.875)
IMAGENET_CLASSES = 1000


class Source(NamedTuple):
    model: Network
    """On the CPU, in evaluation mode. Its card holds assumptions where the source is silent."""
    has_preprocessing: bool = True
    has_classes: bool = True


def repository_of(source: str) -> str | None:
    """The hub's name for ``source``, unless it is, or looks like, something on disk."""
    if Path(source).exists() or source.lower().endswith(_FILE_SUFFIXES):
        return None
    match = re.fullmatch(r"(?:hf[-_]hub:)?(\w[\w.-]*/)?(\w[\w.-]*)", source)
    return f"{match[1] or 'timm/'}{match[2]}" if match else None


def weights_file(path: Path) -> Path:
    return require_file(path / hub.WEIGHTS if path.is_dir() else path)


def load_source(
    source: str, backbone: str | None = None, accept: Callable[[str], None] = lambda _: None
) -> Source:
    """``backbone`` is for weights without a name. ``accept`` may refuse one before the download."""
    if repository := repository_of(source):
        config = hub.read_config(hub.download(repository, hub.CONFIG), repository)
        accept(config.architecture)
        log.info(f"Taking {repository} from the Hugging Face Hub.")
        return _with_config(hub.download(repository, hub.WEIGHTS), config, repository, repository)
    file, name = weights_file(Path(source)), canonical(Path(source).resolve().name)
    if has_card(file):
        model = load(file)
        accept(model.spec.name)
        model.card = replace(model.card, source=model.card.source or name)
        return Source(model)
    beside = file.with_name(hub.CONFIG)
    if file.name in (hub.WEIGHTS, "pytorch_model.bin") and hub.is_config(beside):
        config = hub.read_config(beside, file)
        accept(config.architecture)
        return _with_config(file, config, file, name)
    weights = read_state_dict(file)
    return _described(network_from(weights, backbone or resnet_in(weights, file), file), name)


def _with_config(weights: Path, config: hub.TimmConfig, origin: object, name: str) -> Source:
    with concerning(f"{origin}, in its {hub.CONFIG}"):
        preprocessing = config.preprocessing()
    model = network_from(read_state_dict(weights), config.architecture, origin, preprocessing.size)
    usual_pool = getattr(getattr(model, "net", None), "global_pool", "avg")
    usual_pool = getattr(usual_pool, "pool_type", usual_pool)
    if config.model_args or (
        isinstance(usual_pool, str) and config.global_pool not in (None, usual_pool)
    ):
        raise WcnnError(f"{origin}: its {hub.CONFIG} alters the architecture of {model.spec.name}")
    with concerning(origin):
        return _described(model, name, preprocessing, config.label_names)


def _described(
    model: Network, name: str, kind: Preprocessing | None = None, labels: list[str] | None = None
) -> Source:
    count = model.spec.num_classes
    assumed = hub.imagenet_classes() if count == IMAGENET_CLASSES else map(str, range(count))
    classes = tuple(map(canonical, labels or assumed))
    card = ModelCard(spec=model.spec, classes=classes, preprocessing=kind or _TORCHVISION)
    model.card = replace(card, source=name)
    return Source(model, kind is not None, bool(labels))
