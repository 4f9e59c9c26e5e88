"""Rigid motions, and which of them the boundary conditions leave free."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.field import Field
from wgstokes.physics.material import Material, cell_means
from wgstokes.support.parallel import accumulate, anywhere, total
from wgstokes.system.discretisation import Discretisation
from wgstokes.system.loads import body_force

_EXACTLY = 1e-7  # a mean |r·n| / |r| that is only the rounding of coordinates
_NEARLY = 0.25  # and one that the facets of a coarse round wall may leave
_TILTED = 0.25  # the squared tilt of facets along r, over what the wall's curvature explains
_CREASE = 0.1  # the variance of the normals at a vertex, beyond which the wall has an edge there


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


def free_motions(
    discretisation: Discretisation, material: Material
) -> tuple[list[FreeMotion], bool]:
    """A basis of the rigid motions that nothing holds back; and `Nullspace.needs_steadying`."""
    spaces = discretisation.spaces
    layout = discretisation.velocity
    cells = discretisation.spaces.cells
    coordinates = discretisation.boundary.coordinates
    walls = discretisation.boundary.held.size - coordinates.axis.size
    held = walls or material.resistance.any() or material.friction.any()
    if anywhere(spaces.comm, bool(held)):
        return [], False
    d = spaces.dim
    motions = []
    loose = _tangential(discretisation, _candidates(discretisation, material))
    if material.holds_motions:
        return [], bool(loose)
    for weights, misfit in _unhindered(discretisation, material, loose):

        def motion(x: np.ndarray, weights: np.ndarray = weights) -> np.ndarray:
            return (weights @ rigid_motions((x[:d].T - cells.centre) / cells.length)).T

        function, _ = spaces.unjoined.new_functions()
        function.interpolate(lambda x: coordinates.weight(x[0]) * motion(x))
        dofs = spaces.velocity_from(spaces.unjoined, function.x.array)[: layout.size].copy()
        moments = layout.collect(body_force(spaces, Field(motion, "r", cells, vector=True)))
        dofs[layout.owned_fixed] = moments[layout.owned_fixed] = 0
        motions.append(FreeMotion(dofs, moments, misfit))
    return motions, bool(loose)


def _candidates(discretisation: Discretisation, material: Material) -> np.ndarray:
    """A basis (motions, n) of those that the stress ignores, and that any periods allow."""
    d = discretisation.spaces.dim
    periods = discretisation.boundary.periods
    count = d * (d + 1) // 2
    if discretisation.boundary.coordinates.is_revolved:
        return np.eye(count)[:, 1:2]  # along the axis
    directions = periods / np.linalg.norm(periods, axis=1, keepdims=True)
    gaps = (rigid_motions(directions) - rigid_motions(0 * directions)).swapaxes(1, 2)
    rotations = np.eye(count)[count if material.symmetric else d :]
    held = np.vstack([np.zeros(count), gaps.reshape(-1, count), rotations])
    return scipy.linalg.null_space(held, _EXACTLY)


def _unhindered(
    discretisation: Discretisation, material: Material, free: list[tuple[np.ndarray, float]]
) -> list[tuple[np.ndarray, float]]:
    """The mixtures of some motions that meet no tensor resistance and no period's flow rate."""
    spaces = discretisation.spaces
    cells = discretisation.spaces.cells
    boundary = discretisation.boundary
    if not free or (material.tensor is None and not boundary.driven):
        return free
    basis = np.array([w for w, _ in free])
    points, weights = simplex.quadrature(spaces.dim, 2)
    x = cells.positions(points)[: spaces.dim].transpose(1, 2, 0)
    r = basis @ rigid_motions((x - cells.centre) / cells.length)  # (cells, q, motions, d)
    shares = cells.volumes[:, None] * weights / (weights.sum() * cells.whole_volume)
    means = total(spaces.comm, np.einsum("cq,cqma->cma", shares, r))
    held = [
        means @ port.slope / np.linalg.norm(port.slope)
        for port in boundary.ports
        if port.slope is not None
    ]
    if material.tensor is not None:
        tensor = cell_means(spaces, material.tensor)
        work = total(spaces.comm, np.einsum("cq,cqma,cab,cqnb->cmn", shares, r, tensor, r))
        size = total(spaces.comm, shares.sum(axis=1) * np.abs(tensor).max(axis=(1, 2)))
        held += list(work / (size or 1))
    _, values, mixtures = np.linalg.svd(np.array(held))
    misfit = max(misfit for _, misfit in free)
    return [(mixture @ basis, misfit) for mixture in mixtures[(values > _EXACTLY).sum() :]]


def _tangential(
    discretisation: Discretisation, basis: np.ndarray
) -> list[tuple[np.ndarray, float]]:
    """The motions in a basis that follow all slip walls and cross ports squarely, with misfits."""
    spaces, boundary, comm = discretisation.spaces, discretisation.boundary, discretisation.comm
    sides = np.concatenate([boundary.slip, boundary.straight])
    if not anywhere(comm, sides.size > 0):
        return [(weights, 0.0) for weights in basis.T]
    cells = spaces.cells
    cell, facet = spaces.split(sides)
    points, weights = simplex.quadrature(spaces.dim - 1, 4 + 2 * spaces.elements.bend)
    normals = cells.facet_normals(points, cell, facet)
    areas = np.linalg.norm(normals, axis=2)
    ds, normals = areas * weights, normals / areas[:, :, None]  # (sides, q) and (sides, q, d)
    x = (cells.facet_positions(points, cell, facet) - cells.centre) / cells.length
    r = basis.T @ rigid_motions(x)  # (sides, q, motions, d)

    # The least values of ∫|the part of r that is held|² / ∫|r|².
    held = np.einsum("sqma,sqa,sqb->sqmb", r, normals, normals)
    walls = len(boundary.slip)
    held[walls:] = r[walls:] - held[walls:]
    grams = [total(comm, np.einsum("sq,sqma,sqna->smn", ds, v, v)) for v in (held, r)]
    squares, vectors = comm.bcast(scipy.linalg.eigh(*grams) if comm.rank == 0 else None)

    free = []
    for misfit, vector in zip(np.sqrt(np.abs(squares)), vectors.T, strict=True):
        motion = np.einsum("sqma,m->sqa", r, vector)
        at_ports = total(
            comm, np.einsum("sq,sqma,m->sqa", np.sqrt(ds), held, vector)[walls:].ravel() ** 2
        )
        on_walls = boundary.slip, ds[:walls], normals[:walls], motion[:walls]
        if misfit < _EXACTLY or (
            misfit < _NEARLY and at_ports < _EXACTLY and _is_faceting(spaces, *on_walls)
        ):
            free.append((basis @ vector / np.linalg.norm(vector), float(misfit)))
    return free


def _is_faceting(
    spaces: Spaces, sides: np.ndarray, ds: np.ndarray, normals: np.ndarray, r: np.ndarray
) -> bool:
    """Whether a motion r crosses sides only because they are the facets of a smooth wall.

    Then r·n changes sign within facets, or they tilt along r by less than the wall turns across it.
    The facets of a rough wall tilt with no such excuse. All values are (sides, q, ...).
    """
    cells = spaces.cells
    cell, facet = spaces.split(sides)
    area = ds.sum(axis=1)
    across = np.einsum("sqa,sqa->sq", r, normals)
    tilt = (ds * across).sum(axis=1) / area
    within = (ds * (across - tilt[:, None]) ** 2).sum(axis=1) / area

    # How the normals around each vertex differ from their mean, at right angles to r.
    n = normals.mean(axis=1)
    motion = r.mean(axis=1)
    vertices = cells.entities(0)[cell[:, None], cells.facet_corners(cell, facet)]
    count, *sums = (
        accumulate(cells.vertex_map, vertices, v)[vertices] for v in (1.0, *n.T[:, :, None])
    )
    turn = n[:, None] - np.stack(sums, axis=2) / count[:, :, None]  # (sides, d, d)
    smooth = (turn**2).sum(axis=2) < _CREASE
    sideways = (turn**2).sum(axis=2) * (motion**2).sum(axis=1)[:, None] - (
        turn @ motion[:, :, None]
    )[:, :, 0] ** 2
    excuse = within + (sideways * smooth).mean(axis=1)
    return bool(total(spaces.comm, area * tilt**2) < _TILTED * total(spaces.comm, area * excuse))
