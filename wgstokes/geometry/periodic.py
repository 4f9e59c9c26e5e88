"""Periodic domains, as a second mesh of the same cells in which paired vertices are one.

That mesh only numbers things. Its paired facets are interior ones like any other, so the operator,
the preconditioner and the traffic between ranks need know nothing of them. To find the pairs, the
ranks share the facets of the paired boundaries.
"""

import weakref
from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import Cells
from wgstokes.geometry.meshes import mesh_in_place
from wgstokes.geometry.spaces import Spaces
from wgstokes.support.parallel import anywhere, global_indices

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
    numbers = _merged(
        global_indices(unjoined.cells.vertex_map)[unjoined.cells.entities(0)], np.vstack(links)
    )
    too_coarse = ValueError("a periodic mesh needs at least 3 cells across each period; refine it")
    if anywhere(unjoined.comm, np.diff(np.sort(numbers, axis=1), axis=1) == 0):
        raise too_coarse
    if _facets_collapse(unjoined, np.vstack(links)):
        raise too_coarse

    note_periods(unjoined.mesh, np.array(periods))
    nowhere = np.zeros((unjoined.cells.vertex_map.size_local, unjoined.dim))
    cells = Cells(unjoined.mesh, mesh_in_place(unjoined.comm, numbers, nowhere))
    V = fem.functionspace(cells.skeleton, unjoined.elements.velocity)
    return Spaces(cells, V, unjoined.elements.data_degree, unjoined), np.array(periods)


def _facets(unjoined: Spaces, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All ranks' facets: vertex numbers (n, d), and corners followed by centres (n, d + 1, d)."""
    cells = unjoined.cells
    cell, facet = unjoined.split(sides)
    d = unjoined.dim
    numbers = global_indices(cells.vertex_map)[cells.entities(0)]
    numbers = numbers[cell[:, None], cells.facet_corners(cell, facet)]
    points = np.vstack([simplex.vertices(d - 1), np.full(d - 1, 1 / d)])
    x = cells.facet_positions(points, cell, facet)
    return np.concatenate(unjoined.comm.allgather(numbers)), np.concatenate(
        unjoined.comm.allgather(x)
    )


def _match(
    unjoined: Spaces, name: str, on: np.ndarray, to: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of global vertex numbers that become one, (n, 2), and the translation."""
    numbers, x = _facets(unjoined, on)
    other_numbers, other = _facets(unjoined, to)
    period = (other.min(axis=(0, 1)) + other.max(axis=(0, 1))) / 2
    period -= (x.min(axis=(0, 1)) + x.max(axis=(0, 1))) / 2
    partner = KDTree(other[:, -1]).query(x[:, -1] + period)[1]
    distances = np.linalg.norm((x + period)[:, :, None] - other[partner, None], axis=3)
    shortest = np.linalg.norm(x[:, :-1] - np.roll(x[:, :-1], 1, axis=1), axis=2).min(axis=1)
    lonely = x[distances.min(axis=2).max(axis=1) > _MISMATCH * shortest]
    lonely = lonely if len(lonely) else np.delete(other, partner, axis=0)
    if len(lonely):
        raise ValueError(
            f"the boundaries of {name} do not match under the translation {period}: they have "
            f"{len(x)} and {len(other)} facets, and {len(lonely)} have no partner, such as the one "
            f"at {lonely[0, -1]}; {_HOW}"
        )
    images = other_numbers[partner[:, None], distances[:, :-1, :-1].argmin(axis=2)]
    return np.column_stack([numbers.ravel(), images.ravel()]), period


def _merged(numbers: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Vertex numbers, each replaced by the least that the links join it to."""
    linked, ends = np.unique(links, return_inverse=True)
    graph = coo_array((np.ones(len(links)), tuple(ends.reshape(-1, 2).T)), shape=(len(linked),) * 2)
    group = connected_components(graph, directed=False)[1]
    least = linked[np.unique(group, return_index=True)[1]][group]
    place = np.searchsorted(linked, numbers).clip(max=len(linked) - 1)
    return np.where(linked[place] == numbers, least[place], numbers)


def _facets_collapse(unjoined: Spaces, links: np.ndarray) -> bool:
    """Whether some vertex neighbours two that become one, so that distinct edges would too."""
    cells = unjoined.cells
    numbers = global_indices(cells.vertex_map)[cells.vertices]
    first, second = np.triu_indices(unjoined.dim + 1, 1)
    linked = np.isin(numbers, links)
    touching = linked[:, first] | linked[:, second]
    edges = np.column_stack([numbers[:, first][touching], numbers[:, second][touching]])
    vectors = (cells.straight.corners[:, second] - cells.straight.corners[:, first])[touching]
    edges, vectors = (
        np.concatenate(unjoined.comm.allgather(a)) for a in (_merged(edges, links), vectors)
    )
    vectors *= np.sign(edges[:, 1] - edges[:, 0])[:, None]
    _, one, group = np.unique(
        np.sort(edges, axis=1), axis=0, return_index=True, return_inverse=True
    )
    differences = np.linalg.norm(vectors - vectors[one][group], axis=1)
    return bool((differences > np.linalg.norm(vectors, axis=1) / 2).any())
