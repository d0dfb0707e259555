"""One writer for each output folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from wcnn.errors import WcnnError
from wcnn.io.writing import make_folder


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Keep other processes out. The system drops the lock when this one dies.

    A folder that this makes is removed again if nothing was written into it.
    """
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    lock = make_folder(folder) / ".lock"
    try:
        held = filelock.FileLock(lock).acquire(blocking=False)
    except filelock.Timeout as error:
        raise WcnnError(
            f"{folder}: another process is working there; wait for it, or choose another --out"
        ) from error
    try:
        with held:
            yield
    finally:
        with suppress(OSError):
            if made and set(folder.iterdir()) <= {lock}:
                lock.unlink(missing_ok=True)
                for path in made:
                    path.rmdir()
