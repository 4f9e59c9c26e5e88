"""The coefficients as preconditioners see them: one value for each cell."""

from dataclasses import replace

import numpy as np

from wgstokes.geometry.cells import Cells
from wgstokes.lift.nodal import Coefficients
from wgstokes.support.parallel import anywhere, smallest
from wgstokes.system.block_system import BlockSystem
from wgstokes.system.scaling import REACH

_STEADYING = 0.1  # of the resistance that a domain's own walls would give
_LEAST_UPWINDING = 0.5  # keeps the cycle stable where fluid enters at a static pressure
_BREEZE = 0.3  # convection over the other terms, in the worst cell, that can be ignored


def is_windy(system: BlockSystem) -> bool:
    """Whether convection or rotation is too strong to be left out of the preconditioner.

    Collective.
    """
    if system.is_symmetric:
        return False
    spaces = system.discretisation.spaces
    means = system.operator.means
    speed = np.linalg.norm((system.convection or means).wind, axis=1)
    # Over all wave numbers κ, speed · κ / (μκ² + σ) is greatest at this one.
    squares = np.clip(means.resistance / means.viscosity, (REACH * spaces.cells.length) ** -2, None)
    squares = np.minimum(squares, spaces.stiffness)
    skew = speed * np.sqrt(squares)
    if system.material.is_skew and means.tensor is not None:
        skew += np.abs(means.tensor - means.tensor.mT).max(axis=(1, 2)) / 2
    return anywhere(spaces.comm, skew > _BREEZE * (means.viscosity * squares + means.resistance))


def without_rotation(c: Coefficients) -> Coefficients:
    """With only the symmetric part of any tensor."""
    return c if c.tensor is None else replace(c, tensor=(c.tensor + c.tensor.mT) / 2)


def hindered(c: Coefficients, mobility: np.ndarray) -> np.ndarray:
    """A mobility (cells,) or (cells, d, d), less what the tensor resistance takes from it."""
    if c.tensor is None:
        return mobility
    eye = np.eye(c.tensor.shape[1])
    free = np.linalg.inv(mobility) if mobility.ndim > 1 else eye / mobility[:, None, None]
    result = np.linalg.inv(free + c.tensor)
    return (result + result.mT) / 2


def mean_coefficients(system: BlockSystem, windy: bool) -> Coefficients:
    """The coefficients of a system, with a little resistance if it has free rigid motions."""
    spaces = system.discretisation.spaces
    means = without_rotation(system.operator.means)
    if system.nullspace.needs_steadying:
        means = replace(means, resistance=means.resistance + steadying_resistance(system))
    if windy and system.convection:
        slopes = spaces.cells.straight.barycentric_gradients
        wind = system.convection.wind
        inflow = np.empty_like(means.drag)
        inflow[spaces.sorted_sides] = np.maximum(
            np.einsum("cfa,ca->cf", slopes, wind) / spaces.cells.straight.steepness, 0
        )
        inflow *= np.maximum(system.discretisation.boundary.upwind.max(axis=1), _LEAST_UPWINDING)
        means = replace(means, wind=wind, drag=means.drag + inflow)
    return means


def upwinded(c: Coefficients, cells: Cells, amount: float) -> Coefficients:
    """With `amount` · speed · cell size added to the viscosity, to steady convection."""
    speed = np.linalg.norm(c.wind, axis=1)
    size = np.abs(cells.determinant) ** (1 / cells.dim)
    return replace(c, viscosity=np.hypot(c.viscosity, amount * speed * size))


def steadying_resistance(system: BlockSystem) -> float:
    """A resistance that holds rigid motions but hardly touches any other flow."""
    spaces = system.discretisation.spaces
    least = smallest(spaces.comm, system.material.viscosity)
    return _STEADYING * least / spaces.cells.length**2
