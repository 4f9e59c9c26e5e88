"""Clusters of vertices, against the lines and cross-sections that the meshes were built from."""

import layered
import numpy as np
from helpers import comm, mesh_from

from wgstokes.geometry.cells import Cells
from wgstokes.preconditioner.clusters import Clusters


def groups(arrays, **options):
    """The distinct points of each cluster."""
    cells = Cells(mesh_from(*arrays))
    names = np.concatenate(comm.allgather(Clusters(cells, **options).names.ravel()))
    points = np.vstack(comm.allgather(cells.straight.corners.reshape(-1, cells.dim)))
    return [np.unique(points[names == name].round(12), axis=0) for name in np.unique(names)]


def test_lines_across_a_film_stay_whole(dim):
    lines = groups(layered.film(dim, 3, 20, 100), sheets=False)
    assert [len(line) for line in lines] == [21] * 4 ** (dim - 1)
    assert all(np.ptp(line[:, :-1], axis=0).max() == 0 for line in lines)


def test_cross_sections_of_needles_stay_whole_or_are_cut_small():
    x, cells = layered.pipe(16, 2, stretch=10)
    assert [len(section) for section in groups((x, cells))] == [len(x) // 3] * 3
    pieces = groups((x, cells), sheets=False)
    assert 1 < max(len(piece) for piece in pieces) <= 12 < len(x) // 3
    assert all(np.ptp(piece[:, 2]) == 0 for piece in pieces)
