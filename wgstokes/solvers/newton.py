"""Steady Navier–Stokes flow through SNES: Picard steps first, Newton steps near the end.

Plain Picard steps can cycle for ever, as in the 3D cavity at Re = 400, so they are accelerated.
"""

from dataclasses import replace
from functools import partial

from petsc4py import PETSc

import numpy as np

from wgstokes.preconditioner.triangular import Structure
from wgstokes.solvers.anderson import Anderson
from wgstokes.solvers.linear import OVERFLOW, ConvergenceError, LinearSolver
from wgstokes.solvers.options import Options
from wgstokes.support.operators import Shell
from wgstokes.support.parallel import collect_garbage, total
from wgstokes.system.block_system import RightSide
from wgstokes.system.convection import Convection

PRESET = {"snes_type": "newtonls", "snes_linesearch_type": "basic", "snes_max_it": 60}

_NEWTON_RADIUS = 0.1  # the relative change in velocity below which Newton's method is trusted
_Reason = PETSc.SNES.ConvergedReason


class Newton:
    """One nonlinear solve. SNES sees the weighted residual, and stops as the linear solver does.

    Attributes:
        solver: The linear solver of the last step.
        residuals: The norm of the residual before each step, and after the last.
        iterations: The number of linear iterations in all steps.
    """

    def __init__(
        self, stokes: LinearSolver, right_side: RightSide, options: Options, structure: Structure
    ) -> None:
        self._structure = structure
        self._stokes, self._system, self._right_side = stokes, stokes.system, right_side
        self._options, self._discretisation = options, stokes.system.discretisation
        self.solver, self.residuals, self.iterations = stokes, list[float](), 0
        self._tolerance, self._change = 0.0, np.inf
        self._rtol, self._exact, self._failure = 0.0, False, ""
        self._scale = 1 / self._system.scaling.weights  # of the velocity; the pressure follows it
        self._discretisation.split(self._scale)[1][:] = 0
        self._anderson = Anderson(self._discretisation.comm, self._scale)

    def solve(self, x: PETSc.Vec) -> RightSide:
        """Improve x until it is a solution. Returns the right-hand side, less the convection."""
        comm, size = self._discretisation.comm, x.local_size
        fixed = self._discretisation.velocity.owned_fixed
        x.array_w[fixed] = self._right_side.b.array_r[fixed]
        self._system.nullspace.project_solution(x.array_w)

        snes = PETSc.SNES().create(comm)
        snes.setOptionsPrefix(self._options.prefix)
        residual = x.duplicate()
        snes.setFunction(self._residual, residual)
        snes.setJacobian(
            self._linearise, Shell("WGJacobian", self._multiply).matrix(comm, size, size)
        )
        snes.setConvergenceTest(self._test)
        snes.ksp.setOptionsPrefix(f"{self._options.prefix}step_")
        snes.ksp.setType(PETSc.KSP.Type.PREONLY)
        snes.ksp.pc.setType(PETSc.PC.Type.PYTHON)
        snes.ksp.pc.setPythonContext(Shell("WGNewtonStep", partial(self._step, x)))
        try:
            with self._options.applied(PRESET):
                snes.setFromOptions()
            self._rtol = snes.rtol if self._options.get("snes_rtol") else 0.0
            snes.solve(None, x)
            converged = snes.is_converged
        finally:
            snes.destroy()
        if not np.isfinite(residual.norm()):  # SNES stops at that without calling the test
            self.residuals.append(np.inf)
            raise ConvergenceError(f"the nonlinear solver failed: {OVERFLOW}", self.residuals)
        if not converged:
            history = ", ".join(f"{residual:.2g}" for residual in self.residuals[-8:])
            raise ConvergenceError(
                f"the nonlinear solver did not converge{self._failure}: the last residuals are "
                f"{history}, and {self._tolerance:.2g} is needed; lower the viscosity over several "
                "solves, raise snes_max_it, or step in time if the flow is not steady",
                self.residuals,
            )
        loads = self._right_side.loads
        return replace(
            self._right_side, loads=replace(loads, work=loads.work - self._convection(x).forces())
        )

    def _convection(self, x: PETSc.Vec) -> Convection:
        u, _ = self._discretisation.split(x.array_r)
        return Convection(self._discretisation, u, self._right_side.loads)

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        layout = self._discretisation.velocity
        self._system.multiply(x.array_r, residual.array_w)
        residual.axpy(-1.0, self._right_side.b)
        r = residual.array_w
        r[: layout.size] += layout.collect(self._convection(x).forces())
        r[layout.owned_fixed] = 0
        self._system.nullspace.project_residual(r)
        r *= self._system.scaling.weights

    def _test(self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]) -> int:
        x, norm = snes.getSolution(), norms[2]
        self.residuals.append(norm)
        if self._failure:
            return _Reason.DIVERGED_LINEAR_SOLVE
        self._tolerance = self._stokes.tolerance(x, self._right_side, self._rtol)
        stalled = steps > 0 and norm > 0.5 * self.residuals[-2]
        if norm <= self._tolerance or (stalled and norm <= 100 * self._system.round_off(x)):
            return _Reason.CONVERGED_FNORM_ABS
        return _Reason.DIVERGED_MAX_IT if steps >= snes.max_it else _Reason.CONVERGED_ITERATING

    def _linearise(self, _: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        falling = len(self.residuals) > 1 and self.residuals[-1] < self.residuals[-2]
        convection = self._convection(x)
        self._exact = falling and self._change < _NEWTON_RADIUS
        self.solver = self._stokes
        collect_garbage(self._discretisation.comm)
        system = self._system.with_convection(convection.linearised(self._exact), convection.wind())
        self.solver = LinearSolver(system, self._options, self._structure)

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.solver.system.multiply(x.array_r, y.array_w)
        y.array_w[:] *= self._system.scaling.weights

    def _step(self, x: PETSc.Vec, weighted: PETSc.Vec, step: PETSc.Vec) -> None:
        """Solve the linearised system, no more accurately than the step deserves."""
        residual = weighted.copy()
        residual.array_w[:] /= self._system.scaling.weights
        enough = max(0.5 * self._tolerance / self.residuals[-1], 1e-4 if self._exact else 1e-2)
        if not self.solver.reduce(residual, step, enough):
            self._failure = " (a linear solve failed; the direct method is more robust)"
            step.zeroEntries()
        self.iterations += self.solver.iterations
        self._change = self._size(step) / max(self._size(x), np.finfo(float).tiny)
        if self._exact:
            self._anderson.forget()
        else:
            self._anderson.improve(x.array_r, step.array_w)

    def _size(self, x: PETSc.Vec) -> float:
        u = self._scale * x.array_r
        return float(np.sqrt(total(self._discretisation.comm, u @ u)))
