"""Warnings about choices that hardly anyone means."""

import warnings

import pytest
from helpers import annulus, distorted_mesh, norm, stirring

import wgstokes as wg


def warnings_of(mesh, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = wg.StokesProblem(mesh, **options)
        problem.solve()
        problem.solve()
    ours = [w for w in caught if w.category is UserWarning]
    assert all(w.filename == __file__ for w in ours)
    return [str(w.message) for w in ours], problem.u


def test_a_varying_viscosity_without_a_stress(dim):
    mesh, options = distorted_mesh(dim), {"f": stirring(dim), "viscosity": lambda x: 1 + x[0]}
    (message,), u = warnings_of(mesh, **options)
    silence, expected = warnings_of(mesh, stress="gradient", **options)
    assert '"symmetric"' in message and not silence and norm(u - expected) < 1e-12 * norm(u)
    assert not warnings_of(mesh, f=stirring(dim), viscosity=lambda x: 2 + 0 * x[0])[0]


def test_slip_on_a_curved_wall():
    inner = wg.Velocity(lambda x: (-x[1], x[0]), on=lambda x: x[0] ** 2 + x[1] ** 2 < 1.01)
    bcs = [inner, wg.Slip()]
    (message,), _ = warnings_of(annulus(2), bcs=bcs)
    assert '"symmetric"' in message
    (message,), _ = warnings_of(annulus(1), bcs=bcs, stress="symmetric")
    assert "curved cells" in message
    silence, u = warnings_of(annulus(2), bcs=bcs, stress="symmetric")
    assert not silence and wg.evaluate(u, (1.9, 0))[1] == pytest.approx(1.9, abs=0.02)


def test_slip_on_flat_walls_needs_no_advice(dim):
    assert not warnings_of(distorted_mesh(dim), f=stirring(dim), bcs=[wg.Slip()])[0]
