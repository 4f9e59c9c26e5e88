"""How readily the fluid yields to a pressure, as measured with the velocity's own cycle."""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from wgstokes.lift.nodal import Coefficients
from wgstokes.support.parallel import accumulate
from wgstokes.system.discretisation import Discretisation


@dataclass(frozen=True)
class Mobilities:
    """The mobility of each cell; for each port, its own flux per pressure, and its circuit's."""

    mobility: np.ndarray
    ports: np.ndarray
    conductance: np.ndarray


def measure_ports(
    discretisation: Discretisation, respond: Callable[[PETSc.Vec, PETSc.Vec], None]
) -> np.ndarray:
    """Each port's flux under a unit pressure of its own, were the fluid compressible."""
    layout, ports = discretisation.velocity, discretisation.ports
    force = layout.vector()
    response = layout.vector()
    fluxes = np.empty(ports.count)
    for number, unit in enumerate(np.eye(ports.count)):
        work = layout.zeros()
        ports.push(unit, work)
        force.array_w[:] = layout.collect(work)
        respond(force, response)
        fluxes[number] = abs(force.dot(response))
    return fluxes


def measure_mobility(
    discretisation: Discretisation, c: Coefficients, respond: Callable[[PETSc.Vec, PETSc.Vec], None]
) -> np.ndarray:
    """Each cell's mean speed under a unit force along the axis that gives the most.

    `respond` approximates the inverse of the velocity block.
    """
    spaces, layout = discretisation.spaces, discretisation.velocity
    force, response = layout.vector(), layout.vector()
    integrals = discretisation.velocity_integrals
    mobility = np.zeros(spaces.cells.count)
    for along_axis in integrals.swapaxes(0, 1):
        sums = accumulate(spaces.V.dofmap.index_map, spaces.velocity_dofs, along_axis)
        force.array_w[:] = sums[: layout.size]
        respond(force, response)
        dofs = layout.spread(response.array_r)[spaces.velocity_dofs]
        mobility = np.maximum(mobility, np.einsum("ci,ci->c", along_axis, dofs))
    least = 1 / (c.viscosity * spaces.stiffness + c.resistance)
    return np.maximum(mobility / spaces.cells.volumes, least)
