"""Flows that die away, and fluids that a yield stress holds."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import create_rectangle
from helpers import channel, comm, largest, plane, stirring
from pytest import approx

import wgstokes as wg
from wgstokes.solvers import choice


@pytest.mark.parametrize("solver", ["direct", "iterative", "split"])
def test_a_decaying_flow_comes_to_rest(solver, monkeypatch):
    monkeypatch.setitem(choice._LIMITS, "stepping", (0, 0) if solver == "split" else (1e9, 1e9))
    mesh, left, right, walls = channel(2, 3)
    method = "direct" if solver == "direct" else "iterative"
    problem = wg.StokesProblem(mesh, bcs=[wg.Pressure(on=[left, right]), *walls], method=method)
    list(wg.TimeStepper(problem, 0.5, initial=lambda x: (1e-110 * x[1] * (1 - x[1]), 0)).run(25))
    assert largest(problem.u.x.array) == 0


def bingham(stress):
    """A channel of half-width 1, whose wall bears this stress; the yield stress is 1."""
    mesh = create_rectangle(comm, [[0, -1], [1, 1]], [1, 8])
    drop = fem.Constant(mesh, float(stress))
    bcs = [wg.Pressure(drop, on=plane(0, 0)), wg.Pressure(on=plane(0, 1)), wg.NoSlip()]
    return wg.StokesProblem(mesh, viscosity=wg.ShearLaw(lambda rate: 1 + 1 / rate), bcs=bcs), drop


def buckingham(stress):
    return 2 * stress / 3 * (1 - 1.5 / stress + 0.5 / stress**3)


def test_a_bingham_fluid_rests_or_flows():
    problem, drop = bingham(1)
    for drop.value in (0.3, 4 / 3, 0.9, 2):
        problem.solve()
        stress = float(drop)
        assert problem.flux(plane(0, 1)) == approx(
            buckingham(stress) * (stress > 1), rel=0.02, abs=1e-12
        )
        assert problem.force(plane(1, 1))[0] == approx(stress, rel=0.02)


@pytest.mark.serial
def test_a_bingham_fluid_stops_and_starts_again():
    problem, drop = bingham(2)
    problem.solve()
    drop.value, stepper = 0.5, wg.TimeStepper(problem, 0.2)
    fluxes = [problem.flux(plane(0, 1)) for _ in stepper.run(2)]
    assert fluxes[0] > 0.05 and np.abs(fluxes[-3:]).max() < 1e-12
    drop.value = 2
    list(stepper.run(5))
    assert problem.flux(plane(0, 1)) == approx(buckingham(2), rel=0.02)


@pytest.mark.parametrize("law", [1.0, wg.Carreau(2, 0.5, 1, 0.6)], ids=["Newtonian", "Carreau"])
@pytest.mark.parametrize("drive", ["force", "flow rate", "free flow rate", "pressure"])
def test_a_steady_flow_is_switched_on_and_off_again(dim, method, drive, law):
    mesh, left, right, walls = channel(dim)
    size = fem.Constant(mesh, 0.0)

    def new_problem():
        inlet = wg.Pressure(size * (drive == "pressure"), left)
        if "rate" in drive:
            inlet = wg.FlowRate(size, left, "free" if "free" in drive else "developed")
        return wg.NavierStokesProblem(
            mesh,
            degree=4 - dim,
            viscosity=law,
            f=lambda x: float(size) * (drive == "force") * stirring(dim)(x),
            bcs=[inlet, wg.Pressure(0, right), *walls],
            method=method,
        )

    problem = new_problem()
    for size.value in (0, 1, 0, 1):
        u, _ = problem.solve()
        expected = new_problem().solve()[0].x.array if float(size) else 0
        assert largest(u.x.array - expected) <= 1e-7 * largest(expected)
