"""BDM's nodal basis, and the velocity operator in it.

At each evenly spaced Lagrange node of a cell, the velocity is a sum of d vectors along the edges
that leave one vertex. The edge to vertex j is the only one that crosses facet j. So if the node is
on that facet, its coefficient is the normal flux there, which the neighbour shares; otherwise it is
the cell's own. Nodal dofs are stored in the places of DOLFINx's, which are moments.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import basix
import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import Simplices
from wgstokes.lift.batches import aligned_zeros, members, structs
from wgstokes.lift.frame import Frame, lanes_of
from wgstokes.lift.gaps import Gaps
from wgstokes.lift.jumps import Jumps
from wgstokes.support.parallel import shared_errors


class NodalBasis:
    """Reference matrices for one element. `Nodes` in nodal.c gives their shapes.

    Attributes:
        lagrange: The scalar element whose nodes these are.
        lattice: (nodes, d + 1), k times their barycentric coordinates.
        to_moments: The matrix from nodal dofs to DOLFINx's, in the sorted frame.
    """

    def __init__(self, frame: Frame) -> None:
        d, k = frame.dim, frame.degree
        self.lagrange = basix.create_element(
            basix.ElementFamily.P, simplex.SIMPLEX[d], k, basix.LagrangeVariant.equispaced
        )
        self.lattice = np.rint(k * simplex.barycentric(self.lagrange.points)).astype(int)
        self.origin = (self.lattice > 0).argmax(axis=1)
        self.target = simplex.facet_vertices(d)[self.origin]
        # In lexicographic order, so that neighbours agree.
        order = np.lexsort(self.lattice.T)
        self.node = np.array([order[column == 0] for column in self.lattice[order].T])
        self.dof = self._number_dofs()

        self.modes = np.linalg.inv(simplex.modes(k, self.lagrange.points))
        on_first_facet = self.lattice[self.node[0], 2:] / k
        self.facet_modes = np.linalg.inv(simplex.modes(k, on_first_facet))
        self.gradient = frame.derivative @ self.modes
        self.lift = frame.lift @ self.facet_modes
        self.to_moments = self._to_moments(frame)
        self._frame = frame
        self.tables = self.pack(float)

    def vectors(self, cells: Simplices) -> np.ndarray:
        """The basis functions' values at their own nodes, (cells, nodes, d, components)."""
        edges = cells.corners[:, self.target] - cells.corners[:, self.origin, None]
        edges *= self.sign[self.target, None] / cells.determinant[:, None, None, None]
        return edges

    def _number_dofs(self) -> np.ndarray:
        """(nodes, d): first the fluxes, facet by facet, and then the cell's own dofs."""
        numbers = np.full(self.lattice.shape, -1)
        for facet, nodes in enumerate(self.node):
            numbers[nodes, facet] = facet * len(nodes) + np.arange(len(nodes))
        numbers = np.take_along_axis(numbers, self.target, axis=1)
        numbers[numbers < 0] = np.arange(self.node.size, numbers.size)
        return numbers

    def _to_moments(self, frame: Frame) -> np.ndarray:
        """The matrix from nodal dofs to DOLFINx's. This also sets `sign`, to match its normals."""
        corners = simplex.vertices(frame.dim)
        size = self.dof.size
        vectors = corners[self.target] - corners[self.origin, None]
        in_modes = np.empty((size, size))
        in_modes[:, self.dof] = np.einsum("mn,nja->manj", self.modes, vectors).reshape(
            size, *self.dof.shape
        )
        matrix = np.linalg.solve(frame.to_modes, in_modes)
        blocks = np.arange(self.node.size).reshape(self.node.shape)
        self.sign = np.sign(matrix[blocks[:, :1], blocks].sum(axis=1))
        matrix[:, self.dof] *= self.sign[self.target]
        return matrix

    def pack(self, real: type) -> np.ndarray:
        """The struct `Nodes`."""
        frame = self._frame
        to_moments = self.to_moments
        facet = frame.facet_modes
        low = frame.low
        changes = [
            part
            for matrix in (np.linalg.inv(to_moments), to_moments)
            for part in (matrix[:facet, :facet], matrix[self.node.size :])
        ]
        reals = (
            *(*changes, self.gradient, self.modes),
            *(self.modes.T @ self.modes, self.facet_modes.T @ self.facet_modes),
            self.lift[:, :low],
            np.einsum("fmi,emj->fiej", self.lift[:, low:], self.lift[:, low:]),
            *(self.lattice / frame.degree, self.sign),
        )
        numbers = [a.astype(np.intc) for a in (self.origin, self.target, self.dof, self.node)]
        members: list[np.ndarray] = [*(a.astype(real) for a in reals), *numbers]
        return np.concatenate([a.ravel().view(np.uint8) for a in members])


basis_of = functools.cache(NodalBasis)


@dataclass(frozen=True)
class Coefficients:
    """One value for each cell, or for each side.

    Attributes:
        viscosity, resistance: (cells,).
        wind: (cells, d), the convecting velocity times the density.
        gaps: How v̂ − v follows from the jump.
        drag: (sides,), the factor on ⟨−jump, v⟩: friction on a slip wall, or the wind's inflow.
        symmetric: Whether the stress is 2μ sym ∇_w u.
        tensor: (cells, d, d), what is added to `resistance`, if anything.
        impedance: (sides,), the factor on ⟨u·n, v·n⟩ at compliant walls, if there are any.
    """

    viscosity: np.ndarray
    resistance: np.ndarray
    wind: np.ndarray
    gaps: Gaps
    drag: np.ndarray
    symmetric: bool
    tensor: np.ndarray | None = None
    impedance: np.ndarray | None = None


class NodalCells:
    """Geometry, work arrays and index maps for nodal.c.

    A curved cell has its true values at the nodes, and between them it counts as straight. That is
    near enough for a preconditioner.

    Values live in one array: those of the cells, batch by batch, then those that other ranks hold
    across shared facets, then zeros for the boundary. The `forces` on them are laid out alike.

    Args:
        jumps: The cells.
        real: The kernels' type of number.
        unit: The length that they take as one.

    Attributes:
        cells: The first arguments of the kernels that read or write dofs.
        bent: The arguments `place` and `bent` that follow them.
    """

    def __init__(self, jumps: Jumps, real: type = float, unit: float = 1.0) -> None:
        self.jumps = jumps
        self.basis = basis_of(jumps.frame)
        spaces = jumps.spaces
        cells, facets, d = spaces.cells, spaces.facets, spaces.dim
        nodes = len(self.basis.lattice)
        on_facet = self.basis.node.shape[1]
        self._real = real
        self._unit = unit
        lanes = lanes_of(real)
        count = -(-cells.count // lanes)
        tables = self.basis.pack(real)

        def place(row: np.ndarray, node: np.ndarray | int) -> np.ndarray:
            return (row // lanes * nodes + node) * d * lanes + row % lanes

        cell, facet = spaces.sorted_facets(np.arange(facets.index.size))
        own = place(cell[:, None], self.basis.node[facet])
        beyond = count * lanes + np.arange(len(facets.shared) + 1)
        across = own[facets.partner]
        across[facets.shared] = place(beyond[:-1, None], np.arange(on_facet))
        across[facets.exterior] = place(beyond[-1], 0)
        components = lanes * np.arange(d)
        self.values, self.forces = aligned_zeros(
            (2, (beyond[-1] // lanes + 1) * nodes * d * lanes), real
        )
        self._first_copy = count * nodes * d * lanes
        shared = (
            (a[facets.shared, :, None] + components).reshape(-1, on_facet * d)
            for a in (own, across - self._first_copy)
        )
        self._exchange = facets.exchange(self._first_copy, *shared)

        part = np.full(facets.index.size, 0.5)
        part[facets.exterior] = 1
        parts = np.column_stack([part[spaces.sorted_sides], np.ones(cells.count)])
        self._links = members(parts, across[spaces.sorted_sides], real=real)
        self.shapes = self._lay_out_shapes()
        batches = jumps.batches if real is float else jumps.lay_out(real)
        self.cells = count, jumps.frame.tables, tables, batches, self.shapes
        with shared_errors(spaces.comm):
            self._bind = bind = jumps.frame.compile("lift/nodal.c", real=real).bind
        self._bind_passes()
        self._stresses = bind("nodal_stresses", count, tables, self.shapes)
        self._tensor = bind("nodal_tensor", count, tables)

    def _lay_out_shapes(self) -> np.ndarray:
        straight = self.jumps.spaces.cells.straight
        d = self.jumps.spaces.dim
        unit = self._unit
        corners = straight.corners - straight.corners[:, :1]
        return structs(
            corners / straight.determinant[:, None, None] * unit ** (d - 1),
            straight.barycentric_gradients * unit,
            straight.determinant / unit**d,
            real=self._real,
            packed=self._links,
        )

    def _bind_passes(self) -> None:
        self.bent = self._lay_out_curved()
        self._load, self._unload = (
            self._bind(name, *self.cells, *self.bent) for name in ("nodal_values", "nodal_forces")
        )

    def follow_mesh(self) -> None:
        """Take up the cells' present shapes."""
        self.shapes[:] = self._lay_out_shapes()
        self._bind_passes()

    def straight_unloader(self, shapes: np.ndarray) -> Callable[[np.ndarray], None]:
        """As `unload` to nodal dofs, for a copy of `shapes`, as if no cell were curved."""
        return self._bind("nodal_forces", *self.cells[:-1], shapes, None, None, False, self.forces)

    def vectors(self) -> np.ndarray:
        """As `NodalBasis.vectors`, with the true values on curved cells."""
        cells = self.jumps.spaces.cells
        basis = self.basis
        vectors = basis.vectors(cells.straight)
        curved = np.flatnonzero(cells.curved)
        corners = simplex.vertices(cells.dim)
        edges = (corners[basis.target] - corners[basis.origin, None]) * basis.sign[
            basis.target, None
        ]
        vectors[curved] = edges @ cells.piola_maps(basis.lagrange.points, curved).mT
        return vectors

    def _lay_out_curved(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        cells = self.jumps.spaces.cells
        if not cells.curved.any():
            return None, None
        lanes = lanes_of(self._real)
        batches = np.unique(np.flatnonzero(cells.curved) // lanes)
        place = np.full(self.cells[0], -1)
        place[batches] = np.arange(len(batches))
        edges = self.vectors()[place[cells.all // lanes] >= 0] * self._unit ** (cells.dim - 1)
        return place, structs(edges, np.linalg.inv(edges).mT, real=self._real)

    def pack(self, c: Coefficients, factor: float = 1.0) -> tuple:
        """The array of `Flow` and what follows it in the kernels' arguments; last, any tensor.

        The operator is multiplied by `factor`.
        """
        spaces = self.jumps.spaces
        real = self._real
        straight = spaces.cells.straight
        sides = spaces.sorted_sides
        size = factor * np.abs(straight.determinant)
        impedance = 0.0 if c.impedance is None else c.impedance[sides]
        flows = structs(
            size * c.viscosity / self._unit**2,
            size * c.resistance,
            size[:, None] * c.wind / self._unit,
            c.gaps.share[sides],
            size[:, None] * straight.steepness * c.drag[sides],
            size[:, None] / straight.steepness * self._unit**-2 * impedance,
            real=real,
        )
        windy = bool(c.wind.any())
        return (
            flows,
            c.symmetric,
            bool(windy or c.resistance.any() or c.drag.any()),
            windy,
            c.gaps.normals(real),
            None if c.tensor is None else structs(size[:, None, None] * c.tensor, real=real),
        )

    def load(self, x: np.ndarray, moments: bool) -> None:
        """Fill `values` from a local velocity, of DOLFINx's dofs or of nodal ones. Collective."""
        assert self._real is float or not moments  # the frame's tables are in double precision
        self._load(moments, x, self.values)
        self._exchange.fetch(self.values[: self._first_copy], self.values[self._first_copy :])

    def add_stresses(self, packed: tuple) -> None:
        """Add the operator's image of `values` to `forces`. Collective."""
        self._stresses(*packed[:-1], self.values, self.forces)
        if packed[-1] is not None:
            self._tensor(packed[-1], self.values, self.forces)
        self.return_forces()

    def return_forces(self) -> None:
        """Pass the forces on other ranks' values to those ranks. Collective."""
        beyond = self.forces[self._first_copy :]
        self._exchange.give_back(beyond, self.forces[: self._first_copy])
        beyond.fill(0)

    def unload(self, y: np.ndarray, moments: bool) -> None:
        """Add `forces` to a local vector, and zero them."""
        self._unload(moments, self.forces, y)

    def apply(self, packed: tuple, x: np.ndarray, y: np.ndarray) -> None:
        """Add the operator's image of x to y, both of nodal dofs. Collective."""
        self.load(x, moments=False)
        self.add_stresses(packed)
        self.unload(y, moments=False)
