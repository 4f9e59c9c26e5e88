"""An uncaught error on one rank ends the job, with its traceback."""

import sys
from pathlib import Path

import pytest
from helpers import DATA, launcher, run

pytestmark = pytest.mark.serial

SCRIPT = """
import sys
from mpi4py import MPI
from dolfinx.mesh import create_unit_square
import wgstokes as wg

problem = wg.StokesProblem(create_unit_square(MPI.COMM_WORLD, 4, 4), f=lambda x: (x[1] ** 2, 0))
with wg.TimeSeries(sys.argv[1]) as series:
    for t in wg.TimeStepper(problem, 0.1).run(0.5):
        series.write(t, problem.u, problem.p)
        if MPI.COMM_WORLD.rank == 1:
            raise KeyError("a slip of the user's")
"""


@pytest.mark.parametrize(("name", "runner"), [("a.bp", ["-m", "mpi4py"]), ("a.pvd", [])])
def test_inside_a_series(name, runner, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    job = run(*runner, tmp_path / "script.py", tmp_path / name, ranks=2, timeout=90, check=False)
    assert job.returncode != 0 and "TIMEOUT" not in job.stdout + job.stderr
    assert "Traceback" in job.stderr and "a slip of the user's" in job.stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_report_that_cannot_be_printed_ends_all_ranks():
    each_rank = f'exec "$0" -m wgstokes {DATA / "square_order1_v4_text.msh"} > /dev/full'
    job = run(*launcher(2), "sh", "-c", each_rank, sys.executable, timeout=60, check=False)
    assert job.returncode != 0 and "TIMEOUT" not in job.stdout + job.stderr
    assert "cannot print the report" in job.stderr
