"""Fluxes and pressures on cuts through the fluid."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes
from helpers import channel, curved_mesh, distorted_mesh, manufactured, plane, unit_mesh
from hypothesis import given
from hypothesis import strategies as st

import wgstokes as wg


def driven(mesh, **options):
    bcs = [wg.FlowRate(0.7, plane(0, 0)), wg.Pressure(0, plane(0, 1)), wg.NoSlip()]
    problem = wg.StokesProblem(mesh, bcs=bcs, **options)
    problem.solve()
    return problem


@pytest.mark.parametrize("curved", [False, True])
def test_any_cut_across_a_channel_has_its_whole_flux(dim, curved):
    mesh = curved_mesh(dim) if curved else distorted_mesh(dim)
    bcs = [wg.FlowRate(0.7, plane(0, 0)), wg.Pressure(0, lambda x: x[0] > 0.9), wg.NoSlip()]
    problem = wg.StokesProblem(mesh, bcs=bcs)
    problem.solve()

    @given(
        st.floats(0.3, 0.6), st.floats(-0.2, 0.2), st.floats(-0.2, 0.2), st.sampled_from([1, -5])
    )
    def check(x, tilt, other, sign):
        section = wg.Section((x, 0.5, 0.5)[:dim], sign * np.array([1, tilt, other][:dim]))
        assert problem.flux(section) == pytest.approx(0.7 * np.sign(sign), rel=1e-9)

    check()


def test_a_cut_along_facets_agrees_with_their_tag(dim):
    mesh = unit_mesh(dim, 4 if dim == 2 else 2)
    facets = meshes.locate_entities(mesh, dim - 1, plane(0, 0.5))
    problem = driven(mesh, facet_tags=meshes.meshtags(mesh, dim - 1, facets, 7))
    middle, inlet = (wg.Section((x, 0, 0)[:dim], np.eye(dim)[0]) for x in (0.5, 0))
    assert [problem.flux(on) for on in (middle, 7, inlet)] == pytest.approx([0.7] * 3, rel=1e-9)
    assert problem.mean_pressure(middle) == pytest.approx(problem.mean_pressure(7))
    assert problem.mean_pressure(inlet) == pytest.approx(problem.mean_pressure(plane(0, 0)))


@pytest.mark.parametrize("radius", [0.01, 0.37])
def test_a_radius(dim, radius):
    mesh = distorted_mesh(dim)
    x = ufl.SpatialCoordinate(mesh)
    u = ufl.as_vector([1 + (x[1] - 0.5) ** 2] + [0 * x[0]] * (dim - 1))
    problem = manufactured(mesh, u, x[0] + x[1] - 1)
    section = wg.Section((0.4, 0.5, 0.5)[:dim], np.eye(dim)[0], radius)
    exact = 2 * radius + 2 * radius**3 / 3, np.pi * (radius**2 + radius**4 / 4)
    assert problem.flux(section) == pytest.approx(exact[dim - 2], rel=1e-8)
    assert problem.mean_pressure(section) == pytest.approx(-0.1, abs=1e-7)


def test_bad_sections():
    mesh, left, right, walls = channel(2)
    problem = wg.StokesProblem(mesh, bcs=[wg.FlowRate(1, left), wg.Pressure(0, right), *walls])
    problem.solve()
    for section in (wg.Section((3, 0), (1, 0)), wg.Section((1, 2), (1, 0), 0.5)):
        with pytest.raises(ValueError, match="misses the mesh"):
            problem.flux(section)
    with pytest.raises(ValueError, match="normal of a Section"):
        problem.flux(wg.Section((1, 0), (1, 0, 1)))
    with pytest.raises(ValueError, match="must not be zero"):
        wg.Section((1, 0), (0, 0))
