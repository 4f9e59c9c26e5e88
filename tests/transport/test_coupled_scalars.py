"""Scalars that react, or drive the flow."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    axis_vector,
    channel,
    comm,
    difference,
    distorted_mesh,
    largest,
    norm,
    plane,
    stirring,
)
from scipy.integrate import solve_ivp

import wgstokes as wg


def test_a_chain_and_a_second_order_reaction_in_plug_flow(dim):
    mesh, inlet, outlet, _ = channel(dim, 6, length=1)
    problem = wg.StokesProblem(
        mesh, bcs=[wg.FlowRate(1, inlet, "plug"), wg.Pressure(0, outlet), wg.Slip()]
    )
    a, b, d = (wg.Scalar(problem, diffusivity=0, bcs=[wg.Value(v)], degree=3) for v in (1, 0, 1))
    a.decay, b.source, b.decay = 2, 2 * a.c, 1
    problem.solve(carry=[b, a])
    d.source = -2 * d.c**2
    x = ufl.SpatialCoordinate(mesh)[0]
    assert norm(b.c - 2 * (ufl.exp(-x) - ufl.exp(-2 * x))) < 1e-4
    assert norm(d.solve() - 1 / (1 + 2 * x)) < 3e-4


@pytest.mark.long
def test_a_stiff_reaction_in_long_steps(dim):
    """A + B ⇌ C in a stirred vessel, against an ODE solver."""
    problem = wg.StokesProblem(distorted_mesh(dim), degree=1, f=stirring(dim))
    problem.solve()

    def rate(t, a, b, c):
        return 1e4 * (a * b - (1 + t) * c)

    time, start = fem.Constant(problem.V.mesh, 0.0), [1, 0.6, 0]
    a, b, c = species = [
        wg.Scalar(problem, diffusivity=0.1, initial=v, bounds=(0, None)) for v in start
    ]
    a.source = b.source = -rate(time, a.c, b.c, c.c)
    c.source = -a.source
    list(wg.TimeStepper(problem, 0.1, time=time, carry=species, frozen=True).run(0.5))
    exact = solve_ivp(
        lambda t, y: rate(t, *y) * np.array([-1, -1, 1]),
        (0, 0.5),
        start,
        "Radau",
        rtol=1e-9,
        atol=1e-12,
    )
    assert [s.total() for s in species] == pytest.approx(exact.y[:, -1], abs=1e-6)
    assert a.total() + c.total() == pytest.approx(1, abs=1e-10)


def test_a_closed_reactor_comes_to_equilibrium_with_its_total():
    problem = wg.StokesProblem(distorted_mesh(2), f=stirring(2))
    a, b = (wg.Scalar(problem, diffusivity=0.1, initial=v) for v in (lambda x: 2 * x[0], 0))
    a.source, b.source = b.c - 2 * a.c**2, 2 * a.c**2 - b.c
    problem.solve(carry=[a, b])
    assert largest(a.c.x.array - 0.5) < 1e-6 and largest(b.c.x.array - 0.5) < 1e-6


def heated(dim, kind, rayleigh=3e3, **options):
    """Heat drives the flow, thins the fluid, and is made by its friction."""
    flow = kind(distorted_mesh(dim), degree=4 - dim, stress="symmetric", **options)
    walls = [wg.Value(1, plane(0, 0)), wg.Value(0, plane(0, 1))]
    heat = wg.Scalar(flow, diffusivity=1, bcs=walls, initial=lambda x: 1 - x[0])
    heat.source = 1e-2 * ufl.dot(flow.u, flow.u)
    flow.f, flow.viscosity = axis_vector(dim, rayleigh * heat.c, 1), ufl.exp(-heat.c)
    return flow, heat


@pytest.mark.parametrize("kind", [wg.StokesProblem, wg.NavierStokesProblem])
@pytest.mark.long
def test_the_joint_solve_is_where_relaxed_turns_end(dim, method, kind):
    flow, heat = heated(dim, kind, method=method)
    flow.solve(carry=[heat])
    other, its_heat = heated(dim, kind, method="direct")
    for _ in range(25):
        before = its_heat.c.x.array.copy()
        other.solve(), its_heat.solve()
        its_heat.c.x.array[:] = (before + 2 * its_heat.c.x.array) / 3
    assert difference(flow.u, other.u) < 1e-6 and difference(heat.c, its_heat.c) < 1e-6
    assert flow.force(plane(0, 0)) == pytest.approx(other.force(plane(0, 0)), rel=1e-5, abs=1e-4)


@pytest.mark.plane
def test_coupled_steps_are_second_order(dim):
    results = []
    for steps in (16, 32, 64):
        flow, heat = heated(dim, wg.NavierStokesProblem)
        list(wg.TimeStepper(flow, 0.02 / steps, carry=[heat], convection="implicit").run(0.02))
        results.append((flow.u.x.array, heat.c.x.array))
    for coarse, middle, fine in zip(*results, strict=True):
        assert 3.3 < difference(coarse, middle) / difference(middle, fine) < 5


@pytest.mark.serial
def test_without_a_steady_state_nothing_changes():
    """Frank-Kamenetskii's explosion."""
    problem = wg.StokesProblem(distorted_mesh(2, 3), degree=1)
    heat = wg.Scalar(problem, diffusivity=1, bcs=[wg.Value(0)], name="heat")
    heat.source = 20 * ufl.exp(heat.c / (1 + 1e-3 * abs(heat.c)))
    with pytest.raises(wg.ConvergenceError, match=r"heat did not converge.*TimeStepper"):
        heat.solve()
    assert largest(heat.c.x.array) == 0


class Hidden:
    """A threshold of a scalar, in Python, which shows nothing of what it reads."""

    def __init__(self, scalar, factor):
        self.scalar, self.factor = scalar, factor

    def __call__(self, x):
        parts = comm.allgather(x[:2].T)  # `evaluate` takes the same points on all ranks
        values = wg.evaluate(self.scalar.c, np.vstack(parts))
        mine = np.split(values, np.cumsum([len(part) for part in parts]))[comm.rank]
        above = np.maximum(mine - 0.5, 0)
        return np.multiply.outer(self.factor, above)


@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize("datum", ["force", "own source", "other source"])
def test_a_threshold_in_python_acts_as_one_in_ufl(datum, steady):
    def results(in_python):
        problem = wg.StokesProblem(distorted_mesh(2, 3), degree=1, quadrature_degree=4)
        walls = [wg.Value(1, plane(0, 0)), wg.Value(0, plane(0, 1))]
        heat, soot = (wg.Scalar(problem, diffusivity=1, bcs=bcs) for bcs in (walls, [wg.Value(0)]))
        factor = np.array([0, 200]) if datum == "force" else -20
        value = ufl.as_tensor(factor.tolist()) if datum == "force" else factor
        value = Hidden(heat, factor) if in_python else value * ufl.max_value(heat.c - 0.5, 0)
        owner = {"force": problem, "own source": heat, "other source": soot}[datum]
        setattr(owner, "f" if datum == "force" else "source", value)
        if steady:
            problem.solve(carry=[soot, heat])
        else:
            list(wg.TimeStepper(problem, 0.1, carry=[soot, heat]).run(0.3))
        return [norm(problem.u), heat.total(), soot.total()]

    assert results(in_python=True) == pytest.approx(results(in_python=False), rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("speed", [1e-3, 30])
@pytest.mark.long
def test_a_closed_reactor_s_equilibrium_does_not_depend_on_its_speed(dim, speed):
    problem = wg.StokesProblem(distorted_mesh(dim))
    a, b = (wg.Scalar(problem, diffusivity=0.1, initial=v) for v in (lambda x: 2 * x[0], 0))
    a.source, b.source = speed * (b.c - 2 * a.c**2), speed * (2 * a.c**2 - b.c)
    problem.solve(carry=[a, b])
    assert largest(b.c.x.array - 2 * a.c.x.array**2) < 1e-7 and np.ptp(a.c.x.array) < 1e-7
    # Finite differences keep the total less exactly than they find the equilibrium.
    assert a.total() + b.total() == pytest.approx(1, abs=1e-5)
