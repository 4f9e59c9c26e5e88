"""Rigid motions, and which of them the boundary conditions leave free."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from dolfinx import fem

from wgstokes.geometry import simplex
from wgstokes.physics.field import Field
from wgstokes.physics.material import Material
from wgstokes.support.parallel import accumulate, anywhere, total
from wgstokes.system.discretisation import Discretisation
from wgstokes.system.loads import body_force


def rigid_motions(x: np.ndarray) -> np.ndarray:
    """Unit translations, then rotations about the origin, at x (..., d), (..., motions, d)."""
    d = x.shape[-1]
    translations = np.broadcast_to(np.eye(d), (*x.shape[:-1], d, d))
    rotations = x[..., None, ::-1] * [-1, 1] if d == 2 else np.cross(np.eye(3), x[..., None, :])
    return np.concatenate([translations, rotations], axis=-2)


@dataclass(frozen=True)
class FreeMotion:
    """A rigid motion r that costs no energy.

    Attributes:
        dofs: Its owned velocity dofs.
        moments: (r, v) for each owned dof; the solution is orthogonal to them.
        misfit: The mean of |r·n| / |r| on slip walls, which facets only approximate.
    """

    dofs: np.ndarray
    moments: np.ndarray
    misfit: float


def free_motions(discretisation: Discretisation, material: Material) -> list[FreeMotion]:
    """A basis of the rigid motions that neither a wall nor a resistance holds back."""
    spaces, layout, cells = (
        discretisation.spaces,
        discretisation.velocity,
        discretisation.spaces.cells,
    )
    held = discretisation.boundary.held.size or material.resistance.any() or material.friction.any()
    if anywhere(spaces.comm, bool(held)):
        return []
    d = spaces.dim
    count = d * (d + 1) // 2 if material.symmetric else d
    motions = []
    for weights, misfit in _tangential(discretisation, count):

        def motion(x: np.ndarray, weights: np.ndarray = weights) -> np.ndarray:
            return (weights @ rigid_motions((x[:d].T - cells.centre) / cells.length)[:, :count]).T

        function = fem.Function(spaces.V)
        function.interpolate(motion)
        dofs = function.x.array[: layout.size].copy()
        moments = layout.collect(body_force(spaces, Field(motion, "r", cells, vector=True)))
        dofs[layout.owned_fixed] = moments[layout.owned_fixed] = 0
        motions.append(FreeMotion(dofs, moments, misfit))
    return motions


def _tangential(discretisation: Discretisation, count: int) -> list[tuple[np.ndarray, float]]:
    """The combinations of the first `count` motions that follow all slip walls, and their misfits.

    Facets approximate a round wall, so r·n is small there but not zero. It is told from a real
    obstacle by its sign, which alternates so that it cancels around each vertex.
    """
    spaces, slip, comm = discretisation.spaces, discretisation.boundary.slip, discretisation.comm
    if not anywhere(comm, slip.size > 0):
        return [(weights, 0.0) for weights in np.eye(count)]
    cells, (cell, facet) = spaces.cells, spaces.split(slip)
    points, weights = simplex.quadrature(spaces.dim - 1, 4 + 2 * spaces.elements.bend)
    normals = cells.facet_normals(points, cell, facet)
    areas = np.linalg.norm(normals, axis=2)
    ds = areas * weights
    x = (cells.facet_positions(points, cell, facet) - cells.centre) / cells.length
    r = rigid_motions(x)[:, :, :count]
    across = np.einsum("sqma,sqa->sqm", r, normals / areas[:, :, None])
    crossing = total(comm, np.einsum("sq,sqm,sqn->smn", ds, across, across))
    size = total(comm, np.einsum("sq,sqma,sqna->smn", ds, r, r))
    squares, vectors = comm.bcast(scipy.linalg.eigh(crossing, size) if comm.rank == 0 else None)

    corners = simplex.facet_vertices(spaces.dim)[spaces.sorted_facets(slip)[1]]
    vertices, vertex_map = cells.vertices[cell[:, None], corners], spaces.mesh.topology.index_map(0)

    def around_vertices(values: np.ndarray) -> float:
        sums = accumulate(vertex_map, vertices, (ds * values) @ simplex.barycentric(points))
        return float(total(comm, sums[: vertex_map.size_local] ** 2))

    free = []
    for misfit, vector in zip(np.sqrt(np.abs(squares)), vectors.T, strict=True):
        cancels = around_vertices(across @ vector) < 0.25 * around_vertices(np.abs(across @ vector))
        if misfit < 1e-7 or (misfit < 0.25 and cancels):
            free.append((vector / np.linalg.norm(vector), float(misfit)))
    return free
