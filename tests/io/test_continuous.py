"""Files whose cells share their points."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import GhostMode
from helpers import comm, distorted_mesh, point_array, read_vtu, unit_mesh

import wgstokes as wg


@pytest.mark.parametrize("ghosts", [GhostMode.none, GhostMode.shared_facet])
def test_each_point_is_stored_once(dim, ghosts, folder):
    mesh = distorted_mesh(dim, 2, ghosts=ghosts)
    u = fem.Function(fem.functionspace(mesh, ("BDM", 3)), name="u")
    u.interpolate(lambda x: x[:dim] ** 3)
    for name, continuous in [("joined.vtu", True), ("broken.vtu", False)]:
        wg.write(folder / name, u, continuous=continuous)
    grid, broken = read_vtu(folder / "joined.vtu"), read_vtu(folder / "broken.vtu")
    x = np.array(grid.GetPoints().GetData())
    assert len(x) == 7**dim
    assert point_array(grid, "u") == pytest.approx(x**3)
    for cell in range(grid.GetNumberOfCells()):
        ours, theirs = (np.array(g.GetCell(cell).GetPoints().GetData()) for g in (grid, broken))
        assert ours == pytest.approx(theirs)


def test_a_point_has_the_mean_of_its_cells(folder):
    c = fem.Function(fem.functionspace(unit_mesh(2, 2), ("DG", 0)), name="c")
    c.interpolate(lambda x: x[0] > 0.5)
    for suffix in ("bp", "pvd"):
        with wg.TimeSeries(folder / f"c.{suffix}", continuous=True) as series:
            series.write(0.0, c)
    comm.barrier()
    grid = read_vtu(next((folder / "c_steps").iterdir()))
    values = dict(
        zip(
            map(tuple, np.round(grid.GetPoints().GetData(), 12)),
            point_array(grid, "c"),
            strict=True,
        )
    )
    assert [values[x, 0.5, 0] for x in (0, 0.5, 1)] == pytest.approx([0, 0.5, 1])
