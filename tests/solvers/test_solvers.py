"""Iteration counts, accuracy and the PETSc objects."""

import functools
import io
import os

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle
from helpers import (
    ELEMENTS,
    cavity,
    comm,
    difference,
    distorted_mesh,
    largest,
    norm,
    plane,
    smooth_flow,
    stirring,
    stokes_force,
    unit_mesh,
)

import wgstokes as wg
from wgstokes.solvers import iterative, krylov, progress
from wgstokes.support import memory


def iterations(mesh, **options):
    problem = wg.StokesProblem(mesh, f=stirring(mesh.geometry.dim), method="iterative", **options)
    problem.solve()
    return problem.iterations


@pytest.mark.parametrize(
    ("dim", "k", "coarse", "fine"),
    [
        *[(2, k, 16, 64) for k in (1, 2)],
        *[(2, k, 8, 32) for k in (3, 4)],
        (3, 1, 5, 13),
        (3, 2, 4, 11),
        (3, 3, 3, 8),
    ],
)
@pytest.mark.long
def test_iterations_hardly_grow_with_16_times_the_unknowns(dim, k, coarse, fine):
    few, many = (iterations(unit_mesh(dim, n), degree=k) for n in (coarse, fine))
    assert max(few, many) <= {2: 60, 3: 100}[dim]
    assert many < 1.2 * few


@pytest.mark.parametrize(("dim", "k"), ELEMENTS)
def test_the_velocity_is_divergence_free(dim, k, method):
    problem = wg.StokesProblem(distorted_mesh(dim), degree=k, f=stirring(dim), method=method)
    u, _ = problem.solve()
    assert norm(ufl.div(u)) <= 1e-9 * problem.errors(0, 0).energy


def test_a_viscosity_jump_costs_few_iterations(dim):
    mesh = unit_mesh(dim, 32 if dim == 2 else 4)
    even, steep = (
        iterations(
            mesh,
            viscosity=lambda x, c=c: np.where(x[0] < 0.5, 1, c),
            stress="symmetric",
            bcs=[wg.Slip()],
        )
        for c in (1, 1e6)
    )
    assert steep <= 1.5 * even


@pytest.mark.serial
def test_solcx(method):
    problem = wg.StokesProblem(
        unit_mesh(2, 32),
        degree=3,
        viscosity=lambda x: np.where(x[0] < 0.5, 1, 1e6),
        stress="symmetric",
        f=lambda x: (0, np.sin(np.pi * x[1]) * np.cos(np.pi * x[0])),
        bcs=[wg.Slip()],
        method=method,
    )
    problem.solve()
    assert problem.errors(0, 0).velocity_l2 == pytest.approx(1.2618886364e-3, rel=1e-7)


@pytest.mark.parametrize("varying", [False, True])
def test_brinkman_flow_from_stokes_to_darcy(dim, method, varying):
    mesh = unit_mesh(dim, n := 12 if dim == 2 else 3)
    (u, p), strength = smooth_flow(mesh), fem.Constant(mesh, 0.0)
    sigma = strength * (0.1 + ufl.SpatialCoordinate(mesh)[0] ** 2) if varying else strength
    f = stokes_force(u, p) + sigma * u
    problem = wg.StokesProblem(mesh, resistance=sigma, f=f, bcs=[wg.Velocity(u)], method=method)
    errors = []
    for strength.value in (0, 1e2, 1e4, 1e6, 1e8):
        problem.solve()
        errors.append(problem.errors(u, p))
        assert problem.iterations <= {"direct": 8, "iterative": 100}[method]
        assert errors[-1].velocity_l2 <= 1.1 * errors[0].velocity_l2 < 0.1 / n**3
        assert errors[-1].divergence_l2 <= 1e-9 * problem.errors(0, 0).energy


def test_a_long_channel_costs_few_iterations():
    assert iterations(create_rectangle(comm, [[0, 0], [50, 1]], [200, 4])) <= 50


def test_units_do_not_matter(dim, method):
    results = []
    for length, mu, speed in [
        (1, 1, 1),
        (1e-6, 1e-6, 1e-3),
        (1e6, 1e21, 1e-9),
        (1e-6, 1e21, 1),
        (1e6, 1e-6, 1e4),
    ]:
        mesh = distorted_mesh(dim, 8 if dim == 2 else 2, bend=lambda x, L=length: L * x)
        problem = wg.StokesProblem(
            mesh,
            viscosity=mu,
            resistance=10 * mu / length**2,
            f=lambda x, L=length, s=mu * speed: s / L**2 * stirring(dim)(x / L),
            bcs=[
                wg.Velocity([speed, 0, 0][:dim], on=(inlet := lambda x, L=length: x[0] < 1e-9 * L)),
                wg.Traction(on=lambda x, L=length: x[0] > L * (1 - 1e-9)),
                wg.Slip(friction=mu / length),
            ],
            method=method,
        )
        u, p = problem.solve()
        point = length * np.array([0.31, 0.43, 0.57][:dim])
        force = problem.force(inlet)[0] / (mu * speed * length ** (dim - 2))
        values = [
            wg.evaluate(u, point)[0] / speed,
            wg.evaluate(p, point) * length / (mu * speed),
            force,
        ]
        results.append((values, problem.iterations))
    for values, count in results[1:]:
        assert values == pytest.approx(results[0][0], rel=1e-8)
        assert abs(count - results[0][1]) <= 3


def test_the_petsc_objects_describe_the_solution(dim, method):
    mesh = distorted_mesh(dim)
    lid = wg.Velocity([1, 0, 0][:dim], on=plane(1, 1))
    problem = wg.StokesProblem(mesh, f=stirring(dim), bcs=[lid, wg.NoSlip()], method=method)
    assert problem.A.getNullSpace().test(problem.A)
    solution = problem.solve()
    assert problem.solver.getIterationNumber() == problem.iterations > 0
    x, again = problem.b.duplicate(), problem.b.duplicate()
    x.array[:] = np.concatenate([f.x.petsc_vec.array for f in solution])
    assert (problem.A @ x - problem.b).norm() < 1e-8 * problem.b.norm()
    problem.solver.solve(problem.b, again)
    assert (again - x).norm() < 1e-6 * x.norm()
    block = problem.A.getNestSubMatrix(0, 0).getType()
    assert block == "python" if method == "iterative" else "aij" in block


def test_an_open_boundary_leaves_no_nullspace():
    problem = wg.StokesProblem(unit_mesh(2, 2), bcs=[wg.Traction(on=plane(0, 0)), wg.NoSlip()])
    assert not problem.A.getNullSpace().handle


def test_options_override_the_preset_and_leave_no_trace():
    mesh, before = unit_mesh(2, 16), PETSc.Options().getAll()
    default = iterations(mesh)
    assert iterations(mesh, petsc_options={"ksp_rtol": 1e-4}) < 0.6 * default
    stronger = {"velocity_mg_levels_2_ksp_max_it": 6, "ksp_type": "fgmres"}
    assert iterations(mesh, petsc_options=stronger, petsc_options_prefix="mine_") < default
    assert iterations(mesh, petsc_options={"velocity_mg_levels_1_ksp_max_it": 4}) < default
    assert PETSc.Options().getAll() == before


def test_the_usual_dolfinx_options_select_the_direct_method():
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    mesh = unit_mesh(2, 24)
    problem = wg.StokesProblem(mesh, f=stirring(2), petsc_options=options)
    u, _ = problem.solve()
    assert problem.solver.pc.getType() == "lu"
    expected, _ = wg.StokesProblem(mesh, f=stirring(2), method="direct").solve()
    assert largest(u.x.array - expected.x.array) < 1e-10 * largest(u.x.array)


def test_only_a_new_material_repeats_the_set_up(method):
    mesh = unit_mesh(2, 4)
    mu, speed = fem.Constant(mesh, 1.0), fem.Constant(mesh, (1.0, 0.0))
    bcs = [wg.Velocity(speed, on=plane(1, 1)), wg.NoSlip()]
    problem = wg.StokesProblem(mesh, viscosity=mu, bcs=bcs, method=method)
    first, solver = problem.solve()[1].x.array.copy(), problem.solver
    speed.value = (3, 0)
    assert largest(problem.solve()[1].x.array - 3 * first) < 1e-6
    assert problem.solver is solver
    mu.value = 2
    assert largest(problem.solve()[1].x.array - 6 * first) < 1e-6
    assert problem.solver is not solver


def test_auto_goes_by_size_alone():
    assert wg.StokesProblem(unit_mesh(2, 4)).solver.pc.getFactorSolverType() == "mumps"
    mesh = unit_mesh(2, 48)
    mesh.geometry.x[:, 1] = mesh.geometry.x[:, 1] ** 2.2  # aspect ratio 100 at the floor
    problem = wg.StokesProblem(mesh, f=stirring(2))
    problem.solve()
    assert problem.solver.pc.getType() == "python"
    errors = problem.errors(0, 0)
    assert errors.divergence_l2 < 1e-9 * errors.energy


@pytest.mark.serial
def test_auto_falls_back_where_the_iteration_fails():
    mesh = unit_mesh(2, 24)
    options = {
        "f": stirring(2),
        "viscosity": lambda x: np.where(np.sin(90 * x[0] + 50 * x[1]) > 0.8, 1e6, 1),
    }
    with pytest.raises(wg.ConvergenceError):
        wg.StokesProblem(mesh, method="iterative", **options).solve()
    problem = wg.StokesProblem(mesh, stress="gradient", **options)
    with pytest.warns(UserWarning, match="direct solver.*because.*did not converge") as said:
        problem.solve()
        problem.f = (0, 1)
        problem.solve()
    assert len(said) == 1
    assert problem.solver.pc.getFactorSolverType() == "mumps"


def test_auto_does_not_fall_back_beyond_the_free_memory(tmp_path, monkeypatch):
    """The last rank alone is in a container, with 10 MB left."""
    assert (
        1e8 < memory.free_memory(comm) <= os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    )
    limit, used = tmp_path / f"limit{comm.rank}", tmp_path / f"used{comm.rank}"
    monkeypatch.setattr(memory, "_UNIFIED", (tmp_path, limit.name, used.name, ""))
    limit.write_text("510000000\n" if comm.rank == comm.size - 1 else "max\n")
    used.write_text("500000000\n")
    monkeypatch.setitem(krylov.PRESET, "ksp_max_it", 5)
    assert memory.free_memory(comm) == 1e7  # as the ranks share one machine
    with pytest.raises(wg.ConvergenceError, match=r'"direct", which needs about 0\.1\d GiB'):
        wg.StokesProblem(unit_mesh(2, 24), f=stirring(2)).solve()


def test_a_slow_solve_with_convection_turns_to_more_smoothing(monkeypatch):
    monkeypatch.setattr(iterative, "PATIENCE", 15)
    problem, direct = (
        cavity(unit_mesh(2, 8), viscosity=1 / 300, method=name) for name in ("iterative", "direct")
    )
    assert difference(problem.solve()[0], direct.solve()[0]) < 1e-8
    assert problem.solver.max_it > 1000


@pytest.mark.parametrize(("terminal", "delay"), [(True, 1e-9), (False, 1e-9), (True, 1e3)])
def test_a_long_solve_shows_progress_on_a_terminal(terminal, delay, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setattr(
        progress, "tqdm", functools.partial(progress.tqdm, mininterval=0, miniters=1)
    )
    problem = wg.StokesProblem(unit_mesh(2, 4), f=stirring(2), method="iterative")
    problem.solve()
    shown = f"solving: {problem.iterations} iterations" in screen.getvalue()
    assert shown == (terminal and delay < 1 and comm.rank == 0)
