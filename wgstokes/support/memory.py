"""How much memory is free."""

import math
import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

# Under cgroups 2 and 1: the root of the tree, the files of a group's limit and its use, and the
# prefix in memory.stat of the figures that include its descendants.
_UNIFIED = Path("/sys/fs/cgroup"), "memory.max", "memory.current", ""
_LEGACY = Path("/sys/fs/cgroup/memory"), "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"


def free_memory(comm: MPI.Comm) -> float:
    """The bytes that the ranks can take together, if each takes as many. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    sharing = machine.size
    machine.Free()
    share = min(min(_free_on_machine(), *_free_in_groups()) / sharing, _free_address_space())
    return comm.size * float(comm.allreduce(share, MPI.MIN))


def _free_on_machine() -> float:
    guess = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2  # outside Linux
    return 1024 * _figure(Path("/proc/meminfo"), "MemAvailable:") or guess


def _free_in_groups() -> Iterator[float]:
    """What each cgroup above this process leaves, as a container or a batch system sets them.

    Cached files count as free, since Linux drops them when it needs the room.
    """
    yield math.inf
    own = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), group)
    for controller, (root, limit_file, use_file, prefix) in [("", _UNIFIED), ("memory", _LEGACY)]:
        group_path = Path(own[controller].lstrip("/"))
        for folder in (root / name for name in (group_path, *group_path.parents)):
            with suppress(OSError, ValueError):  # no such group, or a limit of "max"
                limit, used = (int((folder / name).read_text()) for name in (limit_file, use_file))
                lists = (f"{prefix}active_file", f"{prefix}inactive_file")
                cached = sum(_figure(folder / "memory.stat", name) for name in lists)
                yield max(limit - max(used - cached, 0), 0)


def _free_address_space() -> float:
    """What `ulimit -v` leaves."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return max(limit - 1024 * _figure(Path("/proc/self/status"), "VmSize:"), 0)


def _figure(file: Path, name: str) -> int:
    """The number after a name in one of the kernel's lists; zero if it is not there."""
    with suppress(OSError):
        if found := re.search(rf"^{name}\s+(\d+)", file.read_text(), re.MULTILINE):
            return int(found[1])
    return 0
