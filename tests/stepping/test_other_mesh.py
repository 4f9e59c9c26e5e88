"""A run that starts from a flow on another mesh."""

import pytest
from helpers import channel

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
