"""The finite element spaces, and the quadrature that goes with them."""

import functools
import gc
import weakref
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import Cells, adjugates
from wgstokes.geometry.facets import Facets
from wgstokes.support.memo import forget, remembered
from wgstokes.support.parallel import accumulate, anywhere, private_copy

_EXTRA_DATA_DEGREE = 10  # pressure robustness needs a gradient force integrated to round-off


@functools.cache
def legendre_element(
    dim: int, degree: int, shape: tuple[int, ...] = ()
) -> ufl.AbstractFiniteElement:
    """Discontinuous P_degree in the basis of `simplex.modes`."""
    variant = basix.LagrangeVariant.legendre
    return basix.ufl.element("DG", simplex.SIMPLEX[dim], degree, variant, shape=shape or None)


@dataclass(frozen=True)
class Elements:
    """Everything that a cell's integrals depend on, apart from its position and its data."""

    geometry: ufl.AbstractFiniteElement
    velocity: ufl.AbstractFiniteElement
    data_degree: int

    @functools.cached_property
    def dim(self) -> int:
        """The dimension d."""
        return self.velocity.reference_value_size

    @functools.cached_property
    def degree(self) -> int:
        """The degree k of the velocity."""
        return self.velocity.embedded_superdegree

    @functools.cached_property
    def bend(self) -> int:
        """The degree of the entries of a cell's Jacobian."""
        return self.geometry.embedded_superdegree - 1

    @functools.cached_property
    def pressure(self) -> ufl.AbstractFiniteElement:
        """Discontinuous P_{k-1}."""
        return basix.ufl.element("DG", simplex.SIMPLEX[self.dim], self.degree - 1)

    @functools.cached_property
    def pressure_modes(self) -> np.ndarray:
        """The matrix from a cell's pressure dofs to its coefficients in `simplex.modes`."""
        return np.linalg.inv(simplex.modes(self.degree - 1, self.pressure.basix_element.points))

    @functools.cached_property
    def gradient(self) -> ufl.AbstractFiniteElement:
        """Discontinuous P_{k+1} tensors, where the weak gradient lives."""
        return legendre_element(self.dim, self.degree + 1, (self.dim, self.dim))

    @property
    def boundary_degree(self) -> int:
        """The degree of τn·ds on a facet: the lift sees no higher part of boundary data."""
        return self.degree + 1 + (self.dim - 1) * self.bend

    @property
    def data_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Quadrature for loads and errors."""
        return simplex.quadrature(self.dim, max(self.data_degree, 2 * self.degree + 2))

    @property
    def material_degree(self) -> int:
        """That of `material_rule`."""
        return 2 * self.degree + 4 + self.dim * self.bend

    @property
    def material_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Quadrature for the terms that viscosity and resistance multiply."""
        return simplex.quadrature(self.dim, self.material_degree)

    @property
    def facet_degree(self) -> int:
        """The degree of quadrature for boundary data. Facets are few, so it can be lavish."""
        return max(self.data_degree + 6, 2 * self.boundary_degree)


class Spaces:
    """Velocity and pressure spaces on a mesh, with the owned cells' degrees of freedom.

    Args:
        cells: The cells.
        V: A BDM space on their skeleton.
        data_degree: The degree of quadrature for data.
        unjoined: If the cells are glued, the same spaces on the user's mesh.

    Attributes:
        velocity_dofs, pressure_dofs: (cells, dofs), local numbers.
        facet_columns: (d + 1, moments), the columns of `velocity_dofs` on each facet.
        orientations, turns: DOLFINx's permutation data for each cell, and each of its facets.
        walls: Function spaces on parts of the boundary, which results keep here.
    """

    def __init__(
        self,
        cells: Cells,
        V: fem.FunctionSpace,
        data_degree: int | None = None,
        unjoined: "Spaces | None" = None,
    ) -> None:
        self.cells = cells
        self.facets = Facets(cells)
        self._unjoined = unjoined
        self.mesh = cells.mesh
        self.comm = cells.comm
        self.dim = cells.dim
        self.degree = V.ufl_element().embedded_superdegree
        generous = self.degree + _EXTRA_DATA_DEGREE
        self.elements = Elements(cells.element, V.ufl_element(), data_degree or generous)
        self.V = V
        self.Q = fem.functionspace(cells.skeleton, self.elements.pressure)
        self.velocity_dofs = V.dofmap.list[cells.rows]
        self.pressure_dofs = self.Q.dofmap.list[cells.rows]
        self.facet_columns = np.array(V.ufl_element().entity_dofs[self.dim - 1])
        topology = cells.skeleton.topology
        topology.create_entity_permutations()
        self.orientations = topology.get_cell_permutation_info()[cells.rows]
        self.turns = topology.get_facet_permutations().reshape(-1, self.dim + 1)[cells.rows]
        self.walls: dict[object, Any] = {}

    @property
    def unjoined(self) -> "Spaces":
        """The spaces that users see."""
        return self._unjoined or self

    @functools.cached_property
    def _blanks(self) -> tuple[fem.Function, fem.Function]:
        return fem.Function(self.V, name="velocity"), fem.Function(self.Q, name="pressure")

    def follow_mesh(self, version: int) -> None:
        """Take up the mesh's present coordinates, unless it has. Collective."""
        if self.cells.version != version:
            self.cells.follow_mesh(version)
            forget(self, "stiffness")

    def new_functions(self) -> tuple[fem.Function, fem.Function]:
        """A velocity and a pressure. Copies share their communicators, of which MPI has few."""
        return self._blanks[0].copy(), self._blanks[1].copy()

    def reference_dofs(self, u: np.ndarray) -> np.ndarray:
        """A local velocity in the basis of each cell's own reference cell, (cells, dofs)."""
        dofs = u[self.velocity_dofs]
        if len(dofs):  # DOLFINx divides by the number of cells
            self.V.element.Tt_apply(dofs.reshape(-1), self.orientations, 1)
        return dofs

    def from_reference_dofs(self, dofs: np.ndarray) -> np.ndarray:
        """The inverse of `reference_dofs`; a facet gets the mean of its cells. Collective."""
        dofs = dofs.copy()
        index_map = self.V.dofmap.index_map
        if len(dofs):
            self.V.element.Tt_inv_apply(dofs.reshape(-1), self.orientations, 1)
        sums, counts = (accumulate(index_map, self.velocity_dofs, values) for values in (dofs, 1.0))
        return sums / counts

    def scattered(self, dofs: np.ndarray) -> np.ndarray:
        """The same, for cells that agree; and only for the dofs of the owned cells."""
        dofs = dofs.copy()
        if len(dofs):
            self.V.element.Tt_inv_apply(dofs.reshape(-1), self.orientations, 1)
        index_map = self.V.dofmap.index_map
        local = np.zeros(index_map.size_local + index_map.num_ghosts)
        local[self.velocity_dofs] = dofs
        return local

    def work_of(self, forces: np.ndarray, rule: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """(f, v) over this rank's cells for each local dof, given f at a rule, (cells, q, d)."""
        cells = self.cells
        points, weights = rule
        signs = np.sign(cells.own_frame[1])[:, None, None]
        pulled = forces @ (signs * cells.jacobians(points[:1])[:, 0])
        curved = np.flatnonzero(cells.curved)
        pulled[curved] = signs[curved] * np.einsum(
            "cqa,cqaj->cqj", forces[curved], cells.jacobians(points, curved)
        )
        table = weights[:, None, None] * self.elements.velocity.basix_element.tabulate(0, points)[0]
        moments = pulled.reshape(cells.count, points.size) @ table.mT.reshape(points.size, -1)
        if cells.count:
            self.V.element.T_apply(moments.reshape(-1), self.orientations, 1)
        index_map = self.V.dofmap.index_map
        size = index_map.size_local + index_map.num_ghosts
        return np.bincount(self.velocity_dofs.ravel(), moments.ravel(), size).astype(float)

    def velocity_from(self, other: "Spaces", u: np.ndarray) -> np.ndarray:
        """A local velocity of other spaces on the same cells, in these. Collective."""
        return u if other is self else self.from_reference_dofs(other.reference_dofs(u))

    def forces_from(self, other: "Spaces", forces: np.ndarray) -> np.ndarray:
        """The transpose of `other.velocity_from`, for forces whose ghosts are current."""
        theirs, ours = (
            accumulate(s.V.dofmap.index_map, s.velocity_dofs, 1.0) for s in (other, self)
        )
        return ours * self.velocity_from(other, forces / np.maximum(theirs, 1))

    def values(self, u: np.ndarray, points: np.ndarray) -> np.ndarray:
        """A local velocity at reference points of each cell, (cells, q, d)."""
        table = self.elements.velocity.basix_element.tabulate(0, points)[0]
        values = np.tensordot(self.reference_dofs(u), table, (1, 1))
        cells = self.cells
        piola = cells.jacobians(points[:1])[:, 0]
        result = values @ (piola / adjugates(piola)[1][:, None, None]).mT
        curved = np.flatnonzero(cells.curved)
        piola = cells.jacobians(points, curved)
        piola /= np.linalg.det(piola)[:, :, None, None]
        result[curved] = np.einsum("cqab,cqb->cqa", piola, values[curved])
        return result

    def basis_values(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The velocity's basis functions at reference points of cells, (cells, q, dofs, d)."""
        table = self.elements.velocity.basix_element.tabulate(0, points)[0]
        jacobians = self.cells.jacobians(points, cells)
        values = table @ (jacobians / np.linalg.det(jacobians)[:, :, None, None]).mT
        by_dof = np.ascontiguousarray(values.swapaxes(1, 2))
        if len(cells):
            self.V.element.T_apply(by_dof.reshape(-1), self.orientations[cells], points.size)
        return by_dof.swapaxes(1, 2)

    def pressure_points(self) -> np.ndarray:
        """The points of `as_pressure`, (d, cells, q)."""
        return self.cells.positions(self._to_pressure[0])[: self.dim]

    def as_pressure(self, values: np.ndarray) -> np.ndarray:
        """(cells, dofs), the pressure that does the work of a quadratic with these values."""
        return values @ self._to_pressure[1] @ np.linalg.inv(self.elements.pressure_modes).T

    @property
    def _to_pressure(self) -> tuple[np.ndarray, np.ndarray]:
        return simplex.projection(
            self.dim, self.degree - 1, self.degree + 2 * self.elements.bend + 1
        )

    @functools.cached_property
    def constants(self) -> fem.FunctionSpace:
        """The space of one value in each cell."""
        return fem.functionspace(self.mesh, ("DG", 0))

    @functools.cached_property
    def gradient_space(self) -> fem.FunctionSpace:
        """The space of weak gradients."""
        return fem.functionspace(self.mesh, self.elements.gradient)

    def split(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell and the facet of each side."""
        return np.divmod(sides, self.dim + 1)

    def among(self, sides: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Which of some sides are among others; several times as quick as `np.isin`."""
        marks = np.zeros(self.facets.index.size, dtype=bool)
        marks[others] = True
        return marks[sides]

    def normal_dofs(self, sides: np.ndarray) -> np.ndarray:
        """The velocity's degrees of freedom on sides, (sides, moments)."""
        cells, facets = self.split(sides)
        return self.velocity_dofs[cells[:, None], self.facet_columns[facets]]

    def sides_of(self, cells: np.ndarray) -> np.ndarray:
        """The sides of cells, (cells, d + 1)."""
        return (self.dim + 1) * cells[:, None] + np.arange(self.dim + 1)

    @functools.cached_property
    def sorted_sides(self) -> np.ndarray:
        """The sides of all owned cells in sorted order, (cells, d + 1)."""
        return (self.dim + 1) * self.cells.all[:, None] + self.cells.order

    @functools.cached_property
    def sorted_dofs(self) -> np.ndarray:
        """`velocity_dofs`, with the facets in sorted order."""
        dofs = self.velocity_dofs.copy()
        normal = self.facet_columns.size
        dofs[:, :normal] = self.normal_dofs(self.sorted_sides.ravel()).reshape(-1, normal)
        return dofs

    @functools.cached_property
    def sorted_pressure_dofs(self) -> np.ndarray:
        """`pressure_dofs`, for the nodes of the sorted cells."""
        orders = simplex.node_orders(self.elements.pressure.basix_element.points)
        return self.pressure_dofs[self.cells.all[:, None], orders[self.cells.order_index]]

    @functools.cached_property
    def stiffness(self) -> np.ndarray:
        """(cells,), the typical ratio ‖∇_w v‖² / ‖v‖² of a basis function."""
        slopes = self.cells.barycentric_gradients
        layers = (self.degree + 1) * (self.degree + self.dim)
        return np.einsum("cfa,cfa->c", slopes, slopes) * (layers / 2) ** 2

    def add_to_velocity(self, y: np.ndarray, cells: np.ndarray, values: np.ndarray) -> None:
        """Add values (cells, dofs) to a local vector. Cells may repeat."""
        np.add.at(y, self.velocity_dofs[cells].ravel(), values.ravel())

    def sorted_facets(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each side, and its facet's number in the sorted frame."""
        cells, facets = self.split(sides)
        return cells, (self.cells.order[cells] == facets[:, None]).argmax(axis=1)

    def side_vertices(self, sides: np.ndarray) -> np.ndarray:
        """The local numbers of the vertices of sides, (sides, d)."""
        cells, facets = self.sorted_facets(sides)
        return self.cells.vertices[cells[:, None], simplex.facet_vertices(self.dim)[facets]]

    def side_numbers(self) -> np.ndarray:
        """A number for each side that no other on any rank has. Collective."""
        count = self.facets.index.size
        return self.comm.scan(count) - count + np.arange(count)

    def side_gradients(self, sides: np.ndarray) -> np.ndarray:
        """The inward normal over the cell's height, (sides, d); approximate on curved cells."""
        return self.cells.barycentric_gradients[self.sorted_facets(sides)]

    @remembered
    def unit_normals(self, sides: np.ndarray) -> np.ndarray:
        """The outward normal of the plane through each side's vertices, (sides, d)."""
        slopes = self.cells.straight.barycentric_gradients[self.sorted_facets(sides)]
        return -slopes / np.linalg.norm(slopes, axis=1, keepdims=True)

    @remembered
    def side_areas(self, sides: np.ndarray) -> np.ndarray:
        """Lengths or areas; approximate on curved cells."""
        volumes = self.cells.volumes[self.split(sides)[0]]
        return self.dim * volumes * np.linalg.norm(self.side_gradients(sides), axis=1)


# Python seldom frees what refers to itself, as a problem does whose data are its owner's methods.
# Each mesh with its spaces holds up to 50 communicators, and MPICH has 2,048.
_MOST_UNCOLLECTED = 24
_in_use = weakref.WeakValueDictionary[tuple[int, int, int | None], Spaces]()


def spaces_on(mesh: Mesh, degree: int, data_degree: int | None) -> Spaces:
    """The spaces, shared with any other problem on the mesh as it is now. Collective."""
    if len(_in_use) > _MOST_UNCOLLECTED:
        gc.collect()
    key = id(mesh), degree, data_degree
    spaces = _in_use.get(key)
    is_new = anywhere(private_copy(mesh.comm), spaces is None)
    if is_new or not spaces or spaces.cells.version or spaces.cells.have_moved():
        cells = Cells(mesh)
        spaces = _in_use[key] = Spaces(cells, fem.functionspace(mesh, ("BDM", degree)), data_degree)
    return spaces


def broken_function(space: fem.FunctionSpace, values: np.ndarray, name: str) -> fem.Function:
    """A function in a discontinuous space, from its dofs on the owned cells. Collective."""
    function = fem.Function(space, name=name)
    dofs = space.dofmap.list[: len(values)]
    nodes = function.x.array.reshape(-1, space.dofmap.bs)
    nodes[dofs] = values.reshape(*dofs.shape, space.dofmap.bs)
    function.x.scatter_forward()
    return function
