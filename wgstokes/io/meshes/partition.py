"""Choose how a new mesh's cells go to the ranks."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.graph import adjacencylist
from dolfinx.mesh import GhostMode, create_cell_partitioner

FEWEST_CELLS_PER_RANK = 8  # graph partitioners may refuse smaller meshes, as ParMETIS does


def cell_partitioner(comm: MPI.Comm, count: int, ghost_mode: GhostMode) -> Callable | None:
    """A partitioner for a mesh of which this rank has `count` cells. Collective."""
    if comm.size == 1:
        return None
    if comm.allreduce(count) >= FEWEST_CELLS_PER_RANK * comm.size:
        return create_cell_partitioner(ghost_mode, 2)
    return create_cell_partitioner(_in_order, ghost_mode, 2)


def _in_order(_: MPI.Comm, parts: int, graph: Any, ghosting: bool) -> Any:
    """Deal out runs of cells. Each cell's list has its owner, then the ranks that see it."""
    owners = np.arange(graph.num_nodes) * parts // max(graph.num_nodes, 1)
    lists = [
        list(dict.fromkeys([owner, *(owners[graph.links(cell)] if ghosting else ())]))
        for cell, owner in enumerate(owners)
    ]
    ranks = np.array([rank for some in lists for rank in some], dtype=np.int32)
    return adjacencylist(ranks, np.cumsum([0, *map(len, lists)], dtype=np.int32))._cpp_object
