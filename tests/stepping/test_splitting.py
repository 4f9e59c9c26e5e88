"""Split steps against the coupled ones. Small meshes are made to count as large."""

import collections
import pickle
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    cavity,
    channel,
    comm,
    curved_mesh,
    difference,
    distorted_mesh,
    largest,
    mesh_from,
    norm,
    plane,
    shared_mesh,
    stirring,
    unit_mesh,
)
from layered import plate

import wgstokes as wg
from wgstokes.solvers import choice, linear

COUPLED = {"method": "direct"}
KINDS = [
    "curved",
    "periodic",
    "circuits",
    "closed circuit",
    "ambient",
    "carreau",
    "porous",
    "layer",
]


@pytest.fixture(autouse=True)
def coupled_solves(monkeypatch):
    """Lets any mesh split its steps, and lists the iterative solves that were coupled instead."""
    monkeypatch.setitem(choice._LIMITS, "stepping", (0, 0))
    calls, solve = [], linear.LinearSolver.solve

    def counted(self, *arguments):
        calls.extend([self] * (not self.is_direct))
        return solve(self, *arguments)

    monkeypatch.setattr(linear.LinearSolver, "solve", counted)
    return calls


def flow(kind, dim, **options):
    mesh, inlet, outlet, walls = channel(dim, 6)
    time, options = fem.Constant(mesh, 0.0), {"viscosity": 0.02, "method": "iterative"} | options
    free = wg.FlowRate(lambda _: np.sin(3 * time.value), on=inlet, profile="free")
    bcs = [wg.Pressure(101326, on=inlet), wg.Pressure(101325, on=outlet), *walls]
    if kind == "curved":
        mesh, bcs = curved_mesh(dim), [wg.NoSlip()]
    elif kind == "periodic":
        mesh, bcs = unit_mesh(dim, 3), [wg.Periodic(plane(0, 0), plane(0, 1)), wg.NoSlip()]
    elif kind == "layer":
        mesh, options["degree"] = mesh_from(*plate(dim, 3, 30)), 1
        bcs = [wg.Traction(on=plane(0, 0)), wg.Pressure(on=plane(0, 1)), wg.NoSlip()]
    elif kind == "circuits":
        options["degree"] = 1
        bcs = [free, wg.Windkessel(3.0, on=outlet, capacitance=0.2, proximal=0.5), *walls]
    elif kind == "closed circuit":
        bcs = [free, wg.FlowRate(lambda _: -np.sin(3 * time.value), on=outlet), *walls]
    elif kind == "carreau":
        options |= {"viscosity": wg.Carreau(0.1, 0.01, 3.0, 0.4), "degree": 1}
    elif kind == "porous":
        options["resistance"] = lambda x: 1e3 * (x[0] > 1) * x[1] ** 2
        bcs[-1] = wg.Slip(friction=0.3)
    return wg.NavierStokesProblem(
        mesh, f=lambda x: np.cos(4 * time.value) * stirring(dim)(x), bcs=bcs, **options
    ), time


def run(problem, time, steps, convection="implicit", until=0.4):
    """Rows of u, p and the force on the floor."""
    stepper = wg.TimeStepper(problem, until / steps, time=time, convection=convection)
    floor = lambda x: np.isclose(x[1], 0)  # noqa: E731
    for _ in stepper.run(until):
        sizes = problem.errors(0, 0)
        assert sizes.divergence_l2 <= 1e-9 * sizes.energy
        yield problem.u.x.array.copy(), problem.p.x.array.copy(), problem.force(floor)


def distances(first, second):
    """The greatest of each quantity over the last three quarters of a run."""
    rows = list(zip(first, second, strict=True))
    squares = [[((a - b) ** 2).sum() for a, b in zip(*row, strict=True)] for row in rows]
    return np.sqrt(comm.allreduce(np.array(squares)))[len(rows) // 4 :].max(axis=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_a_run_stays_within_the_error_of_bdf2(kind, dim, coupled_solves):
    convection = "explicit" if kind == "periodic" else "implicit"
    split = list(run(*flow(kind, dim), 8, convection))
    assert not coupled_solves
    coupled, finer = (list(run(*flow(kind, dim, **COUPLED), n, convection)) for n in (8, 16))
    ratios = distances(split, coupled) / (4 / 3 * distances(finer[1::2], coupled))
    assert 1e-6 < ratios[0] < 0.5 and ratios[1] < 2
    # BDF2's errors in p cancel along this floor, and the splitting's do not; see docs/unsteady.md.
    assert ratios[2] < 2 or (kind, dim) == ("layer", 2)


@pytest.mark.parametrize("curved", [False, True])
def test_a_gradient_force_moves_nothing(dim, curved, coupled_solves):
    mesh = curved_mesh(dim) if curved else distorted_mesh(dim)
    time = fem.Constant(mesh, 0.0)

    def gradient(x):
        t = float(time)
        return (
            1e6
            * (1 + 5 * (t > 0.25))
            * np.array([x[1], x[0] + np.sin(9 * t) * x[1] ** 2, t * x[2]])[:dim]
        )

    options = {"viscosity": 0.01, "method": "iterative"}
    still = wg.NavierStokesProblem(mesh, f=gradient, **options)
    assert max(norm(still.u) for _ in wg.TimeStepper(still, 0.05, time=time).run(0.4)) < 1e-7
    flows = []
    for share in (0, 1):
        problem = wg.NavierStokesProblem(
            mesh, f=lambda x, s=share: stirring(dim)(x) + s * gradient(x), **options
        )
        list(wg.TimeStepper(problem, 0.05, time=time).run(0.4))
        flows.append(problem.u)
    assert difference(*flows) < 1e-4 and not coupled_solves


@pytest.mark.parametrize("resistance", [0, 1e-3, 1e4, 1e8])
@pytest.mark.parametrize("dt", [1e-5, 0.3])
def test_windkessels_of_any_resistance(resistance, dt):
    mesh, inlet, outlet, _ = channel(2)
    top, time = plane(1, 1), fem.Constant(mesh, 0.0)
    bcs = [wg.FlowRate(lambda _: 1 + np.sin(float(time)), on=inlet), wg.NoSlip()]
    bcs += [wg.Windkessel(resistance, on=outlet), wg.Windkessel(3 * resistance, on=top)]
    found = []
    for method, parts in [("iterative", 1), ("direct", 1), ("direct", 2)]:
        problem = wg.NavierStokesProblem(mesh, viscosity=0.05, bcs=bcs, method=method)
        list(wg.TimeStepper(problem, dt / parts, time=time).run(6 * dt))
        found.append(problem.flux(outlet))
        assert found[-1] + problem.flux(top) == pytest.approx(1 + np.sin(6 * dt), rel=1e-9)
    split, coupled, finer = found
    assert abs(split - coupled) < 2 / 3 * abs(finer - coupled) + 1e-8


def test_second_order_with_uneven_steps_and_a_restart(dim, folder, coupled_solves):
    mesh, errors = distorted_mesh(dim), []
    time, x = fem.Constant(mesh, 0.0), ufl.SpatialCoordinate(mesh)
    shape = ufl.as_vector([x[(i + 1) % dim] ** 2 for i in range(dim)])
    u = ufl.cos(3 * time) * shape
    f = -3 * ufl.sin(3 * time) * shape + ufl.grad(u) * u - 0.01 * ufl.div(ufl.grad(u))
    problem = wg.NavierStokesProblem(
        mesh, viscosity=0.01, f=f, bcs=[wg.Velocity(u)], method="iterative"
    )
    for count in (3, 6):
        stepper = wg.TimeStepper(problem, 1, initial=u, time=time, convection="implicit")
        for number, dt in enumerate(np.tile([0.1, 0.15, 0.25], count) / count):
            if number == 4:
                stepper.save(folder / "state.npz")
                stepper = wg.TimeStepper(problem, 1, time=time, convection="implicit")
                stepper.restore(folder / "state.npz")
            stepper.dt = dt
            stepper.step()
        errors.append(problem.errors(u, 0).velocity_l2)
    assert 3.3 < errors[0] / errors[1] < 6
    for tolerance in (1e-2, 1e-4):
        list(wg.TimeStepper(problem, 0.1, initial=u, time=time, tolerance=tolerance).run(0.3))
        assert problem.errors(u, 0).velocity_l2 < tolerance
    assert not coupled_solves


@pytest.mark.parametrize("dt", [1e-9, 0.1, 10.0, 1e8])
@pytest.mark.long
def test_no_step_size_blows_up(dim, dt):
    mesh = unit_mesh(dim, 12 if dim == 2 else 3)
    problem, coupled = (cavity(mesh, viscosity=0.01, method=m) for m in ("iterative", "direct"))
    for each in (problem, coupled):
        list(wg.TimeStepper(each, dt).run(12 * dt))
    assert norm(problem.u - coupled.u) < 0.01 * norm(coupled.u)


def test_long_steps_in_creeping_flow_are_coupled(coupled_solves):
    time = fem.Constant(mesh := unit_mesh(2, 24), 0.0)
    problem = cavity(
        mesh, wg.StokesProblem, lambda x: np.sin(float(time) + 3 * x[0]), method="iterative"
    )
    stepper = wg.TimeStepper(problem, 1.0, time=time)
    list(stepper.run(6))
    coupled_solves.clear()
    list(stepper.run(9))
    assert len(coupled_solves) == 3


@pytest.mark.parametrize("options", [{"ksp_rtol": 1e-11}, {"ksp_atol": 1e-14}])
def test_a_given_tolerance_solves_the_coupled_step(options):
    *_, (u, _, _) = run(*flow("ambient", 2, petsc_options=options), 3)
    *_, (exact, _, _) = run(*flow("ambient", 2, **COUPLED), 3)
    assert difference(u, exact) < 1e-8


def test_multigrid_serves_large_laplacians(dim, monkeypatch):
    *_, (exact, _, _) = run(*flow("curved", dim), 4)
    monkeypatch.setattr("wgstokes.preconditioner.level._MOST_FACTORISED", (0, 0))
    *_, (u, _, _) = run(*flow("curved", dim), 4)
    assert 0 < difference(u, exact) < 1e-3


def test_the_initial_velocity_is_projected_on_curved_cells(dim, coupled_solves):
    found = []
    for method in ("iterative", "direct"):
        found.append(problem := flow("curved", dim, method=method)[0])
        wg.TimeStepper(problem, 0.1, initial=stirring(dim))
    assert difference(found[0].u, found[1].u) < 1e-8 and not coupled_solves


@pytest.mark.parametrize("viscosity", [1e-9, 2e-3, 6e-3, 2e-2])
@pytest.mark.parametrize("courant", [0.29, 0.36, 0.49])
@pytest.mark.serial
def test_auto_is_explicit_only_where_that_is_stable(viscosity, courant):
    bcs = [wg.Periodic(plane(axis, 0), plane(axis, 1)) for axis in range(2)]
    problem = wg.NavierStokesProblem(
        unit_mesh(2, 5), degree=1, viscosity=viscosity, bcs=bcs, **COUPLED
    )
    noise = 1e-6 * np.random.default_rng(0).normal(size=problem.u.x.array.size)
    problem.u.interpolate(lambda x: np.array([1 + 0 * x[0], 0 * x[0]]))
    uniform = problem.u.x.array.copy()
    problem.u.x.array[:] += noise
    stepper = wg.TimeStepper(problem, courant / 10)
    list(stepper.run(40 * stepper.dt))
    assert largest(problem.u.x.array - uniform) < largest(noise)


def test_with_multigrid_a_steady_flow_needs_no_cleaning(dim):
    """Large meshes get multigrid for the network, as this one does through its options."""
    mesh, left, right, walls = channel(dim)
    bcs, options = (
        [wg.FlowRate(1, left), wg.Windkessel(3, right), *walls],
        {"network_ksp_max_it": 99},
    )
    problem = wg.NavierStokesProblem(mesh, bcs=bcs, petsc_options=options)
    problem.solve()
    list(wg.TimeStepper(problem, 0.01).run(0.03))
    assert problem.mean_pressure(left) == pytest.approx(27, rel=1e-6)


def blob(x):
    return 1.0 * (np.hypot(x[0] - 1, x[1] - 0.5) < 0.3)


@pytest.mark.parametrize("change", ["resistance", "f", "flow rate"])
def test_forces_stay_right_after_a_datum_jumps(dim, change):
    def drags(method):
        mesh, inlet, outlet, walls = channel(dim, 8)
        rate = fem.Constant(mesh, 1.0)
        bcs = [wg.FlowRate(rate, inlet), wg.Pressure(0, outlet), *walls]
        problem = wg.StokesProblem(mesh, degree=4 - dim, bcs=bcs, method=method)
        problem.solve()
        list((stepper := wg.TimeStepper(problem, 0.01)).run(0.05))
        if change == "resistance":
            problem.resistance = lambda x: 1e3 * blob(x)
        elif change == "f":
            problem.f = lambda x: np.outer([100, 50, 0][:dim], blob(x))
        else:
            rate.value = 2
        return [problem.force(plane(1, 0))[0] for _ in stepper.run(0.1)]

    assert drags("iterative") == pytest.approx(drags("direct"), rel=5e-3)


@pytest.mark.parametrize("bed", ["tight", "tight in depth", "stiff"])
def test_a_small_seepage_beside_a_large_flow(dim, bed):
    def seepage(method):
        mesh = unit_mesh(dim, 12 // dim)
        below = ufl.conditional(ufl.SpatialCoordinate(mesh)[1] < 0.5, 1e8, 0)
        down = ufl.Identity(dim)[1, :]
        data = {
            "tight": {"resistance": below},
            "tight in depth": {"resistance": below * ufl.outer(down, down)},
            "stiff": {"viscosity": 0.01 + below, "stress": "symmetric"},
        }[bed]
        times = np.linspace(0, 1, 21)
        pulse = wg.Waveform(times, 1 - np.cos(2 * np.pi * times))
        inlet, outlet = (lambda x, end=end: plane(0, end)(x) & (x[1] > 0.499) for end in (0, 1))
        bcs = [wg.FlowRate(pulse, inlet), wg.Pressure(0, [outlet, plane(1, 0)]), wg.NoSlip()]
        options = {"degree": 4 - dim, "viscosity": 0.01, "bcs": bcs, "method": method} | data
        problem = wg.StokesProblem(mesh, **options)
        return np.array([problem.flux(plane(1, 0)) for _ in wg.TimeStepper(problem, 0.05).run(0.6)])

    assert difference(seepage("iterative"), seepage("direct")) < 0.01


@pytest.mark.slow
def test_projecting_convection_stalls_no_pass_in_a_boundary_layer(coupled_solves):
    bcs = [wg.FlowRate(wg.Waveform([0, 0.2, 0.8], [0, 2e-6, 0]), "inlet"), wg.NoSlip()]
    vessel = shared_mesh("converted/aneurysm.msh")
    outlets = [name for name in vessel.physical_groups if name.startswith("outlet")]
    bcs += [wg.Windkessel(2e10, name, 5e-11, 1e9) for name in outlets]
    problem = wg.NavierStokesProblem(vessel, viscosity=3.5e-3, density=1060, bcs=bcs)
    stepper = wg.TimeStepper(problem, 8e-3)
    list(stepper.run(4 * stepper.dt))
    coupled_solves.clear()
    list(stepper.run(12 * stepper.dt))
    assert not coupled_solves


@pytest.mark.whole_on_any_ranks
def test_a_step_makes_few_reductions_and_pickles_nothing():
    problem = cavity(unit_mesh(2, 32), viscosity=1 / 400, f=lambda x: (x[1], 0 * x[0]))
    stepper = wg.TimeStepper(problem, 0.08 / 32)
    list(stepper.run(40 * stepper.dt))
    calls = collections.Counter()
    pickled = []
    MPI.pickle.__init__(lambda *data: pickled.append(data) or pickle.dumps(*data), pickle.loads)
    sys.setprofile(
        lambda frame, event, _: event == "call" and calls.update([frame.f_code.co_qualname])
    )
    try:
        for _ in range(10):
            stepper.step()
    finally:
        sys.setprofile(None)
        MPI.pickle.__init__()
    assert 100 < calls["_reduced"] + calls["summed"] <= 420
    assert not pickled
