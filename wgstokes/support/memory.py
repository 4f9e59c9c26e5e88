"""How much memory is free."""

import os
import re
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

# A container's limit and its use, under cgroups 2 and 1. The host's figures do not show them.
_CONTAINER = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.current"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.usage_in_bytes"),
)


def free_memory(comm: MPI.Comm) -> float:
    """The bytes that the ranks can take together, if each takes as many. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    sharing = machine.size
    machine.Free()
    return comm.size * float(comm.allreduce(_free_on_machine() / sharing, MPI.MIN))


def _free_on_machine() -> float:
    free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2  # a guess, outside Linux
    with suppress(OSError):
        if found := re.search(r"MemAvailable:\s*(\d+) kB", Path("/proc/meminfo").read_text()):
            free = 1024 * int(found[1])
    for files in _CONTAINER:
        with suppress(OSError, ValueError):  # no container, or a limit of "max"
            limit, used = (int(Path(file).read_text()) for file in files)
            free = min(free, limit - used)
    return free
