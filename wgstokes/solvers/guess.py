"""A first guess from earlier solutions."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from wgstokes.support.mixing import best_shares
from wgstokes.system.block_system import BlockSystem
from wgstokes.system.discretisation import Discretisation

_RANK_TOLERANCE = 1e-13  # of the Gram matrix, below which a direction is round-off
_DWARFED = 0.1  # of a residual: what an ambient pressure must leave of it at most


def parts_of(discretisation: Discretisation, x: PETSc.Vec) -> list[np.ndarray]:
    """A solution's velocity and pressure as two hints, as new data may scale them unequally."""
    parts = [x.array_r.copy(), x.array_r.copy()]
    discretisation.split(parts[0])[1][:] = discretisation.split(parts[1])[0][:] = 0
    return parts


def ambient(system: BlockSystem, residual: np.ndarray) -> np.ndarray | None:
    """The best uniform pressure, if it dwarfs the differences that drive a flow. Collective."""
    discretisation = system.discretisation
    left = np.empty_like(residual)
    if discretisation.boundary.closed:
        return None
    # A Windkessel's unknown is only what it adds to its own given pressure.
    level = discretisation.pressure_array(1.0, np.isinf(system.material.port_resistance))
    uniform = np.concatenate([np.zeros(discretisation.sizes[0]), level])
    guess = best_mixture(system, [uniform], residual)
    system.multiply(guess, left)
    return guess if system.norm(residual - left) < _DWARFED * system.norm(residual) else None


def best_mixture(
    system: BlockSystem, hints: Sequence[np.ndarray], residual: np.ndarray
) -> np.ndarray:
    """The combination of block vectors' arrays that cancels most of a residual. Collective."""
    discretisation = system.discretisation
    parts = np.array(hints)
    parts[:, discretisation.velocity.owned_fixed] = 0
    images = np.empty_like(parts)
    for part, image in zip(parts, images, strict=True):
        system.multiply(part, image)
        system.nullspace.project_residual(image)
    images *= system.scaling.weights
    target = system.scaling.weights * residual
    shares = best_shares(discretisation.comm, images, target, _RANK_TOLERANCE)
    return shares @ parts if shares.any() else np.zeros_like(residual)
