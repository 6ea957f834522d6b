"""How much memory a rank can have at the very most."""

import os
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI


def memory_limit(comm: MPI.Comm) -> int:
    """The bytes that each rank can take if all take alike. Collective."""
    nodes = comm.allgather(MPI.Get_processor_name())
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [min([physical, *_group_limits()]) // nodes.count(nodes[comm.rank])]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(address_space)
    return comm.allreduce(min(limits), MPI.MIN)


def _group_limits() -> list[int]:
    """Those of the Linux control groups around this process, as Slurm and containers set them."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, own = line.split(":", 2)
            name = "memory.limit_in_bytes" if controller else "memory.max"  # Version 1, or 2.
            for group in (Path(own), *Path(own).parents):
                with suppress(OSError, ValueError):
                    limits.append(
                        int(Path(f"/sys/fs/cgroup/{controller}{group}", name).read_text())
                    )
    return limits
