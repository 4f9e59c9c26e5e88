import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import ROOT, box_arrays, difference, mesh_from, plane, unit_mesh

import wgstokes as wg

ENDS = plane(0, 0), plane(0, 1)


def driven(dim, flow_rate, n=4, kind=wg.StokesProblem, mesh=None, wall=None, **options):
    sides = [wg.Periodic(plane(2, 0), plane(2, 1))] * (dim - 2)
    bcs = [wg.Periodic(*ENDS, flow_rate=flow_rate), *sides, wall or wg.NoSlip()]
    return kind(mesh or mesh_from(*box_arrays(dim, n, jitter=0)), bcs=bcs, **options)


@pytest.mark.parametrize("kind", [wg.StokesProblem, wg.NavierStokesProblem])
def test_poiseuille(dim, method, kind):
    problem = driven(dim, 0.5, 3, kind, viscosity=0.1, method=method)
    problem.solve()
    assert problem.flux(ENDS[1]) == pytest.approx(0.5, rel=1e-14)
    assert problem.driving_force() == pytest.approx([0.6, 0, 0][:dim], abs=1e-8)
    assert max(problem.errors(lambda x: [3 * x[1] * (1 - x[1]), 0, 0][:dim], 0)) < 1e-7
    assert problem.force(plane(1, 0)) == pytest.approx([0.3, 0, 0][:dim], abs=1e-8)


@pytest.mark.parametrize(("name", "degree"), [("cylinder_array", 2), ("sphere_array", 1)])
@pytest.mark.serial
@pytest.mark.long
def test_it_equals_the_flow_under_its_force(name, degree, method):
    cell = wg.read_mesh(ROOT / "demos" / "meshes" / f"{name}.msh")
    axes = "xyz"[: cell.mesh.geometry.dim]

    def solved(rates, **options):
        bcs = [wg.Periodic(f"{a}0", f"{a}1", rates.get(a)) for a in axes]
        problem = wg.StokesProblem(
            cell, degree=degree, bcs=[*bcs, wg.NoSlip()], method=method, **options
        )
        return problem.solve() and problem

    given = solved({"x": 2, "y": -1})
    forced = solved({}, f=given.driving_force())
    assert [given.flux("x1"), given.flux("y1")] == pytest.approx([2, -1], rel=1e-14)
    assert difference(given.u, forced.u) < 1e-7 and difference(given.p, forced.p) < 1e-6
    assert given.force("obstacle") == pytest.approx(forced.force("obstacle"), abs=1e-5)
    assert difference(given.estimate(), forced.estimate()) < 1e-5
    assert method == "direct" or given.iterations <= 1.3 * forced.iterations


@pytest.mark.parametrize(("dim", "n"), [(2, 4), (2, 24), (3, 4)])
def test_a_flow_rate_that_changes_in_time(dim, n, folder):
    """Between slip walls the force is ρ dQ/dt. On the larger meshes, steps are split."""
    mesh = mesh_from(*box_arrays(dim, n, jitter=0))
    time = fem.Constant(mesh, 0.0)
    problem = driven(
        dim, ufl.sin(time), kind=wg.NavierStokesProblem, mesh=mesh, wall=wg.Slip(), density=3
    )
    stepper = wg.TimeStepper(problem, 0.02, time=time)
    for t in stepper.run(0.2):
        assert problem.flux(ENDS[1]) == pytest.approx(np.sin(t), rel=1e-13)
    assert (force := problem.driving_force())[0] == pytest.approx(3 * np.cos(t), rel=1e-3)
    stepper.save(folder / "state.npz")
    stepper.step()
    stepper.restore(folder / "state.npz")
    assert problem.driving_force() == pytest.approx(force)


def test_it_holds_a_motion_that_slip_walls_leave_free(dim, method):
    problem = driven(dim, 2, 3, wall=wg.Slip(), degree=1, method=method)
    assert problem.solve() and problem.errors((2, 0, 0)[:dim], 0).velocity_l2 < 1e-8


def test_with_fluid_that_crosses_the_walls_and_its_derivative(method):
    mesh = unit_mesh(2, 6)
    rate = fem.Constant(mesh, 1.0)
    wall = wg.Velocity(lambda x: [0, (1 - x[1]) * np.sin(2 * np.pi * x[0])])
    problem = driven(
        2, rate, kind=wg.NavierStokesProblem, mesh=mesh, wall=wall, viscosity=0.05, method=method
    )
    problem.solve()
    assert (
        problem.flux(ENDS[1]) == pytest.approx(1, rel=1e-14)
        and problem.errors(0, 0).divergence_l2 < 1e-8
    )
    slope, ends = problem.derivative("dissipation", rate), []
    for rate.value in (1.001, 0.999):
        ends.append(problem.solve() and problem.dissipation())
    assert slope == pytest.approx(np.subtract(*ends) / 0.002, rel=1e-5)


def test_bad_input():
    with pytest.raises(ValueError, match="same flux through every cross-section"):
        driven(2, 1, wall=wg.Traction())
    x, cells = box_arrays(2, 4, jitter=0)
    slanted = [lambda x, a=a: np.isclose(x[0] - x[1] / 2, a) for a in (0, 1)]
    mesh, bcs = mesh_from(x @ [[1, 0], [0.5, 1]], cells), [wg.Periodic(*slanted, 1)]
    with pytest.raises(ValueError, match="not at right angles"):
        wg.StokesProblem(mesh, bcs=[*bcs, wg.Periodic(plane(1, 0), plane(1, 1))])
    problem = driven(2, None)
    with pytest.raises(ValueError, match="give a Periodic condition a flow_rate"):
        problem.solve() and problem.driving_force()
