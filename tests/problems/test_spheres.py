"""Spheres as bodies of revolution, against published drags and the same flow in 3D."""

import numpy as np
import pytest
from helpers import ROOT

import wgstokes as wg
from demos.cases import around_circle

pytestmark = pytest.mark.slow


def half_section(radius, tube, before, behind, n=12):
    """That of a tube along z, around a sphere at the origin."""
    corners = [-1j * before, tube - 1j * before, tube, tube + 1j * behind, 1j * behind]
    places = np.linspace(0, 4, 4 * n + 1)
    return around_circle(radius, np.interp(places, range(5), corners), 2 * n)


def sphere(radius):
    return lambda x: np.linalg.norm(x, axis=0) < 1.001 * radius


@pytest.mark.parametrize(("radius", "factor"), [(0.1, 1.2633), (0.2, 1.6797), (0.3, 2.3697)])
def test_a_sphere_in_a_tube(radius, factor):
    """Haberman and Sayre's values."""
    bcs = [wg.NoSlip(sphere(radius)), wg.Velocity((0, 1))]
    problem = wg.StokesProblem(half_section(radius, 1, 2.5, 2.5), axisymmetric=True, bcs=bcs)
    problem.solve()
    assert problem.force(sphere(radius))[1] == pytest.approx(6 * np.pi * radius * factor, rel=5e-4)


@pytest.mark.parametrize(("reynolds", "drag"), [(20, 2.73), (100, 1.087)])
def test_a_sphere_in_a_stream(reynolds, drag):
    bcs = [wg.NoSlip(sphere(0.5)), wg.Pressure(on=lambda x: x[1] > 29.99), wg.Velocity((0, 1))]
    mesh = half_section(0.5, 20, 20, 30, n=14)
    problem = wg.NavierStokesProblem(mesh, axisymmetric=True, viscosity=1 / reynolds, bcs=bcs)
    problem.solve()
    assert problem.force(sphere(0.5))[1] / (np.pi / 8) == pytest.approx(drag, rel=5e-3)


def test_results_are_those_of_a_run_in_3d():
    def results(mesh, along, **options):
        stream = np.eye(3 - along)[along]
        bcs = [wg.NoSlip(sphere(0.2)), wg.Velocity(stream)]
        problem = wg.NavierStokesProblem(mesh, degree=3, bcs=bcs, stress="symmetric", **options)
        heat = wg.Scalar(problem, diffusivity=1, decay=2, bcs=[wg.Value(1, sphere(0.2))])
        problem.solve(carry=[heat])
        return [
            problem.flux(wg.Section(0.1 * stream, stream)),
            problem.force(sphere(0.2))[along],
            problem.dissipation(),
            heat.total(),
            heat.flux(sphere(0.2)),
        ]

    revolved = results(half_section(0.2, 1, 2.5, 2.5, n=8), 1, axisymmetric=True)
    solid = results(wg.read_mesh(ROOT / "demos" / "meshes" / "sphere_in_tube.msh"), 0)
    assert revolved == pytest.approx(solid, rel=2e-3)


def test_convection_beside_the_axis_does_not_stall_the_iteration():
    bcs = [wg.NoSlip(sphere(0.2)), wg.Velocity((0, 1))]
    options = {"degree": 3, "stress": "symmetric", "axisymmetric": True, "method": "iterative"}
    problem = wg.NavierStokesProblem(half_section(0.2, 1, 2.5, 2.5, n=6), bcs=bcs, **options)
    problem.solve()
    assert problem.iterations < 300
