"""The boundaries that the fluid moves: free surfaces and compliant walls.

Both are polygons or polyhedra for their motion. A vertex i has a test function ψ_i, which is linear
on each side, and moves along a direction d_i at the speed q_i / B_i. Here q_i = ⟨u·n, ψ_i⟩ is its
flux, and B_i = ⟨d_i·n, ψ_i⟩ its area. A pressure Σ P_i ψ_i does the work −Σ P_i q_i, so what
restores the surface never adds energy.

On a free surface ∫ψ_i is the vertex's Voronoi area. Then its curvature is exact for any vertices on
a circle or a sphere, and so a round drop is at rest.
"""

import functools
from dataclasses import dataclass

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.physics.boundary import Boundary, joined
from wgstokes.physics.coordinates import ON_AXIS
from wgstokes.physics.field import Field
from wgstokes.physics.material import check_sign
from wgstokes.physics.sliding import free_directions
from wgstokes.support.operators import Layout
from wgstokes.support.parallel import anywhere, summed
from wgstokes.system.facet_moments import to_moments

_LEAST_COSINE = 0.1  # between a vertex's direction and its normal; with less it stays
_LEAST_SHARE = -0.2  # of a side's area, for the vertex at a sharp corner of an obtuse triangle
_LEAST_AREA = 0.1  # of a vertex's plain share of the sides around


@dataclass(frozen=True)
class Shape:
    """The surfaces as they stand. An array has a row for each side, or for each local vertex.

    Attributes:
        tests: (sides, d, modes), each corner's ψ as a facet polynomial.
        laplacian: (sides, d, d), ∫∇φ_i · ∇φ_j along the side, for the hat functions φ.
        directions, normals: (vertices, d), d_i and ⟨n, ψ_i⟩; zero for those that stay.
        areas: (vertices,), B_i; 1 for those that stay.
        curvature: (vertices,), the sum of the principal ones.
    """

    tests: np.ndarray
    laplacian: np.ndarray
    directions: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    curvature: np.ndarray


class Surfaces:
    """Every method is collective.

    Attributes:
        sides: The free ones, and then the compliant ones; `free` and `walls` select those rows.
        vertices, dofs: (sides, d) and (sides, moments), their local numbers.
        to_moments: (sides, modes, moments), from those dofs to ⟨u·n, each facet mode⟩.
        is_mobile: (vertices,), whether the fluid moves a vertex.
        common_directions: (d, n), a basis of the translations that all their vertices may make.
    """

    def __init__(self, boundary: Boundary) -> None:
        self._boundary = boundary
        self._spaces = spaces = boundary.spaces
        d = spaces.dim
        free = joined([sides for sides, _ in boundary.free_surfaces])
        self.sides = np.concatenate([free, boundary.compliant])
        self.free = slice(len(free))
        self.walls = slice(len(free), None)
        self.vertices = spaces.side_vertices(self.sides)
        self.dofs = spaces.normal_dofs(self.sides)
        self.to_moments = to_moments(spaces, self.sides)
        points, table = simplex.projection(d - 1, spaces.degree, spaces.degree + 1)
        self._hats = simplex.barycentric(points).T @ table
        self._layout = functools.cache(
            functools.partial(Layout, spaces.comm, spaces.cells.vertex_map, np.zeros(0, dtype=int))
        )
        self._sliding = free_directions(boundary)
        self._is_on_wall = self.sums(np.ones(self.vertices.shape), self.walls)[:, 0] > 0
        self._first_directions, cosines = self._directions(self._corners())
        self.is_mobile = cosines > _LEAST_COSINE
        self._measured: tuple[int, Shape] | None = None
        is_touched = self.sums(np.ones(self.vertices.shape))[:, 0] > 0
        is_bound = ~self.is_mobile | self._is_on_wall
        held = np.eye(d) - self._sliding * ~is_bound[:, None, None]
        values, vectors = np.linalg.eigh(summed(spaces.comm, held[is_touched].sum(axis=0)))
        self.common_directions = vectors[:, values < _LEAST_COSINE**2]

    def sums(self, values: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """For values (sides, d, ...), all ranks' sum at each local vertex, (vertices, width)."""
        width = int(np.prod(values.shape[2:]))
        layout = self._layout(width)
        sums = layout.zeros().reshape(-1, width)
        np.add.at(sums, self.vertices[rows].ravel(), values[rows].reshape(-1, width))
        return layout.spread(layout.collect(sums.ravel())).reshape(-1, width).copy()

    def moments(self, u: np.ndarray) -> np.ndarray:
        """⟨u·n, each facet mode⟩ for a local velocity, (sides, modes). Not collective."""
        return np.einsum("smi,si->sm", self.to_moments, u[self.dofs])

    def fluxes(self, shape: Shape, moments: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """q_i."""
        return self.sums(np.einsum("sim,sm->si", shape.tests, moments), rows)[:, 0]

    def polynomials(self, shape: Shape, at_vertices: np.ndarray) -> np.ndarray:
        """Σ P_i ψ_i on the free sides, (sides, modes). Not collective."""
        return np.einsum(
            "si,sim->sm", at_vertices[self.vertices[self.free]], shape.tests[self.free]
        )

    def on_corners(self, field: Field, sides: np.ndarray) -> np.ndarray:
        """A datum at the vertices of some sides, (sides, d, ...)."""
        return field.on_sides(sides, simplex.vertices(self._spaces.dim - 1))

    def tension(self) -> np.ndarray:
        """That at the corners of the sides, (sides, d); zero on walls."""
        values = np.zeros(self.vertices.shape)
        first = 0
        for sides, data in self._boundary.free_surfaces:
            some = self.on_corners(data["tension"], sides)
            check_sign(self._spaces, data["tension"].name, some, zero_allowed=True)
            values[first : first + len(sides)] = some
            first += len(sides)
        return values

    def capillary_pressure(self) -> np.ndarray:
        """Tension times curvature on the free sides, as facet polynomials."""
        tension = self.tension()[self.free]
        if not anywhere(self._spaces.comm, tension):
            return np.zeros((len(tension), self._hats.shape[1]))
        shape = self.shape()
        pressures = tension * shape.curvature[self.vertices[self.free]]
        return np.einsum("si,sim->sm", pressures, shape.tests[self.free])

    def shape(self) -> Shape:
        """The present one."""
        version = self._spaces.cells.version
        if not self._measured or self._measured[0] != version:
            self._measured = version, self._measure()
        return self._measured[1]

    def _corners(self) -> np.ndarray:
        """(sides, d, d)."""
        cell, facet = self._spaces.sorted_facets(self.sides)
        on_facet = simplex.facet_vertices(self._spaces.dim)[facet]
        return self._spaces.cells.straight.corners[cell[:, None], on_facet]

    def _flat_areas(self) -> np.ndarray:
        straight = self._spaces.cells.straight
        cell, facet = self._spaces.sorted_facets(self.sides)
        return self._spaces.dim * straight.volumes[cell] * straight.steepness[cell, facet]

    def _directions(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normals within the boundaries around, and their cosines with the normals themselves.

        Nelson Max's weights make them exact for vertices on a sphere.
        """
        squares = _squared_edges(corners) + np.eye(corners.shape[1])
        weights = self._flat_areas()[:, None] / squares.prod(axis=2)
        normals = self.sums(weights[:, :, None] * self._spaces.unit_normals(self.sides)[:, None])
        allowed = np.einsum("vab,vb->va", self._sliding, _unit(normals))
        return _unit(allowed), np.linalg.norm(allowed, axis=1)

    def _measure(self) -> Shape:
        spaces = self._spaces
        d = spaces.dim
        corners = self._corners()
        areas = self._flat_areas()
        n = spaces.unit_normals(self.sides)
        directions = self._directions(corners)[0]
        directions[self._is_on_wall] = self._first_directions[self._is_on_wall]
        directions *= self.is_mobile[:, None]

        cell, facet = spaces.sorted_facets(self.sides)
        on_facet = simplex.facet_vertices(d)[facet]
        slopes = spaces.cells.straight.barycentric_gradients[cell[:, None], on_facet]
        slopes = slopes - (slopes @ n[:, :, None]) * n[:, None]
        laplacian = areas[:, None, None] * (slopes @ slopes.mT)
        voronoi = -(laplacian * _squared_edges(corners)).sum(axis=2) / (2 * (d - 1))
        tests = self._tests(voronoi / areas[:, None])

        R = self._boundary.coordinates.weight(corners[:, :, 0])
        integrals = areas[:, None] * (R + R.sum(axis=1, keepdims=True)) / (d * (d + 1))
        normals = self.sums(np.einsum("sij,sj,sa->sia", tests, integrals, n))
        least = _LEAST_AREA * self.sums(integrals)[:, 0]
        along = np.maximum(np.einsum("va,va->v", normals, directions), least)
        return Shape(
            tests @ self._hats,
            laplacian * R.mean(axis=1)[:, None, None],
            directions,
            normals,
            np.where(self.is_mobile, along, 1.0),
            self._curvature(corners, laplacian, voronoi, directions),
        )

    def _tests(self, shares: np.ndarray) -> np.ndarray:
        """Each corner's ψ at the corners, (sides, d, d), given the shares of Voronoi's areas.

        They add up to 1 on each side, so those that stay leave theirs to the others.
        """
        d = shares.shape[1]
        shares = np.maximum(shares, _LEAST_SHARE)
        shares /= shares.sum(axis=1, keepdims=True)
        shares[self.walls] = 1 / d
        tests = np.eye(d) + (shares - 1 / d)[:, :, None]
        is_mobile = self.is_mobile[self.vertices][:, :, None]
        left = (tests * ~is_mobile).sum(axis=1, keepdims=True)
        return is_mobile * (tests + left / np.maximum(is_mobile.sum(axis=1, keepdims=True), 1))

    def _curvature(
        self,
        corners: np.ndarray,
        laplacian: np.ndarray,
        voronoi: np.ndarray,
        directions: np.ndarray,
    ) -> np.ndarray:
        """The gradient of the area along each direction, over Voronoi's area."""
        d = corners.shape[1]
        gradients = laplacian @ (corners - corners[:, :1])
        growth = np.einsum("sia,sia->si", gradients, directions[self.vertices])
        plain = np.broadcast_to(self._flat_areas()[:, None] / d, growth.shape)
        parts = np.stack([growth, voronoi, plain, plain * corners[:, :, 0]], axis=2)
        growths, areas, plain_areas, moments = self.sums(parts, self.free).T
        plain_areas += plain_areas == 0
        curvature = growths / np.maximum(areas, _LEAST_AREA * plain_areas)
        if self._boundary.coordinates.is_revolved:
            r = moments / plain_areas
            off_axis = r > ON_AXIS * self._spaces.cells.length
            curvature += np.where(off_axis, directions[:, 0] / np.where(off_axis, r, 1), curvature)
        return curvature


def _squared_edges(corners: np.ndarray) -> np.ndarray:
    """(sides, d, d), between each two corners."""
    return ((corners[:, :, None] - corners[:, None]) ** 2).sum(axis=3)


def _unit(vectors: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(sizes > 0, sizes, 1)
