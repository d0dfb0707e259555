"""This process's device, and its place among those that ``torchrun`` started."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from wcnn.errors import WcnnError
from wcnn.types import Device


@dataclass(frozen=True)
class World:
    device: torch.device
    rank: int = 0
    size: int = 1

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def all_reduce(self, values: Sequence[float] | torch.Tensor) -> list[float]:
        """Sum each value over all processes, on the host, so plain numbers wait for no GPU."""
        summed = torch.as_tensor(values, dtype=torch.float64).to("cpu", copy=True)
        if self.size > 1:
            dist.all_reduce(summed)
        return summed.tolist()

    def from_main(self, compute: Callable[[], bytes]) -> bytes:
        """Compute something in the main process alone, however long that takes, and share it."""
        if self.size == 1:
            return compute()
        patient: Any = dist.new_group(backend="gloo", timeout=timedelta(days=1))
        shared = [b""]
        with self.propagate_errors():
            try:
                shared = [compute()] if self.is_main else shared
            finally:
                dist.broadcast_object_list(shared, 0, patient, torch.device("cpu"))
        return shared[0]

    def sum_in_place(self, tensor: torch.Tensor) -> None:
        if self.size > 1:
            dist.all_reduce(tensor)

    def replicate(self, model: nn.Module) -> nn.Module:
        if self.size == 1 or not list(model.parameters()):
            return model
        ids = [self.device.index] if self.device.type == "cuda" else None
        return DistributedDataParallel(model, device_ids=ids)

    def broadcast_batch_norm(self, model: nn.Module) -> None:
        """Give every process the main process's batch norm statistics: those are the ones saved."""
        if self.size > 1:
            for name, buffer in model.named_buffers():
                if "running_" in name:
                    dist.broadcast(buffer, src=0)

    @contextmanager
    def propagate_errors(self) -> Iterator[None]:
        """Raise in every process if the block fails in one, so that none is left waiting."""
        try:
            yield
        except WcnnError:
            self.all_reduce([1])
            raise
        if self.all_reduce([0])[0]:
            raise peer_failure()


def peer_failure() -> WcnnError:
    return WcnnError("another training process stopped; its message gives the cause")


@contextmanager
def join_world(requested: Device) -> Iterator[World]:
    """Choose the device, and join torchrun's process group if there is one."""
    device = choose_device(requested)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield World(device)
        return
    if device.type == "cuda":
        dist.init_process_group("cpu:gloo,cuda:nccl", device_id=device)
    else:
        dist.init_process_group("gloo")
    yield World(device, dist.get_rank(), dist.get_world_size())
    # Only on success: after a failure NCCL would wait here for peers that wait for us.
    # Gloo's threads need the interpreter to release their last tensors, and abort the process
    # if it is already exiting. Waiting here lets them finish.
    dist.barrier()
    dist.destroy_process_group()


def choose_device(requested: Device) -> torch.device:
    if requested == "cpu" or (requested == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        cause = "finds no NVIDIA GPU" if torch.version.cuda else "was built without CUDA"
        raise WcnnError(
            f"--device cuda: PyTorch {cause}; check `nvidia-smi` and the PyTorch build, "
            "or use --device cpu"
        )
    index = int(os.environ.get("LOCAL_RANK", "0"))
    if index >= torch.cuda.device_count():
        raise WcnnError(
            f"process {index} has no GPU of its own: this machine has "
            f"{torch.cuda.device_count()}; lower --nproc-per-node"
        )
    torch.cuda.set_device(index)
    return torch.device("cuda", index)
