"""Groups of vertices that short edges join: lines through a boundary layer, or bits of a sheet.

Clusters merge in pairs, along the shortest edges first, wherever their vertices are stored.
A cluster is named after its lowest global vertex number, whose rank keeps its record.
"""

import itertools

import numpy as np

from wgstokes.geometry.cells import Cells
from wgstokes.support.parallel import Router, anywhere, fetched, global_indices, owners, total

_SHORT = 0.3  # of a cell's longest edge; at 0.45 few iterations are saved, and each costs more
# A pipe's cross-section must stay whole. But a sheet's factors grow as n^1.5, and at about this
# size they cost what they save.
_MOST_VERTICES = 1000
# Where resistance outweighs viscosity, the pressure gains from small clusters along fairly short
# edges too. Anywhere else they would double the iterations.
_FAIRLY_SHORT, _FEW_VERTICES = 0.55, 60
# For the velocity, more sweeps cost far less than exact solves on a whole cross-section of needles.
# An edge runs across a needle if it is at least this share of the cell's width.
_ACROSS, _VERTICES_ACROSS = 0.5, 12
_GRADES_PER_OCTAVE = 2  # edges of one grade merge in the same rounds, which keeps those few
_NEEDLE_FACE = 0.1  # a needle's largest face, over its length²


def scramble(numbers: np.ndarray) -> np.ndarray:
    """Numbers that look random, so that unlike sums of them almost never agree."""
    x = numbers.astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xD1B54A32D192ED03):
        x *= np.uint64(multiplier)
        x ^= x >> np.uint64(29)
    return x


def needle_share(cells: Cells) -> float:
    """The share of all cells that are thin in two directions. Collective."""
    if cells.dim == 2:
        return 0.0
    corners = cells.straight.corners
    squares = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=2).max(axis=1)
    needles = _largest_faces(cells) < _NEEDLE_FACE * squares
    return total(cells.comm, needles) / total(cells.comm, cells.count)


def _largest_faces(cells: Cells) -> np.ndarray:
    return 3 * cells.straight.volumes * cells.straight.steepness.max(axis=1)


class Clusters:
    """The clusters at the corners of the owned cells. Finding them is collective.

    Args:
        cells: The cells.
        generous: (cells,), those whose fairly short edges count too.
        sheets: Whether clusters may grow across needles as far as they do along lines.
        on_axis: (cells, d + 1), sorted vertices whose common edges count as the shortest.

    Attributes:
        vertices, names: (cells, d + 1), the global number and the cluster of each sorted vertex.
        ranks: (cells, d + 1), a rank near that cluster, the same for all who ask.
        found: Whether any cluster on any rank has several vertices.
        clipped: Whether any would have been larger with `sheets`.
    """

    def __init__(
        self,
        cells: Cells,
        generous: np.ndarray | bool = False,
        sheets: bool = True,
        on_axis: np.ndarray | None = None,
    ) -> None:
        index_map = cells.vertex_map
        self._comm = cells.comm
        self._count = index_map.size_local
        self._first = index_map.local_range[0]
        numbers = global_indices(index_map)
        self.vertices = numbers[cells.vertices]
        self._parent = numbers[: self._count].copy()
        self._size = np.ones(self._count, dtype=int)

        ends, ratios, most = _short_edges(cells, self.vertices, generous, sheets, on_axis)
        self.found = anywhere(self._comm, len(ends) > 0)
        clipped = False
        while anywhere(self._comm, len(ends) > 0):
            self._merge(ends, np.floor(_GRADES_PER_OCTAVE * np.log2(ratios)).astype(np.int64))
            ends = np.sort(self._ask(self._parent, ends), axis=1)
            apart = ends[:, 0] != ends[:, 1]
            sizes = self._ask(self._size, ends).sum(axis=1)
            clipped |= bool((apart & (sizes > most) & (most == _VERTICES_ACROSS)).any())
            ends, ratios, most = (a[apart & (sizes <= most)] for a in (ends, ratios, most))
        self.clipped = anywhere(self._comm, clipped)
        while anywhere(
            self._comm, (older := self._ask(self._parent, self._parent)) != self._parent
        ):
            self._parent = older
        names = self._ask(self._parent, numbers)
        self.names = names[cells.vertices]
        self.ranks = owners(self._comm, self._count, names)[0][cells.vertices]

    def key(self, corners: np.ndarray | slice) -> np.ndarray:
        """(cells,), a number for the set of clusters at some corners of each cell."""
        names = np.sort(self.names[:, corners], axis=1)
        return (scramble(names) * (np.diff(names, axis=1, prepend=-1) > 0)).sum(axis=1)

    def _ask(self, records: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The records of vertices, from whichever rank owns them."""
        return fetched(self._comm, records, numbers)

    def _merge(self, ends: np.ndarray, grades: np.ndarray) -> None:
        """Join each two clusters that prefer one another."""
        lots = (scramble(ends).sum(axis=1) >> np.uint64(16)).astype(np.int64)
        order = np.repeat((grades << 48) + lots, 2)
        router = Router(self._comm, owners(self._comm, self._count, ends.ravel())[0])
        who, whom, order = map(router.send, (ends.ravel(), ends[:, ::-1].ravel(), order))
        who -= self._first
        best = np.full(self._count, np.iinfo(np.int64).max)
        np.minimum.at(best, who, order)
        wanted = np.full(self._count, -1)
        wanted[who[order == best[who]]] = whom[order == best[who]]

        asking = np.flatnonzero(wanted >= 0)
        answer, size = (self._ask(records, wanted[asking]) for records in (wanted, self._size))
        mutual = answer == asking + self._first
        self._parent[asking[mutual]] = np.minimum(answer, wanted[asking])[mutual]
        self._size[asking[mutual]] += size[mutual]


def _short_edges(
    cells: Cells,
    vertices: np.ndarray,
    generous: np.ndarray | bool,
    sheets: bool,
    on_axis: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct short edges.

    Returns:
        Their ends, (n, 2); their least ratios to a cell's longest; the largest cluster that each
        may make.
    """
    pairs = np.array(list(itertools.combinations(range(cells.dim + 1), 2)))
    corners = cells.straight.corners
    lengths = np.linalg.norm(corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]], axis=2)
    longest = lengths.max(axis=1, keepdims=True)
    ratios = lengths / longest
    if on_axis is not None:
        ratios[on_axis[:, pairs].all(axis=2)] = np.finfo(float).eps
    most = np.where(ratios < _SHORT, _MOST_VERTICES, _FEW_VERTICES)
    if cells.dim == 3 and not sheets:
        widths = 2 * _largest_faces(cells)[:, None] / longest
        most[lengths > _ACROSS * widths] = _VERTICES_ACROSS

    cell, edge = np.nonzero(ratios < np.where(generous, _FAIRLY_SHORT, _SHORT).reshape(-1, 1))
    ends = vertices[cell[:, None], pairs[edge]]
    ratios = ratios[cell, edge]
    most = most[cell, edge]
    order = np.lexsort((ratios, -most, *ends.T))
    first = order[np.diff(ends[order], axis=0, prepend=-1).any(axis=1)]
    return ends[first], ratios[first], most[first]
