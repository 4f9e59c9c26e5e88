"""The smooth wall shear stress, and values on walls."""

import layered
import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from helpers import annulus, channel, curved_mesh, integral, mesh_from, plane, stirring

import wgstokes as wg


def everywhere(x):
    return np.full(x.shape[1], True)


def test_it_is_the_lumped_projection_of_the_raw_stress(dim):
    problem = wg.StokesProblem(curved_mesh(dim), f=stirring(dim))
    problem.solve()
    raw, smooth = (problem.wall_shear_stress(everywhere, smooth) for smooth in (False, True))
    space, sums = smooth.function_space, []
    for weight in (raw, ufl.as_vector([1.0] * dim)):
        form = ufl.inner(weight, ufl.TestFunction(space)) * ufl.dx(degree=20)
        sums.append(vector := fem.assemble_vector(fem.form(form)))
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
    assert smooth.x.array == pytest.approx(sums[0].array / sums[1].array, rel=1e-6, abs=1e-8)


def test_it_hides_the_facets_of_a_pipe():
    x, cells = layered.pipe(16, 5, aspect=4)
    ends = plane(2, 0), plane(2, length := x[:, 2].max())
    bcs = [wg.Pressure(2 * length, ends[0]), wg.Pressure(0, ends[1]), wg.NoSlip()]
    problem = wg.StokesProblem(mesh_from(x, cells), bcs=bcs)
    problem.solve()
    errors = []
    for smooth in (False, True):
        stress = problem.wall_shear_stress(lambda x: np.hypot(x[0], x[1]) > 0.999, smooth)
        wall = stress.function_space.mesh
        squares = integral(wall, (stress[2] - np.cos(np.pi / 16)) ** 2 * ufl.dx)
        errors.append(np.sqrt(squares / integral(wall, 1 * ufl.dx(wall))))
    assert errors[1] < 0.01 < 0.03 < errors[0]


@pytest.mark.parametrize("smooth", [False, True])
def test_values_on_a_wall(dim, smooth):
    mesh, left, right, walls = channel(dim)
    problem = wg.StokesProblem(mesh, bcs=[wg.FlowRate(1, left), wg.Pressure(0, right), *walls])
    problem.solve()
    stress = problem.wall_shear_stress(plane(1, 0), smooth)
    points = np.array([[0.3, 0, 0.4], [2, 0, 1], [1.1, 1e-3, 0.5]])[:, :dim]
    assert wg.evaluate(stress, points) == pytest.approx(np.tile([6, 0, 0][:dim], (3, 1)), abs=1e-6)
    assert wg.evaluate(stress[0] / 2, points[0]) == pytest.approx(3)
    with pytest.raises(ValueError, match="outside the mesh"):
        wg.evaluate(stress, (1, 1, 0.5)[:dim])


def test_values_on_a_curved_wall():
    """Couette's flow, whose stress on the inner cylinder is 8/3."""
    inner = lambda x: np.hypot(x[0], x[1]) < 1.01  # noqa: E731
    problem = wg.StokesProblem(
        annulus(3), degree=3, bcs=[wg.Velocity(lambda x: (-x[1], x[0]), inner), wg.NoSlip()]
    )
    problem.solve()
    angles = np.linspace(0, 6, 7)
    found = wg.evaluate(
        problem.wall_shear_stress(inner), np.column_stack([np.cos(angles), np.sin(angles)])
    )
    assert found == pytest.approx(
        8 / 3 * np.column_stack([np.sin(angles), -np.cos(angles)]), abs=0.01
    )
