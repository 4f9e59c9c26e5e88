"""Divergence-free, pressure-robust incompressible flow for DOLFINx, with no penalty to tune."""

from importlib.metadata import PackageNotFoundError, version

from mpi4py import MPI as _MPI  # noqa: F401 - MPI must be loaded before PETSc

from wgstokes.support import installation as _  # noqa: F401 - it checks DOLFINx before any use

# isort: split
from wgstokes import forms
from wgstokes.io.meshes.read import read_mesh
from wgstokes.io.meshes.refine import refine
from wgstokes.io.meshes.summary import describe_mesh
from wgstokes.io.meshes.tagging import tag_boundary
from wgstokes.io.series import TimeSeries, write
from wgstokes.physics.conditions import (
    Circuit,
    Compliant,
    Coronary,
    FlowRate,
    FreeSurface,
    Moving,
    NoSlip,
    Periodic,
    Pressure,
    Slip,
    Traction,
    Velocity,
    Windkessel,
)
from wgstokes.physics.rheology import Carreau, PowerLaw, ShearLaw
from wgstokes.physics.waveform import Waveform
from wgstokes.pictures.plot import plot
from wgstokes.problems.building_blocks import viscous_matrix, weak_gradient
from wgstokes.problems.navier_stokes import NavierStokesProblem
from wgstokes.problems.stokes import StokesProblem
from wgstokes.results.probes import evaluate, sample_line
from wgstokes.results.sections import Section
from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.stepping.periodic import PeriodicState
from wgstokes.stepping.stepper import TimeStepper
from wgstokes.support.parallel import end_all_ranks_on_uncaught_errors
from wgstokes.transport.conditions import Influx, Transfer, Value
from wgstokes.transport.inlet import InletTracers
from wgstokes.transport.particles import Particles
from wgstokes.transport.scalar import Scalar
from wgstokes.transport.statistics import Average, WallStatistics
from wgstokes.transport.unknown import Unknown

end_all_ranks_on_uncaught_errors()

try:
    __version__ = version("wgstokes")
except PackageNotFoundError:
    __version__ = "unknown"

__all__ = [
    "Average",
    "Carreau",
    "Circuit",
    "Compliant",
    "ConvergenceError",
    "Coronary",
    "FlowRate",
    "FreeSurface",
    "Influx",
    "InletTracers",
    "Moving",
    "NavierStokesProblem",
    "NoSlip",
    "Particles",
    "Periodic",
    "PeriodicState",
    "PowerLaw",
    "Pressure",
    "Scalar",
    "Section",
    "ShearLaw",
    "Slip",
    "StokesProblem",
    "TimeSeries",
    "TimeStepper",
    "Traction",
    "Transfer",
    "Unknown",
    "Value",
    "Velocity",
    "WallStatistics",
    "Waveform",
    "Windkessel",
    "describe_mesh",
    "evaluate",
    "forms",
    "plot",
    "read_mesh",
    "refine",
    "sample_line",
    "tag_boundary",
    "viscous_matrix",
    "weak_gradient",
    "write",
]
