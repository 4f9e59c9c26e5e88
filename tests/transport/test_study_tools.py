"""Phase means, released particles, a scalar's flux through a cut, and the Q-criterion."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import axis_vector, distorted_mesh, norm, plane

import wgstokes as wg


def plug_flow(dim, speed=1.0):
    ends = [wg.FlowRate(speed, plane(0, 0), "plug"), wg.Pressure(on=plane(0, 1))]
    return wg.StokesProblem(distorted_mesh(dim), degree=1, bcs=[*ends, wg.Slip()])


def test_phase_means_outlast_a_restart(dim, folder):
    """The speed rises by 1 in each period, and steps do not divide that."""
    ramp = wg.Waveform([0, 9], [0, 9], periodic=False, interpolation="linear")
    for until in (1.3, 2.5):
        problem = plug_flow(dim, ramp)
        average = wg.Average(problem.u, start=0.5, period=1, phases=4)
        stepper = wg.TimeStepper(problem, 0.1, carry=[average])
        with pytest.raises(RuntimeError, match="run for a whole period"):
            _ = average.phase_means
        if until > 2:
            stepper.restore(folder / "run.npz")
        list(stepper.run(until))
        stepper.save(folder / "run.npz")
    for mean, speed in zip(average.phase_means, [1, 1.25, 1.5, 1.75], strict=True):
        assert norm(mean - axis_vector(dim, speed)) < 1e-9
    assert norm(average.mean - axis_vector(dim, 1.5)) < 1e-9
    with pytest.raises(ValueError, match="both a period and"):
        wg.Average(problem.u, phases=4)


def test_released_particles_follow_the_earlier_ones(dim, folder):
    point = np.full(dim, 0.3)
    for until in (2.4, 3.0):
        problem = plug_flow(dim)
        tracers = wg.Particles(problem, point)
        stepper = wg.TimeStepper(problem, 0.2, start=2, carry=[tracers])
        if until > 2.5:
            stepper.restore(folder / "run.npz")
        for _ in stepper.run(until):
            tracers.release([point])
        stepper.save(folder / "run.npz")
    assert tracers.release_times == pytest.approx(2 + 0.2 * np.arange(6))
    assert tracers.positions[:, 0] == pytest.approx([1, 1, 0.9, 0.7, 0.5, 0.3])
    assert (tracers.exit_times - tracers.release_times)[:2] == pytest.approx(0.7)
    with pytest.raises(ValueError, match="outside the mesh"):
        tracers.release([point, point + 5])
    assert len(tracers.positions) == 6


def test_a_scalars_flux_through_a_section(dim):
    problem = plug_flow(dim)
    problem.solve()
    x = ufl.SpatialCoordinate(problem.V.mesh)
    heat = wg.Scalar(problem, diffusivity=1 + x[1], drift=axis_vector(dim, 2.0), initial=x[0] * 4)
    normal = np.eye(dim)[0]
    for at in (0, 0.37, 1):
        assert heat.flux(wg.Section(at * normal, -normal)) == pytest.approx(6 - 12 * at)


def test_the_q_criterion_of_a_linear_flow(dim):
    mesh = distorted_mesh(dim)
    x = ufl.SpatialCoordinate(mesh)
    u = ufl.as_vector([x[0] - 3 * x[1], 3 * x[0] - x[1], 0 * x[0]][:dim])
    problem = wg.StokesProblem(mesh, degree=1, bcs=[wg.Velocity(u)])
    problem.solve()
    assert norm(problem.q_criterion() - fem.Constant(mesh, 8.0)) < 1e-8
