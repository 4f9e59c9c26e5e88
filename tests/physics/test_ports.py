"""Density, and the conditions with a flux: Pressure, FlowRate and Windkessel."""

import layered
import numpy as np
import pytest
import scipy.special
from dolfinx import fem
from helpers import (
    cavity,
    channel,
    curved_mesh,
    difference,
    mesh_from,
    plane,
    shared_mesh,
    stirring,
    unit_mesh,
)

import wgstokes as wg

approx = pytest.approx


def test_density_only_scales(dim):
    mesh, density = unit_mesh(dim, 5 - dim), 1060.0
    light, heavy = (cavity(mesh, viscosity=0.05 * rho, density=rho) for rho in (1, density))
    for advance in (lambda p: p.solve(), lambda p: wg.TimeStepper(p, 0.1, initial=0).step()):
        advance(light), advance(heavy)
        assert difference(heavy.u, light.u) < 1e-9
        assert difference(heavy.p, density * light.p.x.array) < 1e-9
        assert heavy.force(plane(1, 0)) == approx(density * light.force(plane(1, 0)), rel=1e-8)
        assert heavy.dissipation() == approx(density * light.dissipation(), rel=1e-8)


@pytest.mark.parametrize("stress", ["gradient", "symmetric"])
@pytest.mark.parametrize("ambient", [0, 101325])
def test_pressure_gives_poiseuille_flow(dim, method, stress, ambient):
    """The greatest speed is 1, so Re = 100."""
    mesh, left, right, walls = channel(dim)
    bcs = [wg.Pressure(ambient + 160, on=left), wg.Pressure(ambient, on=right), *walls]
    problem = wg.NavierStokesProblem(
        mesh, viscosity=10, density=1000, bcs=bcs, stress=stress, method=method
    )
    problem.solve()
    assert problem.flux(right) == approx(2 / 3, rel=1e-8)
    assert problem.mean_pressure(left) == approx(ambient + 160, rel=1e-8)
    assert problem.dissipation() == approx(160 * 2 / 3, rel=1e-8)
    assert problem.force(plane(1, 0))[0] == approx(80, rel=1e-7)
    assert wg.evaluate(problem.shear_rate(), [0.5, 0, 0.5][:dim]) == approx(4, rel=1e-7)
    errors = problem.errors(0, 0)
    assert errors.divergence_l2 < 1e-9 * errors.energy


def test_an_ambient_pressure_costs_few_iterations(dim):
    mesh, left, right, walls = channel(dim)

    def iterations(ambient):
        bcs = [wg.Pressure(ambient + 1, on=left), wg.Pressure(ambient, on=right), *walls]
        problem = wg.StokesProblem(mesh, bcs=bcs, method="iterative")
        problem.solve()
        assert problem.flux(right) == approx(1 / 24, rel=1e-8)
        return problem.iterations

    assert iterations(101325) <= 1.15 * iterations(0)


def test_total_pressure_follows_bernoulli(dim):
    mesh, left, right, _ = channel(dim)
    bcs = [wg.Pressure(18, on=left, total=True), wg.Pressure(on=right), wg.Slip()]
    problem = wg.NavierStokesProblem(mesh, density=4, resistance=2.5, bcs=bcs)
    problem.solve()
    assert problem.flux(right) == approx(2, rel=1e-8)  # 18 = ρu²/2 + σLu


@pytest.mark.parametrize("profile", ["developed", "free"])
def test_a_flow_rate_gives_poiseuille_flow(dim, method, profile):
    mesh, left, right, walls = channel(dim)
    bcs = [wg.FlowRate(2 / 3, on=left, profile=profile), wg.Pressure(on=right), *walls]
    problem = wg.NavierStokesProblem(mesh, viscosity=0.1, bcs=bcs, method=method)
    problem.solve()
    exact = (lambda x: [4 * x[1] * (1 - x[1]), 0, 0][:dim]), (lambda x: 0.8 * (2 - x[0]))
    assert max(problem.errors(*exact)) < 1e-8
    assert problem.flux(left) == approx(-2 / 3, rel=1e-13)


@pytest.mark.parametrize("profile", ["developed", "plug", "free"])
def test_flow_rates_are_exact_on_other_peoples_inlets(profile):
    vessel = shared_mesh("converted/vessel_cylinder.msh")
    bcs = [wg.FlowRate(3e-7, "inlet", profile), wg.Windkessel(2e9, "outlet"), wg.NoSlip()]
    problem = wg.StokesProblem(vessel, degree=1, viscosity=3.5e-3, bcs=bcs)
    problem.solve()
    assert problem.flux("inlet") == approx(-3e-7, rel=1e-13, abs=0)
    assert problem.flux("outlet") == approx(3e-7, rel=1e-9, abs=0)
    assert problem.mean_pressure("outlet") == approx(600, rel=1e-2)


def test_ports_on_curved_cells(dim):
    mesh, found = curved_mesh(dim), []
    for method in ("direct", "iterative"):
        outlet = wg.Windkessel(5, on=lambda x: x[0] > 0.8)
        bcs = [wg.FlowRate(1, on=plane(0, 0)), outlet, wg.NoSlip()]
        problem = wg.NavierStokesProblem(mesh, bcs=bcs, method=method)
        found.append(problem.solve()[0])
        assert problem.flux(outlet.on) == approx(1, rel=1e-9)
        assert problem.errors(0, 0).divergence_l2 < 1e-8
    assert difference(*found) < 1e-8


@pytest.mark.parametrize("resistance", [0, 1000, 1e12])
def test_a_resistance_adds_to_the_channels_own(dim, method, resistance):
    mesh, left, right, walls = channel(dim)
    bcs = [wg.Pressure(1, on=left), wg.Windkessel(resistance, on=right), *walls]
    problem = wg.StokesProblem(mesh, bcs=bcs, method=method)
    list(wg.TimeStepper(problem, 100.0).run(600))
    assert problem.flux(right) == approx(1 / (24 + resistance), rel=1e-8, abs=1e-15)


def test_the_flow_splits_between_outlets(dim, method):
    """The resistances are so large that the box's own hardly count."""
    outlets = {plane(0, 1): 1e8, plane(1, 1): 3e8}
    bcs = [wg.FlowRate(1, on=plane(0, 0)), wg.NoSlip()]
    bcs += [wg.Windkessel(0.8 * r, on=on, proximal=0.2 * r) for on, r in outlets.items()]
    problem = wg.NavierStokesProblem(unit_mesh(dim, 5 - dim), bcs=bcs, method=method)
    problem.solve()
    assert [problem.flux(on) for on in outlets] == approx([0.75, 0.25], rel=1e-6)
    assert problem.mean_pressure(plane(0, 0)) == approx(0.75e8, rel=1e-6)


def charging(dim, dt):
    mesh, left, right, walls = channel(dim)
    outlet = wg.Windkessel(10, on=right, capacitance=0.1, proximal=3, distal_pressure=7)
    problem = wg.StokesProblem(mesh, bcs=[wg.FlowRate(2, on=left), outlet, *walls])
    start = lambda x: [12 * x[1] * (1 - x[1]), 0, 0][:dim]  # noqa: E731
    return problem, wg.TimeStepper(problem, dt, initial=start), right


def test_the_charging_curve_to_second_order(dim):
    errors = []
    for dt in (0.1, 0.05):
        problem, stepper, right = charging(dim, dt)
        list(stepper.run(1))
        errors.append(problem.mean_pressure(right) - (7 + 6 + 20 * (1 - np.exp(-1))))
    assert abs(errors[1]) < 1e-2 and errors[0] / errors[1] == approx(4, rel=0.15)


def test_a_capacitor_keeps_its_charge(dim, folder):
    (problem, stepper, right), (other, resumed, _) = charging(dim, 0.1), charging(dim, 0.1)
    list(stepper.run(0.3))
    stepper.save(folder / "state.npz")
    resumed.restore(folder / "state.npz")
    stepper.step(), resumed.step()
    assert other.mean_pressure(right) == approx(problem.mean_pressure(right), rel=1e-10)
    problem.solve()
    wg.TimeStepper(problem, 0.1).step()
    assert problem.mean_pressure(right) == approx(7 + 2 * 13, rel=1e-9)


@pytest.mark.slow
def test_womersley_flow():
    """In a pipe of radius 1, at a Womersley number of 10."""
    omega, (x, cells) = 100.0, layered.pipe(24, 1, aspect=3)
    a = np.sqrt(-1j * omega)

    def round_off_the_wall(x):
        offset = np.arctan2(x[:, 1], x[:, 0]) % (np.pi / 12) - np.pi / 24
        stretch = (np.cos(offset) / np.cos(np.pi / 24)) ** (np.hypot(*x.T[:2]) > 0.85)
        return x * np.column_stack([stretch, stretch, 1 + 0 * stretch])

    def exact(x):
        shape = 1 - scipy.special.jv(0, a * np.hypot(x[0], x[1])) / scipy.special.jv(0, a)
        flux = np.pi * (1 - 2 * scipy.special.jv(1, a) / (a * scipy.special.jv(0, a)))
        return 0, 0, (shape / flux * np.exp(1j * omega * float(time))).real

    mesh = mesh_from(x, cells, order=3, bend=round_off_the_wall)
    time = fem.Constant(mesh, 0.0)
    inlet = wg.FlowRate(lambda _: np.cos(omega * float(time)), plane(2, 0), "free")
    bcs = [inlet, wg.Pressure(on=plane(2, x[:, 2].max())), wg.NoSlip()]
    problem = wg.StokesProblem(mesh, degree=3, bcs=bcs)
    list(wg.TimeStepper(problem, np.pi / omega / 100, initial=exact, time=time).run(np.pi / omega))
    assert problem.errors(exact, 0).velocity_l2 < 1e-3 * problem.errors(0, 0).velocity_l2


def test_womersley_flow_between_plates():
    mesh, left, right, walls = channel(2, 8)
    time, a = fem.Constant(mesh, 0.0), np.sqrt(400j)

    def exact(x):
        shape = (1 - np.cosh(a * (x[1] - 0.5)) / np.cosh(a / 2)) / (1 - 2 / a * np.tanh(a / 2))
        return (shape * np.exp(400j * float(time))).real, 0

    inlet = wg.FlowRate(lambda _: np.cos(400 * float(time)), left, "free")
    problem = wg.StokesProblem(mesh, degree=4, bcs=[inlet, wg.Pressure(on=right), *walls])
    list(wg.TimeStepper(problem, 1e-4, initial=exact, time=time).run(0.004))
    assert problem.errors(exact, 0).velocity_l2 < 1e-3  # the mean speed's amplitude is 1


def test_ports_add_few_iterations(dim):
    arrays = layered.plate(2, 12, 30) if dim == 2 else layered.pipe(10, 4, aspect=10)
    mesh, axis = mesh_from(*arrays), 2 * (dim - 2)
    first, last = plane(axis, 0), plane(axis, arrays[0][:, axis].max())
    counts = []
    for bcs in (
        [wg.Traction(np.eye(dim)[axis], first), wg.Traction(on=last)],
        [wg.Pressure(1, first), wg.Pressure(0, last)],
        [wg.FlowRate(1, first), wg.Windkessel(100, last)],
        [wg.FlowRate(1, first, "free"), wg.Windkessel(1e6, last)],
    ):
        problem = wg.StokesProblem(mesh, bcs=[*bcs, wg.NoSlip()], method="iterative")
        problem.solve()
        counts.append(problem.iterations)
    assert max(counts[1:]) <= 1.3 * counts[0]


def test_ports_are_pressure_robust(dim, method):
    mesh, left, right, walls = channel(dim)
    bcs = [wg.FlowRate(0, left, "free"), wg.Windkessel(5, right), *walls]
    f = lambda x: 1e3 * np.array([3 * x[0] ** 2, 0 * x[0], 0 * x[0]])[:dim]  # noqa: E731
    problem = wg.StokesProblem(mesh, f=f, bcs=bcs, method=method)
    problem.solve()
    assert problem.errors(0, 0).velocity_l2 < 1e-11


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"density": -1}, "density must be positive"),
        ({"bcs": [wg.Windkessel(-1, plane(0, 1)), wg.NoSlip()]}, "resistance of Windkessel"),
        ({"bcs": [wg.Windkessel(1, plane(0, 1), -2), wg.NoSlip()]}, "capacitance of Windkessel"),
        ({"bcs": [wg.Pressure(np.nan, plane(0, 1)), wg.NoSlip()]}, "NaN"),
        ({"bcs": [wg.FlowRate(1, plane(0, 0)), wg.NoSlip()]}, "net inflow of 1,"),
        (
            {
                "bcs": [
                    wg.FlowRate(1, plane(0, 0)),
                    wg.FlowRate(-3, plane(0, 1), "free"),
                    wg.NoSlip(),
                ]
            },
            "net outflow of 2,",
        ),
        ({"viscosity": wg.PowerLaw(1, 0)}, "index of PowerLaw must be positive"),
        ({"viscosity": wg.Carreau(1, -1, 1, 0.5)}, "at_infinity of Carreau"),
    ],
)
def test_bad_values(options, message):
    with pytest.raises(ValueError, match=message):
        wg.StokesProblem(unit_mesh(2, 3), f=stirring(2), **options).solve()


def test_flow_rates_that_balance(dim, method):
    mesh, left, right, walls = channel(dim)
    bcs = [wg.FlowRate(1, left), wg.FlowRate(-1, right, "free"), *walls]
    problem = wg.StokesProblem(mesh, bcs=bcs, method=method)
    problem.solve()
    assert [problem.mean_pressure(on) for on in (left, right)] == approx([12, -12], rel=1e-8)
