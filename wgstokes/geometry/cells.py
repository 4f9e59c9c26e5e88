"""The cells that one rank owns: their geometry and the order of their vertices."""

import copy
import functools
import math
from collections.abc import Iterator

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
from dolfinx.mesh import CellType, Mesh

from wgstokes.geometry import simplex
from wgstokes.support.memo import forget, remembered
from wgstokes.support.parallel import (
    anywhere,
    global_indices,
    largest,
    private_copy,
    shared_errors,
    smallest,
    total,
)

ALL = slice(None)

_FLAT = 1e-14  # a volume over the longest edge to the power d that is only round-off
_BULGE, _ROUNDING = 1e-13, 4e-15  # of a cell's size and its coordinates; less counts as straight


class Simplices:
    """Straight cells.

    Attributes:
        corners: (cells, d + 1, d).
        determinant: (cells,), of the map from the reference cell.
        barycentric_gradients: (cells, d + 1, d), each facet's inward normal over its height.
        steepness: (cells, d + 1), their lengths.
    """

    def __init__(self, corners: np.ndarray) -> None:
        self.corners = corners
        adjugate, self.determinant = adjugates((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
        inverse = adjugate / self.determinant[:, None, None]
        self.barycentric_gradients = np.concatenate(
            [-inverse.sum(axis=1, keepdims=True), inverse], axis=1
        )
        self.volumes = np.abs(self.determinant) / math.factorial(corners.shape[2])
        self.steepness = np.sqrt(
            np.einsum("cfa,cfa->cf", self.barycentric_gradients, self.barycentric_gradients)
        )


class Cells:
    """The owned cells of a simplicial mesh. Ghost cells are never used.

    Besides its own vertex order, each cell has a *sorted* one, by global vertex number.
    Two sorted cells parametrise their common facet alike, and as DOLFINx orients it.

    Args:
        mesh: The user's mesh.
        glued: For a periodic domain, a mesh of the same cells in which paired boundaries are one,
            and the number there of each cell.

    Attributes:
        skeleton, rows: The mesh that numbers vertices, facets and dofs, and each cell's row in it.
        vertex_map: The index map of its vertices.
        least_count, greatest_count: The fewest and the most cells on any rank.
        coordinates, version: Those of the mesh, and the number of times that it has been moved.
        node_numbers: (cells, nodes), their rows for each cell.
        nodes: (cells, nodes, 3), the coordinates that define each cell's map.
        vertices: (cells, d + 1), local vertex numbers in sorted order.
        order: (cells, d + 1); sorted vertex or facet i is the cell's own `order[:, i]`.
        order_index: (cells,), the row of `simplex.vertex_orders` that `order` is.
        jacobian, inverse, determinant: Of the sorted cell's map, at the centroid.
        curved: (cells,), whether the map is not affine.
        length: The diagonal of the whole mesh's bounding box.
        centre: The centre of that box.
        whole_volume: That of all ranks' cells.
    """

    def __init__(self, mesh: Mesh, glued: tuple[Mesh, np.ndarray] | None = None) -> None:
        _check_supported(mesh)
        self.mesh = mesh
        self.comm = private_copy(mesh.comm)
        self.dim = dim = mesh.topology.dim
        self.count = mesh.topology.index_map(dim).size_local
        self.all = np.arange(self.count)
        self.skeleton, self.rows = glued or (mesh, self.all)
        self.vertex_map = self.skeleton.topology.index_map(0)
        self.node_numbers = mesh.geometry.dofmaps[0][: self.count]
        self.least_count = int(smallest(self.comm, np.array([float(self.count)])))
        self.greatest_count = int(largest(self.comm, np.array(self.count)))
        self.version = 0
        self.element = mesh.ufl_domain().ufl_coordinate_element()
        self._map: basix.finite_element.FiniteElement = self.element.basix_element

        vertices = self.entities(0)
        numbers = global_indices(self.vertex_map)[vertices]
        self.order = np.argsort(numbers, axis=1)
        self.vertices = np.take_along_axis(vertices, self.order, axis=1)
        self.order_index = simplex.order_numbers(self.order)

        self._measure()

    @functools.cached_property
    def at_start(self) -> "Cells":
        """A copy that no motion changes."""
        return copy.copy(self)

    def follow_mesh(self, version: int) -> None:
        """Take up the mesh's present coordinates. Collective."""
        _ = self.at_start
        forget(self, "volumes", "barycentric_gradients", "own_frame", "straight")
        self.version = version
        self._measure()

    def _measure(self) -> None:
        mesh = self.mesh
        dim = self.dim
        self.coordinates = mesh.geometry.x.copy()
        self.nodes = self.coordinates[self.node_numbers]
        corners = simplex.vertices(dim)[simplex.vertex_orders(dim)]
        edges = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        centroid = np.full((1, dim), 1 / (dim + 1))
        self.jacobian = self.jacobians(centroid)[:, 0] @ edges[self.order_index]
        adjugate, self.determinant = adjugates(self.jacobian)
        self.curved = self._find_curved()
        with shared_errors(self.comm):
            self._check_shapes()
        self.inverse = adjugate / self.determinant[:, None, None]

        x = mesh.geometry.x[:, :dim].T
        bounds = np.array([[row.max(initial=-np.inf) for row in side] for side in (x, -x)])
        self.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        self.length = float(np.linalg.norm(bounds[0] + bounds[1]))
        self.centre = (bounds[0] - bounds[1]) / 2
        self.whole_volume = float(total(self.comm, self.volumes))

    def entities(self, dim: int) -> np.ndarray:
        """Local numbers of each cell's vertices, edges or facets, in its own order."""
        return _entities(self.skeleton, dim)[self.rows]

    def have_moved(self) -> bool:
        """Whether the mesh's coordinates have changed since. Collective."""
        return anywhere(self.comm, not np.array_equal(self.coordinates, self.mesh.geometry.x))

    def by_facet_turn(
        self, sides: np.ndarray, points: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Points of the reference facet as DOLFINx needs them, which sides they suit, and those.

        DOLFINx orders a facet's vertices by the user's mesh, and gluing may change that.
        """
        facets = np.divmod(sides, self.dim + 1)
        orders = simplex.vertex_orders(self.dim - 1)
        glued = self.skeleton is not self.mesh
        turns = self._facet_turns(*facets) if glued else np.zeros_like(sides)
        for turn, order in enumerate(orders if glued else orders[:1]):
            chosen = turns == turn
            yield simplex.reorder(points, order), chosen, np.column_stack(facets)[chosen]

    def _facet_turns(self, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """The row of `vertex_orders` that leads from the user's mesh to a facet's sorted order."""
        numbers = global_indices(self.mesh.topology.index_map(0))[_entities(self.mesh, 0)[cells]]
        on_facet = np.take_along_axis(numbers, self.facet_corners(cells, facets), axis=1)
        return simplex.order_numbers(on_facet.argsort(axis=1).argsort(axis=1))

    def facet_corners(self, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """A cell's own numbers for the vertices of each (cell, facet), sorted, (n, d)."""
        order = self.order[cells]
        return order[order != facets[:, None]].reshape(-1, self.dim)

    def positions(self, points: np.ndarray, cells: np.ndarray | slice = ALL) -> np.ndarray:
        """The images of reference points, (3, cells, q)."""
        table = self._map.tabulate(0, points)[0, :, :, 0]
        return np.ascontiguousarray(self.nodes[cells].transpose(2, 0, 1)) @ table.T

    def jacobians(self, points: np.ndarray, cells: np.ndarray | slice = ALL) -> np.ndarray:
        """The Jacobian of each cell's own map at reference points, (cells, q, d, d)."""
        table = self._map.tabulate(1, points)[1:, :, :, 0]
        nodes = self.nodes[cells, :, : self.dim]
        return np.tensordot(nodes - nodes[:, :1], table, axes=(1, 2)).transpose(0, 3, 1, 2)

    def piola_maps(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """J / det J of the sorted cells, at points of their reference cell, (cells, q, d, d)."""
        corners = simplex.vertices(self.dim)[self.order[cells]]
        edges = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        jacobians = self.map(simplex.barycentric(points) @ corners, cells)[1] @ edges[:, None]
        return jacobians / np.linalg.det(jacobians)[:, :, None, None]

    def determinants(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """|det J| at reference points, (cells, q)."""
        values = np.repeat(self.determinant[cells, None], len(points), 1)
        curved = self.curved[cells]
        values[curved] = np.linalg.det(self.jacobians(points, cells[curved]))
        return np.abs(values)

    def facet_moments(self, cells: np.ndarray, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The area of each (cell, facet), and its integral of x."""
        points, weights = simplex.quadrature(self.dim - 1, 1 + 6 * (self._map.degree - 1))
        ds = np.linalg.norm(self.facet_normals(points, cells, facets), axis=2) * weights
        return ds.sum(axis=1), np.einsum(
            "sq,sqa->sa", ds, self.facet_positions(points, cells, facets)
        )

    def facet_points(self, points: np.ndarray, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """Points of the reference facet, in the reference cell of each (cell, facet), (n, q, d)."""
        corners = simplex.vertices(self.dim)[self.facet_corners(cells, facets)]
        return simplex.barycentric(points) @ corners

    @remembered
    def facet_positions(
        self, points: np.ndarray, cells: np.ndarray, facets: np.ndarray
    ) -> np.ndarray:
        """The images of points of the reference facet on each (cell, facet), (n, q, d)."""
        return self.on_facets(self.nodes[cells], points, cells, facets)

    def on_facets(
        self, at_nodes: np.ndarray, points: np.ndarray, cells: np.ndarray, facets: np.ndarray
    ) -> np.ndarray:
        """The same for any vectors at the nodes of those cells."""
        kinds = self.order_index[cells] * (self.dim + 1) + facets
        _, first, kind = np.unique(kinds, return_index=True, return_inverse=True)
        inside = self.facet_points(points, cells[first], facets[first]).reshape(-1, self.dim)
        tables = self._map.tabulate(0, inside).reshape(len(first), len(points), self._map.dim)
        return tables[kind] @ at_nodes[:, :, : self.dim]

    def map(
        self, points: np.ndarray, cells: np.ndarray, relative: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Images (n, q, d) and Jacobians (n, q, d, d) of each cell's own points (n, q, d).

        `relative` images are measured from the cell's first vertex, and so keep their digits.
        """
        table = self._map.tabulate(1, np.ascontiguousarray(points.reshape(-1, self.dim)))
        table = table.reshape(self.dim + 1, *points.shape[:2], self.nodes.shape[1])
        nodes = self.nodes[cells, :, : self.dim]
        images = table @ (nodes - nodes[:, :1])
        return images[0] + (0 if relative else nodes[:, :1]), images[1:].transpose(1, 2, 3, 0)

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        """Cell volumes; approximate where cells are curved."""
        return np.abs(self.determinant) / math.factorial(self.dim)

    @functools.cached_property
    def barycentric_gradients(self) -> np.ndarray:
        """∇λ_i of the sorted cells, (cells, d + 1, d): inward normal over height of facet i."""
        return np.concatenate([-self.inverse.sum(axis=1, keepdims=True), self.inverse], axis=1)

    @functools.cached_property
    def own_frame(self) -> tuple[np.ndarray, np.ndarray]:
        """The adjugate and the determinant of each cell's own map, at the centroid."""
        return adjugates(self.jacobians(simplex.even_points(self.dim, 0))[:, 0])

    @functools.cached_property
    def straight(self) -> Simplices:
        """The sorted cells without their curvature."""
        return Simplices(self.nodes[self.all[:, None], self.order, : self.dim])

    @remembered
    def facet_normals(
        self, points: np.ndarray, cells: np.ndarray, facets: np.ndarray
    ) -> np.ndarray:
        """Outward normals, scaled by area over reference area, at facet points, (n, q, d)."""
        return self.normals(self.facet_points(points, cells, facets), cells, facets)

    def normals(self, points: np.ndarray, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """As `facet_normals`, at points (n, q, d) of the reference cell that lie on the facets."""
        _, jacobians = self.map(points, cells)
        outward = -simplex.barycentric_gradients(self.dim)[facets]
        normals = np.einsum("nj,nqja->nqa", outward, np.linalg.inv(jacobians))
        return np.abs(np.linalg.det(jacobians))[:, :, None] * normals

    def _find_curved(self) -> np.ndarray:
        if self._map.degree == 1:
            return np.zeros(self.count, dtype=bool)
        straight = simplex.barycentric(self._map.points) @ self.nodes[:, : self.dim + 1]
        bulge = np.abs(self.nodes - straight).max(axis=(1, 2))
        size = np.abs(self.jacobian).max(axis=(1, 2))
        return bulge > _BULGE * size + _ROUNDING * np.abs(self.nodes).max(axis=(1, 2))

    def _check_shapes(self) -> None:
        size = np.sqrt(np.einsum("cij,cij->c", self.jacobian, self.jacobian))
        flat = ~(np.abs(self.determinant) > _FLAT * size**self.dim)
        tangled = np.zeros_like(flat)
        points, _ = simplex.quadrature(self.dim, 6)
        signs = np.linalg.det(self.jacobians(points, np.flatnonzero(self.curved))) > 0
        tangled[self.curved] = signs.any(axis=1) != signs.all(axis=1)
        for bad, fault in ((flat, "has zero volume"), (tangled, "is curved so far that it folds")):
            if bad.any():
                where = self.nodes[bad.argmax(), :, : self.dim].mean(axis=0)
                raise ValueError(f"the cell at {where} {fault}; repair or regenerate the mesh")


def _entities(mesh: Mesh, dim: int) -> np.ndarray:
    topology = mesh.topology
    d = mesh.topology.dim
    topology.create_connectivity(d, dim)
    return topology.connectivity(d, dim).array.reshape(-1, math.comb(d + 1, dim + 1))


def adjugates(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Adjugates and determinants of 2×2 or 3×3 matrices; far quicker than LAPACK on each."""
    if matrices.shape[1] == 2:
        adjugate = matrices[:, ::-1, ::-1].swapaxes(1, 2) * [[1, -1], [-1, 1]]
    else:
        m = np.ascontiguousarray(matrices.transpose(1, 2, 0))
        entries = np.empty_like(m)
        for i, j in np.ndindex(3, 3):
            a, b, c, d = (j + 1) % 3, (j + 2) % 3, (i + 1) % 3, (i + 2) % 3
            entries[i, j] = m[a, c] * m[b, d] - m[a, d] * m[b, c]
        adjugate = np.ascontiguousarray(entries.transpose(2, 0, 1))
    return adjugate, np.einsum("cj,cj->c", adjugate[:, 0], matrices[:, :, 0])


def _check_supported(mesh: Mesh) -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise TypeError(
            f"wgstokes needs PETSc with real double precision, not {np.dtype(PETSc.ScalarType)}; "
            "use a real build (in the DOLFINx image: source dolfinx-real-mode)"
        )
    if mesh.topology.cell_type not in (CellType.triangle, CellType.tetrahedron):
        raise ValueError(
            f"the mesh has {mesh.topology.cell_name()} cells; "
            "the method needs triangles or tetrahedra"
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError(
            "this is a surface mesh (triangles with 3 coordinates); if it is flat, "
            "create it with 2 coordinates (gdim=2)"
        )
    if mesh.geometry.x.dtype != np.float64:
        raise TypeError("the mesh has single-precision coordinates; create it with float64")
