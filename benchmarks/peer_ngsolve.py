"""Time NGSolve's H(div)-HDG method on a saved mesh: peer_ngsolve.py MESH DEGREE VARIANT.

It uses the reduced spaces (divergence-free high-order velocities with a P_0 pressure, and projected
jumps) and static condensation, on two threads. Recovering the high-order pressure is not timed.
"""

import json
import resource
import sys
import time

import ngsolve as ng
import numpy as np
from netgen import meshing
from solution import flow


def load(path):
    arrays = np.load(path)
    d = arrays["points"].shape[1]
    mesh = meshing.Mesh(dim=d)
    mesh.AddPoints(arrays["points"])
    mesh.AddElements(d, mesh.AddRegion("fluid", dim=d), arrays["cells"])
    mesh.AddElements(d - 1, mesh.AddRegion("wall", dim=d - 1), arrays["facets"])
    return ng.Mesh(mesh)


def spaces(mesh, k):
    """H(div), its product with the tangential facet space, and the pressure's."""
    V = ng.HDiv(mesh, order=k, dirichlet="wall", hodivfree=True)
    F = ng.TangentialFacetFESpace(
        mesh, order=k, dirichlet="wall", highest_order_dc=True, hide_highest_order_dc=True
    )
    return V, V * ng.Compress(F), ng.L2(mesh, order=0)


def viscous(X, k):
    (u, u_hat), (v, v_hat) = X.TnT()
    n, h = ng.specialcf.normal(X.mesh.dim), ng.specialcf.mesh_size
    jump_u, jump_v = (w - (w * n) * n for w in (u - u_hat, v - v_hat))
    return ng.InnerProduct(ng.Grad(u), ng.Grad(v)) * ng.dx + (
        2 * (k + 1) * (k + X.mesh.dim) / h * jump_u * jump_v
        - (ng.Grad(u) * n) * jump_v
        - (ng.Grad(v) * n) * jump_u
    ) * ng.dx(element_boundary=True)


def solve(mesh, k, f, variant):
    """Solve with "cholesky:SOLVES", or with "minres:TOLERANCE" and BDDC."""
    method, _, effort = variant.partition(":")
    _, X, Q = spaces(mesh, k)
    ((u, _), (v, _)), q, form = X.TnT(), Q.TestFunction(), viscous(X, k)
    bulk = 1e4
    if method == "cholesky":  # an augmented Lagrangian keeps the matrix definite
        form += bulk * ng.div(u) * ng.div(v) * ng.dx
    a = ng.BilinearForm(form, condense=True, symmetric=True)
    bddc = ng.Preconditioner(a, "bddc", inverse="sparsecholesky") if method == "minres" else None
    a.Assemble()
    B = ng.BilinearForm(-ng.div(u) * q * ng.dx).Assemble().mat
    inverse_mass = Q.Mass(1).Inverse()
    b = ng.LinearForm(f * v * ng.dx(bonus_intorder=2)).Assemble().vec
    b.data += a.harmonic_extension_trans * b
    velocity, pressure = ng.GridFunction(X), ng.GridFunction(Q)
    free = ng.Projector(X.FreeDofs(True), True)

    if method == "cholesky":
        inverse = a.mat.Inverse(X.FreeDofs(True), inverse="sparsecholesky")
        for _ in range(int(effort)):
            velocity.vec.data += inverse * (b - a.mat * velocity.vec - B.T * pressure.vec)
            pressure.vec.data += bulk * (inverse_mass * (B * velocity.vec))
    else:
        ng.solvers.MinRes(
            mat=ng.BlockMatrix([[a.mat, B.T], [B, None]]),
            pre=ng.BlockMatrix([[free @ bddc.mat @ free, None], [None, inverse_mass]]),
            rhs=ng.BlockVector([b, ng.GridFunction(Q).vec]),
            sol=ng.BlockVector([velocity.vec, pressure.vec]),
            tol=float(effort),
            maxsteps=5000,
            printrates=False,
        )
    velocity.vec.data += a.harmonic_extension * velocity.vec + a.inner_solve * b
    return velocity.components[0]


def main(path, degree, variant):
    ng.SetNumThreads(2)
    ng.SetHeapSize(10**8)
    mesh = load(path)
    exact, f = (ng.CF(tuple(c)).Compile() for c in flow([ng.x, ng.y, ng.z][: mesh.dim], ng))
    with ng.TaskManager():
        start = time.perf_counter()
        u = solve(mesh, int(degree), f, variant)
        seconds = time.perf_counter() - start
        memory = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        error = ng.Integrate((u - exact) * (u - exact), mesh, order=2 * int(degree) + 4) ** 0.5
    print(json.dumps({"seconds": seconds, "error": error, "memory": memory}))


if __name__ == "__main__":
    main(*sys.argv[1:])
