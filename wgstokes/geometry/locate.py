"""Find points in the cells of a distributed mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import Cells, adjugates

# Distances from a cell, as fractions of its height.
_TOUCHING = 1e-9
_NEAR = 1e-2  # lets points on a round wall count as inside the cells that approximate it
_BULGE = 0.25  # of a curved cell's size, by which it may reach beyond its nodes
_NEWTON_STEPS, _CONVERGED = 12, 1e-7  # the step after one so small is round-off


def locate(cells: Cells, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For points (n, d) that all ranks pass alike, those in this rank's cells. Collective.

    Returns:
        Their numbers, their cells, and their reference points. A point where cells meet is listed
        for each, and one outside the mesh for none.
    """
    _check_alike(cells.comm, x)
    point, cell = _candidates(cells, x)
    X, distance = _pull_back(cells, x[point], cell)
    nearest = _nearest(cells.comm, len(x), point, distance)
    chosen = distance <= np.minimum(nearest + _TOUCHING, _NEAR)
    return point[chosen], cell[chosen], X[chosen]


def locate_on_wall(mesh: Mesh, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `locate`, for the nearest points on a mesh of facets."""
    _check_alike(mesh.comm, x)
    d = mesh.topology.dim
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    count = mesh.topology.index_map(d).size_local
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][:count], : x.shape[1]]
    sizes = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
    found = KDTree(x).query_ball_point(nodes.mean(axis=1), sizes)
    point = np.concatenate([[], *found]).astype(int)
    cell = np.repeat(np.arange(count), list(map(len, found)))

    X = np.full((len(cell), d), 1 / (d + 1))
    offsets = nodes[cell] - x[point, None]
    for _ in range(_NEWTON_STEPS if element.degree > 1 else 1):  # Gauss and Newton's
        miss, *tangents = np.einsum("jni,nia->jna", element.tabulate(1, X)[..., 0], offsets)
        X = np.clip(
            X - np.einsum("nja,na->nj", np.linalg.pinv(np.stack(tangents, axis=2)), miss), -1, 2
        )
    weights = simplex.barycentric(X).clip(0)
    X = weights[:, 1:] / weights.sum(axis=1, keepdims=True)
    distance = np.linalg.norm(
        np.einsum("ni,nia->na", element.tabulate(0, X)[0, :, :, 0], offsets), axis=1
    )
    nearest = _nearest(mesh.comm, len(x), point, distance)
    chosen = distance <= np.minimum(nearest + _TOUCHING * sizes[cell], _BULGE * sizes[cell])
    return point[chosen], cell[chosen], X[chosen]


def _check_alike(comm: MPI.Comm, x: np.ndarray) -> None:
    if any(other.shape != x.shape or (other != x).any() for other in comm.allgather(x)):
        raise ValueError("every rank must pass the same points")


def _nearest(comm: MPI.Comm, count: int, point: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """For each listed point, the least of its distances on all ranks."""
    nearest = np.full(count, np.inf)
    np.minimum.at(nearest, point, distance)
    comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
    return nearest[point]


def _candidates(cells: Cells, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point and an owned cell whose bounding box, a little enlarged, holds it."""
    nodes = cells.nodes[:, :, : cells.dim]
    centres = (nodes.max(axis=1) + nodes.min(axis=1)) / 2
    reach = np.ptp(nodes, axis=1) / 2
    reach *= 1 + 2 * cells.dim * _NEAR
    reach += _BULGE * cells.curved[:, None] * reach.max(axis=1, keepdims=True)
    tree = KDTree(x)
    radii = reach.max(axis=1)
    near = np.flatnonzero(tree.query(centres, p=np.inf)[0] <= radii)
    found = tree.query_ball_point(centres[near], radii[near], p=np.inf) if near.size else []
    point = np.concatenate([[], *found]).astype(int)
    cell = np.repeat(near, list(map(len, found)))
    inside = (np.abs(x[point] - centres[cell]) <= reach[cell]).all(axis=1)
    return point[inside], cell[inside]


def _pull_back(cells: Cells, x: np.ndarray, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point in its cell's reference cell, by Newton's method, and how far outside it lies."""
    X = np.full(x.shape, 1 / (cells.dim + 1))
    moving = np.arange(len(x))
    offsets = x - cells.nodes[cell, 0, : cells.dim]
    for _ in range(_NEWTON_STEPS):
        images, jacobians = cells.map(X[moving, None], cell[moving], relative=True)
        adjugate, determinant = adjugates(jacobians[:, 0])
        step = np.einsum("nja,na->nj", adjugate, offsets[moving] - images[:, 0])
        step /= np.where(determinant == 0, 1, determinant)[:, None]
        X[moving] = np.clip(X[moving] + step, -1, 2)
        moving = moving[cells.curved[cell[moving]] & (np.abs(step).max(axis=1) > _CONVERGED)]
    outside = np.maximum(-simplex.barycentric(X).min(axis=1), 0)
    outside[moving] = np.inf
    return X, outside
