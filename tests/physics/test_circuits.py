"""Circuits, beside SciPy's integrators, on a plug flow with a known resistance and inertance."""

import numpy as np
import pytest
import scipy.integrate
from helpers import comm, difference, distorted_mesh, plane, unit_mesh

import wgstokes as wg

LEFT, RIGHT = plane(0, 0), plane(0, 1)
DRAG = 2.0  # so P_left − P_right = Q′ + 2Q


def duct(mesh, bcs, **options):
    return wg.StokesProblem(mesh, degree=1, resistance=DRAG, bcs=[*bcs, wg.Slip()], **options)


def reference(rates, initial, until):
    found = scipy.integrate.solve_ivp(rates, (0, until), initial, "Radau", rtol=1e-10, atol=1e-12)
    return found.y[:, -1]


def heart_pressures(t, y, Q):
    """A chamber that beats, and an artery; the valve into the duct is 100 times tighter back."""
    chamber = (1 + 4 * np.sin(np.pi * t) ** 2) * y[0]
    return [chamber + (0.1 if Q[0] < 0 else 10.0) * Q[0], 2 * y[1]]


def heart_rates(t, y, Q):
    back = max(2 * y[1] - (1 + 4 * np.sin(np.pi * t) ** 2) * y[0], 0) / 0.5
    return [Q[0] + back, Q[1] - back]


def loop(mesh, **options):
    return duct(mesh, [wg.Circuit([LEFT, RIGHT], heart_rates, heart_pressures, [2, 1])], **options)


def loop_reference(until):
    def rates(t, z):
        Q = [-z[2], z[2]]
        return [*heart_rates(t, z[:2], Q), np.subtract(*heart_pressures(t, z[:2], Q)) - DRAG * z[2]]

    return reference(rates, [2, 1, 0], until)


def test_a_closed_loop_with_valves(dim, method):
    problem = loop(distorted_mesh(dim), method=method)
    for _ in wg.TimeStepper(problem, 0.02).run(1.2):
        assert problem.circuit_state(RIGHT).sum() == pytest.approx(3, abs=1e-10)
    found = [*problem.circuit_state(LEFT), problem.flux(RIGHT)]
    assert found == pytest.approx(loop_reference(1.2), abs=5e-3)


def test_it_counts_in_the_tolerance_and_goes_into_checkpoints(folder):
    first, second = loop(unit_mesh(2, 3)), loop(unit_mesh(2, 3))
    stepper = wg.TimeStepper(first, 0.3, tolerance=1e-3)
    list(stepper.run(0.6))
    stepper.save(folder / "run.npz")
    stepper = wg.TimeStepper(second, 0.3, tolerance=1e-3)
    stepper.restore(folder / "run.npz")
    assert np.array_equal(second.circuit_state(LEFT), first.circuit_state(LEFT))
    assert second.force(LEFT) == pytest.approx(first.force(LEFT), abs=1e-6)
    list(stepper.run(1.2))
    assert second.circuit_state(LEFT) == pytest.approx(loop_reference(1.2)[:2], abs=5e-3)

    clock = wg.Circuit(RIGHT, lambda t, y, Q: np.cos(9 * t), lambda t, y, Q: 0, 1e3)
    problem = duct(unit_mesh(2, 3), [clock])
    list(wg.TimeStepper(problem, 0.5, tolerance=1e-3).run(1))
    assert problem.circuit_state(RIGHT) - 1e3 == pytest.approx([np.sin(9) / 9], abs=2e-3)


@pytest.mark.parametrize("cells", [3, 36], ids=["coupled", "split"])
def test_a_stiff_loop_is_stable_and_has_a_steady_state(cells):
    """A pump between two very stiff vessels, which keep their volume."""

    def rates(t, y, Q):
        pumped = 1e4 * (y[1] - y[0]) + 6
        return [Q[0] + pumped, Q[1] - pumped]

    circuit = wg.Circuit([LEFT, RIGHT], rates, lambda t, y, Q: 1e4 * y, [1e-3, 1e-3])
    for steady in (False, True):
        problem = duct(unit_mesh(2, cells), [circuit])
        problem.solve() if steady else list(wg.TimeStepper(problem, 1.0).run(12))
        assert problem.flux(RIGHT) == pytest.approx(2, rel=1e-4)
        assert problem.circuit_state(LEFT) == pytest.approx([1.2e-3, 0.8e-3], rel=1e-4)
        assert problem.mean_pressure(wg.Section((0.5, 0.5), (1, 0))) == pytest.approx(10, rel=1e-4)
    if cells == 3:
        rate = problem.eigenmodes(1, near=-2)[0]
        assert rate == pytest.approx([max(np.roots([1, 2 + 2e4, 6e4]))], rel=1e-6)


def test_a_windkessel_is_one_case_of_it(method):
    own = wg.Circuit(
        [RIGHT], lambda t, y, Q: (Q - (y - 1) / 3) / 0.1, lambda t, y, Q: y + 0.5 * Q, [1]
    )
    problems = [
        duct(distorted_mesh(2), [wg.Pressure(5, LEFT), outlet], method=method)
        for outlet in (own, wg.Windkessel(3, RIGHT, 0.1, 0.5, distal_pressure=1))
    ]
    for run in (lambda p: list(wg.TimeStepper(p, 0.05).run(0.3)), lambda p: p.solve()):
        for problem in problems:
            run(problem)
        assert difference(*(problem.u for problem in problems)) < 1e-7
        assert problems[0].circuit_state(RIGHT) == pytest.approx(problems[1].circuit_state(RIGHT))
    rates = [problem.eigenmodes(2, near=-3)[0] for problem in problems]
    exact = np.linalg.eigvals([[-2.5, -1], [10, -10 / 3]])
    assert rates[0] == pytest.approx(exact, rel=1e-6)
    assert rates[1] == pytest.approx(exact, rel=1e-9)


def test_a_coronary(dim, method):
    squeeze = wg.Waveform(np.linspace(0, 1, 41), 300 * np.sin(np.linspace(0, np.pi, 41)) ** 2)
    outlet = wg.Coronary([100] * 3, [1e-3, 4e-3], RIGHT, myocardial_pressure=squeeze)
    problem = duct(distorted_mesh(dim), [wg.FlowRate(5, LEFT, "plug"), outlet], method=method)
    problem.solve()
    assert problem.circuit_state(RIGHT) == pytest.approx([1000, 500])
    assert -problem.force(RIGHT)[0] == pytest.approx(-1500)

    def rates(t, P):
        through = (P[0] - P[1]) / 100
        return [
            (5 - through) / 1e-3,
            (through - P[1] / 100) / 4e-3 + 300 * np.pi * np.sin(2 * np.pi * t),
        ]

    list(wg.TimeStepper(problem, 0.01).run(0.3))
    assert problem.circuit_state(RIGHT) == pytest.approx(
        reference(rates, [1000, 500], 0.3), rel=3e-4
    )


def raises_late(t, y, Q):
    return [1 / int(t < 0.25 or comm.rank < comm.size - 1)]


@pytest.mark.parametrize(
    ("rates", "complaint"),
    [
        (lambda t, y, Q: [0] * (1 + (t > 0.25)), "must be 1 numbers, one for each state"),
        (lambda t, y, Q: [np.nan if t > 0.25 else 1], "contain NaN"),
        (raises_late, "fail at t = 0.3 .ZeroDivisionError"),
    ],
)
def test_a_faulty_circuit_leaves_the_last_state(rates, complaint):
    circuit = wg.Circuit([RIGHT], rates, lambda t, y, Q: y, [0])
    problem = duct(unit_mesh(2, 3), [wg.Pressure(1, LEFT), circuit])
    stepper = wg.TimeStepper(problem, 0.1)
    list(stepper.run(0.2))
    before = problem.flux(RIGHT), *problem.circuit_state(RIGHT)
    with pytest.raises(ValueError, match=complaint):
        stepper.step()
    assert (stepper.t, problem.flux(RIGHT), *problem.circuit_state(RIGHT)) == (0.2, *before)
    with pytest.raises(ValueError, match="has no circuit"):
        problem.circuit_state(LEFT)
