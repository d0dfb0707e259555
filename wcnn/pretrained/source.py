"""Loading a pretrained network, its preprocessing and its classes, from a hub name or a path."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import torch
from msgspec.structs import replace
from torch import Tensor

from wcnn.card import ModelCard, Preprocessing
from wcnn.data.folders import canonical
from wcnn.data.processors import PROCESSOR, read_processor
from wcnn.errors import WcnnError, error_context
from wcnn.io.reading import require_file, sha256_of
from wcnn.nn.checkpoint import has_card, load
from wcnn.nn.models import build_model
from wcnn.nn.network import Network
from wcnn.pretrained import hub
from wcnn.pretrained.snapshot import Snapshot, licence_in
from wcnn.pretrained.state_dicts import detect_resnet, network_from, read_state_dict
from wcnn.pretrained.timm_config import TimmConfig
from wcnn.progress import log
from wcnn.spec import parse_name

_TORCHVISION = Preprocessing(crop_fraction=0.875)


class Source(NamedTuple):
    model: Network
    """On the CPU, in evaluation mode. Its card holds assumptions where the source is silent."""
    has_preprocessing: bool = True
    has_classes: bool = True


def weights_file(path: Path) -> Path:
    if not path.is_dir():
        return require_file(path)
    found = (path / name for name in hub.WEIGHTS if (path / name).exists())
    return require_file(next(found, path / hub.WEIGHTS[0]))


class _Files(NamedTuple):
    weights: Path
    config: TimmConfig | hub.TransformersConfig | None = None
    snapshot: Snapshot | None = None


def _locate(source: str) -> _Files:
    """Find or fetch a source's files. Its config is checked before the weights are downloaded."""
    if (repository := hub.repository_of(source)) is None:
        file = weights_file(Path(source))
        if file.name not in hub.WEIGHTS or has_card(file):
            return _Files(file)
        return _Files(file, _checked_config(file.parent, file))
    snapshot = Snapshot(repository)
    config = _checked_config(snapshot.folder, repository)
    if config is None:
        raise WcnnError(f"{repository}: its {hub.CONFIG} is neither timm's nor transformers'")
    if isinstance(config, hub.TransformersConfig):
        snapshot.fetch(PROCESSOR)
    return _Files(snapshot.fetch(*hub.WEIGHTS), config, snapshot)


def _checked_config(folder: Path, origin: object) -> TimmConfig | hub.TransformersConfig | None:
    config = hub.read_config(folder / hub.CONFIG, origin)
    if isinstance(config, hub.TransformersConfig):
        config.check(origin)
    return config


def fingerprint(source: str) -> str:
    """Return a digest of the content of a source's weights and config, wherever they lie.

    A Hub name is fetched, as for ``load_source``. The weights are not loaded.
    """
    weights, config, _ = _locate(source)
    files = [weights]
    if config is not None:
        files.append(weights.with_name(hub.CONFIG))
    if isinstance(config, hub.TransformersConfig):
        files.append(weights.with_name(PROCESSOR))
    digests = "".join(sha256_of(file) for file in files if file.is_file())
    return hashlib.sha256(digests.encode()).hexdigest()


def load_source(
    source: str,
    backbone: str | None = None,
    key: str | None = None,
    *,
    as_is: bool = False,
) -> Source:
    """Load a network. ``backbone`` names bare weights.

    With ``as_is`` no training follows, so a network that would not give its own answers is refused.
    """
    file, config, snapshot = _locate(source)
    repository = hub.repository_of(source)
    name = repository or canonical(Path(source).resolve().name)
    if config is None and has_card(file):
        model = load(file)
        model.card = replace(model.card, source=model.card.source or name)
        return Source(model)
    if repository:
        log.info(f"Taking {repository} from the Hugging Face Hub.")
    origin = repository or file
    weights = hub.with_torchvision_names(read_state_dict(file, key))
    if isinstance(config, TimmConfig):
        loaded = _from_timm(weights, config, origin, as_is)
    else:
        backbone = backbone or detect_resnet(weights, origin)
        loaded = _described(network_from(weights, backbone, origin, needs_head=as_is), config, file)
    card = replace(loaded.model.card, source=name)
    if snapshot:
        card = replace(card, source_revision=snapshot.commit, source_licence=snapshot.licence())
    elif config is not None:
        tag = config.pretrained_cfg.tag if isinstance(config, TimmConfig) else None
        card = replace(card, source_licence=licence_in(file.parent, tag or ""))
    loaded.model.card = card
    return loaded


def _from_timm(
    weights: dict[str, Tensor], config: TimmConfig, origin: object, as_is: bool
) -> Source:
    with error_context(f"{origin}, in its {hub.CONFIG}"):
        with torch.device("meta"):
            stock = build_model(parse_name(config.architecture))
        preprocessing = config.preprocessing()
        config.check_stock(getattr(stock, "net", stock))
        if as_is:
            config.check_unpadded()
        sizes = preprocessing.size, config.built_size()
        model = network_from(weights, config.architecture, origin, *sizes, needs_head=as_is)
        return _with_card(model, preprocessing, config.class_names(model.spec.num_classes))


def _described(model: Network, config: hub.TransformersConfig | None, weights: Path) -> Source:
    if config is None:
        return _with_card(model)
    processor = weights.with_name(PROCESSOR)
    with error_context(weights):
        preprocessing = read_processor(processor).preprocessing if processor.is_file() else None
        return _with_card(model, preprocessing, config.class_names())


def _with_card(
    model: Network, stored: Preprocessing | None = None, labels: list[str] | None = None
) -> Source:
    count = model.spec.num_classes
    assumed = hub.imagenet_classes() if count == hub.IMAGENET_CLASSES else map(str, range(count))
    classes = tuple(map(canonical, labels or assumed))
    inputs = stored or _TORCHVISION
    model.card = ModelCard(spec=model.spec, classes=classes, preprocessing=inputs)
    return Source(model, stored is not None, bool(labels))
