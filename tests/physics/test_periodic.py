"""Boundaries that are joined to one another."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import box_arrays, difference, mesh_from, plane, unit_mesh

import wgstokes as wg


def joined(*axes):
    return [wg.Periodic(plane(axis, 0), plane(axis, 1)) for axis in axes]


def box(dim, n, seed=0, **options):
    """Distorted inside, and randomly numbered."""
    regular, cells = box_arrays(dim, n, seed, jitter=0)
    inside = (np.abs(regular - 0.5) < 0.5 - 1e-9).all(axis=1, keepdims=True)
    noise = np.random.default_rng(seed).uniform(-0.2, 0.2, regular.shape)
    return mesh_from(regular + inside * noise / n, cells, **options)


@pytest.mark.parametrize("kind", [wg.StokesProblem, wg.NavierStokesProblem])
def test_poiseuille_flow(dim, method, kind):
    bcs = [*joined(*(0, 2)[: dim - 1]), wg.NoSlip()]
    problem = kind(box(dim, 3), f=(8, 5, 0)[:dim], bcs=bcs, method=method)
    u, _ = problem.solve()
    exact = (lambda x: [4 * x[1] * (1 - x[1]), 0, 0][:dim]), (lambda x: 5 * x[1])
    assert max(problem.errors(*exact)) < 1e-8
    assert wg.evaluate(u, (1, 0.5, 0.3)[:dim])[0] == pytest.approx(1)
    assert problem.flux(plane(0, 1)) == pytest.approx(2 / 3)
    assert problem.force(plane(1, 0))[0] == pytest.approx(4)


def test_the_seam_leaves_no_trace(dim, method):
    """Moving the force along by one cell moves the flow with it."""
    mesh, found = unit_mesh(dim, 3), []
    points = np.random.default_rng(0).random((9, dim))
    for shift in (0, 1 / 3):

        def f(x, shift=shift):
            return np.sin(2 * np.pi * (x[[1, 0, 1][:dim]] + x[0] - 2 * shift))

        problem = wg.NavierStokesProblem(
            mesh, viscosity=0.05, f=f, resistance=1, bcs=joined(*range(dim)), method=method
        )
        found.append(wg.evaluate(problem.solve()[0], (points + shift) % 1))
    assert difference(*found) < 1e-7


@pytest.mark.serial
def test_taylor_green_vortices_decay():
    mesh = box(2, 6, order=2, bend=lambda x: x + 0.02 * np.sin(2 * np.pi * x[:, ::-1]) * (x - x**2))
    time = fem.Constant(mesh, 0.0)

    def exact(x):
        (s, t), (c, d) = np.sin(2 * np.pi * x[:2]), np.cos(2 * np.pi * x[:2])
        return np.array([s * d, -c * t]) * np.exp(-8 * np.pi**2 * 0.01 * float(time))

    problem = wg.NavierStokesProblem(mesh, degree=3, viscosity=0.01, bcs=joined(0, 1))
    list(wg.TimeStepper(problem, 0.02, initial=exact, time=time).run(0.2))
    assert problem.errors(exact, 0).velocity_l2 < 3e-3


def test_a_force_that_nothing_holds_back_is_refused():
    with pytest.raises(ValueError, match="rigid motion"):
        wg.StokesProblem(box(2, 3), f=(1, 0), bcs=joined(0, 1)).solve()


def test_facets_that_do_not_match(dim):
    bcs = [*joined(0), wg.NoSlip()]
    with pytest.raises(ValueError, match=r"do not match.*the one at \[.*gmsh"):
        wg.StokesProblem(mesh_from(*box_arrays(dim, 3)), bcs=bcs)
    with pytest.raises(ValueError, match="at least 3 cells"):
        wg.StokesProblem(unit_mesh(dim, 2), bcs=bcs)


def test_a_restart(dim, folder):
    def start(seed):
        bcs = [*joined(0), wg.NoSlip()]
        problem = wg.StokesProblem(box(dim, 3, seed), f=(1, 0, 0)[:dim], bcs=bcs)
        return problem, wg.TimeStepper(problem, 0.05)

    (problem, stepper), (other, resumed) = start(0), start(0)
    stepper.step()
    stepper.save(folder / "state.npz")
    resumed.restore(folder / "state.npz")
    assert difference(resumed.step()[0], stepper.step()[0]) < 1e-9
    assert other.flux(plane(0, 0)) == pytest.approx(problem.flux(plane(0, 0)))


@pytest.mark.parametrize("periods", [1, 2])
def test_refinement_keeps_the_sides_matched(dim, periods):
    mesh, rng = box(dim, 3, 0), np.random.default_rng(periods)
    bcs = [condition for axis in range(periods) for condition in joined(axis)] + [wg.NoSlip()]
    for _ in range(3):
        problem = wg.StokesProblem(mesh, degree=1, resistance=1, f=(1, 0, 0)[:dim], bcs=bcs)
        count, spot = (
            problem.V.mesh.topology.index_map(dim).size_global,
            rng.uniform(0, 0.3, (3, 1)),
        )
        indicators = fem.Function(fem.functionspace(problem.V.mesh, ("DG", 0)))
        indicators.interpolate(
            lambda x, spot=spot: np.exp(-30 * ((x - spot)[:dim] ** 2).sum(axis=0))
        )
        mesh = wg.refine(mesh, indicators)
        assert count < mesh.mesh.topology.index_map(dim).size_global < 5 * count
    problem = wg.StokesProblem(mesh, degree=1, resistance=1, f=(1, 0, 0)[:dim], bcs=bcs)
    problem.solve()
    assert problem.flux(plane(0, 1)) == pytest.approx(-problem.flux(plane(0, 0)))
