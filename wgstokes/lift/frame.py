"""The reference matrices that all affine cells share.

The kernels see every cell with its vertices sorted (see `Cells`). In that frame the facet degrees
of freedom of BDM are DOLFINx's global ones as they stand, and neighbours agree on each facet's
polynomials. Only the interior degrees of freedom differ, by one small matrix for each vertex order.
"""

import functools

import numpy as np
import ufl

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import legendre_element
from wgstokes.support.compiler import Library, load_kernels, vector_lanes

LANES = vector_lanes()


def lanes_of(real: type) -> int:
    """How many numbers of a type fill a SIMD register."""
    return 8 * LANES // np.dtype(real).itemsize


class Frame:
    """Reference matrices for one BDM element. `Tables` in kernels.c gives their shapes."""

    def __init__(self, velocity: ufl.AbstractFiniteElement) -> None:
        self._bdm = velocity.basix_element
        self.dim, self.degree = d, k = velocity.reference_value_size, velocity.embedded_superdegree
        self.low, self.modes, self.high = (simplex.count_modes(d, k + i) for i in (-1, 0, 1))
        self.facet_modes = simplex.count_modes(d - 1, k)

        self.to_modes, self.derivative = self._cell_tables()
        self.lift = self._facet_table()
        tables = self.to_modes, self.derivative, self.lift, self._turns()
        self.tables = np.concatenate([table.ravel() for table in tables])

    def _cell_tables(self) -> tuple[np.ndarray, np.ndarray]:
        """∫ φ_m v_i for BDM's basis v, (modes · d, dofs); and ∫ φ_l ∂φ_m/∂X_j, (d, low, modes)."""
        d = self.dim
        k = self.degree
        size = self._bdm.dim
        points, weights = simplex.quadrature(d, 2 * k)
        project = (weights[:, None] * simplex.modes(k, points)).T
        to_modes = np.einsum("mq,qia->mai", project, self._bdm.tabulate(0, points)[0])
        slopes = legendre_element(d, k).basix_element.tabulate(1, points)[1:, :, :, 0]
        return to_modes.reshape(size, size), project[: self.low] @ slopes

    def _facet_table(self) -> np.ndarray:
        """∫ φ_m ψ_i over each facet, for the facet's modes ψ, (d + 1, high, facet modes)."""
        d, k = self.dim, self.degree
        points, weights = simplex.quadrature(d - 1, 2 * k + 1)
        on_facet = weights[:, None] * simplex.modes(k, points)
        inside = simplex.barycentric(points) @ simplex.vertices(d)[simplex.facet_vertices(d)]
        return np.array([simplex.modes(k + 1, some).T @ on_facet for some in inside])

    def _turns(self) -> np.ndarray:
        """`_turn` and its inverse, by columns and by rows, (orders, 2, 2, inner, padded inner)."""
        turns = [self._turn(order) for order in simplex.vertex_orders(self.dim)]
        columns = np.array([[[m.T, m] for m in (turn, np.linalg.inv(turn))] for turn in turns])
        return np.pad(columns, [(0, 0)] * 4 + [(0, -len(turns[0]) % LANES)])

    def _turn(self, order: np.ndarray) -> np.ndarray:
        """The interior degrees of freedom in the sorted frame, from those in the cell's own."""
        corners = simplex.vertices(self.dim)[order]
        jacobian = (corners[1:] - corners[0]).T
        values = self._bdm.tabulate(0, simplex.reorder(self._bdm.points, order))[0]
        pulled = np.linalg.det(jacobian) * np.einsum("ab,qib->aqi", np.linalg.inv(jacobian), values)
        first = (self.dim + 1) * self.facet_modes
        return (self._bdm.interpolation_matrix @ pulled.reshape(-1, self._bdm.dim))[first:, first:]

    def compile(self, name: str, real: type = float, **sizes: int) -> Library:
        """The kernels of a C file for this element, with any further `sizes`."""
        sizes |= {"D": self.dim, "LOW": self.low, "MODES": self.modes, "HIGH": self.high}
        sizes |= {"FACET": self.facet_modes, "LANES": lanes_of(real)}
        return load_kernels(name, **sizes, SINGLE=int(real is not float))


frame_of = functools.cache(Frame)
