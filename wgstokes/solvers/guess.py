"""A first guess from earlier solutions."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from wgstokes.system.block_system import BlockSystem

_RANK_TOLERANCE = 1e-13  # of the Gram matrix, below which a direction is round-off


def best_mixture(
    system: BlockSystem, hints: Sequence[PETSc.Vec], residual: np.ndarray
) -> np.ndarray:
    """The combination of the hints that cancels most of a residual. Collective.

    Velocities and pressures are mixed apart, since a new viscosity scales them differently.
    """
    discretisation = system.discretisation
    parts = np.zeros((2 * len(hints), len(residual)))
    velocities = discretisation.sizes[0]
    for number, hint in enumerate(hints):
        parts[2 * number, :velocities], parts[2 * number + 1, velocities:] = discretisation.split(
            hint.array_r
        )
    parts[:, discretisation.velocity.owned_fixed] = 0
    images = np.empty_like(parts)
    for part, image in zip(parts, images, strict=True):
        system.multiply(part, image)
        system.nullspace.project_residual(image)
    images *= system.scaling.weights
    gram = discretisation.comm.allreduce(images @ images.T)
    right = discretisation.comm.allreduce(images @ (system.scaling.weights * residual))
    if not np.isfinite(gram.sum() + right.sum()):
        return np.zeros_like(residual)
    sizes = np.where(gram.diagonal() > 0, np.sqrt(gram.diagonal()), 1)
    shares = np.linalg.lstsq(gram / np.outer(sizes, sizes), right / sizes, _RANK_TOLERANCE)[0]
    return (shares / sizes) @ parts
