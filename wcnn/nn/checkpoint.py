"""Checkpoints: safetensors files with the model card in their header."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from wcnn.card import CARD, CARD_KEY, ModelCard, Preprocessing
from wcnn.data.seen import for_shipping, with_seen, write_seen
from wcnn.errors import WcnnError, brief, error_context
from wcnn.io.reading import DESCRIPTIONS, file_kind, require_file
from wcnn.io.writing import check_output, write_atomic
from wcnn.nn.models import build_model, unwrap
from wcnn.nn.network import Network
from wcnn.types import StrPath

# Tensors that only training reads. No parameter name has a slash.
TRAINING_PREFIX = "training/"


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    card: ModelCard
    tensors: dict[str, Tensor]
    metadata: dict[str, str]

    def restore(self, model: Network) -> None:
        weights = {k: v for k, v in self.tensors.items() if not k.startswith(TRAINING_PREFIX)}
        try:
            model.load_state_dict(weights)
        except RuntimeError as error:
            raise WcnnError(
                f"{self.path}: the weights do not fit its card's {self.card.spec.name} "
                f"({brief(error, 200)}); save the model again"
            ) from error
        model.card = self.card


def write_checkpoint(
    path: StrPath, card: ModelCard, tensors: Mapping[str, Tensor], **metadata: str
) -> None:
    dense = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    header = {CARD_KEY: CARD.encode(for_shipping(card), path), **metadata}
    write_atomic(path, safetensors.torch.save(dense, header))
    write_seen(card.seen, Path(path))


def has_card(path: Path) -> bool:
    """Whether a file is one of our checkpoints, and not just anyone's weights."""
    try:
        with safetensors.safe_open(path, framework="pt") as stored:
            return CARD_KEY in (stored.metadata() or {})
    except safetensors.SafetensorError:
        return False


def read_checkpoint(path: StrPath) -> Checkpoint:
    file = require_file(path)
    kind = file_kind(file)
    if kind != "checkpoint":
        raise WcnnError(
            f"{file}: is {DESCRIPTIONS[kind]}; give a checkpoint such as RUN/model.safetensors"
        )
    try:
        with safetensors.safe_open(file, framework="pt") as stored:
            metadata = stored.metadata() or {}
            if CARD_KEY not in metadata:
                raise WcnnError(
                    f"{file}: has no model card; give a checkpoint from wcnn-train or wcnn.save. "
                    "wcnn-train --pretrained and wcnn-export take others' weights"
                )
            card = CARD.decode(metadata[CARD_KEY], file)
            names = stored.keys()
            tensors = {name: stored.get_tensor(name) for name in names}
    except safetensors.SafetensorError as error:
        raise WcnnError(
            f"{file}: the checkpoint is truncated or damaged ({brief(error)}); copy it again"
        ) from error
    return Checkpoint(file, with_seen(card, file), tensors, metadata)


def load(path: StrPath) -> Network:
    """Load the network in a checkpoint, on the CPU and in evaluation mode, with its ``.card``.

    It takes N×3×H×W images as ``card.preprocessing`` makes them, and gives N×classes logits.

    Raises:
        WcnnError: If the file is missing, damaged, of another kind, or from a newer release.

    Example:
        >>> model = wcnn.load("model.safetensors")
        >>> model(torch.zeros(1, 3, *model.card.preprocessing.size)).shape
        torch.Size([1, 3])
    """
    checkpoint = read_checkpoint(path)
    # Loading must not move the caller's random stream.
    with torch.random.fork_rng(devices=[]), error_context(path):
        model = build_model(checkpoint.card.spec)
    checkpoint.restore(model)
    return model.eval()


def save(
    model: nn.Module,
    path: StrPath,
    *,
    classes: Sequence[str] | None = None,
    preprocessing: Preprocessing | None = None,
) -> None:
    """Write a model that you trained as a checkpoint, atomically.

    Args:
        model: From ``create_model`` or ``load``, also when compiled or distributed.
        classes: One name for each logit. Default: those in ``model.card``.
        preprocessing: How you made its inputs. Default: that in ``model.card``.

    Raises:
        WcnnError: If ``load`` would refuse the file, or it cannot be written. An older file stays.

    Example:
        >>> model = wcnn.create_model("resnet18-cwcnn", num_classes=2)
        >>> small = wcnn.Preprocessing(size=96)
        >>> wcnn.save(model, "pets.safetensors", classes=["cat", "dog"], preprocessing=small)
    """
    network = unwrap(model)
    check_output(path, replaces=("checkpoint",))
    with torch.device("meta"):
        expected = {k: v.shape for k, v in build_model(network.spec).state_dict().items()}
    actual = {name: tensor.shape for name, tensor in network.state_dict().items()}
    if changed := sorted({name for name, _ in expected.items() ^ actual.items()}):
        raise WcnnError(
            f"{path}: {', '.join(changed[:3])} no longer fit {network.spec.name}, so the file "
            "would not load; create the model with the num_classes that you need"
        )
    if isinstance(classes, str | os.PathLike):
        raise WcnnError(f"{path}: classes must be a list of names, not {classes!r}")
    with error_context(path):
        card = ModelCard(
            spec=network.spec,
            classes=network.card.classes if classes is None else tuple(map(str, classes)),
            preprocessing=preprocessing or network.card.preprocessing,
            phase_lock=network.card.phase_lock,
            **network.card.lineage,
        )
    if card.preprocessing.margin:
        raise WcnnError(f"{path}: a margin belongs to a locked export; give the network's own size")
    write_checkpoint(path, card, network.state_dict())
