"""The coarse level for velocity and pressure together."""

import pytest
from helpers import cavity, difference, unit_mesh


@pytest.mark.parametrize(("dim", "n", "degree", "share"), [(2, 16, 2, 0.5), (3, 6, 1, 0.9)])
def test_it_saves_iterations_and_changes_no_answer(dim, n, degree, share, monkeypatch):
    mesh, options = unit_mesh(dim, n), {"viscosity": 1 / 300, "method": "iterative"}
    within, coarser, without = (cavity(mesh, degree=degree, **options) for _ in range(3))
    within.solve()
    monkeypatch.setattr("wgstokes.preconditioner.level._MOST_FACTORISED", (n**dim,) * 2)
    coarser.solve()
    monkeypatch.setattr("wgstokes.preconditioner.coupled.serves", lambda *_: False)
    without.solve()
    assert within.iterations < share * without.iterations
    assert within.iterations < coarser.iterations < without.iterations
    assert difference(coarser.u, without.u) < 1e-7
    assert difference(within.u, without.u) < 1e-7
