"""The free memory under the kernel's limits, from copies of its files."""

import sys
from pathlib import Path

from mpi4py import MPI

import pytest
from helpers import run

from wgstokes.support import memory

GIB = 2**30


def unified(group, limit, programs, cache=0):
    folder = Path("sys/fs/cgroup", group)
    return {
        f"{folder}/memory.max": limit,
        f"{folder}/memory.current": (programs + 2 * cache) * GIB,
        f"{folder}/memory.stat": f"active_file {cache * GIB}\ninactive_file {cache * GIB}",
    }


MACHINES = {
    "no limit": ({}, 200),
    "a container with a full cache": (unified("", 8 * GIB, 2, cache=3), 6),
    "a job in a batch system": (
        {"proc/self/cgroup": "0::/slurm/job/task"}
        | unified("slurm", 100 * GIB, 50)
        | unified("slurm/job", 4 * GIB, 1)
        | unified("slurm/job/task", "max", 1),
        3,
    ),
    "a job under cgroups 1": (
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/slurm/job/task",
            "sys/fs/cgroup/memory/slurm/job/memory.limit_in_bytes": 4 * GIB,
            "sys/fs/cgroup/memory/slurm/job/memory.usage_in_bytes": 3 * GIB,
            "sys/fs/cgroup/memory/slurm/job/memory.stat": f"total_inactive_file {GIB}",
        },
        2,
    ),
}


@pytest.mark.parametrize(("files", "free"), MACHINES.values(), ids=MACHINES)
def test_the_tightest_limit_counts(files, free, monkeypatch):
    files = files | {"proc/meminfo": f"MemTotal: 1 kB\nMemAvailable: {200 * 2**20} kB"}

    def read_text(path):
        if (content := files.get(str(path).lstrip("/"))) is None:
            raise FileNotFoundError(path)
        return f"{content}\n"

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_text", read_text)
        found = memory.free_memory(MPI.COMM_SELF)
    assert found == free * GIB


@pytest.mark.serial
def test_a_limit_on_the_address_space_counts():
    script = """
import resource
from mpi4py import MPI
from wgstokes.support.memory import free_memory
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, resource.getrlimit(resource.RLIMIT_AS)[1]))
print(free_memory(MPI.COMM_SELF))"""
    assert float(run(sys.executable, "-c", script).stdout) == pytest.approx(2**28, rel=0.1)
