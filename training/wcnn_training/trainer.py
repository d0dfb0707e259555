"""A network with its optimiser: one step, one validation batch, and the tensors to save."""

import torch
from torch import Tensor
from torch.nn import functional as F

from wcnn.nn.checkpoint import TRAINING_PREFIX, Checkpoint
from wcnn.nn.network import Network
from wcnn_training import optimisers
from wcnn_training.batches import Batch
from wcnn_training.consistency import disagreement, two_views
from wcnn_training.distributed import World
from wcnn_training.lock_views import as_locked
from wcnn_training.optimiser_state import optimiser_tensors, restore_optimiser
from wcnn_training.recipes import Recipe


class Trainer:
    def __init__(
        self, model: Network, recipe: Recipe, world: World, checkpoint: Checkpoint | None = None
    ) -> None:
        """``checkpoint`` holds the optimiser's state, when a run resumes."""
        self.model, self.device, self._smoothing = model, world.device, recipe.label_smoothing
        self.model.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.class_weights = torch.ones(model.spec.num_classes, device=self.device)
        self._replica = world.replicate(self.model)
        self._optimiser = getattr(optimisers, recipe.optimiser)(self.model)
        if checkpoint is not None:
            restore_optimiser(self._optimiser, self.model, TRAINING_PREFIX, checkpoint.tensors)

        self._mixed = self.device.type == "cuda"
        has_bfloat16 = not self._mixed or torch.cuda.is_bf16_supported(including_emulation=False)
        self._low_precision = torch.bfloat16 if has_bfloat16 else torch.float16
        self.scaler = torch.amp.GradScaler(self.device.type, enabled=not has_bfloat16)

    def step(
        self, batch: Batch, lr: float, weight: float = 1.0, consistency: float = 0.0
    ) -> Tensor:
        """Learn from a batch. Returns its summed loss, and its number of correct answers."""
        self._replica.train()
        for group in self._optimiser.param_groups:
            group["lr"] = lr * group.get("lr_scale", 1)
        images, targets = self._to_device(batch)
        if consistency:
            images = two_views(images, self.model.card.preprocessing)
        if lock := self.model.card.phase_lock:
            images = as_locked(images, lock)
        images = images.contiguous(memory_format=torch.channels_last)
        with torch.autocast(self.device.type, self._low_precision, enabled=self._mixed):
            logits = self._replica(images).float()
        wanted = targets.repeat(2) if consistency else targets
        losses = F.cross_entropy(logits, wanted, label_smoothing=self._smoothing, reduction="none")
        loss = (losses * self.class_weights[wanted]).mean()
        if consistency:
            loss = loss + consistency * disagreement(logits)
        self._optimiser.zero_grad()
        self.scaler.scale(weight * loss + self.model.penalty()).backward()
        self.scaler.step(self._optimiser)
        self.scaler.update()
        summed, is_right = _scores(logits.detach()[: len(targets)], targets)
        return torch.stack([summed, is_right.sum()])

    @torch.no_grad()
    def score(self, batch: Batch) -> Tensor:
        """A batch's summed loss, and then its number of correct answers in each class."""
        images, targets = self._to_device(batch)
        summed, is_right = _scores(self.model.eval()(images), targets)
        hits = is_right.new_zeros(self.model.spec.num_classes).index_add(0, targets, is_right)
        return torch.cat([summed[None], hits])

    def is_finite(self) -> bool:
        return all(tensor.isfinite().all() for tensor in self.tensors().values())

    def tensors(self) -> dict[str, Tensor]:
        """The weights, and the optimiser's state."""
        state = optimiser_tensors(self._optimiser, self.model, TRAINING_PREFIX)
        return {**self.model.state_dict(), **state}

    def _to_device(self, batch: Batch) -> tuple[Tensor, Tensor]:
        images = batch.images.to(self.device, non_blocking=True, memory_format=torch.channels_last)
        return images, batch.targets.to(self.device, non_blocking=True)


def _scores(logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    loss = F.cross_entropy(logits, targets, reduction="sum")
    return loss, (logits.argmax(dim=1) == targets).float()
