"""Forces and torques are those of the true stress, whichever form the problem uses."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes
from helpers import distorted_mesh, integral, plane, polynomial_flow, stokes_force

import wgstokes as wg

TOP = plane(1, 1)


@pytest.mark.parametrize("stress", ["gradient", "symmetric"])
@pytest.mark.parametrize("kind", ["wall", "open"])
def test_a_part_of_the_boundary_that_moves(dim, stress, kind):
    mesh, mu, about = distorted_mesh(dim), 3.0, (0.3, 1.2, -0.4)[:dim]
    (u, p), n = polynomial_flow(mesh, 2), ufl.FacetNormal(mesh)
    true = (2 * mu * ufl.sym(ufl.grad(u)) - p * ufl.Identity(dim)) * n
    stated = true if stress == "symmetric" else (mu * ufl.grad(u) - p * ufl.Identity(dim)) * n
    bcs = [wg.Traction(stated, on=TOP if kind == "open" else plane(1, 0)), wg.Velocity(u)]
    problem = wg.StokesProblem(
        mesh, viscosity=mu, f=stokes_force(u, p, mu), bcs=bcs, stress=stress, method="direct"
    )
    problem.solve()

    top = meshes.locate_entities_boundary(mesh, dim - 1, TOP)
    ds = ufl.ds(1, domain=mesh, subdomain_data=meshes.meshtags(mesh, dim - 1, top, 1))
    arm = ufl.SpatialCoordinate(mesh) - ufl.as_vector(about)
    moment = ufl.cross(arm, true) if dim == 3 else [ufl.dot(ufl.perp(arm), true)]
    force, torque = ([-integral(mesh, part * ds) for part in parts] for parts in (true, moment))
    assert problem.force(TOP) == pytest.approx(force, abs=1e-9)
    assert np.atleast_1d(problem.torque(TOP, about)) == pytest.approx(torque, abs=1e-9)


def test_a_rigid_motion_has_no_stress(dim):
    spin = wg.Velocity(lambda x: [1 - x[1], x[0] - (dim - 2) * x[2], x[1]][:dim])
    problem = wg.StokesProblem(distorted_mesh(dim), bcs=[spin], method="direct")
    problem.solve()
    assert np.abs([*problem.force(TOP), *np.atleast_1d(problem.torque(TOP))]).max() < 1e-10
