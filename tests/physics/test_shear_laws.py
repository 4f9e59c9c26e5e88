"""Viscosities that depend on the shear rate."""

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle
from helpers import (
    cavity,
    channel,
    comm,
    curved_mesh,
    difference,
    plane,
    shared_mesh,
    stirring,
    unit_mesh,
)

import wgstokes as wg
from demos.cases import BLOOD


def driven(law, drop, size=1.0, **options):
    """A channel of width and length `size`, and its flux."""
    mesh = create_rectangle(comm, [(0, 0), (size, size)], (3, 16))
    bcs = [wg.Pressure(drop, plane(0, 0)), wg.Pressure(0, plane(0, size)), wg.NoSlip()]
    problem = wg.StokesProblem(mesh, viscosity=law, bcs=bcs, **options)
    problem.solve()
    return problem.flux(plane(0, size))


@pytest.mark.parametrize("n", [0.2, 0.5, 1.0, 1.5])
@pytest.mark.parametrize(("consistency", "drop", "size"), [(1, 4, 1), (0.017, 3, 1e-3)])
@pytest.mark.long
def test_power_law_flux(method, n, consistency, drop, size):
    exact = 2 * n / (2 * n + 1) * (drop / size / consistency) ** (1 / n) * (size / 2) ** (2 + 1 / n)
    flux = driven(wg.PowerLaw(consistency, n), drop, size, method=method)
    assert flux == pytest.approx(exact, rel=1e-3, abs=0)


def test_carreau_flux(method):
    def rate(stress):
        def miss(g):
            return g * (0.00345 + 0.05255 * (1 + (3.313 * g) ** 2) ** -0.3216) - stress

        return scipy.optimize.brentq(miss, 0, 1e4)

    exact = 2 * scipy.integrate.quad(lambda y: y * rate(y * 0.2 / 4e-3), 0, 2e-3)[0]
    assert driven(BLOOD, 0.2, 4e-3, method=method) == pytest.approx(exact, rel=1e-3, abs=0)


def test_a_glen_slab_on_a_slope(method):
    """A kilometre of ice, in SI units, with its ends joined."""
    rate_factor, height, weight = 2.4e-24, 1000.0, 910 * 9.81 * np.array([0.05, -0.99875])
    mesh = create_rectangle(comm, [(0, 0), (3000, height)], (3, 10))
    ends = wg.Periodic(plane(0, 0), plane(0, 3000))
    problem = wg.StokesProblem(
        mesh,
        viscosity=wg.PowerLaw((2 * rate_factor) ** (-1 / 3), 1 / 3),
        f=weight,
        bcs=[ends, wg.Traction(on=plane(1, height)), wg.NoSlip()],
        method=method,
    )
    problem.solve()
    exact = 2 * rate_factor / 5 * weight[0] ** 3 * height**5
    assert problem.flux(plane(0, 3000)) == pytest.approx(exact, rel=1e-3)


def test_power_law_in_3d():
    mesh, left, right, walls = channel(3, 6)
    bcs = [wg.Pressure(8, left), wg.Pressure(0, right), *walls]
    problem = wg.StokesProblem(mesh, viscosity=wg.PowerLaw(1, 0.5), bcs=bcs)
    problem.solve()
    assert problem.flux(right) == pytest.approx(0.5, rel=1e-2)


@pytest.mark.plane
def test_a_law_of_the_users_own_holds_other_fields(dim):
    mesh = curved_mesh(dim)
    temperature = fem.Function(fem.functionspace(mesh, ("P", 1)))
    law = wg.ShearLaw(lambda rate: ufl.exp(-temperature) * rate**-0.4)
    problem = wg.NavierStokesProblem(mesh, viscosity=law, f=stirring(dim), method="iterative")
    problem.solve()
    temperature.x.array[:] = 1
    same = wg.PowerLaw(np.exp(-1), 0.6)
    expected = wg.NavierStokesProblem(mesh, viscosity=same, f=stirring(dim), method="direct")
    assert difference(problem.solve()[0], expected.solve()[0]) < 1e-7
    assert problem.errors(0, 0).divergence_l2 < 1e-9 * problem.errors(0, 0).energy


def test_a_gradient_force_moves_nothing(method):
    options = {"viscosity": BLOOD, "method": method}
    problem = wg.StokesProblem(unit_mesh(2, 4), f=lambda x: 1e3 * x[:2] ** 2, **options)
    problem.solve()
    assert problem.errors(0, 0).velocity_l2 < 1e-10


@pytest.mark.serial
def test_time_steps_are_second_order_and_end_in_the_steady_flow():
    mesh = unit_mesh(2, 4)
    time, law = fem.Constant(mesh, 0.0), wg.Carreau(0.5, 0.05, 1, 0.5)
    ends = []
    for dt in (0.05, 0.025, 0.0125):
        problem = cavity(mesh, speed=lambda _: np.sin(min(float(time), 1)) ** 2, viscosity=law)
        stepper = wg.TimeStepper(problem, dt, time=time)
        list(stepper.run(0.5))
        ends.append(problem.u)
    assert difference(*ends[:2]) / difference(*ends[1:]) == pytest.approx(4, rel=0.25)
    stepper.dt = 1
    list(stepper.run(20))
    assert difference(problem.u.copy(), problem.solve()[0]) < 1e-6


@pytest.mark.long
def test_blood_in_an_aneurysm():
    vessel = shared_mesh("converted/aneurysm.msh")
    outlets = [name for name in vessel.physical_groups if name.startswith("outlet")]
    bcs = [wg.FlowRate(1e-7, "inlet"), wg.Pressure(on=outlets), wg.NoSlip()]
    problem = wg.StokesProblem(vessel, degree=1, viscosity=BLOOD, bcs=bcs)
    problem.solve()
    assert len(problem.residuals) - 1 <= 12 and problem.solver.pc.getType() == "python"
    assert problem.flux(outlets) == pytest.approx(1e-7, rel=1e-9, abs=0)


@pytest.mark.parametrize("a", [0.64, 2, 3])
def test_carreau_and_yasuda_s_viscosity_in_simple_shear(a):
    law = wg.Carreau(at_rest=5, at_infinity=1, time=2, index=0.4, a=a)
    bcs = [wg.Velocity(lambda x: (3 * x[1], 0))]
    problem = wg.StokesProblem(unit_mesh(2, 2), viscosity=law, bcs=bcs)
    problem.solve()
    viscosity = 1 + 4 * (1 + 6**a) ** (-0.6 / a)
    assert problem.dissipation() == pytest.approx(9 * viscosity, rel=1e-6)
