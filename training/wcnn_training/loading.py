"""Reading batches in worker processes that end with the block."""

import os
import signal
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch.utils.data import DataLoader, Dataset, get_worker_info

from wcnn.errors import WcnnError, brief
from wcnn.limits import available_cores

T = TypeVar("T")


@contextmanager
def load_batches(
    reader: Dataset[T], keys: Iterable[Any], device: torch.device, workers: int | None = None
) -> Iterator[Iterator[T]]:
    """Yield ``reader[key]`` for each key, in order."""
    on_gpu = device.type == "cuda"
    if workers is None:  # on the CPU, workers would only take cores from the network
        cores = available_cores() // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
        workers = min(8, cores) if on_gpu else 0
    loader = DataLoader(
        reader,
        sampler=keys,
        batch_size=None,
        num_workers=workers,
        pin_memory=on_gpu,
        worker_init_fn=_leave_signals_to_the_trainer,
        collate_fn=_into_shared_memory,
    )
    try:
        stream = iter(loader)
    except OSError as error:
        raise _loader_failure(error) from error
    try:
        yield stream
    except RuntimeError as error:  # torch raises it wherever the main process is just then
        if "DataLoader worker" not in str(error):
            raise
        raise _loader_failure(error) from error
    finally:
        # Workers ignore the SIGTERM with which Python would end them at exit, and a
        # traceback can keep them alive until then. torch has no public way to stop them.
        if workers:
            stream._shutdown_workers()  # type: ignore[attr-defined]


def _into_shared_memory(batch: Any) -> Any:
    """Left to the queue's own thread, a failure here would be lost, and the run would hang."""
    if get_worker_info() and isinstance(batch, tuple):
        for part in batch:
            if isinstance(part, torch.Tensor):
                part.share_memory_()
    return batch


def _loader_failure(error: Exception) -> WcnnError:
    cause = brief(RuntimeError(str(error).strip().splitlines()[-1]), 160)
    return WcnnError(
        f"an image loader failed, often for lack of memory or of shared memory ({cause}); "
        "give fewer --workers, or Docker a larger --shm-size"
    )


def _leave_signals_to_the_trainer(_worker: int) -> None:
    # Terminals and schedulers signal the whole group. Workers must outlive the last step.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
