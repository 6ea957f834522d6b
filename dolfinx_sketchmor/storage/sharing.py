"""Refuses a folder that is not the same one on all ranks, such as one on each node's own disk."""

import secrets
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep

from mpi4py import MPI

from ..distributed.ranks import collectively

# A network file system may show a new file to other nodes a little later.
_PATIENCE_SECONDS = 3.0


def require_shared_and_writable(comm: MPI.Comm, folder: Path) -> None:
    """Create `folder`, and raise now what would make a save there fail or be unreadable."""
    token = comm.bcast(secrets.token_hex(8))
    own, other = (
        folder / f".probe-{token}-{rank % comm.size}" for rank in (comm.rank, comm.rank + 1)
    )
    try:
        with collectively(comm):
            folder.mkdir(parents=True, exist_ok=True)
            own.touch()
        deadline = monotonic() + _PATIENCE_SECONDS
        while not other.exists() and monotonic() < deadline:
            sleep(0.05)
        require_seen_by_all(comm, folder, other.exists())
    finally:
        with suppress(OSError):
            own.unlink()


def require_seen_by_all(comm: MPI.Comm, folder: Path, is_seen: bool) -> None:
    """Raise unless all ranks see a file that another has written."""
    if blind := [rank for rank, sees in enumerate(comm.allgather(is_seen)) if not sees]:
        raise ValueError(
            f"The folder {str(folder)!r} is not shared: rank {blind[0]} does not see what another "
            "rank has written there, so nothing could be loaded or resumed from it. Choose a "
            "folder on a file system that all nodes share, and not a local one such as /tmp."
        )
