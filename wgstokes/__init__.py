"""Divergence-free, pressure-robust incompressible flow for DOLFINx, with no penalty to tune."""

from importlib.metadata import PackageNotFoundError, version

from mpi4py import MPI as _MPI  # noqa: F401 - MPI must be loaded before PETSc

from wgstokes import forms
from wgstokes.blocks import viscous_matrix, weak_gradient
from wgstokes.conditions import NoSlip, Slip, Traction, Velocity
from wgstokes.io.meshes import read_mesh
from wgstokes.io.results import TimeSeries, write
from wgstokes.navier_stokes import NavierStokesProblem
from wgstokes.probes import evaluate, sample_line
from wgstokes.solvers.linear import ConvergenceError
from wgstokes.stepping import TimeStepper
from wgstokes.stokes import StokesProblem

try:
    __version__ = version("wgstokes")
except PackageNotFoundError:
    __version__ = "unknown"

__all__ = [
    "ConvergenceError",
    "NavierStokesProblem",
    "NoSlip",
    "Slip",
    "StokesProblem",
    "TimeSeries",
    "TimeStepper",
    "Traction",
    "Velocity",
    "evaluate",
    "forms",
    "read_mesh",
    "sample_line",
    "viscous_matrix",
    "weak_gradient",
    "write",
]
