"""The default solver's own error, as a share of the discretisation error, in the L² norm."""

from harness import exact_flow, row, table, unit_mesh

import wgstokes as wg

table("case", "iterations", "algebraic / discretisation error", "‖div u‖ / ‖∇_w u‖")
for dim, k, n in [(2, 4, 64), (2, 2, 128), (2, 2, 256), (3, 2, 12)]:
    mesh = unit_mesh(dim, n)
    exact, f = exact_flow(mesh)
    default = wg.StokesProblem(mesh, degree=k, f=f)
    tight = wg.StokesProblem(mesh, degree=k, f=f, petsc_options={"ksp_rtol": 1e-14})
    default.solve()
    tight.solve()
    share = default.errors(tight.u, 0).velocity_l2 / tight.errors(exact, 0).velocity_l2
    sizes = default.errors(0, 0)
    row(f"{dim}D, k = {k}, n = {n}", default.iterations, share, sizes.divergence_l2 / sizes.energy)
