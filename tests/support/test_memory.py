"""Nothing piles up. In parallel, PETSc keeps what Python drops until all ranks collect it."""

import gc
import re
import weakref

from petsc4py import PETSc

import pytest
from helpers import comm, stirring, unit_mesh

import wgstokes as wg
from wgstokes.problems.state import state_of


def test_the_memory_of_an_old_problem_is_freed(method):
    def solve():
        problem = wg.StokesProblem(unit_mesh(2, 4), f=stirring(2), method=method)
        problem.solve()
        return weakref.ref(state_of(problem).equations.discretisation.jumps)

    work_arrays = solve()
    solve()
    assert work_arrays() is None


def test_a_problem_is_freed_though_its_data_refer_to_it():
    def solve():
        problem = wg.StokesProblem(unit_mesh(2, 2), f=stirring(2))
        heat = wg.Scalar(problem, diffusivity=1.0, decay=1.0, source=1.0)
        problem.f = lambda x: stirring(problem.u.function_space.mesh.geometry.dim)(x)
        problem.solve(carry=[heat])
        wg.TimeStepper(problem, 0.1, carry=[heat, wg.Average(problem.u)]).step()
        return weakref.ref(problem.u.function_space.mesh)

    mesh = solve()
    for _ in range(2):  # in parallel, PETSc frees its objects in the next solve
        gc.collect()
        wg.StokesProblem(unit_mesh(2, 2), f=stirring(2)).solve()
    gc.collect()
    assert mesh() is None


def test_problems_that_refer_to_themselves_do_not_use_up_the_communicators():
    meshes = weakref.WeakSet()
    gc.disable()
    try:
        for _ in range(40):
            meshes.add(mesh := unit_mesh(2, 2))
            problem = wg.StokesProblem(mesh)
            problem._owner = problem
        assert len(meshes) < 30
    finally:
        gc.enable()


@pytest.mark.skipif(comm.size == 1, reason="on one rank, PETSc frees an object at once")
@pytest.mark.parametrize("kind", [wg.StokesProblem, wg.NavierStokesProblem])
def test_repeated_calls_leave_no_more_garbage_than_one(dim, kind, method, folder, capfd):
    problem = kind(unit_mesh(dim, 2), f=stirring(dim), method=method)
    stepper = wg.TimeStepper(problem, 0.01)
    stepper.step()
    stepper.save(folder / "state.npz")

    def garbage_after(call):
        call()
        gc.collect()
        capfd.readouterr()
        PETSc.garbage_view(problem.b.comm)
        counts = re.findall(r"Total entries: (\d+)", comm.bcast(capfd.readouterr().out))
        assert len(counts) == comm.size
        return max(map(int, counts))

    calls = {
        "step": stepper.step,
        "restore": lambda: stepper.restore(folder / "state.npz"),
        "solve": problem.solve,
        "matrix": lambda: wg.viscous_matrix(problem.V),
        "shell": lambda: wg.viscous_matrix(problem.V, matrix_free=True),
    }
    counts = {name: [garbage_after(call) for _ in range(5)] for name, call in calls.items()}
    assert [name for name, history in counts.items() if history[4] > history[2]] == []
