"""UFL expressions in the place of functions."""

import numpy as np
import pytest
import ufl
from helpers import channel, point_array, read_vtu, unit_mesh

import wgstokes as wg


@pytest.mark.plane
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


def test_tensor_algebra_and_expressions_without_a_function(folder):
    mesh = unit_mesh(2, 2)
    x, y = ufl.SpatialCoordinate(mesh)
    flow = ufl.as_vector([x - 3 * y, x - y])
    G = ufl.grad(wg.StokesProblem(mesh, bcs=[wg.Velocity(flow)]).solve()[0])
    algebra = ufl.as_vector([ufl.sym(G)[0, 1], ufl.skew(G)[0, 1], ufl.tr(G * G), ufl.det(G)])
    assert wg.evaluate(algebra, (0.3, 0.6)) == pytest.approx([-1, -2, -4, 2])
    with wg.TimeSeries(folder / "a.pvd") as series:
        series.write(0, flow, algebra), series.write(1, flow, algebra)
    wg.write(folder / "a.vtu", x)
    grid = read_vtu(folder / "a.vtu")
    assert point_array(grid, "x[0]") == pytest.approx(np.array(grid.GetPoints().GetData())[:, 0])
