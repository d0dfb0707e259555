"""Mixed precision, as ``--precision`` asks."""

from contextlib import AbstractContextManager

import torch
from torch.optim import Optimizer

from wcnn.errors import WcnnError
from wcnn.nn.autocast import autocast, fastest_dtype
from wcnn_training.options import TrainingPrecision

_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


class MixedPrecision:
    """Autocast for the forward pass, and loss scaling for FP16. Weights stay in float32."""

    def __init__(self, device: torch.device, name: TrainingPrecision = "auto") -> None:
        fastest = fastest_dtype(device)
        if name == "fp16" and device.type != "cuda":
            raise WcnnError("--precision fp16 needs a GPU; on a CPU use fp32 or bf16")
        if name == "bf16" and fastest == torch.float16:
            raise WcnnError("--precision bf16: this GPU is older than Ampere; use fp16")
        self._dtype = _DTYPES.get(name, fastest)
        self.name = next(name for name, dtype in _DTYPES.items() if dtype == self._dtype)
        self.scaler = torch.amp.GradScaler(device.type, enabled=self.name == "fp16")
        self._device = device

    def autocast(self) -> AbstractContextManager[None]:
        return autocast(self._device, self._dtype)

    def update(self, optimiser: Optimizer) -> None:
        """Apply the gradients of losses that went through ``scaler.scale``."""
        self.scaler.step(optimiser)
        self.scaler.update()
