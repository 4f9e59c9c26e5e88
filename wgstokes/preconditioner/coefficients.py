"""The coefficients as preconditioners see them: one value for each cell."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from wgstokes.geometry.cells import Cells
from wgstokes.lift.nodal import Coefficients
from wgstokes.system.block_system import BlockSystem

_STEADYING = 0.1  # of the resistance that a domain's own walls would give


def mean_coefficients(system: BlockSystem) -> Coefficients:
    """The coefficients of a system, with a little resistance if it has free rigid motions."""
    spaces, means = system.discretisation.spaces, system.operator.means
    if system.nullspace.motions:
        means = replace(means, resistance=means.resistance + steadying_resistance(system))
    if system.wind is not None:
        slopes = spaces.cells.straight.slopes
        inflow = np.empty_like(means.drag)
        inflow[spaces.sorted_sides] = np.maximum(
            np.einsum("cfa,ca->cf", slopes, system.wind) / np.linalg.norm(slopes, axis=2), 0
        )
        means = replace(means, wind=system.wind, drag=means.drag + inflow)
    return means


def upwinded(c: Coefficients, cells: Cells, amount: float) -> Coefficients:
    """With `amount` · speed · cell size added to the viscosity, to steady convection."""
    speed = np.linalg.norm(c.wind, axis=1)
    size = np.abs(cells.determinant) ** (1 / cells.dim)
    return replace(c, viscosity=np.hypot(c.viscosity, amount * speed * size))


def steadying_resistance(system: BlockSystem) -> float:
    """A resistance that holds rigid motions but hardly touches any other flow."""
    spaces = system.discretisation.spaces
    least = spaces.comm.allreduce(system.material.viscosity.min(initial=np.inf), MPI.MIN)
    return _STEADYING * least / spaces.cells.length**2
