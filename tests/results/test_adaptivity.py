"""The error estimate, and refinement by it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode
from helpers import (
    DATA,
    annulus,
    channel,
    comm,
    curved_mesh,
    difference,
    distorted_mesh,
    integral,
    mesh_from,
    plane,
    polynomial_flow,
    stirring,
    stokes_force,
    unit_mesh,
)

import wgstokes as wg
from demos.cases import corner_flow, l_shape


def size(indicators):
    owned = indicators.x.array[: indicators.function_space.dofmap.index_map.size_local]
    return comm.allreduce(owned @ owned) ** 0.5


def count(domain):
    return domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global


def wave(dim):
    """A velocity with −Δu = 9u."""
    return lambda x: np.sin(3 * np.roll(x[:dim], 1, axis=0))


@pytest.mark.parametrize(("dim", "k"), [(2, 1), (2, 2), (2, 3), (3, 1), (3, 2)])
@pytest.mark.long
def test_the_estimate_follows_the_error_at_any_viscosity(dim, k):
    ratios, u = [], wave(dim)
    for n, viscosity in zip(
        [2, 4, 8, 16, 32] if dim == 2 else [2, 3, 4],
        10.0 ** -np.array([0, 6, 2, 4, 6]),
        strict=False,
    ):

        def f(x, viscosity=viscosity):
            return 9 * viscosity * u(x) + np.cos(x[:dim])

        problem = wg.StokesProblem(
            distorted_mesh(dim, n), degree=k, viscosity=viscosity, f=f, bcs=[wg.Velocity(u)]
        )
        problem.solve()
        ratios.append(size(problem.estimate()) / problem.errors(u, 0).energy)
    assert 0.5 < min(ratios) <= max(ratios) < min(2 * min(ratios), 3)


@pytest.mark.parametrize("make", [distorted_mesh, curved_mesh])
def test_a_huge_gradient_changes_nothing(dim, make, method):
    mesh, found = make(dim), []
    for factor in (0, 1e6):

        def f(x, factor=factor):
            return (
                stirring(dim)(x)
                + factor * np.cos(x[0] + 2 * x[1]) * np.array([[1], [2], [0]])[:dim]
            )

        problem = wg.StokesProblem(mesh, f=f, method=method)
        problem.solve()
        found.append(problem.estimate())
    assert difference(*found) < 1e-3


@pytest.mark.parametrize("stress", ["gradient", "symmetric"])
def test_an_exact_flow_has_no_error_under_any_conditions(dim, stress):
    mesh, left, right, walls = channel(dim)

    def u(x):
        return [(1 + 2 * x[1] - 2 * x[1] ** 2) + 0 * x[0], 0 * x[0], 0 * x[0]][:dim]

    bcs = [
        wg.FlowRate(4 / 3, left, "free"),
        wg.Windkessel(3, right),
        *walls[:-1],
        wg.Slip(friction=1),
    ]
    problem = wg.NavierStokesProblem(
        mesh, viscosity=0.5, resistance=2, f=lambda x: 2 * np.array(u(x)), bcs=bcs, stress=stress
    )
    problem.solve()
    assert problem.errors(u, 0).energy < 1e-8 and size(problem.estimate()) < 1e-8
    wg.TimeStepper(problem, 0.1).step()
    assert size(problem.estimate()) < 1e-8


def test_the_estimate_converges_with_convection_a_shear_law_and_open_ends():
    sizes = []
    for n in (6, 12):
        bcs = [wg.Periodic(plane(0, 0), plane(0, 1)), wg.Traction(on=plane(1, 1)), wg.NoSlip()]
        problem = wg.NavierStokesProblem(
            unit_mesh(2, n),
            viscosity=wg.Carreau(0.1, 0.05, 1, 0.5),
            f=lambda x: (np.sin(2 * np.pi * x[0]), 0),
            bcs=bcs,
        )
        problem.solve()
        sizes.append(size(problem.estimate()))
    assert sizes[0] / sizes[1] == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.long
def test_the_optimal_rate_at_a_corner(k):
    domain, history = wg.tag_boundary(l_shape(2)), []
    while not history or history[-1][0] < 12_000:
        problem = wg.StokesProblem(
            domain, degree=k, bcs=[wg.Velocity(corner_flow)], method="iterative"
        )
        problem.solve()
        history.append((problem.b.size, problem.errors(corner_flow, 0).energy, problem.iterations))
        domain = wg.refine(domain, problem.estimate())
    unknowns, errors, iterations = np.array([row for row in history if row[0] > 2500]).T
    assert -np.polyfit(np.log(unknowns), np.log(errors), 1)[0] > 0.9 * k / 2
    assert iterations.max() < 1.25 * iterations.min()


def indicators(mesh, function):
    values = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    values.interpolate(function)
    return values


@pytest.mark.parametrize("ghosts", [GhostMode.none, GhostMode.shared_facet])
@pytest.mark.parametrize(
    "name", ["square_order1_v4_text", "square_order3_v4_binary", "cube_order2_v2_binary"]
)
def test_tags_and_names_are_kept(name, ghosts):
    coarse = domain = wg.read_mesh(DATA / f"{name}.msh", ghost_mode=ghosts)
    for _ in range(2):
        domain = wg.refine(domain, indicators(domain.mesh, lambda x: np.exp(-4 * x.sum(axis=0))))
    dim = domain.mesh.topology.dim
    cells = domain.mesh.topology.index_map(dim)
    assert domain.physical_groups == coarse.physical_groups and count(domain) > count(coarse)
    assert max(comm.allgather(cells.size_local)) < 1.15 * count(domain) / comm.size
    assert (cells.num_ghosts > 0) == (comm.size > 1 and ghosts == GhostMode.shared_facet)
    assert comm.allreduce((domain.cell_tags.find(5) < cells.size_local).sum()) == count(domain)
    problem = wg.StokesProblem(domain, degree=1, bcs=[wg.Velocity(np.eye(dim)[0])])
    problem.solve()
    assert [problem.flux(n) for n in ("inlet", "outlet", "ends")] == pytest.approx(
        [-1, 1, 0], abs=1e-9
    )


def test_curved_cells_keep_their_shape():
    for mesh in (annulus(3, 8, 1), curved_mesh(3)):
        fine = wg.refine(mesh, indicators(mesh, lambda x: np.exp(3 * x[0])))
        moments = [
            integral(m, ufl.SpatialCoordinate(m)[0] ** 2 * ufl.dx(degree=10))
            for m in (mesh, fine.mesh)
        ]
        assert moments[1] == pytest.approx(moments[0], rel=1e-12) and fine.facet_tags is None


def test_the_fraction_chooses_the_cells():
    """Five triangles that share no edge; each one that is marked becomes four."""
    x = np.array([[[i, 0], [i + 0.9, 0], [i, 1]] for i in range(5)], dtype=float).reshape(-1, 2)
    mesh = mesh_from(x, np.arange(15).reshape(5, 3))
    values = indicators(mesh, lambda x: np.sqrt(np.array([40, 30, 20, 10, 0])[x[0].astype(int)]))
    for fraction, marked in [(0.01, 1), (0.39, 1), (0.5, 2), (0.89, 3), (0.95, 4), (1, 5)]:
        assert count(wg.refine(mesh, values, fraction)) == 5 + 3 * marked


def test_bad_arguments():
    mesh = unit_mesh(2, 3)
    ones = indicators(mesh, lambda x: 1 + 0 * x[0])
    for arguments, error, message in [
        ((mesh, ones, 0), ValueError, "fraction"),
        ((unit_mesh(2, 3), ones), ValueError, "another mesh"),
        ((mesh, fem.Function(fem.functionspace(mesh, ("P", 1)))), TypeError, "DG0"),
        (
            (mesh, indicators(mesh, lambda x: np.where(x[0] + x[1] < 0.4, np.nan, 1))),
            ValueError,
            "NaN",
        ),
    ]:
        with pytest.raises(error, match=message):
            wg.refine(*arguments)
    with pytest.raises(RuntimeError, match="no solution yet"):
        wg.StokesProblem(mesh).estimate()


def test_an_exact_flow_with_convection_has_no_estimated_error(dim):
    mesh = distorted_mesh(dim)
    u, p = polynomial_flow(mesh, 2)
    f = stokes_force(u, p) + 2 * ufl.grad(u) * u
    problem = wg.NavierStokesProblem(mesh, density=2, f=f, bcs=[wg.Velocity(u)])
    problem.solve()
    assert size(problem.estimate()) < 1e-7
