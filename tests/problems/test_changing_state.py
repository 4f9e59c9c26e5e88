"""Every change either takes effect or raises, and nothing that is kept goes stale."""

import numpy as np
import pytest
from helpers import cavity, channel, comm, difference, unit_mesh

import wgstokes as wg


def test_a_moved_mesh_is_noticed_and_a_new_problem_sees_it(dim):
    mesh, left, right, walls = channel(dim)
    bcs = [wg.Pressure(24, left), wg.Pressure(0, right), *walls]
    problem = wg.StokesProblem(mesh, bcs=bcs)
    stepper = wg.TimeStepper(problem, 0.1)
    problem.solve()
    mesh.geometry.x[:, 1] *= 2
    for call in (problem.solve, stepper.step, problem.vorticity, lambda: problem.flux(right)):
        with pytest.raises(ValueError, match="mesh has moved"):
            call()
    problem = wg.StokesProblem(mesh, bcs=bcs)
    problem.solve()
    assert problem.flux(right) == pytest.approx(8)


def test_an_edited_velocity_is_carried_on(dim):
    problem = wg.StokesProblem(unit_mesh(dim, 2), bcs=[wg.Traction()])
    (stepper := wg.TimeStepper(problem, 0.01)).step()
    problem.u.interpolate(lambda x: np.ones_like(x[:dim]))
    list(stepper.run(0.05))
    assert wg.evaluate(problem.u, [0.4] * dim) == pytest.approx([1] * dim)


def test_what_cannot_change_raises():
    problem = cavity(unit_mesh(2, 2), f=np.array([1.0, 0.0]))
    for name in ("degree", "mesh", "method", "u", "V", "petsc_options"):
        with pytest.raises(AttributeError, match="cannot be replaced"):
            setattr(problem, name, 3)
    with pytest.raises(ValueError, match="read-only"):
        problem.f[0] = 2
    with pytest.raises(AttributeError):
        problem.bcs.append(wg.Slip())
    with pytest.raises(ValueError, match="viscosity must be positive"):
        problem.viscosity = -1
    assert problem.viscosity == 1


def test_a_callable_may_make_collective_calls(dim):
    mesh, left, right, walls = channel(dim)

    def pressure(x):
        return comm.allreduce(24 / comm.size) + 0 * x[0]

    bcs = [wg.Pressure(pressure, left), wg.Pressure(0, right), *walls]
    problem = wg.StokesProblem(
        mesh, viscosity=lambda x: pressure(x) / 12, bcs=bcs, stress="gradient"
    )
    problem.solve()
    assert problem.flux(right) == pytest.approx(0.5)


@pytest.mark.serial
@pytest.mark.slow
def test_500_problems_may_be_kept():
    mesh = unit_mesh(2, 2)
    problems = [cavity(mesh, wg.StokesProblem, viscosity=1 + i) for i in range(500)]
    for problem in problems:
        problem.solve()
    problems[0].viscosity = 500
    assert difference(problems[0].solve()[1], problems[-1].p) < 1e-9


def test_a_huge_limit_on_iterations(method):
    problem = cavity(unit_mesh(2, 4), method=method, petsc_options={"ksp_max_it": 2e9})
    assert difference(problem.solve()[0], cavity(problem.V.mesh).solve()[0]) < 1e-8
