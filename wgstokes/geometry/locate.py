"""Find points in the cells of a distributed mesh."""

import functools
import zlib
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from wgstokes.geometry import simplex
from wgstokes.geometry.boxes import rank_boxes, ranks_around
from wgstokes.geometry.cells import Cells, adjugates
from wgstokes.support.parallel import Router, even_share, gathered, private_copy

# Distances from a cell, as fractions of its height.
_TOUCHING = 1e-9
_NEAR = 1e-2  # lets points on a round wall count as inside the cells that approximate it
_BULGE = 0.25  # of a curved cell's size, by which it may reach beyond its nodes
_POINTS_AT_ONCE = 1 << 15  # each has up to some tens of candidate cells
_NEWTON_STEPS, _CONVERGED = 12, 1e-7  # the step after one so small is round-off


class _Pairs(NamedTuple):
    """Points with cells: their places there, and how far outside, in units of `size`."""

    point: np.ndarray
    cell: np.ndarray
    X: np.ndarray
    distance: np.ndarray
    size: np.ndarray


class Located:
    """Each rank's own points, in the cells of any rank. Every method is collective.

    A *hit* is a point in one of this rank's cells. A point where cells meet has a hit in each, and
    one outside the mesh has none.

    Attributes:
        cell, X: The cell and the reference point of each hit.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        x: np.ndarray,
        boxes: tuple[np.ndarray, np.ndarray],
        search: Callable[[np.ndarray], _Pairs],
    ) -> None:
        self._comm = comm
        self._count = len(x)
        self._rows, ranks = ranks_around(rank_boxes(comm, *boxes), x)
        self._router = Router(comm, ranks)
        arrived = self._router.send(x[self._rows])
        self._arrivals = len(arrived)
        starts = range(0, max(len(arrived), 1), _POINTS_AT_ONCE)
        groups = [search(arrived[start : start + _POINTS_AT_ONCE]) for start in starts]
        for start, group in zip(starts, groups, strict=True):
            group.point[:] += start
        self._point, self.cell, self.X, distance, size = map(
            np.concatenate, zip(*groups, strict=True)
        )
        nearest = self.at_hits(self._combined(np.minimum, np.inf, distance))
        self._keep(distance <= nearest + _TOUCHING * size)

    def at_hits(self, values: np.ndarray) -> np.ndarray:
        """From values for this rank's points, those for its hits."""
        return self._router.send(values[self._rows])[self._point]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """From values for this rank's hits, the sums for its points."""
        return self._combined(np.add, 0.0, values)

    def keep_one_hit(self) -> None:
        """For each point, that in the first cell of the lowest rank."""
        self._keep(np.unique(self._point, return_index=True)[1])
        ranks = np.full(len(self._point), self._comm.rank)
        self._keep(self.at_hits(self._combined(np.minimum, np.inf, ranks)) == ranks)

    def _keep(self, hits: np.ndarray) -> None:
        self._point = self._point[hits]
        self.cell = self.cell[hits]
        self.X = self.X[hits]

    def _combined(self, how: np.ufunc, start: float, values: np.ndarray) -> np.ndarray:
        here = np.full((self._arrivals, *values.shape[1:]), start)
        how.at(here, self._point, values)
        result = np.full((self._count, *values.shape[1:]), start)
        how.at(result, self._rows, self._router.reply(here))
        return result


def share_of(comm: MPI.Comm, x: np.ndarray) -> np.ndarray:
    """This rank's part of the points that all ranks pass alike. Collective."""
    checksums = gathered(comm, np.array([zlib.crc32(np.ascontiguousarray(x + 0.0))]))
    if (checksums != checksums[0]).any():
        raise ValueError("every rank must pass the same points")
    return x[even_share(comm, len(x))]


def locate(cells: Cells, x: np.ndarray) -> Located:
    """This rank's points (n, d). Collective."""
    nodes = cells.nodes[:, :, : cells.dim]
    centres = (nodes.max(axis=1) + nodes.min(axis=1)) / 2
    reach = np.ptp(nodes, axis=1) / 2
    reach *= 1 + 2 * cells.dim * _NEAR
    reach += _BULGE * cells.curved[:, None] * reach.max(axis=1, keepdims=True)

    def search(points: np.ndarray) -> _Pairs:
        point, cell = _in_boxes(centres, reach, points)
        X, distance = _pull_back(cells, points[point], cell)
        near = distance <= _NEAR
        return _Pairs(point[near], cell[near], X[near], distance[near], np.ones(near.sum()))

    return Located(cells.comm, x, (centres - reach, centres + reach), search)


def locate_on_wall(mesh: Mesh, x: np.ndarray) -> Located:
    """As `locate`, for the nearest points on a mesh of facets."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][:count], : x.shape[1]]
    sizes = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
    boxes = nodes.mean(axis=1) - sizes[:, None], nodes.mean(axis=1) + sizes[:, None]
    search = functools.partial(_search_wall, mesh, nodes, sizes)
    return Located(private_copy(mesh.comm), x, boxes, search)


def _search_wall(mesh: Mesh, nodes: np.ndarray, sizes: np.ndarray, x: np.ndarray) -> _Pairs:
    d = mesh.topology.dim
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    found = KDTree(x).query_ball_point(nodes.mean(axis=1), sizes)
    point = np.concatenate([[], *found]).astype(int)
    cell = np.repeat(np.arange(len(nodes)), list(map(len, found)))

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
    near = distance <= _BULGE * sizes[cell]
    return _Pairs(point[near], cell[near], X[near], distance[near], sizes[cell[near]])


def _in_boxes(
    centres: np.ndarray, reach: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a point and a box that holds it."""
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
