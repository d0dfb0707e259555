"""A network with its optimiser: one step, one validation batch, and the tensors to save."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from wcnn.card import ModelCard
from wcnn.nn.checkpoint import TRAINING_PREFIX, Checkpoint
from wcnn.nn.models import build_model
from wcnn.nn.network import Network
from wcnn_training.batches import Batch
from wcnn_training.distributed import World
from wcnn_training.optimiser_state import optimiser_tensors, restore_optimiser
from wcnn_training.recipes import Recipe


class Trainer:
    def __init__(
        self,
        card: ModelCard,
        recipe: Recipe,
        world: World,
        checkpoint: Checkpoint | None = None,
        pretrained: Checkpoint | None = None,
    ) -> None:
        self.device = world.device
        self.model = build_model(card.spec)
        if checkpoint is not None:
            checkpoint.restore(self.model)
        elif pretrained is not None:
            _take_weights(self.model, card.classes, pretrained)
        self.model.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._replica = world.replicate(self.model)
        self._optimiser = recipe.optimiser(self.model)
        if checkpoint is not None:
            restore_optimiser(self._optimiser, self.model, TRAINING_PREFIX, checkpoint.tensors)

        self._mixed = self.device.type == "cuda"
        has_bfloat16 = not self._mixed or torch.cuda.is_bf16_supported(including_emulation=False)
        self._low_precision = torch.bfloat16 if has_bfloat16 else torch.float16
        self.scaler = torch.amp.GradScaler(self.device.type, enabled=not has_bfloat16)

    def step(self, batch: Batch, lr: float, weight: float = 1.0) -> Tensor:
        """Learn from a batch. Returns its summed loss, and its number of correct answers."""
        self._replica.train()
        for group in self._optimiser.param_groups:
            group["lr"] = lr
        images, targets = self._to_device(batch)
        with torch.autocast(self.device.type, self._low_precision, enabled=self._mixed):
            logits = self._replica(images)
        loss = F.cross_entropy(logits.float(), targets)
        self._optimiser.zero_grad()
        self.scaler.scale(weight * loss + self.model.penalty()).backward()
        self.scaler.step(self._optimiser)
        self.scaler.update()
        return _scores(logits.detach(), targets)

    @torch.no_grad()
    def score(self, batch: Batch) -> Tensor:
        """As ``step``, without autocast and without learning."""
        images, targets = self._to_device(batch)
        return _scores(self.model.eval()(images), targets)

    def is_finite(self) -> bool:
        return all(tensor.isfinite().all() for tensor in self.tensors().values())

    def tensors(self) -> dict[str, Tensor]:
        """The weights, and the optimiser's state."""
        state = optimiser_tensors(self._optimiser, self.model, TRAINING_PREFIX)
        return {**self.model.state_dict(), **state}

    def _to_device(self, batch: Batch) -> tuple[Tensor, Tensor]:
        images = batch.images.to(self.device, non_blocking=True, memory_format=torch.channels_last)
        return images, batch.targets.to(self.device, non_blocking=True)


def _take_weights(model: Network, classes: Sequence[str], pretrained: Checkpoint) -> None:
    """All but the last layer, and of that the rows of the classes that keep their name."""
    donor = build_model(pretrained.card.spec)
    pretrained.restore(donor)
    weights, fresh = donor.state_dict(), model.state_dict()
    head = [name for name, layer in model.named_modules() if isinstance(layer, nn.Linear)][-1]
    known = {name: row for row, name in enumerate(pretrained.card.classes)}
    for key in (f"{head}.weight", f"{head}.bias"):
        for row, name in enumerate(classes):
            if name in known:
                fresh[key][row] = weights[key][known[name]]
        weights[key] = fresh[key]
    model.load_state_dict(weights)


def _scores(logits: Tensor, targets: Tensor) -> Tensor:
    loss = F.cross_entropy(logits.float(), targets, reduction="sum")
    return torch.stack([loss, (logits.argmax(dim=1) == targets).sum()])
