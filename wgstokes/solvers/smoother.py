"""The smoother on BDM: solve on each cell alone, and average the normal velocities.

Cut loose from its neighbours, a cell has d independent scalar polynomials. They share one small
block, the cell's diagonal block of the scalar operator on discontinuous P_k.
"""

import numpy as np

from wgstokes import reference
from wgstokes.cells import Cells
from wgstokes.compiler import Library
from wgstokes.discretisation import Discretisation
from wgstokes.lift.batches import interleave
from wgstokes.solvers.coefficients import Coefficients


def kernels(discretisation: Discretisation) -> Library:
    """The compiled kernels of the preconditioner."""
    return discretisation.jumps.frame.compile("solvers/kernels.c")


def diffusion_blocks(
    discretisation: Discretisation,
    degree: int,
    diffusivity: np.ndarray,
    share: np.ndarray,
    further: np.ndarray | float = 0.0,
) -> np.ndarray:
    """(κ∇_w u, ∇_w v) for scalars u, v in P_degree on one cell and zero on all others.

    Args:
        discretisation: The discretisation, whose degree is at least `degree`.
        degree: The polynomial degree.
        diffusivity: (cells,), κ.
        share: (sides,), the factor from the jump to v̂ − v.
        further: (cells, d + 1), the factor on ⟨u, v⟩ over each sorted reference facet, to add.

    Returns:
        (cells, modes, modes), in the sorted frame.
    """
    spaces, frame = discretisation.spaces, discretisation.jumps.frame
    cells, d, sides = spaces.cells, spaces.dim, spaces.sorted_sides
    modes, high = (reference.count_modes(d, degree + i) for i in (0, 1))
    lift = frame.lift[:, :high, : reference.count_modes(d - 1, degree)]
    trace = lift[:, :modes].swapaxes(1, 2)

    # The weak gradient is a sum of 2d + 1 terms, each a reference matrix times a vector.
    tables = np.zeros((2 * d + 1, high, modes))
    tables[:d, : frame.low], tables[d:] = frame.derivative[:, :, :modes], lift @ trace
    vectors = np.hstack([cells.inverse, share[sides, None] * cells.barycentric_gradients])
    factors = vectors @ vectors.swapaxes(1, 2).copy()
    factors *= (diffusivity * np.abs(cells.determinant))[:, None, None]

    # A cell's trace is lifted into its neighbours too.
    facet = np.arange(d, 2 * d + 1)
    own = np.empty(sides.size)
    own[sides] = factors[:, facet, facet]
    others = spaces.facets.across(own)
    others[spaces.facets.exterior] = 0
    factors[:, facet, facet] += others[sides]

    blocks = np.tensordot(factors, np.einsum("ami,bmj->abij", tables, tables), axes=2)
    if np.any(further):
        blocks += np.tensordot(further, trace.swapaxes(1, 2) @ trace, axes=1)
    return blocks


def _skewness(cells: Cells) -> np.ndarray:
    """|v|² / (v·n)² for each facet's basis functions v, which point along edges, (cells, d + 1)."""
    corners = reference.vertices(cells.dim) @ cells.jacobian.swapaxes(1, 2)
    corners -= corners.mean(axis=1, keepdims=True)
    radii = np.einsum("cfa,cfa->cf", corners, corners)
    edges = ((cells.dim + 1) * radii + radii.sum(axis=1, keepdims=True)) / cells.dim
    slopes = cells.barycentric_gradients
    return edges * np.einsum("cfa,cfa->cf", slopes, slopes)


class Smoother:
    """One application of the smoother, as a local map.

    Attributes:
        weights: (batches, d + 1, LANES), each cell's share of its facets' dofs.
    """

    def __init__(self, discretisation: Discretisation, coefficients: Coefficients) -> None:
        spaces, boundary = discretisation.spaces, discretisation.boundary
        self._jumps, self._kernels = discretisation.jumps, kernels(discretisation)
        cells, frame, sides = spaces.cells, self._jumps.frame, spaces.sorted_sides
        size, slopes = np.abs(cells.determinant), cells.barycentric_gradients

        # Slip walls hold only one component, and open sides none; these shares suit the average.
        share = coefficients.share.copy()
        share[boundary.slip] = 0.5
        share[boundary.open] = 0.1
        friction = np.zeros(sides.size)
        friction[boundary.slip] = coefficients.friction
        inflow = np.maximum(np.einsum("cfa,ca->cf", slopes, coefficients.wind), 0)
        on_facets = size[:, None] * (inflow + friction[sides] * np.linalg.norm(slopes, axis=2))
        blocks = diffusion_blocks(
            discretisation, spaces.degree, coefficients.viscosity, share, on_facets
        )
        diagonal = np.arange(frame.modes)
        blocks[:, diagonal, diagonal] += (size * coefficients.resistance)[:, None]
        if coefficients.wind.any():
            wind = np.einsum("c,cja,ca->cj", size, cells.inverse, coefficients.wind)
            blocks[:, : frame.low] += np.tensordot(wind, frame.derivative, axes=1)

        # The stiffer cell has more say in a facet's normal velocity. Averaging costs a skewed
        # cell more energy, so it takes a shorter step; the exponent is the best measured.
        skew, traces = _skewness(cells), np.einsum("cii->c", blocks)
        stiffness = np.empty(sides.size)
        stiffness[sides] = traces[:, None] * skew
        self._scales = interleave(skew.mean(axis=1) ** -0.7 / traces)
        weights = stiffness / (stiffness + spaces.facets.across(stiffness))
        weights[spaces.facets.exterior] = 1
        self.weights = interleave(weights[sides])
        blocks /= traces[:, None, None]
        inverses = interleave(blocks, padding=np.eye(frame.modes))
        self._kernels.call("invert", self._jumps.count, inverses)
        self._inverses = inverses.astype(np.float32)

    def __call__(self, r: np.ndarray, u: np.ndarray) -> None:
        """Add the smoothed residual r to u."""
        jumps = self._jumps
        arrays = jumps.frame.tables, jumps.batches, self.weights, self._inverses, self._scales
        self._kernels.call("smooth", jumps.count, *arrays, r, u)
