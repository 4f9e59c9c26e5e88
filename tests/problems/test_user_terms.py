"""`problem.terms`, beside the built-in terms that they restate, and beside exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode, create_unit_square, locate_entities, meshtags
from helpers import (
    axis_vector,
    channel,
    comm,
    curved_mesh,
    difference,
    distorted_mesh,
    integral,
    norm,
    plane,
    polynomial_flow,
    stirring,
    unit_mesh,
)
from ufl import dot, ds, dx, inner

import wgstokes as wg


def thinning_and_drag(problem, strength=1.0):
    """Carreau's law less its viscosity at infinity, and Forchheimer's drag."""
    u, v = problem.u, problem.v
    D = ufl.sym(problem.grad(u))
    viscosity = strength * (1 + 2 * inner(D, D)) ** -0.25
    return [
        2 * viscosity * inner(D, problem.grad(v)) * dx,
        3 * ufl.sqrt(dot(u, u)) * dot(u, v) * dx,
    ]


def open_channel(dim, kind=wg.NavierStokesProblem, n=4, **options):
    mesh, left, right, walls = channel(dim, n)
    bcs = [wg.FlowRate(0.5, on=left, profile="plug"), wg.Windkessel(2.0, on=right), *walls]
    return kind(mesh, degree=4 - dim, f=stirring(dim), bcs=bcs, stress="symmetric", **options)


def twins(dim, **options):
    own = open_channel(dim, viscosity=0.1, **options)
    own.terms = thinning_and_drag(own)
    law = wg.Carreau(at_rest=1.1, at_infinity=0.1, time=1, index=0.5)
    return own, open_channel(dim, viscosity=law, forchheimer=3, **options)


def test_they_equal_the_built_in_terms(dim, method):
    own, built_in = twins(dim, method=method)
    # The built-in law regularises its rate by 1e-4 of the mean, which changes the flow by 1e-8.
    for ours, theirs in zip(own.solve(), built_in.solve(), strict=True):
        assert difference(ours, theirs) < 1e-7
    assert len(own.residuals) < 12
    wall = plane(1, 0)
    assert own.force(wall) == pytest.approx(built_in.force(wall), rel=1e-6, abs=1e-7)
    assert own.torque(wall) == pytest.approx(built_in.torque(wall), rel=1e-6, abs=1e-7)
    assert difference(own.wall_shear_stress(wall), built_in.wall_shear_stress(wall)) < 1e-6
    assert difference(own.grad(own.u), built_in.weak_gradient()) < 1e-6
    for result in (own.dissipation, own.estimate):
        with pytest.raises(ValueError, match=r"cannot account for problem\.terms"):
            result()


@pytest.mark.parametrize("n", [4, 22], ids=["coupled", "split"])
def test_in_time_they_follow_the_built_in_terms(n):
    own, built_in = twins(2, n=n, rtol=1e-5)
    for problem in (own, built_in):
        problem.bcs = [wg.NoSlip()]
        list(wg.TimeStepper(problem, 0.005).run(0.02))
    assert difference(own.u, built_in.u) < 1e-4
    assert norm(ufl.div(own.u)) < 1e-9


def test_terms_of_every_kind_keep_an_exact_solution(dim, method):
    """No viscosity or resistance can stand for these, so the operator applies their own forms."""
    mesh = distorted_mesh(dim, ghosts=GhostMode.shared_facet)
    exact, pressure = polynomial_flow(mesh, 4 - dim)
    problem = wg.StokesProblem(mesh, degree=4 - dim, bcs=[wg.Velocity(exact)], method=method)
    u, p, v, q = problem.u, problem.p, problem.v, problem.q
    along = axis_vector(dim, 2.0)
    problem.terms = [
        dot(ufl.grad(u) * along, v) * dx + 0.5 * problem.grad(u)[0, 0] * problem.grad(v)[0, 0] * dx,
        dot(ufl.jump(u), ufl.jump(v)) * ufl.dS - 0.1 * (p - pressure) * q * dx,
    ]
    stress = ufl.outer(axis_vector(dim, 0.5 * exact[0].dx(0)), axis_vector(dim, 1.0))
    stress += ufl.grad(exact) - pressure * ufl.Identity(dim)
    problem.f = ufl.grad(exact) * along - ufl.div(stress)
    problem.solve()
    assert norm(u - exact) < 1e-8
    assert norm(p - pressure) < 1e-6  # with its level, which the last term sets


def test_a_gradient_force_moves_nothing(dim, method):
    problem = wg.StokesProblem(curved_mesh(dim), degree=1, method=method)
    x = ufl.SpatialCoordinate(problem.V.mesh)
    problem.terms.append(1e4 * dot(ufl.grad(ufl.sin(x[0] + 2 * x[1])), problem.v) * dx)
    u, p = problem.solve()
    assert norm(u) < 1e-9 < 1e2 < norm(p)


def test_they_hold_what_the_conditions_leave_free(method):
    """A periodic channel with slip walls, in which only the terms brake a plug flow."""
    mesh = unit_mesh(2, 4)
    bcs = [wg.Periodic(plane(0, 0), plane(0, 1)), wg.Slip()]
    problem = wg.StokesProblem(mesh, f=(6, 0), bcs=bcs, method=method)
    drag, friction = fem.Constant(mesh, 3.0), fem.Constant(mesh, 0.0)
    floor = locate_entities(mesh, 1, plane(1, 0))
    on_floor = ds(1, domain=mesh, subdomain_data=meshtags(mesh, 1, floor, 1))
    work = dot(problem.u, problem.v)
    problem.terms = [drag * work * dx, friction * work * on_floor]
    assert norm(problem.solve()[0] - axis_vector(2, 2.0)) < 1e-9

    drag.value, friction.value = 0.0, 4.0
    y = ufl.SpatialCoordinate(mesh)[1]
    assert norm(problem.solve()[0] - axis_vector(2, 1.5 + 6 * y - 3 * y**2)) < 1e-8
    assert problem.force(plane(1, 0))[0] == pytest.approx(6)
    problem.f = None
    assert norm(problem.solve()[0]) < 1e-12


def test_a_term_on_tagged_cells_is_a_resistance_there():
    mesh = unit_mesh(2, 4)
    tags = meshtags(mesh, 2, locate_entities(mesh, 2, lambda x: x[0] < 0.51), 7)
    own = wg.StokesProblem(mesh, f=stirring(2))
    own.terms += [50 * dot(own.u, own.v) * dx(7, subdomain_data=tags)]
    built_in = wg.StokesProblem(mesh, f=stirring(2), resistance=lambda x: 50.0 * (x[0] < 0.5))
    assert difference(own.solve()[0], built_in.solve()[0]) < 1e-10
    own.terms.clear()
    built_in.resistance = 0
    assert difference(own.solve()[0], built_in.solve()[0]) < 1e-10


@pytest.mark.parametrize("stress", ["symmetric", "gradient"])
def test_derivatives_match_finite_differences(stress, method):
    mesh, left, _, walls = channel(2)
    strength, speed = fem.Constant(mesh, 1.0), fem.Constant(mesh, 0.5)
    bcs = [wg.Velocity(speed * ufl.as_vector([1, 0.3]), on=left), wg.Pressure(on=plane(0, 2))]
    problem = wg.NavierStokesProblem(
        mesh, viscosity=0.1, bcs=bcs + walls, stress=stress, method=method
    )
    problem.terms = thinning_and_drag(problem, strength)
    goal = (problem.p + problem.u[0] ** 2) * dx
    for control in (strength, speed):
        values = []
        for step in (1e-3, -2e-3, 1e-3):
            control.value += step
            problem.solve()
            values.append(integral(mesh, goal))
        assert problem.derivative(goal, control) == pytest.approx(
            (values[0] - values[1]) / 2e-3, 1e-5
        )


def test_bad_terms_are_refused_and_change_nothing():
    mesh = create_unit_square(comm, 4, 4, ghost_mode=GhostMode.none)
    problem = wg.StokesProblem(mesh, f=stirring(2))
    other = wg.StokesProblem(unit_mesh(2, 3))
    u, v = problem.u, problem.v
    bad = {
        "must be a list": dot(u, v) * dx,
        "must be a UFL form": [dot(u, v)],
        "must be linear": [dot(u, u) * dx],
        "let each of its summands": [(dot(u, v) + 1) * dx],
        "trial function": [dot(ufl.TrialFunction(problem.V), v) * dx],
        "another mesh": [dot(other.u, other.v) * dx],
        "another space": [ufl.TestFunction(fem.functionspace(problem.V.mesh, ("P", 1))) * dx],
    }
    if comm.size > 1:
        bad["ghost_mode=GhostMode.shared_facet"] = [dot(ufl.jump(u), ufl.jump(v)) * ufl.dS]
    for complaint, terms in bad.items():
        with pytest.raises((TypeError, ValueError), match=complaint):
            problem.terms = terms
    assert problem.terms == []
    with pytest.raises(ValueError, match="the problem's own u or v"):
        problem.grad(other.u)

    before = problem.solve()[0].x.array.copy()
    level = fem.Function(problem.Q)
    level.x.array[:] = 1 if comm.rank < comm.size - 1 else -1
    problem.terms = [ufl.ln(level) * v[0] * dx]
    with pytest.raises(ValueError, match="terms give NaN"):
        problem.solve()
    problem.terms = [problem.q * dx]
    with pytest.raises(ValueError, match="net volume of 1"):
        problem.solve()
    assert np.array_equal(u.x.array, before)


def test_a_solve_starts_from_initial():
    coarse, fine = (open_channel(2, n=n, viscosity=0.02) for n in (4, 5))
    fine.solve()
    from_rest, solution = len(fine.residuals), fine.u.copy()
    fine.solve(initial=coarse.solve()[0])
    assert 1 < len(fine.residuals) < from_rest
    assert difference(fine.u, solution) < 1e-8
    with pytest.raises(ValueError, match="initial must be a vector"):
        fine.solve(initial=(1, 2, 3))
