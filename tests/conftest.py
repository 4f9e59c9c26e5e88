import os
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.jit import DOLFINX_DEFAULT_JIT_OPTIONS
from hypothesis import HealthCheck, Phase, settings

# Tests run side by side, so one may wait for a form that another compiles; DOLFINx allows 10 s.
DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (300, "seconds")
# The tests' own forms run on a few cells, so compiling them is all that costs.
DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "flags")

# Seeded, and without shrinking, so that all ranks draw the same examples.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=5,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """With --quick, keep a few cases of each test.

    One rank takes those that differ most: the first and the last, which are mostly 2D with the
    direct solver and 3D with the iterative one. Several ranks take the first; or of three or four
    the second, which mostly has the other solver and needs no further kernels.
    """
    if not config.getoption("--quick"):
        return
    tests, kept = {}, []
    for item in items:
        tests.setdefault((item.path, item.originalname), []).append(item)
    for cases in tests.values():
        marker = cases[0].get_closest_marker("cases", pytest.mark.cases(2).mark)
        count = min(len(cases), *marker.args) if marker.args else len(cases)
        if MPI.COMM_WORLD.size > 1 and not marker.kwargs.get("on_any_ranks"):
            kept.append(cases[len(cases) in (3, 4)])
        else:
            kept += [cases[round(n)] for n in np.linspace(0, len(cases) - 1, count)]
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = kept


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only a few cases of each test")


def pytest_runtest_setup(item):
    if item.get_closest_marker("serial") and MPI.COMM_WORLD.size > 1:
        pytest.skip("runs on one rank")


def pytest_runtest_logreport(report):
    """The other ranks would wait for ever for one that has failed."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        text = f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}\n"
        os.write(2, text.encode())
        time.sleep(0.5)  # for mpirun to pass that on
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield Path(MPI.COMM_WORLD.bcast(tmp_path))
    MPI.COMM_WORLD.barrier()


@pytest.fixture(params=["direct", "iterative"])
def method(request):
    return request.param


@pytest.fixture(params=[2, 3])
def dim(request):
    return request.param
