"""Taylor–Hood and interior-penalty BDM in plain DOLFINx. Each returns the velocity."""

from mpi4py import MPI  # noqa: F401 - it must be loaded before PETSc
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump


def taylor_hood(mesh, k, f, variant):
    V = fem.functionspace(mesh, ("Lagrange", k, (mesh.geometry.dim,)))
    Q = fem.functionspace(mesh, ("Lagrange", k - 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return solve(V, Q, inner(grad(u), grad(v)) * dx, f, variant)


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


def solve(V, Q, viscous, f, variant):
    """Solve with "mumps:SOLVES", which refines iteratively, or with "minres:RTOL" and GAMG."""
    mesh, (method, _, effort) = V.mesh, variant.partition(":")
    (u, v), (p, q) = ((ufl.TrialFunction(W), ufl.TestFunction(W)) for W in (V, Q))
    facet_dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(facet_dim, facet_dim + 1)
    wall = fem.locate_dofs_topological(V, facet_dim, exterior_facet_indices(mesh.topology))
    a = [[viscous, -p * div(v) * dx], [-div(u) * q * dx, None]]
    degree = 2 * V.ufl_element().embedded_superdegree + 2
    L = [inner(f, v) * dx(degree=degree), ufl.ZeroBaseForm((q,))]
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
    if method == "minres":
        for ksp, kind in zip(
            problem.solver.pc.getFieldSplitSubKSP(), ("gamg", "jacobi"), strict=True
        ):
            ksp.setType("preonly")
            ksp.pc.setType(kind)
        constant = problem.b.duplicate()
        constant.getNestSubVecs()[0].set(0)
        constant.getNestSubVecs()[1].set(1 / np.sqrt(Q.dofmap.index_map.size_global))
        problem.A.setNullSpace(PETSc.NullSpace().create(vectors=[constant], comm=mesh.comm))
        problem.P_mat.getNestSubMatrix(0, 0).setOption(PETSc.Mat.Option.SPD, True)
    velocity, _ = problem.solve()
    if not problem.solver.is_converged:
        raise RuntimeError(f"{variant} did not converge")
    return velocity
