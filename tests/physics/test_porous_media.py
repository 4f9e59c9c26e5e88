import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    axis_vector,
    box_arrays,
    channel,
    difference,
    distorted_mesh,
    mesh_from,
    plane,
    shared_mesh,
    stirring,
    unit_mesh,
)
from scipy.integrate import solve_bvp

import wgstokes as wg


@pytest.mark.parametrize("beta", [1, 1e4, 1e10])
@pytest.mark.parametrize("darcy", [0, 50])
def test_plug_flow_meets_ergun_s_quadratic(dim, method, darcy, beta):
    mesh, inlet, outlet, _ = channel(dim)
    bcs = [wg.Pressure(400, inlet), wg.Pressure(0, outlet), wg.Slip()]
    problem = wg.StokesProblem(
        mesh, resistance=darcy, forchheimer=beta, density=2, bcs=bcs, method=method
    )
    problem.solve()
    speed = np.roots([2 * beta, darcy, -200]).max()
    assert problem.flux(outlet) == pytest.approx(speed, rel=1e-8)
    assert problem.dissipation() == pytest.approx(400 * speed, rel=1e-7)
    assert len(problem.residuals) - 1 <= 8


@pytest.mark.parametrize("kind", [wg.StokesProblem, wg.NavierStokesProblem])
def test_the_darcy_brinkman_forchheimer_channel(method, kind):
    """Against the profile from an ODE solver."""
    y = np.linspace(0, 1, 200)
    profile = solve_bvp(
        lambda _, v: [v[1], 10 * v[0] + 100 * v[0] * abs(v[0]) - 110],
        lambda a, b: [a[0], b[0]],
        y,
        np.zeros((2, len(y))),
        tol=1e-8,
        max_nodes=10**5,
    ).sol
    bcs = [wg.Periodic(plane(0, 0), plane(0, 1)), wg.NoSlip()]
    data = {"resistance": 10, "forchheimer": 100, "f": (110, 0), "method": method}
    problem = kind(unit_mesh(2, 12), degree=3, bcs=bcs, **data)
    problem.solve()
    assert problem.errors(lambda x: [profile(x[1])[0], 0], 0).velocity_l2 < 3e-4
    assert len(problem.residuals) - 1 <= 8


@pytest.mark.serial
def test_a_porous_plug_in_a_vessel():
    vessel = shared_mesh("converted/aneurysm.msh")
    outlets = [name for name in vessel.physical_groups if name.startswith("outlet")]
    middle = np.mean(vessel.mesh.comm.allgather(vessel.mesh.geometry.x.mean(axis=0)), axis=0)
    bcs = [wg.Pressure(2000, "inlet"), wg.Pressure(0, outlets), wg.NoSlip()]
    problem = wg.StokesProblem(vessel, degree=1, viscosity=3.5e-3, density=1060, bcs=bcs)
    problem.forchheimer = lambda x: 1e4 * (x[0] > middle[0])
    problem.solve()
    assert problem.dissipation() == pytest.approx(2000 * problem.flux(outlets), rel=1e-7)
    assert len(problem.residuals) - 1 <= 8


@pytest.mark.parametrize("dt", [0.01, 10])
def test_a_forchheimer_flow_starts_up(dim, dt):
    bcs = [wg.Periodic(plane(0, 0), plane(0, 1)), wg.Slip()]
    problem = wg.StokesProblem(
        unit_mesh(dim, 3), degree=1, forchheimer=4, f=(9, 0, 0)[:dim], bcs=bcs
    )
    list(wg.TimeStepper(problem, dt).run(20 * dt))
    assert problem.flux(plane(0, 1)) == pytest.approx(1.5 * np.tanh(6 * 20 * dt), rel=1e-3)


def tilted(dim, along, across):
    normal = np.array([0.5, 1, 0.3][:dim]) / np.linalg.norm([0.5, 1, 0.3][:dim])
    return along * np.eye(dim) + (across - along) * np.outer(normal, normal)


@pytest.mark.parametrize("form", ["array", "lists", "Constant", "UFL", "callable", "flat callable"])
def test_a_layered_medium_tilted_to_the_mesh(dim, method, form):
    """Darcy's law in a periodic box, at a ratio of 1e4."""
    mesh, tensor = mesh_from(*box_arrays(dim, 3, jitter=0)), tilted(dim, 1e3, 1e7)
    one = fem.Constant(mesh, 1.0)
    resistance = {
        "array": tensor,
        "lists": [[one * entry for entry in row] for row in tensor.tolist()],
        "Constant": fem.Constant(mesh, tensor),
        "UFL": one * ufl.as_matrix(tensor.tolist()),
        "callable": lambda x: tensor[:, :, None] + 0 * x[0],
        "flat callable": lambda x: tensor.reshape(-1, 1) + 0 * x[0],
    }[form]
    bcs = [wg.Periodic(plane(a, 0), plane(a, 1)) for a in range(dim)]
    f = np.array([1e3, 0, 0][:dim])
    problem = wg.StokesProblem(mesh, degree=1, resistance=resistance, f=f, bcs=bcs, method=method)
    problem.solve()
    assert problem.errors(np.linalg.solve(tensor, f), 0).velocity_l2 < 1e-7


@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 2, 8), (2, 3, 4), (3, 2, 2)])
def test_a_smooth_flow_through_tilted_layers(dim, degree, n, method):
    errors = []
    for mesh in (distorted_mesh(dim, n), distorted_mesh(dim, 2 * n)):
        x = ufl.SpatialCoordinate(mesh)
        u = axis_vector(dim, ufl.sin(3 * x[1])) + axis_vector(dim, ufl.cos(2 * x[0]), 1)
        p = x[0] ** 3
        resistance = ufl.as_matrix(tilted(dim, 1, 1e4).tolist()) * (1 + x[0] * (dim == 2))
        f = resistance * u - ufl.div(ufl.grad(u)) + ufl.grad(p)
        problem = wg.StokesProblem(
            mesh, degree=degree, resistance=resistance, f=f, bcs=[wg.Velocity(u)], method=method
        )
        problem.solve()
        errors.append(problem.errors(u, p).velocity_l2)
    assert np.log2(errors[0] / errors[1]) > degree + 0.7 and problem.iterations < 200


def test_a_singular_tensor_leaves_a_motion_free(method):
    bcs = [wg.Periodic(plane(a, 0), plane(a, 1)) for a in range(2)]
    problem = wg.StokesProblem(
        unit_mesh(2, 3), resistance=[[2, 0], [0, 0]], f=(1, 0), bcs=bcs, method=method
    )
    assert problem.solve() and problem.errors((0.5, 0), 0).velocity_l2 < 1e-8
    problem.f = (0, 1)
    with pytest.raises(ValueError, match="rigid motion free"):
        problem.solve()


@pytest.mark.serial
def test_split_steps_in_a_tensor_medium_agree_with_coupled_ones():
    flows = []
    for method in ("auto", "direct"):
        data = {"resistance": tilted(2, 1, 1e3), "forchheimer": 30, "f": stirring(2), "rotation": 2}
        problem = wg.NavierStokesProblem(
            distorted_mesh(2, 24), viscosity=1e-2, method=method, **data
        )
        list(wg.TimeStepper(problem, 0.02).run(0.2))
        flows.append(problem.u)
    assert difference(*flows) < 1e-3


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"resistance": [[1, 0.5], [0, 1]]}, "must be symmetric"),
        ({"resistance": [[1, 2], [2, 1]]}, "must be positive semi-definite"),
        ({"resistance": lambda x: [[1, 0], [0, x[0] + x[1] - 0.2]]}, "positive semi-definite"),
        ({"resistance": np.eye(3)}, "a scalar or a 2 by 2 tensor"),
        ({"resistance": (1, 2)}, "a scalar or a 2 by 2 tensor"),
        ({"forchheimer": lambda x: x[0] + x[1] - 0.2}, "forchheimer must be zero or positive"),
    ],
)
def test_bad_input(data, message):
    with pytest.raises(ValueError, match=message):
        wg.StokesProblem(distorted_mesh(2), **data).solve()
