"""The cache of compiled kernels, and BLAS threads."""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import run
from threadpoolctl import threadpool_info, threadpool_limits

from wgstokes.support import parallel
from wgstokes.support.compiler import build

SOURCE = "void fill(long n, double *x) { for (long i = 0; i < n; i++) x[i] = i; }"


def test_builders_that_start_together_compile_once(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    calls = []

    def source():
        calls.append(time.sleep(0.1))
        return SOURCE

    def use(_):
        x = np.zeros(3)
        build("fill", source).call("fill", 3, x)
        return x.tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(use, range(5))) == [[0, 1, 2]] * 5
    assert len(calls) == 1


@pytest.mark.serial
def test_neither_ffcx_options_nor_a_cut_library_poison_the_cache(tmp_path):
    script = """
import wgstokes as wg, mpi4py, dolfinx.mesh
mesh = dolfinx.mesh.create_unit_square(mpi4py.MPI.COMM_WORLD, 2, 2)
bcs = [wg.Velocity(lambda x: (x[1], 0))]
print(*wg.evaluate(wg.StokesProblem(mesh, degree=1, bcs=bcs).solve()[0], (0.3, 0.4)))"""

    def flow():
        env = {"XDG_CACHE_HOME": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
        text = run(sys.executable, "-c", script, env=env, cwd=tmp_path).stdout
        return list(map(float, text.split()))

    (tmp_path / "ffcx_options.json").write_text('{"scalar_type": "complex128"}')
    assert flow() == pytest.approx([0.4, 0])
    library = min((tmp_path / "wgstokes").rglob("*.so"), key=lambda path: path.stat().st_size)
    library.write_bytes(library.read_bytes()[:5000])
    assert flow() == pytest.approx([0.4, 0])


def test_a_missing_compiler_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(RuntimeError, match=r"no-such-compiler.*install"):
        build("fill", lambda: SOURCE)


@pytest.mark.serial
@pytest.mark.parametrize("lanes", [2, 8])
def test_other_register_widths_give_the_same_flow(lanes):
    script = """
import sys; sys.path.append("tests")
import helpers, layered, wgstokes as wg
mesh = helpers.mesh_from(*layered.plate(2, 5, 30))
problem = wg.StokesProblem(mesh, f=helpers.stirring(2), viscosity=lambda x: 1 + x[0],
                           stress="symmetric", method="iterative")
problem.solve()
print(problem.errors(0, 0).energy, problem.iterations)"""
    native, other = (
        run(sys.executable, "-c", script, env={"WGSTOKES_LANES": width}).stdout.split()
        for width in ("", str(lanes))
    )
    assert list(map(float, other)) == pytest.approx(list(map(float, native)), rel=1e-8)


def test_blas_gets_one_thread_unless_the_user_chose(monkeypatch):
    def most_threads():
        with parallel.one_blas_thread():
            return max(pool["num_threads"] for pool in threadpool_info())

    with threadpool_limits(2):
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
        assert most_threads() == 2
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            monkeypatch.delenv(name, raising=False)
        parallel._thread_pools.cache_clear()
        assert most_threads() == 1


@pytest.mark.serial
def test_ranks_of_unlike_register_widths_work_together():
    script = """
import os, sys
from mpi4py import MPI
os.environ["WGSTOKES_LANES"] = sys.argv[1 + MPI.COMM_WORLD.rank]
sys.path.append("tests")
import helpers, wgstokes as wg
problem = wg.NavierStokesProblem(helpers.unit_mesh(2, 4), f=helpers.stirring(2), method="iterative")
dye = wg.Scalar(problem, diffusivity=0.1, bcs=[wg.Value(1, helpers.plane(0, 0))], bounds=(0, 1))
tracers = wg.Particles(problem, [[0.3, 0.4]])
list(wg.TimeStepper(problem, 0.1, carry=[dye, tracers]).run(0.3))
numbers = dye.total(), problem.dissipation(), *tracers.positions[0]
print(*numbers * (MPI.COMM_WORLD.rank == 0))"""
    alike, unlike = (run("-c", script, "", other, ranks=2).stdout.split() for other in ("", "2"))
    assert list(map(float, unlike)) == pytest.approx(list(map(float, alike)), rel=1e-7)
