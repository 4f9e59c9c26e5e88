"""What case files do over beats, from a script."""

import numpy as np
import pytest
from helpers import plane, unit_mesh

import wgstokes as wg

INLET, OUTLET = plane(0, 0), plane(0, 1)


def channel(inflow, outlet):
    return wg.StokesProblem(unit_mesh(2, 3), bcs=[wg.FlowRate(inflow, INLET), outlet, wg.NoSlip()])


def test_one_jump_fills_a_slow_capacitor():
    problem = channel(2, wg.Windkessel(100, OUTLET, capacitance=0.05, initial_pressure=0))
    stepper = wg.TimeStepper(problem, 0.05)
    periodic = wg.PeriodicState(stepper, 1)
    assert not periodic.jump()
    list(stepper.run(1))
    assert periodic.jump()
    assert problem.circuit_state(OUTLET) == pytest.approx([200], rel=5e-3)
    assert periodic.lag == pytest.approx(1 / np.expm1(1 / 5), rel=1e-3)


def test_tracers_enter_with_the_fluid_and_means_begin_anew():
    problem = channel(2, wg.Pressure(on=OUTLET))
    problem.solve()
    tracers = wg.InletTracers(problem, INLET, volume=0.01)
    wall = wg.WallStatistics(problem)
    stepper = wg.TimeStepper(problem, 0.05, carry=[tracers, wall])
    list(stepper.run(0.1))
    wall.clear()
    list(stepper.run(0.25))
    assert len(tracers.positions) == 50
    assert wall.duration == pytest.approx(0.15)
    assert problem.area() == pytest.approx(2)
    assert "18 triangles" in wg.describe_mesh(problem.V.mesh)
