"""Taylor–Hood and interior-penalty BDM in plain DOLFINx. Each returns the velocity."""

from mpi4py import MPI  # noqa: F401 - it must be loaded before PETSc
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

MULTIGRID = {
    "gamg": {"pc_type": "gamg"},
    "boomeramg": {"pc_type": "hypre"},
    "boomeramg-light": {
        "pc_type": "hypre",
        "pc_hypre_boomeramg_strong_threshold": 0.5,
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
    },
}
MULTIGRID["boomeramg-aggressive"] = MULTIGRID["boomeramg-light"] | {"pc_hypre_boomeramg_agg_nl": 1}


def configure(ksp, options):
    database = PETSc.Options(ksp.getOptionsPrefix())
    for name, value in ({"ksp_type": "preonly"} | options).items():
        database[name] = value
    ksp.setFromOptions()


def taylor_hood(mesh, k, f, variant, ends=None):
    V = fem.functionspace(mesh, ("Lagrange", k, (mesh.geometry.dim,)))
    Q = fem.functionspace(mesh, ("Lagrange", k - 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return solve(V, Q, inner(grad(u), grad(v)) * dx, f, variant, ends)


def interior_penalty(mesh, k, f, variant):
    V, Q = fem.functionspace(mesh, ("BDM", k)), fem.functionspace(mesh, ("DG", k - 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n, d = ufl.FacetNormal(mesh), mesh.geometry.dim
    penalty = k * (k + d - 1) * ufl.FacetArea(mesh) / ufl.CellVolume(mesh)
    a = inner(grad(u), grad(v)) * dx
    a += inner(avg(penalty) * jump(u) - dot(avg(grad(u)), n("+")), jump(v)) * dS
    a -= inner(dot(avg(grad(v)), n("+")), jump(u)) * dS
    a += (inner(2 * penalty * u - dot(grad(u), n), v) - inner(dot(grad(v), n), u)) * ds
    return solve(V, Q, a, f, variant)


def solve(V, Q, viscous, f, variant, ends=None):
    """Solve with "mumps:SOLVES", which refines iteratively, or by MINRES as in "gamg:RTOL".

    `ends` are facet tags, the inlet's tag and the outlets' tags, for a unit pressure drop.
    """
    mesh, (method, _, effort) = V.mesh, variant.partition(":")
    (u, v), (p, q) = ((ufl.TrialFunction(W), ufl.TestFunction(W)) for W in (V, Q))
    facet_dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(facet_dim, facet_dim + 1)
    walls = exterior_facet_indices(mesh.topology)
    a = [[viscous, -p * div(v) * dx], [-div(u) * q * dx, None]]
    degree = 2 * V.ufl_element().embedded_superdegree + 2
    if ends:
        tags, inlet, outlets = ends
        walls = np.setdiff1d(walls, np.concatenate([tags.find(tag) for tag in (inlet, *outlets)]))
        load = -dot(ufl.FacetNormal(mesh), v) * ds(inlet, subdomain_data=tags)
    else:
        load = inner(f, v) * dx(degree=degree)
    L, wall = [load, ufl.ZeroBaseForm((q,))], fem.locate_dofs_topological(V, facet_dim, walls)
    if method == "mumps":
        # As in wgstokes: a slightly compressible matrix needs no pivoting, which is faster.
        a[1][1] = fem.Constant(mesh, -1e-9) * p * q * dx
        settings = {"kind": "mpi"}
        options = {
            "ksp_type": "richardson",
            "ksp_max_it": effort,
            "ksp_norm_type": "none",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_cntl_1": 0.0,
        }
    else:
        settings = {"kind": "nest", "P": [[viscous, None], [None, p * q * dx]]}
        options = {
            "ksp_type": "minres",
            "ksp_rtol": effort,
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "additive",
        }
    problem = dolfinx.fem.petsc.LinearProblem(
        a,
        L,
        bcs=[fem.dirichletbc(fem.Function(V), wall)],
        petsc_options_prefix="peer_",
        petsc_options=options,
        **settings,
    )
    if method != "mumps":
        velocity_solver, pressure_solver = problem.solver.pc.getFieldSplitSubKSP()
        configure(velocity_solver, MULTIGRID[method])
        configure(pressure_solver, {"pc_type": "jacobi"})
        problem.P_mat.getNestSubMatrix(0, 0).setOption(PETSc.Mat.Option.SPD, True)
    if method != "mumps" and not ends:
        constant = problem.b.duplicate()
        constant.getNestSubVecs()[0].set(0)
        constant.getNestSubVecs()[1].set(1 / np.sqrt(Q.dofmap.index_map.size_global))
        problem.A.setNullSpace(PETSc.NullSpace().create(vectors=[constant], comm=mesh.comm))
    velocity, _ = problem.solve()
    if not problem.solver.is_converged:
        raise RuntimeError(f"{variant} did not converge")
    return velocity
