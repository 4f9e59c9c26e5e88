"""Your own block system, from the public building blocks.

A copy needs common.py and cases.py beside it.
"""

# # Your own block system
#
# `wg.viscous_matrix` is the only part of the method that plain UFL cannot assemble. Here it goes
# into a Stokes system that is built and solved by hand; further blocks would go in the same way.

# +
from mpi4py import MPI
from petsc4py import PETSc

import common
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from dolfinx.mesh import exterior_facet_indices

import wgstokes as wg

comm = MPI.COMM_WORLD

parser = common.parser(__doc__)
parser.add_argument("--degree", type=int, default=2)
parser.add_argument("--levels", type=int, nargs="+", default=[3, 4, 5])
arguments = parser.parse_args()


def solve(mesh, f):
    V = fem.functionspace(mesh, ("BDM", arguments.degree))
    Q = fem.functionspace(mesh, ("DG", arguments.degree - 1))
    (u, v), (p, q) = ((ufl.TrialFunction(W), ufl.TestFunction(W)) for W in (V, Q))

    # The viscous matrix holds the tangential velocity at the walls. The normal one is ours to fix.
    A = wg.viscous_matrix(V)
    mesh.topology.create_connectivity(1, 2)
    wall = fem.locate_dofs_topological(V, 1, exterior_facet_indices(mesh.topology))
    owned = wall[wall < V.dofmap.index_map.size_local]
    A.zeroRowsColumns(owned + A.owner_range[0])
    B = assemble_matrix(
        fem.form(wg.forms.divergence(u, q)), [fem.dirichletbc(fem.Function(V), wall)]
    )
    C = assemble_matrix(fem.form(wg.forms.mass(p, q, -1e-10)))  # picks the pressure of zero mean
    B.assemble()
    C.assemble()
    load = assemble_vector(fem.form(wg.forms.load(f, v)))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    load.array[owned] = 0

    ksp = PETSc.KSP().create(comm)
    system = PETSc.Mat().createNest([[A, B.transpose(PETSc.Mat())], [B, C]], comm=comm)
    ksp.setOperators(system.convert("aij"))
    ksp.pc.setType("lu")
    ksp.pc.setFactorSolverType("mumps")
    ksp.pc.setFactorSetUpSolverType()
    ksp.pc.getFactorMatrix().setMumpsIcntl(14, 400)  # room for the pivoting of a saddle point
    ksp.setErrorIfNotConverged(True)
    x, b = ksp.getOperators()[0].createVecs()
    b.array[: load.local_size] = load.array
    ksp.solve(b, x)

    velocity = fem.Function(V)
    velocity.x.array[: load.local_size] = x.array[: load.local_size]
    velocity.x.scatter_forward()
    return velocity


def norm(e):
    return comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(e, e) * ufl.dx(degree=12)))) ** 0.5


# -

# `wg.weak_gradient` takes any BDM function, so it gives the error in the method's own norm.

# +
rows = []
for level in arguments.levels:
    common.say(f"level {level}")
    mesh = common.paper_mesh(2, level)
    x, y = ufl.SpatialCoordinate(mesh)
    psi = (ufl.sin(np.pi * x) * ufl.sin(np.pi * y)) ** 2
    exact = ufl.as_vector([psi.dx(1), -psi.dx(0)])
    u = solve(mesh, -ufl.div(ufl.grad(exact)))
    gradient = wg.weak_gradient(u)
    rows.append(
        {"level": level, "velocity": norm(u - exact), "gradient": norm(gradient - ufl.grad(exact))}
    )

common.report(
    common.with_rates(rows, ["velocity", "gradient"]), arguments.output / "block_system.csv"
)
common.save(wg.plot(u, title="velocity"), arguments.output / "block_system.png")
# -
