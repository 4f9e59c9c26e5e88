"""UFL expressions in the place of functions."""

import numpy as np
import pytest
import ufl
from helpers import channel, point_array, read_vtu

import wgstokes as wg


def test_probes_files_and_pictures_take_them(dim, folder):
    mesh, left, right, walls = channel(dim)
    problem = wg.StokesProblem(mesh, bcs=[wg.FlowRate(1, left), wg.Pressure(0, right), *walls])
    u, p = problem.solve()
    point, x = (0.5, 0.25, 0.5)[:dim], ufl.SpatialCoordinate(mesh)
    values = [wg.evaluate(e, point) for e in (u[0], ufl.grad(u)[0, 1], p + ufl.dot(u, u) / 2, x[1])]
    assert values == pytest.approx([1.125, 3, 18 + 1.125**2 / 2, 0.25])
    assert wg.sample_line(2 * u, point, np.ones(dim), 2)[1][:, 0] == pytest.approx(
        [2.25, 0], abs=1e-8
    )

    wg.write(folder / "parts.vtu", u[0], p)
    grid = read_vtu(folder / "parts.vtu")
    y = np.array(grid.GetPoints().GetData())[:, 1]
    assert point_array(grid, "velocity[0]") == pytest.approx(6 * y * (1 - y), abs=1e-7)
    assert wg.plot(u[0]).axes[0].get_title() == "velocity[0]"
    with pytest.raises(TypeError, match="UFL expression on one mesh"):
        wg.evaluate(3.0, point)
