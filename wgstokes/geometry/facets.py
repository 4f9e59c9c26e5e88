"""Which cell lies across each facet, on this rank or on another."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from wgstokes.geometry.cells import Cells
from wgstokes.support.parallel import (
    Exchange,
    accumulate,
    first_row,
    global_indices,
    shared_errors,
    trade,
)


class Facets:
    """The sides of the owned cells. Side (d + 1)·c + f is cell c's view of its facet f.

    Attributes:
        index: (sides,), the mesh's local facet number.
        partner: (sides,), the other side of the facet if this rank has it, else the side itself.
        exterior: The sides on the boundary of the domain.
        shared: The sides whose partner is on another rank.
    """

    def __init__(self, cells: Cells) -> None:
        self._comm = cells.comm
        self._per_cell = cells.dim + 1
        self.index = index = cells.entities(cells.dim - 1).ravel()
        self.index_map = cells.skeleton.topology.index_map(cells.dim - 1)
        sides = np.arange(index.size)
        here = np.bincount(index)[index]
        everywhere = accumulate(self.index_map, index, 1.0)[index]
        with shared_errors(self._comm):
            if (everywhere > 2).any():
                raise ValueError("a facet has more than two cells; remove the repeated cells")
        sums = np.bincount(index, sides)[index].astype(np.int64)
        self.partner = np.where(here == 2, sums - sides, sides)
        self.exterior = np.flatnonzero(everywhere == 1)

        shared = np.flatnonzero(everywhere > here)
        rank_sums = accumulate(self.index_map, index[shared], self._comm.rank)[index[shared]]
        ranks = rank_sums.astype(int) - self._comm.rank
        # Both ranks list their common facets by global number, so messages need no labels.
        by_rank = np.lexsort((global_indices(self.index_map)[index[shared]], ranks))
        self.shared = shared[by_rank]
        self._ranks = ranks[by_rank]
        self._messages = [
            (int(rank), slice(start, start + count))
            for rank, start, count in zip(
                *np.unique(ranks[by_rank], return_index=True, return_counts=True), strict=True
            )
        ]
        self._check_overlaps(cells)

    def _check_overlaps(self, cells: Cells) -> None:
        """Two cells must lie on opposite sides of their facet, and so orient it oppositely."""
        signs = (np.sign(cells.determinant)[:, None] * (-1) ** np.argsort(cells.order)).ravel()
        folded = signs == self.across(signs)
        folded[self.exterior] = False
        if count := self._comm.allreduce(int(folded.sum())):
            centres = cells.nodes[np.flatnonzero(folded) // self._per_cell, : self._per_cell]
            where = first_row(self._comm, centres.mean(axis=1))[0, : cells.dim]
            raise ValueError(
                f"the mesh is tangled: cells overlap at {count // 2} facets, such as near {where}; "
                "move its vertices less, or regenerate it"
            )

    def swap(self, values: np.ndarray) -> np.ndarray:
        """Trade one row for each `shared` side with its partner."""
        return trade(self._comm, values, self._messages, self._messages, len(values))

    def exchange(self, size: int, own: np.ndarray, copies: np.ndarray) -> Exchange:
        """For an array that has `own` values of each `shared` side, and `copies` of its partner's.

        Both are places in the array, (shared sides, n).
        """
        return Exchange(self._comm, size, copies, self._ranks[:, None], self.swap(own))

    def across(self, values: np.ndarray) -> np.ndarray:
        """For values (sides, ...), those of the partners. An exterior side gets its own."""
        result = values[self.partner]
        result[self.shared] = self.swap(values[self.shared])
        return result

    def count_pieces(self) -> int:
        """The number of parts of the mesh that no facet joins."""
        cell = np.arange(self.index.size) // self._per_cell
        count, label = components(cell.size // self._per_cell, cell, self.partner // self._per_cell)
        mine = label[cell[self.shared]].astype(np.int64) + (self._comm.exscan(count) or 0)
        links = np.unique(np.column_stack([mine, self.swap(mine)]), axis=0)
        all_links = np.vstack(self._comm.allgather(links))  # a few rows for each rank
        return components(self._comm.allreduce(count), *all_links.T)[0]


def components(size: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of connected parts of a graph with these edges, and each node's part."""
    graph = coo_array((np.ones(first.size), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)
