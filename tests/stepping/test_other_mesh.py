"""A run that starts from a flow on another mesh."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import box_arrays, channel, mesh_from, stirring

import wgstokes as wg


def poiseuille(dim, n, seed, length=2.0, degree=2):
    mesh, left, right, walls = channel(dim, n, length, seed)
    bcs = [wg.FlowRate(1, left), wg.Pressure(0, right), *walls]
    return wg.NavierStokesProblem(mesh, degree=degree, bcs=bcs)


def test_the_flow_is_carried_over(dim):
    fine = poiseuille(dim, 6, 1, degree=5 - dim)
    wg.TimeStepper(fine, 0.1, initial=poiseuille(dim, 4, 0).solve()[0])
    assert wg.evaluate(fine.u, (1, 0.25, 0.5)[:dim])[0] == pytest.approx(1.125, rel=1e-7)


def test_a_mesh_in_other_units_is_refused():
    with pytest.raises(ValueError, match=r"covers only .* same units"):
        wg.TimeStepper(poiseuille(2, 4, 0), 0.1, initial=poiseuille(2, 4, 0, length=0.002).u)
    with pytest.raises(ValueError, match="dimension 2"):
        wg.TimeStepper(poiseuille(2, 4, 0), 0.1, initial=poiseuille(3, 4, 0).u)


@pytest.mark.parametrize(("width", "offset"), [(1e-7, 0), (1e5, 0), (1, 1e5)])
def test_it_does_not_depend_on_the_units_or_the_origin(dim, width, offset):
    def start(width, offset):
        coarse, fine = (
            mesh_from(offset + width * x, cells)
            for x, cells in (box_arrays(dim, n, n) for n in (6 - dim, 8 - dim))
        )
        given = fem.Function(fem.functionspace(coarse, ("DG", 1, (dim,))))
        given.interpolate(
            lambda x: stirring(dim)((x - offset * (np.arange(3) < dim)[:, None]) / width)
        )
        problem = wg.StokesProblem(fine, degree=1)
        wg.TimeStepper(problem, width**2, initial=given)
        return wg.evaluate(problem.u, offset + width * np.random.default_rng(0).random((50, dim)))

    assert start(width, offset) == pytest.approx(start(1, 0), abs=1e-6)
