"""Groups of vertices that short edges join: lines through a boundary layer, or bits of a sheet.

Clusters merge in pairs, along the shortest edges first, wherever their vertices are stored.
A cluster is named after its lowest global vertex number, whose rank keeps its record.
"""

import itertools

import numpy as np

from wgstokes.geometry.cells import Cells
from wgstokes.support.parallel import Post, anywhere, global_indices, owners, total

_SHORT = 0.3  # of a cell's longest edge; at 0.45 few iterations are saved, and each costs more
_MOST_VERTICES = 200  # a pipe's cross-section must stay whole, but a sheet's factors grow as n^1.5
# Where resistance outweighs viscosity, the pressure gains from small clusters along fairly short
# edges too. Anywhere else they would double the iterations.
_FAIRLY_SHORT, _FEW_VERTICES = 0.55, 60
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
    corners, slopes = cells.straight.corners, cells.straight.slopes
    if cells.dim == 2:
        return 0.0
    faces = 3 * cells.straight.volumes * np.linalg.norm(slopes, axis=2).max(axis=1)
    squares = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=2).max(axis=1)
    return total(cells.comm, faces < _NEEDLE_FACE * squares) / total(cells.comm, cells.count)


class Clusters:
    """The clusters at the corners of the owned cells. Finding them is collective.

    Args:
        cells: The cells.
        generous: (cells,), those whose fairly short edges count too.

    Attributes:
        vertices, names: (cells, d + 1), the global number and the cluster of each sorted vertex.
        ranks: (cells, d + 1), a rank near that cluster, the same for all who ask.
        found: Whether any cluster on any rank has several vertices.
    """

    def __init__(self, cells: Cells, generous: np.ndarray | bool = False) -> None:
        index_map = cells.vertex_map
        self._comm, self._count = cells.comm, index_map.size_local
        self._first = index_map.local_range[0]
        numbers = global_indices(index_map)
        self.vertices = numbers[cells.vertices]
        self._parent = numbers[: self._count].copy()
        self._size = np.ones(self._count, dtype=int)

        limits = np.where(generous, _FAIRLY_SHORT, _SHORT).reshape(-1, 1)
        ends, ratios = _short_edges(cells, self.vertices, limits)
        self.found = anywhere(self._comm, len(ends) > 0)
        while anywhere(self._comm, len(ends) > 0):
            self._merge(ends, np.floor(_GRADES_PER_OCTAVE * np.log2(ratios)).astype(np.int64))
            ends = np.sort(self._ask(self._parent, ends), axis=1)
            room = self._ask(self._size, ends).sum(axis=1) <= np.where(
                ratios < _SHORT, _MOST_VERTICES, _FEW_VERTICES
            )
            left = room & (ends[:, 0] != ends[:, 1])
            ends, ratios = ends[left], ratios[left]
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
        post = Post(self._comm, owners(self._comm, self._count, numbers.ravel())[0])
        return post.reply(records[post.send(numbers.ravel()) - self._first]).reshape(numbers.shape)

    def _merge(self, ends: np.ndarray, grades: np.ndarray) -> None:
        """Join each two clusters that prefer one another."""
        lots = (scramble(ends).sum(axis=1) >> np.uint64(16)).astype(np.int64)
        order = np.repeat((grades << 48) + lots, 2)
        post = Post(self._comm, owners(self._comm, self._count, ends.ravel())[0])
        who, whom, order = map(post.send, (ends.ravel(), ends[:, ::-1].ravel(), order))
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
    cells: Cells, vertices: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ends (n, 2) of the distinct short edges, and their least ratios to a cell's longest."""
    pairs = np.array(list(itertools.combinations(range(cells.dim + 1), 2)))
    corners = cells.straight.corners
    lengths = np.linalg.norm(corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]], axis=2)
    ratios = lengths / lengths.max(axis=1, keepdims=True)
    cell, edge = np.nonzero(ratios < limits)
    ends = vertices[cell[:, None], pairs[edge]]
    ratios = ratios[cell, edge]
    order = np.lexsort((ratios, *ends.T))
    first = order[np.diff(ends[order], axis=0, prepend=-1).any(axis=1)]
    return ends[first], ratios[first]
