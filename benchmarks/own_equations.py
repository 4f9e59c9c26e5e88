"""The polymer and the bubble of the demos, in Taylor–Hood: mpirun -n 2 python own_equations.py.

The peer solves the same equations, on the same meshes and with the same steps, by DOLFINx's
NonlinearProblem and MUMPS. Each demo runs twice, and the second run is timed. Neither side draws.
"""

import contextlib
import io
import runpy
import sys
import tempfile

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from dolfinx.mesh import create_rectangle, locate_entities_boundary
from harness import HERE, comm, integral, row, table, timed
from ufl import div, dot, dx, grad, inner, sym

import wgstokes as wg

OPTIONS = {
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-4,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}


def flow_with(mesh, *further):
    """A function for u, p and further elements."""
    parts = [
        basix.ufl.element("P", "triangle", k, shape=shape) for k, shape in [(2, (2,)), (1, None)]
    ]
    return fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element([*parts, *further])))


def fixed(space, on, value=lambda x: 0 * x[0], dim=1):
    function = fem.Function(space.collapse()[0])
    function.interpolate(value)
    entities = locate_entities_boundary(space.mesh, dim, on)
    space.mesh.topology.create_connectivity(dim, 2)
    dofs = fem.locate_dofs_topological((space, function.function_space), dim, entities)
    return fem.dirichletbc(function, dofs, space)


def their_polymer():
    mesh = wg.read_mesh(HERE.parent / "demos" / "meshes" / "confined_cylinder.msh").mesh
    w = flow_with(mesh, basix.ufl.element("P", "triangle", 2, shape=(2, 2), symmetry=True))
    (u, p, tau), (v, q, test) = ufl.split(w), ufl.TestFunctions(w.function_space)
    G, n, shear = grad(u), ufl.FacetNormal(mesh), -0.75 * ufl.SpatialCoordinate(mesh)[1]
    developed = 0.41 * ufl.as_matrix([[0.6 * shear**2, shear], [shear, 0]])
    stress = 0.59 * G + tau - p * ufl.Identity(2)
    F = inner(stress, grad(v)) - div(u) * q
    F += inner(tau + 0.3 * (dot(grad(tau), u) - G * tau - tau * G.T) - 0.82 * sym(G), test)
    inflow = 0.3 * ufl.max_value(-dot(u, n), 0) * inner(tau - developed, test) * ufl.ds(degree=6)
    velocity, pressure = (w.function_space.sub(i) for i in (0, 1))
    bcs = [
        fixed(
            velocity,
            lambda x: x[0] < 9,
            lambda x: [1.5 * (1 - x[1] ** 2 / 4) * (abs(x[0]) > 7.99), 0 * x[0]],
        ),
        fixed(pressure, lambda x: x[0] + x[1] > 9.999, dim=0),
    ]
    options = OPTIONS | {"snes_rtol": 1e-9}
    NonlinearProblem(
        F * dx(degree=8) + inflow, w, bcs=bcs, petsc_options_prefix="a_", petsc_options=options
    ).solve()
    on_cylinder = fem.Function(fem.functionspace(mesh, ("P", 2)))
    on_cylinder.interpolate(lambda x: np.hypot(x[0], x[1]) < 1.001)
    return f"drag {-integral(dot(stress[0, :], grad(on_cylinder)) * dx(degree=8)):.3f}"


def their_bubble(until, cells=32, dt=0.02):
    mesh, width = create_rectangle(comm, [[0, 0], [0.5, 2]], [cells // 2, 2 * cells]), 0.64 / cells
    w = flow_with(mesh, *[basix.ufl.element("P", "triangle", 2)] * 2)
    w.sub(2).interpolate(
        lambda x: np.tanh((np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.25) / (2**0.5 * width))
    )
    now, past, rate = w.copy(), w.copy(), fem.Constant(mesh, 1 / dt)
    past.x.array[:] /= dt
    (u, p, phi, m), (v, q, a, b) = ufl.split(w), ufl.TestFunctions(w.function_space)
    past_u, _, past_phi, _ = ufl.split(past)
    liquid, energy = (1 + ufl.max_value(ufl.min_value(phi, 1), -1)) / 2, 3 * 24.5 / 8**0.5
    F = (100 + 900 * liquid) * (dot(rate * u - past_u + grad(u) * u, v) + 0.98 * v[1])
    F += 2 * (1 + 9 * liquid) * inner(sym(grad(u)), grad(v)) - p * div(v) - div(u) * q
    F += (rate * phi - past_phi) * a + dot(1e-3 * width * grad(m) - phi * u, grad(a))
    F += (m - energy / width * (phi**3 - phi)) * b - energy * width * dot(grad(phi), grad(b))
    velocity, pressure = (w.function_space.sub(i) for i in (0, 1))
    bcs = [
        fixed(velocity.sub(0), lambda x: x[0] < 1),
        fixed(velocity.sub(1), lambda x: np.isclose(abs(x[1] - 1), 1)),
        fixed(pressure, lambda x: x[0] + x[1] < 1e-9, dim=0),
    ]
    F = (F - m * dot(grad(phi), v)) * dx(degree=6)
    problem = NonlinearProblem(F, w, bcs=bcs, petsc_options_prefix="b_", petsc_options=OPTIONS)
    inside = ufl.conditional(phi < 0, 1, 0)
    forms, speeds = fem.form([inside * u[1] * dx(degree=6), inside * dx(degree=6)]), []
    for _ in range(round(until / dt)):
        problem.solve()
        speeds.append(np.divide(*comm.allreduce(np.array(list(map(fem.assemble_scalar, forms))))))
        before, now.x.array[:] = now.x.array.copy(), w.x.array
        rate.value, past.x.array[:] = 1.5 / dt, (2 * now.x.array - before / 2) / dt
        w.x.array[:] = 2 * now.x.array - before
    return f"greatest speed {max(speeds):.4f}"


def ours(name, label, *flags):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as text:
        sys.argv = [name, "--output", comm.bcast(folder), *flags]
        runpy.run_path(HERE.parent / "demos" / f"demo_{name}.py")
    return next((line for line in text.getvalue().split("\n") if line.startswith(label)), "")


wg.plot = lambda *_, **__: None
ours("polymer", "")  # to compile
their_polymer()
ours("bubble", "", "--until", "0.04", "--no-drop")
their_bubble(0.04)
table("case", "solver", "seconds", "result")
row("polymer", "wgstokes", *timed(lambda: ours("polymer", "drag")))
row("polymer", "Taylor–Hood", *timed(their_polymer))
row("bubble", "wgstokes", *timed(lambda: ours("bubble", "greatest", "--until", "1.2", "--no-drop")))
row("bubble", "Taylor–Hood", *timed(lambda: their_bubble(1.2)))
