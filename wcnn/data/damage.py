"""Checking every image before the long work, so that none stops it near its end."""

from collections.abc import Sequence
from pathlib import Path

from wcnn.concurrency import prefetch_map
from wcnn.data.images import decoding_fault
from wcnn.errors import BadImageError, warn
from wcnn.progress import progress


def find_damaged(
    paths: Sequence[Path], depth: int | None, skip_bad: bool, *, show: bool = True
) -> list[bool]:
    """Mark the files that cannot be decoded. Without ``skip_bad``, raise at the first."""
    marks = []
    with progress("Checking images", len(paths), show=show) as advance:
        for fault in prefetch_map(lambda path: decoding_fault(path, depth), paths):
            if fault and not skip_bad:
                raise BadImageError(f"{fault}, or give --skip-bad") from fault
            if fault:
                warn(f"Skipped {fault}")
            marks.append(fault is not None)
            advance(1)
    return marks
