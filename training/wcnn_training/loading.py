"""Reading batches in worker processes that end with the block."""

import os
import signal
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch.utils.data import DataLoader, Dataset

T = TypeVar("T")


@contextmanager
def load_batches(
    reader: Dataset[T], keys: Iterable[Any], device: torch.device, workers: int | None = None
) -> Iterator[Iterator[T]]:
    """Yield ``reader[key]`` for each key, in order."""
    on_gpu = device.type == "cuda"
    if workers is None:  # on the CPU, workers would only take cores from the network
        cores = (os.cpu_count() or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
        workers = min(8, cores) if on_gpu else 0
    loader = DataLoader(
        reader,
        sampler=keys,
        batch_size=None,
        num_workers=workers,
        pin_memory=on_gpu,
        worker_init_fn=_leave_signals_to_the_trainer,
    )
    stream = iter(loader)
    try:
        yield stream
    finally:
        # Workers ignore the SIGTERM with which Python would end them at exit, and a
        # traceback can keep them alive until then. torch has no public way to stop them.
        if workers:
            stream._shutdown_workers()  # type: ignore[attr-defined]


def _leave_signals_to_the_trainer(_worker: int) -> None:
    # Terminals and schedulers signal the whole group. Workers must outlive the last step.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
