"""A network with its optimiser: a training step, a validation batch, and the tensors to save."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from wcnn.errors import WcnnError, brief
from wcnn.nn.checkpoint import TRAINING_PREFIX, Checkpoint
from wcnn.nn.network import FeatureTap, Network
from wcnn_training import optimisers
from wcnn_training.data.batches import UNLABELLED, Batch
from wcnn_training.data.transforms import Normaliser, lock_low_pass
from wcnn_training.distributed import World
from wcnn_training.losses import CrossEntropy, Loss, Step
from wcnn_training.precision import MixedPrecision
from wcnn_training.recipes import Recipe

_TERM_WEIGHTS = f"{TRAINING_PREFIX}terms/weights/"
_TERM_OPTIMISER = f"{TRAINING_PREFIX}terms/optimiser/"
_TERM_LR_SCALE = 5  # their layers are new


class Trainer:
    def __init__(
        self,
        model: Network,
        recipe: Recipe,
        world: World,
        precision: MixedPrecision | None = None,
        accumulate: int = 1,
        compile: bool = False,
        loss: Loss | None = None,
    ) -> None:
        self.model = model.to(world.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.precision = precision or MixedPrecision(world.device)
        self._accumulate = accumulate
        norms = [each for each in model.modules() if hasattr(each, "momentum")]
        self._frozen = norms if recipe.freezes_batch_norm else []
        self._normalise = Normaliser(model.card.preprocessing, world.device)
        replica = world.replicate(model)
        self._forward: Callable[[Tensor], Tensor] = torch.compile(replica) if compile else replica
        self._optimiser = optimisers.OPTIMISERS[recipe.optimiser](model)
        loss = loss or Loss([CrossEntropy()])
        self._views = loss.views
        self._terms = nn.ModuleDict({type(term).__name__: term for term in loss.terms})
        self._terms.to(world.device)
        self._term_replicas = [world.replicate(term) for term in loss.terms]
        self._replicas = [replica, *self._term_replicas]
        self._tap = FeatureTap(model) if any(term.needs_features for term in loss.terms) else None
        if parameters := list(self._terms.parameters()):
            self._optimiser.add_param_group({"params": parameters, "lr_scale": _TERM_LR_SCALE})

    def step(self, batch: Batch, lr: float, progress: float = 1, weight: float = 1) -> Tensor:
        """Train on a batch. Return its summed cross-entropy and correct count, on the device."""
        self.model.train()
        for norm in self._frozen:
            norm.eval()
        optimisers.set_learning_rate(self._optimiser, lr)
        self._optimiser.zero_grad()
        size = len(batch.targets)
        parts = max(1, min(self._accumulate, size // 2))  # batch norm needs two images
        *early, last = map(Batch, *(tensor.tensor_split(parts) for tensor in batch))
        try:
            with ExitStack() as stack:  # processes exchange gradients only after the last part
                for replica in self._replicas:
                    stack.enter_context(getattr(replica, "no_sync", nullcontext)())
                metrics = [self._backward(part, size, progress, weight) for part in early]
            metrics.append(self._backward(last, size, progress, weight))
        except torch._dynamo.exc.TorchDynamoException as error:
            raise WcnnError(f"--compile failed ({brief(error)}); train without it") from error
        self.precision.update(self._optimiser)
        return torch.stack(metrics).sum(dim=0)

    def _backward(self, part: Batch, batch_size: int, progress: float, weight: float) -> Tensor:
        """Accumulate the gradient of one part of a batch."""
        images, targets = self._to_device(part)
        for transform in self._views:
            images = transform(images, self.model.card.preprocessing)
        if lock := self.model.card.phase_lock:
            images = lock_low_pass(images, lock)
        with self.precision.autocast():
            logits = self._forward(images.contiguous(memory_format=torch.channels_last)).float()
        pairs = len(logits) - len(targets)
        step = Step(
            logits=logits,
            features=self._tap.take() if self._tap else logits[:, :0],
            targets=torch.cat([targets, targets[:pairs]]),
            indices=torch.cat([part.indices, part.indices[:pairs]]),
            pairs=pairs,
            progress=progress,
        )
        means = sum(term(step) for term in self._term_replicas)
        value = (weight * means + self.model.penalty()) * (len(targets) / batch_size)
        self.precision.scaler.scale(value).backward()
        summed, is_correct = _metrics(logits.detach()[: len(targets)], targets)
        return torch.stack([summed, is_correct.sum()])

    @torch.no_grad()
    def evaluate(self, batch: Batch) -> Tensor:
        """Return a batch's summed cross-entropy, followed by each class's correct count."""
        images, targets = self._to_device(batch)
        summed, is_correct = _metrics(self.model.eval()(images), targets)
        correct = summed.new_zeros(self.model.spec.num_classes).index_add(0, targets, is_correct)
        return torch.cat([summed[None], correct])

    def tensors(self) -> dict[str, Tensor]:
        """Return the weights and the optimiser's state."""
        state = optimisers.save_state(self._optimiser, self.model, TRAINING_PREFIX)
        state |= optimisers.save_state(self._optimiser, self._terms, _TERM_OPTIMISER)
        return {**self.model.state_dict(), **self._terms.state_dict(prefix=_TERM_WEIGHTS), **state}

    def restore_optimiser(self, checkpoint: Checkpoint) -> None:
        optimisers.load_state(self._optimiser, self.model, TRAINING_PREFIX, checkpoint.tensors)
        optimisers.load_state(self._optimiser, self._terms, _TERM_OPTIMISER, checkpoint.tensors)
        self._terms.load_state_dict(optimisers.under_prefix(_TERM_WEIGHTS, checkpoint.tensors))

    def is_finite(self) -> bool:
        return all(tensor.isfinite().all() for tensor in self.tensors().values())

    def _to_device(self, batch: Batch) -> tuple[Tensor, Tensor]:
        images = self._normalise(batch.pixels)
        return images, batch.targets.to(images.device, non_blocking=True)


def _metrics(logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    loss = F.cross_entropy(logits, targets, ignore_index=UNLABELLED, reduction="sum")
    return loss, (logits.argmax(dim=1) == targets).float()
