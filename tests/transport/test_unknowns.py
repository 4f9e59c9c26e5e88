"""`wg.Unknown`."""

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from helpers import (
    axis_vector,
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
from ufl import dot, dx, grad, inner

import wgstokes as wg


def on_boundary(value):
    space = value.function_space
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = exterior_facet_indices(topology)
    return fem.dirichletbc(value, fem.locate_dofs_topological(space, topology.dim - 1, facets))


def test_a_steady_field_in_the_flows_data_is_exact(dim, method):
    mesh = distorted_mesh(dim)
    exact, pressure = polynomial_flow(mesh, 4 - dim)[0], ufl.SpatialCoordinate(mesh)[0]
    space = fem.functionspace(mesh, ("Lagrange", 1))
    heat, wanted, test = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    wanted.interpolate(lambda x: 300 + x[0] - x[1])

    def forces(T):
        return ufl.grad(exact) * exact * (T - 298), axis_vector(dim, 5 * T, 1)

    f = -ufl.div((wanted - 298) * 2 * ufl.sym(grad(exact))) + grad(pressure)
    f += forces(wanted)[0] - forces(wanted)[1] + forces(heat)[1]
    data = {"viscosity": heat - 298, "density": heat - 298, "f": f, "stress": "symmetric"}
    heat.x.array[:] = 300
    problem = wg.NavierStokesProblem(
        mesh, degree=4 - dim, bcs=[wg.Velocity(exact)], method=method, **data
    )
    residual = (
        dot(grad(heat), grad(test)) + (dot(problem.u, grad(heat)) - dot(exact, grad(wanted))) * test
    )
    problem.solve(carry=[wg.Unknown(heat, residual * dx, bcs=[on_boundary(wanted)])])
    assert norm(heat - wanted) < 1e-8
    assert norm(problem.u - exact) < 1e-8
    assert len(problem.residuals) < 8


def spring(dim, stiffness, **options):
    """A plug flow that a uniform spring holds: u′ = 1 − stiffness · y, and y′ = u − y."""
    mesh = unit_mesh(dim, 3)
    bcs = [wg.Periodic(plane(0, 0), plane(0, 1)), wg.Slip()]
    problem = wg.StokesProblem(mesh, degree=1, f=axis_vector(dim, 1.0), bcs=bcs, **options)
    y = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="stretch")
    test = ufl.TestFunction(y.function_space)
    problem.terms = [fem.Constant(mesh, stiffness) * y * problem.v[0] * dx]
    return problem, wg.Unknown(y, (y - problem.u[0]) * test * dx, mass=y * test * dx)


def spring_error(problem, unknown, stiffness, t):
    matrix = np.array([[0, -stiffness, 1], [1, -1, 0], [0, 0, 0]])
    exact = scipy.linalg.expm(t * matrix)[:2, 2]
    found = [integral(problem.V.mesh, part * dx) for part in (problem.u[0], unknown.function)]
    return np.abs(found - exact).max() / np.abs(exact).max()


def test_steps_are_of_second_order_and_stable_when_stiff(dim, method):
    errors = []
    for steps in (10, 20):
        problem, unknown = spring(dim, 4.0, method=method)
        list(wg.TimeStepper(problem, 1 / steps, carry=[unknown]).run(1))
        errors.append(spring_error(problem, unknown, 4.0, 1))
    assert 3.5 < errors[0] / errors[1] < 4.8
    stiffness = 1e6 if method == "direct" else 1e2  # docs/equations.md has that limit
    problem, unknown = spring(dim, stiffness, method=method)
    list(wg.TimeStepper(problem, 2.0, carry=[unknown]).run(40))
    assert spring_error(problem, unknown, stiffness, 40) < 1e-4


@pytest.mark.parametrize("offset", [0.0, 300.0])
def test_it_counts_in_the_tolerance(offset):
    """It does not act on the flow, which is at rest, so only its own error can limit the steps."""
    problem = wg.NavierStokesProblem(unit_mesh(2, 3), degree=1)
    mesh = problem.V.mesh
    y = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    y.x.array[:] = offset + 1
    test = ufl.TestFunction(y.function_space)
    unknown = wg.Unknown(
        y, 10 * (y - fem.Constant(mesh, offset)) ** 2 * test * dx, mass=y * test * dx
    )
    stepper = wg.TimeStepper(problem, 0.5, tolerance=1e-3, carry=[unknown])
    list(stepper.run(1))
    assert integral(mesh, y * dx) - offset == pytest.approx(1 / 11, abs=2e-3)
    assert 10 < stepper.steps < 100


def mixture(dim, **options):
    """Mixed diffusion of c, beside a tensor that relaxes to the weak gradient, and a scalar."""
    mesh = curved_mesh(dim)
    cell = mesh.basix_cell()
    parts = [basix.ufl.element("RT", cell, 1), basix.ufl.element("DG", cell, 0)]
    mixed = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)), name="mixed")
    mixed.sub(1).interpolate(lambda x: 1 + x[0])
    tensors = basix.ufl.element("DG", cell, 0, shape=(dim, dim), symmetry=True)
    stress = fem.Function(fem.functionspace(mesh, tensors), name="stress")
    problem = wg.NavierStokesProblem(mesh, degree=1, f=stirring(dim), **options)
    dye = wg.Scalar(problem, diffusivity=0.1, initial=lambda x: x[1], source=mixed[dim])
    (flux, c), (w, z) = ufl.split(mixed), ufl.TestFunctions(mixed.function_space)
    tau = ufl.TestFunction(stress.function_space)
    problem.terms = [inner(stress, problem.grad(problem.v)) * dx + dye.c * problem.v[0] * dx]
    diffusion = (dot(flux, w) - c * ufl.div(w) + ufl.div(flux) * z) * dx(degree=2)
    relaxing = inner(stress - ufl.sym(problem.grad(problem.u)), tau) * dx(degree=2)
    return problem, [
        wg.Unknown(mixed, diffusion, mass=(c + c**2) * z * dx(degree=2)),
        wg.Unknown(stress, relaxing, mass=inner(stress, tau) * dx(degree=2)),
        dye,
    ]


@pytest.mark.long
def test_mixed_and_tensor_spaces_go_into_checkpoints(dim, folder):
    problem, carry = mixture(dim)
    stepper = wg.TimeStepper(problem, 0.02, carry=carry)
    list(stepper.run(0.06))
    stepper.save(folder / "run.npz")
    list(stepper.run(0.1))

    again, others = mixture(dim)
    stepper = wg.TimeStepper(again, 0.02, carry=others[::-1])
    stepper.restore(folder / "run.npz")
    list(stepper.run(0.1))
    assert difference(again.u, problem.u) < 1e-7
    assert difference(others[2].c, carry[2].c) < 1e-7
    for first, second in zip(carry[:2], others[:2], strict=True):
        assert difference(second.function, first.function) < 1e-7


def test_a_nonlinear_mass_is_conserved_in_a_frozen_flow():
    mesh = unit_mesh(2, 4)
    problem = wg.StokesProblem(mesh, f=stirring(2), viscosity=0.01)
    u, _ = problem.solve()
    c = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    c.interpolate(lambda x: 1 + x[0] ** 2)
    test = ufl.TestFunction(c.function_space)
    unknown = wg.Unknown(c, dot(0.1 * grad(c) - c * u, grad(test)) * dx, mass=c**2 * test * dx)
    before, first = integral(mesh, c**2 * dx), c.copy()
    list(wg.TimeStepper(problem, 0.1, carry=[unknown], frozen=True).run(0.5))
    assert integral(mesh, c**2 * dx) == pytest.approx(before, rel=1e-8)
    assert difference(c, first) > 0.05


def test_a_term_that_holds_a_scalar_equals_that_force():
    results = []
    for as_term in (False, True):
        problem = wg.NavierStokesProblem(unit_mesh(2, 4), degree=1, viscosity=0.1)
        bcs = [wg.Value(1, plane(0, 0)), wg.Value(0, plane(0, 1))]
        heat = wg.Scalar(problem, diffusivity=0.1, bcs=bcs)
        if as_term:
            problem.terms = [-10 * heat.c * problem.v[1] * dx]
        else:
            problem.f = (0, 10 * heat.c)
        results.append(problem.solve(carry=[heat])[0])
    assert difference(*results) < 1e-7


def test_bad_unknowns_are_refused_and_change_nothing():
    problem, unknown = spring(2, 4.0)
    y = unknown.function
    test = ufl.TestFunction(y.function_space)
    foreign = fem.Function(fem.functionspace(problem.V.mesh, ("Lagrange", 1)))
    for complaint, create in {
        "must be a whole": lambda: wg.Unknown(y + y, y * test * dx),
        "must be linear": lambda: wg.Unknown(y, y * dx),
        "another space; test it": lambda: wg.Unknown(y, y * problem.v[0] * dx),
        "do not hold its function": lambda: wg.Unknown(y, problem.p * test * dx),
        "create it on that": lambda: wg.Unknown(y, y * test * dx, bcs=[on_boundary(foreign)]),
        "another problem": lambda: spring(2, 4.0)[0].solve(carry=[unknown]),
        "carried twice": lambda: problem.solve(carry=[unknown, wg.Unknown(y, y * test * dx)]),
        "the flow's u or p": lambda: problem.solve(
            [wg.Unknown(y, y * test * dx, mass=problem.p * test * dx)]
        ),
    }.items():
        with pytest.raises((TypeError, ValueError), match=complaint):
            create()

    y.x.array[:] = 1 if comm.rank < comm.size - 1 else -1
    before = y.x.array.copy()
    stepper = wg.TimeStepper(problem, 0.1, carry=[wg.Unknown(y, ufl.ln(y) * test * dx)])
    with pytest.raises(ValueError, match="Unknown stretch give NaN"):
        stepper.step()
    with pytest.raises(wg.ConvergenceError, match="Unknown stretch"):
        problem.solve(carry=[wg.Unknown(y, (2 + ufl.sin(y)) * test * dx)])
    assert np.array_equal(y.x.array, before)
    assert not problem.u.x.array.any()
