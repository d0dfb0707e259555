"""An optimiser's state as tensors named ``PREFIX/KIND/PARAMETER``, to save beside the weights."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.optim import Optimizer


def optimiser_tensors(optimiser: Optimizer, model: nn.Module, prefix: str) -> dict[str, Tensor]:
    return {
        f"{prefix}{kind.removesuffix('_buffer')}/{name}": tensor
        for name, parameter in model.named_parameters()
        for kind, tensor in optimiser.state.get(parameter, {}).items()
    }


def restore_optimiser(
    optimiser: Optimizer, model: nn.Module, prefix: str, tensors: Mapping[str, Tensor]
) -> None:
    for key, stored in under(prefix, tensors).items():
        kind, name = key.replace("momentum/", "momentum_buffer/").split("/")
        parameter = model.get_parameter(name)
        # A fused step needs each moment in its parameter's memory layout.
        blank = parameter.new_empty(()) if kind == "step" else torch.empty_like(parameter)
        optimiser.state[parameter][kind] = blank.copy_(stored)


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
