"""Pictures show the function's own values, on any number of ranks."""

import matplotlib
import numpy as np
import pytest
from dolfinx import fem
from helpers import annulus, cavity, distorted_mesh, plane, unit_mesh

import wgstokes as wg


def function(mesh, values, degree=3):
    result = fem.Function(fem.functionspace(mesh, ("DG", degree)), name="a_$_name")
    result.interpolate(values)
    return result


def seen(figure):
    """Each pixel's position and its grey level, or NaN where nothing is drawn."""
    image = figure.axes[0].images[0]
    (left, right, bottom, top), pixels = image.get_extent(), np.asarray(image.get_array())
    x, y = (
        low + (high - low) * (np.arange(n) + 0.5) / n
        for low, high, n in [(left, right, pixels.shape[1]), (bottom, top, pixels.shape[0])]
    )
    return *np.meshgrid(x, y), np.where(pixels[:, :, 3] > 0, pixels[:, :, 0], np.nan)


GREY = {"cmap": "gray", "limits": (0, 1)}


def test_the_full_degree_is_drawn(dim):
    x, y, grey = seen(wg.plot(function(distorted_mesh(dim, 2), lambda x: x[0] ** 2 * x[1]), **GREY))
    assert np.abs(grey - x**2 * y).max() < 0.01


@pytest.mark.serial
@pytest.mark.slow
def test_a_chosen_slice():
    field = function(unit_mesh(3, 2), lambda x: x[0] * x[2], 2)
    for where in (0.25, 1):
        figure = wg.plot(field, normal=(1, 0, 0), origin=(where, 0, 0), **GREY)
        _, z, grey = seen(figure)
        assert figure.axes[0].get_ylabel() == "z" and np.abs(grey - where * z).max() < 0.01
    with pytest.raises(ValueError, match="misses the mesh"):
        wg.plot(field, origin=(0, 0, 2))


def test_curved_cells_and_holes():
    x, y, grey = seen(wg.plot(function(annulus(3, 8, 1), lambda x: 0.5 + 0 * x[0]), **GREY))
    distance = np.abs(np.hypot(x, y) - 1.5)
    assert np.isfinite(grey[distance < 0.49]).all() and np.isnan(grey[distance > 0.51]).all()


@pytest.mark.long
def test_flows_and_walls_are_saved(dim, folder):
    problem = cavity(unit_mesh(dim, 5 - dim), wg.StokesProblem)
    fields = *problem.solve(), problem.wall_shear_stress(plane(1, 0)), problem.vorticity()
    for number, field in enumerate(fields):
        figure = wg.plot(field, path := folder / "new" / f"{number}.png")
        assert matplotlib.image.imread(path).std() > 0.05
        assert bool(figure.axes[0].patches) == (dim == 2 and field is problem.u)  # the arrows


def test_bad_arguments_leave_the_earlier_picture(folder):
    field = function(unit_mesh(2, 4), lambda x: x[0])
    wg.plot(field, path := folder / "a.png")
    picture = path.read_bytes()
    with pytest.raises(ValueError, match=r"end its name in \.png"):
        wg.plot(field, folder / "a.vtu")
    with pytest.raises(TypeError, match="Function"):
        wg.plot(field.x.array, path)
    field.interpolate(lambda x: np.where(x[0] + x[1] < 0.1, np.nan, 0))
    with pytest.raises(ValueError, match="NaN"):
        wg.plot(field, path)
    assert path.read_bytes() == picture


def test_a_vector_is_drawn_by_its_length():
    vector = fem.Function(fem.functionspace(unit_mesh(2, 2), ("DG", 1, (2,))))
    vector.interpolate(lambda x: np.array([0.6 * x[0], -0.8 * x[0]]))
    x, _, grey = seen(wg.plot(vector, streamlines=False, **GREY))
    assert np.abs(grey - x).max() < 0.01
