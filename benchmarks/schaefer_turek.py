"""Schäfer and Turek's benchmarks 2D-3 and 3D-1Z: schaefer_turek.py [2d] [3d]."""

import sys

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Constant
from harness import HERE, row, say, table, timed

import wgstokes as wg

H = 0.41


def channel_flow(name, degree, inflow):
    bcs = [wg.Velocity(inflow, on="left"), wg.Traction(on="right"), wg.NoSlip()]
    channel = wg.read_mesh(HERE / "meshes" / name, MPI.COMM_WORLD)
    return wg.NavierStokesProblem(channel, degree=degree, viscosity=1e-3, bcs=bcs)


def unsteady_2d(degree=3, dt=5e-4):
    """Rows of a name, our value, John's and the relative tolerance."""

    def inflow(x):
        return 6 * np.sin(np.pi * float(time) / 8) * x[1] * (H - x[1]) / H**2, 0

    problem = channel_flow("cylinder_wake.msh", degree, inflow)
    time = Constant(problem.V.mesh, 0.0)
    stepper = wg.TimeStepper(problem, dt, time=time, convection="explicit")
    forces = [problem.force("cylinder") for _ in stepper.run(until=8)]
    drag, lift = 20 * np.max(forces, axis=0)
    peaks = dt * (1 + np.argmax(forces, axis=0))
    say(f"the drag peaks at t = {peaks[0]:.4f}, and the lift at t = {peaks[1]:.4f}")
    return problem, [
        ("greatest drag", drag, 2.950921575, 1e-3),
        ("greatest lift", lift, 0.47795, 1e-2),
    ]


def steady_3d(degree=2):
    """As `unsteady_2d`, with the value of Braack and Richter."""

    def inflow(x):
        return 16 * 0.45 * x[1] * x[2] * (H - x[1]) * (H - x[2]) / H**4, 0, 0

    problem = channel_flow("cylinder_duct.msh", degree, inflow)
    problem.solve()
    say(f"{len(problem.residuals) - 1} nonlinear steps, {problem.iterations} linear iterations")
    return problem, [
        ("drag", 2 * problem.force("cylinder")[0] / (0.2**2 * 0.1 * H), 6.185333, 5e-3)
    ]


missed = False
for name in sys.argv[1:] or ["2d", "3d"]:
    seconds, (problem, results) = timed({"2d": unsteady_2d, "3d": steady_3d}[name])
    table(f"{name}, {problem.b.size:,} unknowns, {seconds:.0f} s", "ours", "reference", "off by")
    for quantity, value, reference, tolerance in results:
        row(quantity, f"{value:.6f}", str(reference), f"{value / reference - 1:.3%}")
        missed |= abs(value / reference - 1) > tolerance
sys.exit("a value is outside its tolerance" if missed else 0)
