"""Taylor–Hood for Navier–Stokes flow in plain DOLFINx: pressure correction, and Newton's method."""

from mpi4py import MPI  # noqa: F401 - it must be loaded before PETSc
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from peers_dolfinx import MULTIGRID, configure
from ufl import div, dot, dx, grad, inner

JIT = {"cffi_extra_compile_args": ["-O3", "-march=native", "-fno-math-errno"]}


def compiled(form):
    return fem.form(form, jit_options=JIT)


def spaces(mesh, k):
    V = fem.functionspace(mesh, ("Lagrange", k, (mesh.geometry.dim,)))
    return V, fem.functionspace(mesh, ("Lagrange", k - 1))


def matrix(form, bcs=()):
    A = petsc.assemble_matrix(compiled(form), bcs=list(bcs))
    A.assemble()
    return A


def krylov(A, prefix, options):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(A)
    configure(ksp, {"ksp_error_if_not_converged": True} | options)
    return ksp


class PressureCorrection:
    """Incremental, with BDF2. The velocity's components share one scalar matrix.

    All linear terms are assembled once. Convection is "explicit", or "implicit" with an
    extrapolated wind; a `viscosity` that is a function of the velocity needs the second. "skew" is
    that in the form which adds no energy, nor at an outlet, for flows that the mesh does not
    resolve.

    Args:
        mesh, k, viscosity, dt: As usual; the density is one.
        walls: The facets with a given velocity.
        outlets: Groups of facets, each with a given pressure.
        variant: Such as "explicit:jacobi:1e-5": convection, a preconditioner and `ksp_rtol`.
    """

    def __init__(self, mesh, k, viscosity, dt, walls, outlets, variant):
        self.convection, preconditioner, rtol = variant.split(":")
        d, self.dt = mesh.geometry.dim, dt
        S, Q = (fem.functionspace(mesh, ("Lagrange", degree)) for degree in (k, k - 1))
        self.parts, self.before, self.wind = ([fem.Function(S) for _ in range(d)] for _ in range(3))
        self.given = [fem.Function(S) for _ in range(d)]
        self.u, self.p, self.phi = ufl.as_vector(self.parts), fem.Function(Q), fem.Function(Q)
        self.fixed = fem.locate_dofs_topological(S, d - 1, walls)
        self.fixed = self.fixed[self.fixed < S.dofmap.index_map.size_local]
        self.ends = [fem.locate_dofs_topological(Q, d - 1, facets) for facets in outlets]
        self.ends = [dofs[dofs < Q.dofmap.index_map.size_local] for dofs in self.ends]

        (u, v), (p, q) = ((ufl.TrialFunction(W), ufl.TestFunction(W)) for W in (S, Q))
        wind, self.rate = ufl.as_vector(self.wind), 1.5 / dt
        self.M, self.L = matrix(u * v * dx), matrix(inner(grad(p), grad(q)) * dx)
        self.G = [matrix(p.dx(i) * v * dx) for i in range(d)]
        self.D = [matrix(u.dx(i) * q * dx) for i in range(d)]
        self.varying = dot(wind, grad(u)) * v * dx
        if self.convection == "skew":
            self.varying += div(wind) / 2 * u * v * dx
            self.varying -= ufl.min_value(dot(wind, ufl.FacetNormal(mesh)), 0) / 2 * u * v * ufl.ds
        self.K = self.rate * self.M
        if callable(viscosity):
            self.varying += viscosity(wind) * inner(grad(u), grad(v)) * dx(degree=3 * k - 1)
        else:
            self.K.axpy(viscosity, matrix(inner(grad(u), grad(v)) * dx))
        self.varying = compiled(self.varying)
        self.explicit = [compiled(-dot(wind, grad(w)) * v * dx) for w in self.wind]
        self.A, self.full = self.K.copy(), self.K.copy()
        self.A.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.scale = self.K.getDiagonal().sum() / self.K.size[0]
        self.A.zeroRowsColumnsLocal(self.fixed, self.scale)
        self.pinned = self.L.copy()
        if outlets:
            self.pinned.zeroRowsColumnsLocal(np.concatenate(self.ends), 1.0)
        else:  # the sources balance, so tying one dof to zero changes only the level
            diagonal = self.pinned.getDiagonal()
            diagonal.array_w[: int(mesh.comm.rank == 0)] *= 2
            self.pinned.setDiagonal(diagonal)

        common = {"ksp_type": "cg", "ksp_rtol": rtol, "ksp_initial_guess_nonzero": True}
        kind = {"ksp_type": "cg" if self.convection == "explicit" else "gmres", "ksp_max_it": 1000}
        inverse = MULTIGRID.get(preconditioner, {"pc_type": preconditioner})
        self.momentum = krylov(self.A, "momentum_", common | kind | inverse)
        self.poisson = krylov(self.pinned, "poisson_", common | MULTIGRID["boomeramg-light"])
        self.mass = krylov(self.M, "mass_", common | {"pc_type": "jacobi", "ksp_rtol": 1e-3})
        self.b, self.c, self.source = (
            self.M.createVecLeft(),
            self.M.createVecLeft(),
            self.L.createVecLeft(),
        )
        self.change = [self.b.duplicate() for _ in range(d)]

    def step(self, pressures=()):
        """Advance to the velocity `given` on the walls, and these pressures at the outlets."""
        for wind, now, before in zip(self.wind, self.parts, self.before, strict=True):
            wind.x.array[:] = 2 * now.x.array - before.x.array
        if self.convection != "explicit":
            self.K.copy(self.full, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            petsc.assemble_matrix(self.full, self.varying)
            self.full.assemble()
            self.full.copy(self.A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.A.zeroRowsLocal(self.fixed, self.scale)
        self.source.zeroEntries()
        for i in range(len(self.parts)):
            self._predict(i)
            self.D[i].multAdd(self.parts[i].x.petsc_vec, self.source, self.source)
        self.source.scale(-self.rate)
        phi = self.phi.x.petsc_vec
        if self.ends:
            lift = phi.duplicate()
            for dofs, pressure in zip(self.ends, pressures, strict=True):
                lift.array_w[dofs] = pressure - self.p.x.array[dofs]
            self.source.axpy(-1.0, self.L @ lift)
            for dofs in self.ends:
                self.source.array_w[dofs] = lift.array_r[dofs]
        self.poisson.solve(self.source, phi)
        self.p.x.petsc_vec.axpy(1.0, phi)
        for G, part, change in zip(self.G, self.parts, self.change, strict=True):
            G.mult(phi, self.b)
            self.mass.solve(self.b, change)
            part.x.petsc_vec.axpy(-1 / self.rate, change)
            part.x.scatter_forward()
        self.p.x.scatter_forward()

    def _predict(self, i):
        now, before, b, c = self.parts[i], self.before[i], self.b, self.c
        c.array_w[:] = (2 * now.x.array - before.x.array / 2)[: c.local_size] / self.dt
        self.M.mult(c, b)
        self.G[i].mult(self.p.x.petsc_vec, c)
        b.axpy(-1.0, c)
        values = self.given[i].x.array[self.fixed]
        if self.convection == "explicit":
            convected = fem.assemble_vector(self.explicit[i])
            convected.scatter_reverse(la.InsertMode.add)
            b.array_w[:] += convected.array[: b.local_size]
            c.zeroEntries()
            c.array_w[self.fixed] = -values
            self.full.multAdd(c, b, b)
        b.array_w[self.fixed] = self.scale * values
        before.x.array[:], now.x.array[:] = now.x.array, self.wind[i].x.array
        self.momentum.solve(b, now.x.petsc_vec)


def newton(mesh, k, viscosity, walls, velocity, ramp=()):
    """The steady velocity, from rest. MUMPS keeps its analysis, and does not pivot.

    One step is first taken at each multiple of the viscosity in `ramp`.
    """
    V, Q = spaces(mesh, k)
    (u, p, given), (v, q) = map(fem.Function, (V, Q, V)), map(ufl.TestFunction, (V, Q))
    given.interpolate(velocity)
    nu = fem.Constant(mesh, viscosity)
    momentum = nu * inner(grad(u), grad(v)) + inner(grad(u) * u, v)
    residual = [(momentum - p * div(v)) * dx, -div(u) * q * dx]
    jacobian = [[ufl.derivative(part, w) for w in (u, p)] for part in residual]
    jacobian[1][1] = fem.Constant(mesh, -1e-8) * ufl.TrialFunction(Q) * q * dx
    problem = petsc.NonlinearProblem(
        residual,
        [u, p],
        J=jacobian,
        bcs=[fem.dirichletbc(given, fem.locate_dofs_topological(V, mesh.topology.dim - 1, walls))],
        kind="mpi",
        jit_options=JIT,
        petsc_options_prefix="newton_",
        petsc_options={
            "snes_rtol": 1e-8,
            "snes_linesearch_type": "basic",
            "snes_error_if_not_converged": True,
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_cntl_1": 0.0,
        },
    )
    snes = problem.solver
    for factor in ramp:
        nu.value = factor * viscosity
        snes.setConvergenceTest(
            lambda _, steps, __: snes.ConvergedReason.CONVERGED_ITS * (steps > 0)
        )
        problem.solve()
    nu.value = viscosity
    snes.setConvergenceTest("default")
    problem.solve()
    return u
