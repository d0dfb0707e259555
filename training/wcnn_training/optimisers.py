"""Updating weights: the recipes' optimisers, and their saved state."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import SGD, AdamW, Optimizer

from wcnn.nn.network import Network

OPTIMISERS: dict[str, Callable[[Network], Optimizer]] = {
    "momentum_sgd": lambda model: SGD(model.parameters(), momentum=0.9, weight_decay=1e-4),
    "nesterov_sgd": lambda model: SGD(_groups(model, 1e-3), momentum=0.9, nesterov=True),
    "adamw": lambda model: AdamW(_groups(model, 0.05), fused=True),
    # The head is new, and must catch up.
    "fine_tuning_adamw": lambda model: AdamW(_groups(model, 0.05, head_lr_scale=2), fused=True),
}


def _groups(model: Network, weight_decay: float, head_lr_scale: float = 1) -> list[dict[str, Any]]:
    """Group the parameters by weight decay and learning rate. Gains and biases do not decay."""
    groups: dict[tuple[float, float], list[Tensor]] = {}
    head = model.head_names()
    for name, parameter in model.named_parameters():
        decay = weight_decay if parameter.ndim > 1 else 0.0
        scale = head_lr_scale if name in head else 1
        groups.setdefault((decay, scale), []).append(parameter)
    return [{"params": p, "weight_decay": d, "lr_scale": s} for (d, s), p in groups.items()]


def set_learning_rate(optimiser: Optimizer, lr: float) -> None:
    for group in optimiser.param_groups:
        group["lr"] = lr * group.get("lr_scale", 1)


def save_state(optimiser: Optimizer, model: nn.Module, prefix: str) -> dict[str, Tensor]:
    """Return the optimiser's tensors under names such as ``{prefix}momentum/conv1.weight``."""
    return {
        f"{prefix}{kind.removesuffix('_buffer')}/{name}": tensor
        for name, parameter in model.named_parameters()
        for kind, tensor in optimiser.state.get(parameter, {}).items()
    }


def load_state(
    optimiser: Optimizer, model: nn.Module, prefix: str, tensors: Mapping[str, Tensor]
) -> None:
    for key, stored in under_prefix(prefix, tensors).items():
        if key.count("/") > 1:  # under a longer prefix
            continue
        kind, name = key.replace("momentum/", "momentum_buffer/").split("/")
        parameter = model.get_parameter(name)
        # A fused step needs each moment in its parameter's memory layout.
        blank = parameter.new_empty(()) if kind == "step" else torch.empty_like(parameter)
        optimiser.state[parameter][kind] = blank.copy_(stored)


def under_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
