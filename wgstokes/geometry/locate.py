"""Find points in the cells of a distributed mesh."""

import numpy as np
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
    comm = cells.comm
    if any(other.shape != x.shape or (other != x).any() for other in comm.allgather(x)):
        raise ValueError("every rank must pass the same points")
    point, cell = _candidates(cells, x)
    X, distance = _pull_back(cells, x[point], cell)
    nearest = np.full(len(x), np.inf)
    np.minimum.at(nearest, point, distance)
    nearest = np.min(comm.allgather(nearest), axis=0)
    chosen = distance <= np.minimum(nearest[point] + _TOUCHING, _NEAR)
    return point[chosen], cell[chosen], X[chosen]


def _candidates(cells: Cells, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point and an owned cell whose bounding box, a little enlarged, holds it."""
    nodes = cells.nodes[:, :, : cells.dim]
    centres, reach = (nodes.max(axis=1) + nodes.min(axis=1)) / 2, np.ptp(nodes, axis=1) / 2
    reach *= 1 + 2 * cells.dim * _NEAR
    reach += _BULGE * cells.curved[:, None] * reach.max(axis=1, keepdims=True)
    tree, radii = KDTree(x), reach.max(axis=1)
    near = np.flatnonzero(tree.query(centres, p=np.inf)[0] <= radii)
    found = tree.query_ball_point(centres[near], radii[near], p=np.inf) if near.size else []
    point, cell = np.concatenate([[], *found]).astype(int), np.repeat(near, list(map(len, found)))
    inside = (np.abs(x[point] - centres[cell]) <= reach[cell]).all(axis=1)
    return point[inside], cell[inside]


def _pull_back(cells: Cells, x: np.ndarray, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point in its cell's reference cell, by Newton's method, and how far outside it lies."""
    X, moving = np.full(x.shape, 1 / (cells.dim + 1)), np.arange(len(x))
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
