"""The operators of cycles and of split steps in single precision, against those in double."""

import layered
import numpy as np
import pytest
from helpers import comm, curved_mesh, mesh_from, plane, stirring

import wgstokes as wg
from wgstokes.lift import single
from wgstokes.problems.state import state_of
from wgstokes.solvers import choice


@pytest.mark.parametrize(("length", "viscosity"), [(1e-9, 1e-3), (1e6, 1e21)])
def test_the_operator_is_that_of_double_precision_in_any_units(dim, length, viscosity):
    mesh = curved_mesh(dim, 2)
    mesh.geometry.x[:] *= length
    problem = wg.StokesProblem(mesh, viscosity=viscosity, resistance=viscosity / length**2)
    problem.solve()
    discretisation = state_of(problem).equations.discretisation
    c, nodal = problem._flow.system.operator.means, discretisation.nodal
    problem.u.x.array[:] = 1e-30 * np.random.default_rng(0).normal(size=problem.u.x.array.size)
    problem.u.x.scatter_forward()
    expected, found = np.zeros((2, problem.u.x.array.size))
    nodal.apply(nodal.pack(c), problem.u.x.array, expected)
    single.SingleCells(discretisation.jumps).operator(c)(problem.u.x.array, found)
    error, size = (comm.allreduce(a @ a) ** 0.5 for a in (found - expected, expected))
    assert 1e-9 * size < error < 1e-6 * size


def test_split_steps_with_implicit_convection_take_the_same_iterations(dim, monkeypatch):
    mesh = mesh_from(*layered.plate(dim, (8, 3)[dim - 2], 1))
    mesh.geometry.x[:] *= 1e-3
    force = lambda x: 10 * np.array(stirring(dim)(1e3 * x))  # noqa: E731
    monkeypatch.setitem(choice._LIMITS, "stepping", (0, 0))
    counts = []
    for least in (np.inf, 0):
        monkeypatch.setattr(single, "_LEAST_DOFS", least)
        problem = wg.NavierStokesProblem(mesh, viscosity=1e-6, f=force)
        stepper = wg.TimeStepper(problem, 2e-3, convection="implicit")
        counts.append([problem.iterations for _ in stepper.run(0.02)])
        assert stepper.courant > 1
    assert counts[1] == pytest.approx(counts[0], rel=0.15, abs=1)


@pytest.mark.parametrize("aspect", [1, 100])
def test_it_costs_neither_iterations_nor_accuracy(dim, aspect, monkeypatch):
    mesh = mesh_from(*layered.plate(dim, (16, 3)[dim - 2], aspect))
    bcs, problems = [wg.Pressure(0, plane(0, 0)), wg.NoSlip()], []
    for least in (np.inf, 0):
        monkeypatch.setattr(single, "_LEAST_DOFS", least)
        problems.append(wg.StokesProblem(mesh, f=stirring(dim), bcs=bcs, method="iterative"))
        problems[-1].solve()
    plain, quick = problems
    assert quick.iterations <= plain.iterations + 1
    errors, sizes = quick.errors(plain.u, plain.p), plain.errors((0,) * dim, 0)
    assert 0 < errors.velocity_l2 < 1e-7 * sizes.velocity_l2
    assert errors.divergence_l2 < 1e-9 * sizes.energy
