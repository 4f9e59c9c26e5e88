"""What pushes a free surface or a compliant wall back, implicit in the step's velocity.

BDF2 puts a free vertex at δ_i = lag_i + q_i / (rate · B_i) beyond the mesh, which was moved to a
guess. Gravity and tension add the pressure g_i δ_i + (σLδ)_i / B_i for that, with the surface's
Laplacian L. A compliant wall needs no vertices: its pressure is inertia · η″ + stiffness · η at
each point, where η is the volume that it has swept over its area.
"""

from petsc4py import PETSc

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.physics.field import Field
from wgstokes.physics.material import check_sign
from wgstokes.support.operators import assemble_blocks, diagonal_matrix, sum_of
from wgstokes.support.parallel import anywhere, global_indices
from wgstokes.system.discretisation import Discretisation
from wgstokes.system.motion import Motion


class Restoring:
    """The term ⟨P(u), v·n⟩ of one step. Every method is collective.

    Args:
        discretisation: It has the surfaces.
        motion: That of the step.
        force: The body force at the corners of the free sides, (sides, d, d).
        past: The local dofs in ∂u/∂t = rate · u − past.

    Attributes:
        known: The pressure that does not depend on u, as facet polynomials.
        impedance: (all sides,), a compliant wall's pressure for a unit normal velocity.
    """

    def __init__(
        self, discretisation: Discretisation, motion: Motion, force: np.ndarray, past: np.ndarray
    ) -> None:
        assert discretisation.surfaces is not None
        self._discretisation = discretisation
        self._surfaces = surfaces = discretisation.surfaces
        self._shape = shape = surfaces.shape()
        self._rate = motion.velocity.rate
        self._is_free = anywhere(discretisation.comm, len(force) > 0)
        self.known = np.zeros(surfaces.to_moments.shape[:2])
        if self._is_free:
            weights = np.zeros((*surfaces.vertices.shape, 2))
            vertices = surfaces.vertices[surfaces.free]
            weights[surfaces.free, :, 0] = -(force * shape.directions[vertices]).sum(axis=2)
            weights[surfaces.free, :, 1] = 1
            pulls, counts = surfaces.sums(weights).T
            # A surface that the force pulls away from is unstable, and stays explicit.
            self._gravity = np.maximum(pulls, 0) / np.maximum(counts, 1)
            self._tension = surfaces.tension().mean(axis=1)[:, None, None] * shape.laplacian
            self.known[surfaces.free] = self._free_pressure(motion.lag)
        self._read_walls(motion, past)

    def _free_pressure(self, displacements: np.ndarray) -> np.ndarray:
        surfaces = self._surfaces
        forces = np.einsum("sij,sj->si", self._tension, displacements[surfaces.vertices])
        capillary = surfaces.sums(forces)[:, 0] / self._shape.areas
        return surfaces.polynomials(self._shape, self._gravity * displacements + capillary)

    def _read_walls(self, motion: Motion, past: np.ndarray) -> None:
        boundary = self._discretisation.boundary
        spaces = boundary.spaces
        surfaces = self._surfaces
        points, weights = wall_rule(self._discretisation)
        table = simplex.modes(spaces.degree, points)

        def read(name: str) -> np.ndarray:
            parts = [np.zeros((0, len(points)))]
            for sides, data in boundary.compliant_walls:
                field: Field = data[name]
                parts.append(field.on_sides(sides, points))
                check_sign(spaces, field.name, parts[-1], zero_allowed=name == "inertia")
            return np.concatenate(parts)

        def mass(factors: np.ndarray) -> np.ndarray:
            return table.T @ ((factors * weights)[:, :, None] * table)

        areas = wall_areas(self._discretisation)
        stiffness = read("stiffness") / ((areas + motion.first_wall_areas) / 2)
        inertia = read("inertia") / areas
        impedance = inertia * self._rate + stiffness / self._rate
        self._walls = mass(impedance)
        swept = np.einsum("smn,sn->sm", mass(stiffness / self._rate), motion.past_swept)
        moving = np.einsum("smn,sn->sm", mass(inertia), surfaces.moments(past)[surfaces.walls])
        self.known[surfaces.walls] = swept - moving
        self.impedance = np.zeros(spaces.facets.index.size)
        plane = np.linalg.norm(
            spaces.cells.facet_normals(points, *spaces.split(boundary.compliant)), axis=2
        )
        self.impedance[boundary.compliant] = (impedance * plane) @ weights / weights.sum()

    def pressures(self, u: np.ndarray) -> np.ndarray:
        """P of a local velocity, as facet polynomials."""
        surfaces = self._surfaces
        moments = surfaces.moments(u)
        result = np.zeros_like(moments)
        result[surfaces.walls] = np.einsum("smn,sn->sm", self._walls, moments[surfaces.walls])
        if self._is_free:
            fluxes = surfaces.fluxes(self._shape, moments, surfaces.free)
            result[surfaces.free] = self._free_pressure(fluxes / (self._rate * self._shape.areas))
        return result

    def add(self, u: np.ndarray, y: np.ndarray) -> None:
        """Add the term to a local vector."""
        surfaces = self._surfaces
        y[surfaces.dofs] += np.einsum("smi,sm->si", surfaces.to_moments, self.pressures(u))

    def matrix(self) -> PETSc.Mat:
        """The term, between the owned velocity dofs."""
        surfaces = self._surfaces
        spaces = self._discretisation.spaces
        comm = spaces.comm
        size = self._discretisation.sizes[0]
        dofs = global_indices(spaces.V.dofmap.index_map)[surfaces.dofs]
        T = surfaces.to_moments[surfaces.walls]
        on_walls = dofs[surfaces.walls]
        walls = assemble_blocks(comm, (size, size), on_walls, on_walls, T.mT @ self._walls @ T)
        if not self._is_free:
            return walls
        count = spaces.cells.vertex_map.size_local
        corners = global_indices(spaces.cells.vertex_map)[surfaces.vertices]
        speeds = self._shape.tests @ surfaces.to_moments
        speeds /= self._shape.areas[surfaces.vertices][:, :, None]
        free = surfaces.free
        to_speeds = assemble_blocks(comm, (count, size), corners[free], dofs[free], speeds[free])
        tension = assemble_blocks(comm, (count, count), corners, corners, self._tension)
        gravity = tension.createVecLeft()
        gravity.array_w[:] = (self._gravity * self._shape.areas)[:count]
        stiffness = sum_of([tension, diagonal_matrix(gravity)])
        stiffness.scale(1 / self._rate)
        return sum_of([walls, stiffness.ptap(to_speeds)])


def wall_rule(discretisation: Discretisation) -> tuple[np.ndarray, np.ndarray]:
    """The quadrature on compliant walls."""
    spaces = discretisation.spaces
    return simplex.quadrature(spaces.dim - 1, 2 * spaces.degree + 2)


def wall_areas(discretisation: Discretisation) -> np.ndarray:
    """Their area over the reference facet's at its points, (sides, q); with R, if they revolve."""
    boundary = discretisation.boundary
    cells = boundary.spaces.cells
    places = wall_rule(discretisation)[0], *boundary.spaces.split(boundary.compliant)
    R = boundary.coordinates.weight(cells.facet_positions(*places)[:, :, 0])
    return R * np.linalg.norm(cells.facet_normals(*places), axis=2)
