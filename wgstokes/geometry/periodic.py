"""Periodic domains, as a second mesh of the same cells in which paired vertices are one.

That mesh only numbers things. Its paired facets are interior ones like any other, so the operator,
the preconditioner and the traffic between ranks need know nothing of them.
"""

import weakref
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from wgstokes.geometry import simplex
from wgstokes.geometry.boxes import rank_boxes, ranks_around
from wgstokes.geometry.cells import Cells
from wgstokes.geometry.meshes import mesh_in_place
from wgstokes.geometry.spaces import Spaces
from wgstokes.support.parallel import (
    Router,
    anywhere,
    fetched,
    first_row,
    global_indices,
    owners,
    total,
)

_MISMATCH = 1e-4  # of a facet's shortest edge; mesh files often keep only 6 or 7 digits
_HOW = "mesh one side as a copy of the other, in gmsh with `Periodic Curve` or `Periodic Surface`"

_periods = weakref.WeakKeyDictionary[Mesh, np.ndarray]()


def note_periods(mesh: Mesh, periods: np.ndarray) -> None:
    """Record translations (n, d) under which a mesh's sides match, for refinement to keep."""
    if len(periods):
        known = periods_of(mesh)
        is_new = [not (known == period).all(axis=1).any() for period in periods]
        _periods[mesh] = np.vstack([known, periods[is_new]])


def periods_of(mesh: Mesh) -> np.ndarray:
    """Those of the periodic problems that have been stated on a mesh, or on its parents."""
    return _periods.get(mesh, np.zeros((0, mesh.geometry.dim)))


def glue(
    unjoined: Spaces, pairs: Sequence[tuple[str, np.ndarray, np.ndarray]]
) -> tuple[Spaces, np.ndarray]:
    """The spaces with each named pair of sets of sides joined, and the translations (n, d)."""
    if not pairs:
        return unjoined, np.zeros((0, unjoined.dim))
    links, periods = zip(*(_match(unjoined, *pair) for pair in pairs), strict=True)
    merged, is_linked = _merged(unjoined.cells, np.vstack(links))
    numbers = merged[unjoined.cells.entities(0)]
    too_coarse = ValueError("a periodic mesh needs at least 3 cells across each period; refine it")
    if anywhere(unjoined.comm, np.diff(np.sort(numbers, axis=1), axis=1) == 0):
        raise too_coarse
    if _facets_collapse(unjoined.cells, merged, is_linked):
        raise too_coarse

    note_periods(unjoined.mesh, np.array(periods))
    nowhere = np.zeros((unjoined.cells.vertex_map.size_local, unjoined.dim))
    cells = Cells(unjoined.mesh, mesh_in_place(unjoined.comm, numbers, nowhere))
    V = fem.functionspace(cells.skeleton, unjoined.elements.velocity)
    return Spaces(cells, V, unjoined.elements.data_degree, unjoined), np.array(periods)


def _facets(unjoined: Spaces, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their vertex numbers (n, d), and corners followed by centres (n, d + 1, d)."""
    cells = unjoined.cells
    cell, facet = unjoined.split(sides)
    d = unjoined.dim
    numbers = global_indices(cells.vertex_map)[cells.entities(0)]
    numbers = numbers[cell[:, None], cells.facet_corners(cell, facet)]
    points = np.vstack([simplex.vertices(d - 1), np.full(d - 1, 1 / d)])
    return numbers, cells.facet_positions(points, cell, facet)


def _middle(comm: MPI.Comm, x: np.ndarray) -> np.ndarray:
    """That of the box around all ranks' facets."""
    boxes = rank_boxes(comm, x.min(axis=1), x.max(axis=1))
    return (boxes[:, 0].min(axis=0) + boxes[:, 1].max(axis=0)) / 2


def _match(
    unjoined: Spaces, name: str, on: np.ndarray, to: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some of the pairs of global vertex numbers that become one, (n, 2), and the translation."""
    comm = unjoined.comm
    numbers, x = _facets(unjoined, on)
    other_numbers, other = _facets(unjoined, to)
    period = _middle(comm, other) - _middle(comm, x)
    edges = other[:, :-1] - np.roll(other[:, :-1], 1, axis=1)
    allowed = _MISMATCH * np.linalg.norm(edges, axis=2).min(axis=1, keepdims=True)
    boxes = rank_boxes(comm, other[:, -1] - allowed, other[:, -1] + allowed)
    rows, ranks = ranks_around(boxes, x[:, -1] + period)
    router = Router(comm, ranks)
    shifted = router.send(x[rows] + period)
    partner = KDTree(other[:, -1]).query(shifted[:, -1])[1]
    distances = np.linalg.norm(shifted[:, :, None] - other[partner, None], axis=3)
    fits = distances.min(axis=2).max(axis=1) <= allowed[partner, 0]

    for lonely in np.delete(x, rows[router.reply(fits)], 0), np.delete(other, partner[fits], 0):
        if count := total(comm, len(lonely)):
            raise ValueError(
                f"the boundaries of {name} do not match under the translation {period}: they have "
                f"{total(comm, len(x))} and {total(comm, len(other))} facets, and {count} have no "
                f"partner, such as the one at {first_row(comm, lonely)[0, -1]}; {_HOW}"
            )
    images = other_numbers[partner[:, None], distances[:, :-1, :-1].argmin(axis=2)]
    return np.stack([router.send(numbers[rows]), images], axis=2)[fits].reshape(-1, 2), period


def _merged(cells: Cells, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each local vertex, the least number that all ranks' links join it to, and if any do."""
    comm = cells.comm
    least = np.arange(*cells.vertex_map.local_range)
    ranks, first = owners(comm, len(least), links.ravel())
    router = Router(comm, ranks)
    linked = router.send(links.ravel()) - first
    ends = links
    while anywhere(comm, ends[:, 0] != ends[:, 1]):
        np.minimum.at(least, linked, router.send(ends.min(axis=1).repeat(2)))
        ends = router.reply(least[linked]).reshape(-1, 2)
    records = np.column_stack([least, np.bincount(linked, minlength=len(least))])
    merged, counts = fetched(comm, records, global_indices(cells.vertex_map)).T
    return merged, counts > 0


def _facets_collapse(cells: Cells, merged: np.ndarray, is_linked: np.ndarray) -> bool:
    """Whether some vertex neighbours two that become one, so that distinct edges would too."""
    first, second = np.triu_indices(cells.dim + 1, 1)
    ends = np.stack([cells.vertices[:, first], cells.vertices[:, second]], axis=2)
    touching = is_linked[ends].any(axis=2)
    edges = merged[ends[touching]]
    vectors = (cells.straight.corners[:, second] - cells.straight.corners[:, first])[touching]
    vectors *= np.sign(edges[:, 1] - edges[:, 0])[:, None]
    edges.sort(axis=1)
    router = Router(cells.comm, edges[:, 0] % cells.comm.size)
    vectors = router.send(vectors)
    _, one, group = np.unique(router.send(edges), axis=0, return_index=True, return_inverse=True)
    differences = np.linalg.norm(vectors - vectors[one][group], axis=1)
    return anywhere(cells.comm, differences > np.linalg.norm(vectors, axis=1) / 2)
