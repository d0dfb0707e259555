"""Checkpoints: safetensors files with the model card in their header."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from wcnn.card import CARD_KEY, ModelCard, Preprocessing, decode_card, encode_card
from wcnn.errors import WcnnError, brief
from wcnn.io.file_kinds import describe, file_kind
from wcnn.io.files import StrPath, require_file, write_atomic
from wcnn.nn.models import build_model, unwrapped
from wcnn.nn.network import Network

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
    path: StrPath,
    card: ModelCard,
    tensors: Mapping[str, Tensor],
    metadata: Mapping[str, str] | None = None,
) -> None:
    dense = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    header = {CARD_KEY: encode_card(card), **(metadata or {})}
    write_atomic(path, safetensors.torch.save(dense, header))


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
            f"{file}: is {describe(kind)}; give a checkpoint such as RUN/model.safetensors"
        )
    try:
        with safetensors.safe_open(file, framework="pt") as stored:
            metadata = stored.metadata() or {}
            if CARD_KEY not in metadata:
                raise WcnnError(
                    f"{file}: has no model card; give a checkpoint from wcnn-train or wcnn.save, "
                    "or import a ResNet with `wcnn-convert --minutes 0`"
                )
            card = decode_card(metadata[CARD_KEY], file)
            names = stored.keys()
            tensors = {name: stored.get_tensor(name) for name in names}
    except safetensors.SafetensorError as error:
        raise WcnnError(
            f"{file}: the checkpoint is truncated or damaged ({brief(error)}); copy it again"
        ) from error
    return Checkpoint(file, card, tensors, metadata)


def load(path: StrPath) -> Network:
    """The network in a checkpoint, on the CPU and in evaluation mode, with its ``.card``."""
    checkpoint = read_checkpoint(path)
    with torch.random.fork_rng(devices=[]):  # loading must not move the caller's random stream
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

    ``classes`` and ``preprocessing`` default to those in ``model.card``.
    """
    network = unwrapped(model)
    with torch.device("meta"):
        expected = {k: v.shape for k, v in build_model(network.spec).state_dict().items()}
    actual = {name: tensor.shape for name, tensor in network.state_dict().items()}
    if changed := sorted({name for name, _ in expected.items() ^ actual.items()}):
        raise WcnnError(
            f"{path}: {', '.join(changed[:3])} no longer fit {network.spec.name}, so the file "
            "would not load; create the model with the num_classes that you need"
        )
    try:
        card = ModelCard(
            spec=network.spec,
            classes=network.card.classes if classes is None else tuple(map(str, classes)),
            preprocessing=preprocessing or network.card.preprocessing,
            source=network.card.source,
        )
    except ValueError as error:
        raise WcnnError(f"{path}: {error}") from error
    write_checkpoint(path, card, network.state_dict())
