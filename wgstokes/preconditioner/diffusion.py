"""Cell matrices of the weak Laplacian, as reference tables times a few numbers for each cell.

A cell's slots are its own scalar dofs, and then the dofs of the value across each facet. The weak
gradient is a sum of 2d + 1 terms, each a reference matrix times a vector:

    ∇_w u = Σ_j (∂u/∂X_j) ∇λ_{j+1} − Σ_f lift_f(across_f − u) share_f ∇λ_f.
"""

import numpy as np
from scipy.linalg import block_diag

from wgstokes.geometry.cells import Simplices


def jump_matrices(traces: np.ndarray) -> np.ndarray:
    """From own dofs → traces, (d + 1, facet dofs, own), make slots → jumps, (..., slots)."""
    sides, size, _ = traces.shape
    across = block_diag(*[np.eye(size)] * sides).reshape(sides, size, -1)
    return np.concatenate([-traces, across], axis=2)


def gradient_terms(derivatives: np.ndarray, lifts: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The reference matrices, (2d + 1, modes, slots), for the arguments of `diffusion_tables`."""
    d, low, own = derivatives.shape
    terms = np.zeros((2 * d + 1, lifts.shape[1], jumps.shape[2]))
    terms[:d, :low, :own] = derivatives
    terms[d:] = -lifts @ jumps
    return terms


def gradient_vectors(cells: Simplices, share: np.ndarray) -> np.ndarray:
    """The vectors of those terms, (cells, 2d + 1, d), for shares (cells, d + 1)."""
    slopes = cells.barycentric_gradients
    return np.hstack([slopes[:, 1:], share[:, :, None] * slopes])


def diffusion_tables(derivatives: np.ndarray, lifts: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The products of each two terms, (pairs, slots, slots).

    Args:
        derivatives: (d, some modes, own), own dofs → ∂u/∂X_j.
        lifts: (d + 1, modes, facet dofs), the facet integrals against the cell's modes.
        jumps: As from `jump_matrices`.
    """
    terms = gradient_terms(derivatives, lifts, jumps)
    first, second = np.triu_indices(len(terms))
    products = terms[first].swapaxes(1, 2) @ terms[second]
    return (products + products.swapaxes(1, 2)) / (1 + (first == second))[:, None, None]


def diffusion_factors(cells: Simplices, diffusivity: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The factors on `diffusion_tables`, (cells, pairs).

    `diffusivity` is (cells,) or a tensor (cells, d, d), and `share` is (cells, d + 1).
    """
    vectors = gradient_vectors(cells, share)
    fluxes = vectors @ diffusivity if diffusivity.ndim > 1 else vectors * diffusivity[:, None, None]
    first, second = np.triu_indices(vectors.shape[1])
    products = (fluxes @ vectors.swapaxes(1, 2).copy())[:, first, second]
    return products * np.abs(cells.determinant)[:, None]
