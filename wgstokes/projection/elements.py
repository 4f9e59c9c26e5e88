"""The cell by cell part of the projection: the arrays of projection.c, and its kernels."""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import ALL
from wgstokes.lift.batches import aligned_zeros, structs
from wgstokes.support.parallel import shared_errors
from wgstokes.system.discretisation import Discretisation

_CELLS_AT_ONCE = 256
_ROUND_OFF = 1e-12  # entries of the reference divergence are of order one, or else zero


class HybridElements:
    """Mixed Poisson problems on single cells, with a mass matrix of weights (cells,).

    Curved cells count as straight, which changes the mass matrix but not the divergence.

    Attributes:
        divergence: (pressure dofs, nodal dofs), B on a cell with det J > 0.
        orientation: (cells,), the sign of det J.
        mass_diagonal: For each local nodal dof, over all ranks.
        facets: (cells, d + 1), the local number of each sorted facet.
    """

    def __init__(self, discretisation: Discretisation, weights: np.ndarray) -> None:
        spaces = discretisation.spaces
        nodal = discretisation.nodal
        frame = discretisation.jumps.frame
        cells = spaces.cells.straight
        basis = nodal.basis
        d = spaces.dim
        self._spaces = spaces
        self.weights = weights
        self.orientation = np.sign(cells.determinant)
        size = np.abs(cells.determinant)
        self._edges = cells.corners[:, 1:] - cells.corners[:, :1]
        self.facets = spaces.facets.index[spaces.sorted_sides]
        self.divergence = discretisation.divergence.table @ basis.to_moments
        self.divergence[np.abs(self.divergence) < _ROUND_OFF] = 0

        # B and the outflow at the facets' nodes, from y: (rows, d, modes).
        values = simplex.modes(spaces.degree, basis.lagrange.points)
        to_modes = spaces.elements.pressure_modes
        self._B = -np.einsum("ml,jmn->ljn", to_modes, frame.derivative)
        outward = -simplex.barycentric_gradients(d)
        self._C = np.einsum("fj,fin->fijn", outward, values[basis.node]).reshape(-1, d, frame.modes)
        self._mobility = (
            cells.barycentric_gradients[:, 1:] @ cells.barycentric_gradients[:, 1:].mT.copy()
        )
        self._mobility *= (size / weights)[:, None, None]
        self._inverse = np.linalg.inv(self._product(self._B, self._B))

        diagonal = np.empty(spaces.sorted_dofs.shape)
        squares = (basis.vectors(cells) ** 2).sum(axis=3) * (basis.modes**2).sum(axis=0)[:, None]
        diagonal[:, basis.dof] = (weights * size)[:, None, None] * squares
        layout = discretisation.velocity
        sums = np.bincount(spaces.sorted_dofs.ravel(), diagonal.ravel(), len(layout.zeros()))
        self.mass_diagonal = layout.spread(layout.collect(sums.astype(float))).copy()

        tables = values, values[basis.node], self._B, self.divergence, np.linalg.inv(to_modes)
        hybrid = np.concatenate([table.ravel() for table in tables])
        elements = structs(
            *(self._mobility, self._inverse, self._bubbles(diagonal[:, basis.node.size :])),
            *(weights, self.orientation, self.facets * frame.facet_modes),
            spaces.sorted_pressure_dofs,
        )
        with shared_errors(spaces.comm):
            bind = frame.compile("projection/projection.c").bind
        count, batches = nodal.jumps.count, nodal.jumps.batches
        self.drive = bind("drive", count, hybrid, elements)
        shapes = aligned_zeros(nodal.shapes.shape, np.uint8)  # these stay, if the mesh moves on
        shapes[:] = nodal.shapes
        self.unload = nodal.straight_unloader(shapes)
        self.solve = bind("solve_cells", count, basis.tables, batches, shapes, hybrid, elements)
        self.meet_sources = bind("meet_sources", count, batches, hybrid, elements)
        self.add_bubbles = bind("add_bubbles", count, batches, elements)

    def _product(self, left: np.ndarray, right: np.ndarray, cells: slice = ALL) -> np.ndarray:
        """left · mobility · rightᵀ on each cell."""
        table = np.einsum("aim,bjm->ijab", left, right).reshape(-1, len(left) * len(right))
        products = self._mobility[cells].reshape(-1, len(table)) @ table
        return products.reshape(-1, len(left), len(right))

    def _bubbles(self, mass: np.ndarray) -> np.ndarray:
        """The least own dofs, by the diagonal `mass` of each, that meet a source with no mean."""
        if not mass.shape[1]:
            return np.zeros((len(mass), 0, len(self.divergence)))
        inner = self.divergence[:, -mass.shape[1] :]
        moved = inner.T / mass[:, :, None]
        gram = inner @ moved
        gram += np.einsum("cii->c", gram)[:, None, None]  # for the mean, which no bubble changes
        return self.orientation[:, None, None] * (moved @ np.linalg.inv(gram))

    def matrices(self) -> np.ndarray:
        """From the traces to the outflow, (cells, nodes on facets, nodes on facets)."""
        matrices = self._product(self._C, self._C)
        for start in range(0, len(matrices), _CELLS_AT_ONCE):
            some = slice(start, start + _CELLS_AT_ONCE)
            coupling = self._product(self._B, self._C, some)
            matrices[some] -= coupling.mT @ (self._inverse[some] @ coupling)
        return matrices

    def rotation(self, viscosity: np.ndarray, wind: np.ndarray) -> np.ndarray:
        """The array of `Rotation`, for (cells,) and (cells, d)."""
        cells = self._spaces.cells.straight
        size = np.abs(cells.determinant)
        drift = np.einsum("cja,ca->cj", self._edges, wind)
        return structs(viscosity / size, drift / size[:, None])
