"""Time NGSolve's H(div)-HDG steps in a cavity: peer_ngsolve_steps.py MESH POINTS NU DT STEPS.

The spaces are the reduced ones of peer_ngsolve.py, at k = 2 and condensed. BDF2 with explicit
upwinding keeps one Cholesky factorisation. An augmented Lagrangian, whose pressure is updated once
in each step, keeps the velocity divergence-free.
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
from peer_ngsolve import load, spaces, viscous

DEGREE, BULK = 2, 1e4


def convection(mesh, V, X):
    """u ↦ −((u·∇)u, v), upwinded. It is quickest on broken polynomials, without a matrix."""
    broken = ng.VectorL2(mesh, order=DEGREE, piola=True)
    (u, v), n = broken.TnT(), ng.specialcf.normal(mesh.dim)
    form = ng.BilinearForm(broken, nonassemble=True)
    form += ng.InnerProduct(ng.Grad(v) * u, u).Compile() * ng.dx(bonus_intorder=1)
    upstream = ng.IfPos(u * n, u, u.Other())
    form += (-(u * n) * (upstream * v)).Compile() * ng.dx(element_boundary=True, bonus_intorder=1)
    embedding = V.ConvertL2Operator(broken) @ X.Restriction(0)
    return embedding.T @ form.mat @ embedding


def solve(mesh, viscosity, dt, steps):
    V, X, Q = spaces(mesh, DEGREE)
    (u, _), (v, _) = X.TnT()
    form = (
        viscosity * viscous(X, DEGREE) + (1.5 * u * v + BULK * ng.div(u) * ng.div(v)) / dt * ng.dx
    )
    a = ng.BilinearForm(form, condense=True, symmetric=True).Assemble()
    inverse = a.mat.Inverse(X.FreeDofs(True), inverse="sparsecholesky")
    trial, test = V.TnT()
    mass = ng.BilinearForm(trial * test / dt * ng.dx).Assemble().mat
    B = ng.BilinearForm(-ng.div(trial) * Q.TestFunction() * ng.dx).Assemble().mat
    convect, inverse_mass = convection(mesh, V, X), Q.Mass(1).Inverse()

    velocity, lid, pressure = ng.GridFunction(X), ng.GridFunction(X), ng.GridFunction(Q).vec
    speed = 4 * ng.x * (1 - ng.x) * (4 * ng.z * (1 - ng.z) if mesh.dim == 3 else 1)
    given = ng.CF((ng.IfPos(ng.y - 1 + 1e-9, speed, 0), 0, 0)[: mesh.dim])
    lid.components[1].Set(given, ng.BND)
    now, (before, mixed, b), own = (
        velocity.vec,
        (lid.vec.CreateVector() for _ in range(3)),
        X.Range(0),
    )
    lid.vec.data -= inverse * (a.mat * lid.vec).Evaluate()
    before[:] = 0
    for _ in range(steps):
        mixed.data = 2 * now - before
        b.data = convect * mixed
        mixed.data = 2 * now - 0.5 * before
        b[own].data += mass * mixed[own] - B.T * pressure
        b.data += a.harmonic_extension_trans * b
        before.data = now
        now.data = lid.vec + inverse * b
        now.data += a.harmonic_extension * now + a.inner_solve * b
        pressure.data += BULK / dt * (inverse_mass * (B * now[own]))
    return velocity.components[0]


def main(path, points, viscosity, dt, steps):
    ng.SetNumThreads(2)
    ng.SetHeapSize(10**8)
    mesh = load(path)
    with ng.TaskManager():
        start = time.perf_counter()
        u = solve(mesh, float(viscosity), float(dt), int(steps))
        seconds = time.perf_counter() - start
    print(json.dumps({"seconds": seconds, "values": u(mesh(*np.load(points).T)).tolist()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
