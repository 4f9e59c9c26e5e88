"""A force ∇Φ, such as the centrifugal one, kept out of the solve.

The unknown is then p − Φ, and only ⟨Φ, v·n⟩ on the boundary is left of the load. So a fast rotation
costs neither iterations nor digits.
"""

from dataclasses import dataclass

import numpy as np
import ufl

from wgstokes.lift.local_form import LocalForm
from wgstokes.lift.symbols import Symbols
from wgstokes.physics.field import Field
from wgstokes.physics.material import at_points
from wgstokes.support.parallel import total
from wgstokes.system.discretisation import Discretisation
from wgstokes.system.loads import add_pressure


@dataclass(frozen=True)
class Potential:
    """Φ as a pressure, (cells, dofs), and its work on each local velocity dof; by default none."""

    pressure: np.ndarray | float = 0.0
    work: np.ndarray | None = None


@LocalForm
def _weighted_gradient(s: Symbols) -> ufl.Form:
    return ufl.dot(s.direction * s.x, ufl.TestFunction(s.V)) * s.dx


def as_load(discretisation: Discretisation, matrix: np.ndarray, density: np.ndarray) -> Potential:
    """The force ρ∇(x · matrix x), which is no gradient if ρ varies."""
    if not matrix.any():
        return Potential()
    spaces = discretisation.spaces
    tensors = at_points(spaces, np.multiply.outer(density, matrix + matrix.T))
    moments = _weighted_gradient.on_cells(spaces, spaces.cells.all, direction=tensors)
    work = discretisation.velocity.zeros()
    spaces.add_to_velocity(work, spaces.cells.all, moments)
    return Potential(work=work)


def quadratic_potential(discretisation: Discretisation, matrix: np.ndarray) -> Potential:
    """Φ = x · matrix x; in a closed domain, less its mean. Collective."""
    spaces = discretisation.spaces
    exterior = discretisation.spaces.facets.exterior
    if not matrix.any():
        return Potential()

    def potential(x: np.ndarray) -> np.ndarray:
        return np.einsum("a...,ab,b...->...", x[: spaces.dim], matrix, x[: spaces.dim])

    pressure = spaces.as_pressure(potential(spaces.pressure_points()))
    mean = 0.0
    if discretisation.boundary.closed:
        integrals = discretisation.pressure_integrals[spaces.pressure_dofs]
        mean = float(
            total(spaces.comm, np.vdot(integrals, pressure)) / total(spaces.comm, integrals.sum())
        )
    field = Field(lambda x: mean - potential(x), "Φ", spaces.cells)
    work = discretisation.velocity.zeros()
    add_pressure(spaces, exterior, discretisation.boundary.project([(exterior, field)]), work)
    normal = spaces.normal_dofs(exterior)
    crossing = np.zeros_like(work)
    crossing[normal] = work[normal]  # the rest is round-off
    return Potential(pressure - mean, crossing)
