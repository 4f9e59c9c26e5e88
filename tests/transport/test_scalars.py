"""One scalar in a given flow."""

import layered
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from helpers import (
    axis_vector,
    box_arrays,
    channel,
    comm,
    curved_mesh,
    distorted_mesh,
    integral,
    largest,
    mesh_from,
    norm,
    plane,
    shared_mesh,
    stirring,
    unit_mesh,
)
from hypothesis import given
from hypothesis import strategies as st

import wgstokes as wg


def blown(mesh, **options):
    """A solved flow that crosses the box."""
    x = ufl.SpatialCoordinate(mesh)
    u = ufl.as_vector([1 + x[1], 0.5 + 0.3 * x[0], 0.2][: len(x)])
    problem = wg.StokesProblem(mesh, bcs=[wg.Velocity(u)], **options)
    problem.solve()
    return problem


def with_velocity(mesh, velocity, **options):
    problem = wg.StokesProblem(mesh, **options)
    problem.u.interpolate(velocity)
    return problem


def wave(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return ufl.sin(2 * x[0] + x[1]) * ufl.cos(x[len(x) - 1])


def values_of(scalar):
    """At many more points than the nodes."""
    fine = fem.Function(fem.functionspace(scalar.c.function_space.mesh, ("DG", 7)))
    fine.interpolate(scalar.c)
    return np.concatenate(comm.allgather(fine.x.array))


@pytest.mark.parametrize(
    ("dim", "degree", "n", "make"),
    [
        (2, 1, 8, distorted_mesh),
        (2, 2, 6, curved_mesh),
        (2, 3, 6, curved_mesh),
        (3, 1, 4, curved_mesh),
        (3, 2, 2, distorted_mesh),
    ],
)
@pytest.mark.long
def test_order_in_space_at_any_peclet_number(dim, degree, n, make):
    errors = []
    for mesh in (make(dim, n=n), make(dim, n=2 * n)):
        problem, exact, kappa = blown(mesh, degree=1), wave(mesh), fem.Constant(mesh, 1.0)
        source = ufl.dot(problem.u, ufl.grad(exact)) - kappa * ufl.div(ufl.grad(exact))
        scalar = wg.Scalar(
            problem, diffusivity=kappa, source=source, bcs=[wg.Value(exact)], degree=degree
        )
        for kappa.value in (1, 1e-3, 0):
            errors.append(norm(scalar.solve() - exact))
    coarse, fine = np.reshape(errors, (2, 3))
    assert (np.log2(coarse / fine) > degree + 0.8).all() and fine.max() < 0.02 / 5 ** (degree - 1)


def test_every_condition_and_varying_data(dim, method):
    """The solution is a polynomial, so it is found exactly."""
    mesh = distorted_mesh(dim)
    x, problem = ufl.SpatialCoordinate(mesh), blown(mesh, method=method)
    exact, kappa, decay = 1 + x[0] * x[1] - x[dim - 1] ** 2, 2 + x[0], 1 + x[1]
    diffusive = -kappa * ufl.grad(exact)
    source = ufl.dot(problem.u, ufl.grad(exact)) + ufl.div(diffusive) + decay * exact
    bcs = [
        wg.Influx(diffusive[0], on=plane(0, 0)),
        wg.Transfer(1 + x[1], ambient=exact - diffusive[0] / (1 + x[1]), on=plane(0, 1)),
        wg.Value(exact),
    ]
    scalar = wg.Scalar(problem, diffusivity=kappa, source=source, decay=decay, bcs=bcs)
    assert norm(scalar.solve() - exact) < 1e-9
    assert scalar.total() == pytest.approx(1 + 1 / 4 - 1 / 3, abs=1e-9)
    for side in (0, 1):
        outflow = ufl.dot(problem.u * exact + diffusive, ufl.FacetNormal(mesh))
        expected = integral(mesh, ufl.conditional(abs(x[0] - side) < 1e-9, outflow, 0) * ufl.ds)
        assert scalar.flux(plane(0, side)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("contrast", [1e-6, 1e6])
def test_layers_that_conduct_differently(contrast):
    mesh = meshes.create_unit_square(comm, 4, 4)
    bcs = [wg.Value(1, on=plane(0, 0)), wg.Value(0, on=plane(0, 1))]
    scalar = wg.Scalar(
        wg.StokesProblem(mesh), diffusivity=lambda x: np.where(x[0] < 0.5, 1, contrast), bcs=bcs
    )
    scalar.solve()
    assert scalar.flux(plane(0, 1)) == pytest.approx(2 / (1 + 1 / contrast), rel=1e-6)


@pytest.mark.parametrize("tolerance", [None, 1e-3])
@pytest.mark.long
def test_second_order_in_time(dim, tolerance):
    """The flow changes too. The solution is a polynomial in space."""

    def error(refinement):
        mesh = distorted_mesh(dim)
        x, t = ufl.SpatialCoordinate(mesh), ufl.variable(time := fem.Constant(mesh, 0.0))
        u = axis_vector(dim, 1 + ufl.sin(3 * t))
        problem = wg.StokesProblem(mesh, degree=1, bcs=[wg.Velocity(u)])
        exact = ufl.cos(4 * t) * x[0] ** 2 + ufl.exp(t) * x[1]
        source = ufl.diff(exact, t) + ufl.dot(u, ufl.grad(exact)) - ufl.div(ufl.grad(exact)) / 50
        scalar = wg.Scalar(
            problem, diffusivity=0.02, source=source, bcs=[wg.Value(exact)], initial=exact, degree=2
        )
        options = {"tolerance": tolerance and tolerance / refinement**2, "carry": [scalar]}
        list(wg.TimeStepper(problem, 0.04 / refinement, time=time, **options).run(0.6))
        return norm(scalar.c - exact)

    coarse, fine = error(1), error(2)
    assert 3.2 < coarse / fine < 5 and coarse < 5 * (tolerance or 2e-3)


@pytest.mark.parametrize(("dim", "n"), [(2, 4), (2, 30), (3, 2), (3, 5)])
@pytest.mark.plane
def test_the_total_changes_by_the_fluxes_and_a_uniform_scalar_stays(dim, n):
    """In the larger cases, steps are split and solved roughly."""
    mesh, left, right = curved_mesh(dim, n=n + n % 2), plane(0, 0), lambda x: x[0] > 0.7
    inflow = wg.Velocity(lambda x: [x[1] * (1 - x[1]), 0, 0][:dim], on=left)
    problem = wg.NavierStokesProblem(
        mesh, viscosity=0.02, f=stirring(dim), bcs=[inflow, wg.Traction(on=right), wg.NoSlip()]
    )
    bcs = [wg.Value(lambda x: x[1] > 0.5, on=left), wg.Transfer(0.3, 0.5)]
    scalars = [
        wg.Scalar(problem, diffusivity=1e-3, source=0.1, bcs=bcs, initial=0.2, bounds=b)
        for b in (None, (0, 1))
    ]
    uniform = wg.Scalar(problem, diffusivity=0, initial=3)
    volume, totals = uniform.total() / 3, [[s.total() for s in scalars]]
    for _ in wg.TimeStepper(problem, 0.05, carry=[*scalars, uniform]).run(0.25):
        totals.append([s.total() for s in scalars])
        weights = [-1, 1] if len(totals) == 2 else [0.5, -2, 1.5]
        gains = [0.1 * volume - s.flux(lambda x: x[0] > -1) for s in scalars]
        assert np.dot(weights, totals[-3:]) / 0.05 == pytest.approx(gains, abs=1e-10)
    assert largest(uniform.c.x.array - 3) < 1e-10


@given(st.integers(0, 100), st.integers(1, 2), st.floats(0.02, 5))
def test_a_front_keeps_its_bounds_and_its_total_in_steps_of_any_length(seed, degree, dt):
    dim = 2 + seed % 2
    problem = wg.StokesProblem(
        distorted_mesh(dim, 12 // dim**2 + 1, seed), degree=degree, viscosity=0.01, f=stirring(dim)
    )
    problem.solve()
    bounded, free = (
        wg.Scalar(problem, diffusivity=0, initial=lambda x: x[0] < 0.4, bounds=b)
        for b in ((0, 1), None)
    )
    before = free.total()
    list(wg.TimeStepper(problem, dt, carry=[bounded, free], frozen=True).run(4 * dt))
    assert values_of(bounded).min() > -1e-12 and values_of(bounded).max() < 1 + 1e-12
    assert np.ptp(values_of(free)) > 1.01 or dt > 1
    assert (bounded.total(), free.total()) == pytest.approx((before, before), rel=1e-9)


@pytest.mark.parametrize("degree", [1, 2])
def test_bounds_keep_the_order_of_a_smooth_solution(degree):
    errors = []
    for n in (8, 16, 32):
        mesh = distorted_mesh(2, n)
        x, problem = (
            ufl.SpatialCoordinate(mesh),
            with_velocity(mesh, lambda x: [1 + 0 * x[0], 0.4 + 0 * x[0]], degree=degree),
        )
        exact = ufl.sin(8 * (x[1] - 0.4 * x[0]))
        scalar = wg.Scalar(problem, diffusivity=0, bcs=[wg.Value(exact)], bounds=(-1, 1))
        errors.append(norm(scalar.solve() - exact))
    assert np.log2(errors[0] / errors[2]) / 2 > degree + 0.85


def duct(dim, length, slices):
    """Poiseuille flow of mean speed 1 along the last axis, in a slit or a tube of half-width 1."""
    if dim == 2:
        mesh = meshes.create_rectangle(comm, [[-1, 0], [1, length]], [8, slices])
    else:
        x, cells = layered.pipe(12, slices)
        x[:, 2] *= length / x[:, 2].max()
        mesh = mesh_from(x, cells, order=2, bend=layered.onto_cylinder(12))
    return mesh, plane(dim - 1, 0), plane(dim - 1, length)


@pytest.mark.parametrize(("dim", "nusselt"), [(2, 7.541), (3, 3.65679)])
@pytest.mark.long
def test_graetz(dim, nusselt):
    """From the decay of the heat that the fluid still carries, far down the duct."""
    mesh, inlet, outlet = duct(dim, 8.0, 8)
    bcs = [wg.FlowRate(area := (2, np.pi)[dim - 2], inlet), wg.Pressure(0, outlet), wg.NoSlip()]
    problem = wg.StokesProblem(mesh, bcs=bcs)
    problem.solve()
    # Nothing may diffuse along the duct, so it is stretched: κ is 0.1 at a length of 8.
    mesh.geometry.x[:, dim - 1] *= 1e3
    stretched = wg.StokesProblem(mesh)
    stretched.u.x.array[:] = problem.u.x.array
    inlet, outlet = plane(dim - 1, 0), plane(dim - 1, 8e3)
    bcs = [wg.Value(1, on=inlet), wg.Influx(0, on=outlet), wg.Value(0)]
    heat = wg.Scalar(stretched, diffusivity=1e-4, bcs=bcs, degree=3)
    heat.solve()
    first, second = (heat.flux(lambda x, z=z: x[dim - 1] > z - 1) for z in (5e3, 7e3))
    diameter = (4, 2)[dim - 2]
    assert heat.flux(inlet) == pytest.approx(-area, rel=0.01)
    assert np.log(first / second) / 2e3 * diameter**2 / 4e-4 == pytest.approx(nusselt, rel=1e-3)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.serial
@pytest.mark.plane
def test_taylor_and_aris(dim):
    """A long wave in a periodic duct fades by the effective diffusivity."""
    length, kappa = 400.0, 0.2
    mesh, start, end = duct(dim, length, 6)
    f = axis_vector(dim, (3.0, 8.0)[dim - 2], dim - 1)
    problem = wg.StokesProblem(
        mesh, f=f, bcs=[wg.Periodic(start, end), wg.NoSlip()], method="direct"
    )
    problem.solve()
    phase = 2 * np.pi / length * ufl.SpatialCoordinate(mesh)[dim - 1]
    scalar = wg.Scalar(
        problem, diffusivity=kappa, initial=ufl.cos(phase), degree=4 if dim == 2 else 3
    )
    stepper, amplitudes = wg.TimeStepper(problem, 1.0, carry=[scalar], frozen=True), []
    for until in (20, 60):
        list(stepper.run(until))
        amplitudes.append(
            np.hypot(
                *(
                    integral(mesh, scalar.c * f(phase) * ufl.dx(degree=8))
                    for f in (ufl.cos, ufl.sin)
                )
            )
        )
    effective = np.log(amplitudes[0] / amplitudes[1]) / 40 / (2 * np.pi / length) ** 2
    expected = 1 + ((2 / kappa) ** 2 / 210, (1 / kappa) ** 2 / 48)[dim - 2]
    assert effective / kappa == pytest.approx(expected, rel=0.01)


def test_a_source_of_one_gives_the_residence_time(dim):
    """The mean age of what leaves is the volume over the flow rate."""
    mesh, inlet, outlet, walls = channel(dim)
    problem = wg.StokesProblem(
        mesh, bcs=[wg.FlowRate(0.5, inlet, "plug"), wg.Pressure(0, outlet), wg.Slip()]
    )
    problem.solve()
    age = wg.Scalar(problem, diffusivity=0, source=1, bcs=[wg.Value(0)])
    assert norm(age.solve() - 2 * ufl.SpatialCoordinate(mesh)[0]) < 1e-7
    problem.bcs = [wg.FlowRate(0.5, inlet), wg.Pressure(0, outlet), *walls]
    problem.solve(carry=[age])
    assert age.flux(outlet) / 0.5 == pytest.approx(2 / 0.5, rel=1e-7)


@pytest.mark.parametrize("diffusivity", [0, 1e-4, 1e-2])
def test_backflow_through_an_outlet_is_stable(dim, diffusivity):
    mesh, left, right, walls = channel(dim)
    problem = wg.StokesProblem(mesh, bcs=[wg.FlowRate(-1, left), wg.Pressure(0, right), *walls])
    problem.solve()
    scalar = wg.Scalar(problem, diffusivity=diffusivity, initial=lambda x: np.sin(3 * x[0] + x[1]))
    list(wg.TimeStepper(problem, 0.25, carry=[scalar], frozen=True).run(15))
    assert largest(scalar.c.x.array) < 1.3


def test_a_scalar_follows_new_conditions_of_the_flow(dim):
    mesh, ends = mesh_from(*box_arrays(dim, 3, jitter=0)), (plane(0, 0), plane(0, 1))
    problem = with_velocity(mesh, lambda x: np.eye(dim)[:, :1] + 0 * x[0])
    scalar = wg.Scalar(problem, diffusivity=0, initial=lambda x: x[0] ** 2)
    problem.bcs = [wg.Periodic(*ends), wg.Slip()]
    list(wg.TimeStepper(problem, 0.02, carry=[scalar], frozen=True).run(0.5))
    assert scalar.total() == pytest.approx(1 / 3, rel=1e-10)
    assert wg.evaluate(scalar.c, [0.2, 0.5, 0.5][:dim]) == pytest.approx(0.7**2, abs=0.15)
    with pytest.raises(ValueError, match="periodic boundary"):
        scalar.bcs = [wg.Value(1, on=ends[0])]


def test_oxygen_in_a_vessel_in_si_units():
    vessel = shared_mesh("converted/aneurysm.msh")
    outlets = [name for name in vessel.physical_groups if name.startswith("outlet")]
    bcs = [wg.FlowRate(1e-6, "inlet"), wg.Pressure(0, outlets), wg.NoSlip()]
    problem = wg.StokesProblem(vessel, degree=1, viscosity=3.5e-3, bcs=bcs)
    bcs = [wg.Value(2e-4, "inlet"), wg.Influx(0, outlets), wg.Transfer(1e-5)]
    oxygen = wg.Scalar(problem, diffusivity=1.5e-9, bcs=bcs, bounds=(0, 2e-4))
    problem.solve(carry=[oxygen])
    assert oxygen.flux("inlet") == pytest.approx(-2e-10, rel=1e-5)
    assert 0.9 * 2e-10 < oxygen.flux(outlets) < 2e-10 and oxygen.iterations < 60
    assert oxygen.flux(lambda x: x[0] < np.inf) == pytest.approx(0, abs=1e-18)


def in_a_corner(value, elsewhere):
    """Data that are wrong on one rank only."""
    return lambda x: np.where(x[0] + x[1] < 0.2, value, elsewhere)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (
            {"diffusivity": in_a_corner(-1, 1)},
            ValueError,
            "diffusivity of heat must be zero or positive",
        ),
        ({"decay": -1}, ValueError, "decay of heat must be zero or positive"),
        ({"source": in_a_corner(np.nan, 1)}, ValueError, "source of heat contains NaN"),
        ({"bcs": []}, ValueError, "nothing determines the level of a steady heat"),
        ({"bcs": [wg.Influx(1)]}, ValueError, "nothing determines the level"),
        ({"diffusivity": 0, "bcs": [wg.Value(1, plane(0, 1))]}, ValueError, "nothing determines"),
        ({"bcs": [wg.Transfer(in_a_corner(-1, 1))]}, ValueError, "coefficient of Transfer"),
        ({"bcs": [wg.NoSlip()]}, TypeError, "Value, Influx and Transfer"),
        ({"bcs": [wg.Value(1), wg.Influx(0)]}, ValueError, "claimed twice"),
        (
            {"bounds": (0, 1), "initial": in_a_corner(2, 0)},
            ValueError,
            "initial value of heat ranges from 0 to 2",
        ),
        (
            {"bounds": (0, 1), "bcs": [wg.Value(in_a_corner(-1, 0))]},
            ValueError,
            "outside the bounds",
        ),
        ({"bounds": (0, 1), "source": 100}, ValueError, "sources and given fluxes drive the mean"),
        ({"bounds": (1, 0)}, ValueError, "lower bound"),
        ({"bounds": 1}, TypeError, "two numbers"),
        ({"degree": 0}, ValueError, "at least 1"),
    ],
)
def test_bad_input(data, error, message):
    problem = blown(distorted_mesh(2))
    with pytest.raises(error, match=message):
        wg.Scalar(
            problem, **{"diffusivity": 1, "bcs": [wg.Value(1)], "name": "heat"} | data
        ).solve()


def test_a_failed_solve_changes_nothing():
    problem = blown(distorted_mesh(2), petsc_options={"scalar_ksp_max_it": 2})
    scalar = wg.Scalar(problem, diffusivity=1, bcs=[wg.Value(1)], initial=0.25)
    with pytest.raises(wg.ConvergenceError, match="scalar_ksp_max_it"):
        scalar.solve()
    stepper = wg.TimeStepper(problem, 0.1, carry=[scalar], initial=stirring(2))
    u = problem.u.x.array.copy()
    with pytest.raises(wg.ConvergenceError, match="solver for c"):
        stepper.step()
    assert (
        largest(scalar.c.x.array - 0.25) < 1e-14
        and largest(problem.u.x.array - u) == stepper.t == 0
    )


def test_what_cannot_be_carried():
    problem = wg.StokesProblem(mesh := distorted_mesh(2))
    scalar, stranger = (wg.Scalar(p, diffusivity=0) for p in (problem, wg.StokesProblem(mesh)))
    for carry, error, message in [
        (scalar, TypeError, "must be a list"),
        ([scalar.c], TypeError, "must be a list"),
        ([stranger], ValueError, "another problem"),
        ([scalar, scalar], ValueError, "twice"),
        ([], ValueError, "only what it carries"),
    ]:
        with pytest.raises(error, match=message):
            wg.TimeStepper(problem, 1, carry=carry, frozen=True)
    with pytest.raises(TypeError, match="Particles has no steady state"):
        problem.solve(carry=[scalar, wg.Particles(problem, [0.5, 0.5])])
    with pytest.raises(ValueError, match="solve for the flow first"):
        scalar.solve()


@pytest.mark.filterwarnings("error")
def test_a_scalar_decays_through_the_smallest_numbers():
    problem = wg.StokesProblem(distorted_mesh(2), degree=1)
    c = wg.Scalar(problem, diffusivity=1, decay=10, initial=lambda x: 1e-155 * (1 + x[0]))
    list(wg.TimeStepper(problem, 0.02, carry=[c], frozen=True).run(2))
    assert c.total() * 1e155 == pytest.approx(1.5 * np.exp(-20), rel=0.3)


def test_nothing_diffuses_into_an_insulator(dim):
    problem = wg.StokesProblem(unit_mesh(dim, 2))
    conducts = fem.Function(fem.functionspace(problem.V.mesh, ("DG", 0)))
    conducts.interpolate(lambda x: 1.0 * (x[0] < 0.5))
    heat = wg.Scalar(problem, diffusivity=conducts, initial=conducts)
    before = heat.c.x.array.copy()
    list(wg.TimeStepper(problem, 0.1, carry=[heat], frozen=True).run(0.2))
    assert heat.c.x.array == pytest.approx(before, abs=1e-9)
