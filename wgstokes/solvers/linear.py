"""The outer Krylov iteration and its stopping rule, for both methods."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from wgstokes.matrices import Shell
from wgstokes.solvers import direct, iterative
from wgstokes.solvers.options import Options
from wgstokes.system import BlockSystem, RightSide

PRESET = {"ksp_type": "gmres", "ksp_gmres_restart": 50, "ksp_max_it": 1000}
OVERFLOW = "the numbers overflowed, so check the sizes and units of the data"

# One Krylov run is trusted for this much; then the residual and the velocity are measured afresh.
_REDUCTION_PER_RUN = 1e-6


class ConvergenceError(RuntimeError):
    """A solve failed. The problem's `u` and `p` are as they were before it.

    Attributes:
        residuals: The history of the residual's norm.
    """

    def __init__(self, message: str, residuals: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.residuals = list(residuals)


class LinearSolver:
    """Solves block systems until the residual is small beside the velocity itself.

    A residual that is small beside b would not do: b may be almost all pressure gradient.

    The KSP iterates on W A W, for W the system's weights, with the nullspace projected out. Hooks
    convert its vectors, so that `ksp.solve(b, x)` takes and gives unweighted ones.

    Attributes:
        residuals: The weighted residual at each iteration of the last solve.
        iterations: Their number.
    """

    def __init__(self, system: BlockSystem, options: Options) -> None:
        self.system, self.residuals, self.iterations = system, list[float](), 0
        comm, A, nullspace = system.discretisation.comm, system.A, system.nullspace
        # Powers of two, so that weighting b in place is undone exactly.
        weights = np.exp2(np.round(np.log2(system.scaling.weights)))
        work, size = system.discretisation.vector(), len(weights)

        def multiply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            np.multiply(weights, x.array_r, out=work.array_w)
            if nullspace.motions:  # A itself is blind to the constant pressure
                nullspace.project_solution(work.array_w)
            A.mult(work, y)
            if nullspace.motions:
                nullspace.project_residual(y.array_w)
            y.array_w[:] *= weights

        def before(_: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
            b.array_w[:] *= weights
            x.array_w[:] /= weights

        def after(_: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
            b.array_w[:] /= weights
            x.array_w[:] *= weights
            nullspace.project_solution(x.array_w)

        self.ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(options.prefix)
        ksp.setPreSolve(before)
        ksp.setPostSolve(after)
        operator = Shell("WGSystem", multiply).matrix(comm, size, size)
        method = direct if system.assembled else iterative
        preset = PRESET | method.preset(system)
        if options.get("ksp_type") in (None, "gmres"):
            preset["ksp_pc_side"] = "right"
        with options.applied(preset):
            method.configure(ksp, operator, system, weights)
            # A KSP of type "preonly" would not read these, and `solve` needs them.
            database = PETSc.Options(options.prefix)
            ksp.setTolerances(database.getReal("ksp_rtol"), max_it=database.getInt("ksp_max_it"))
            ksp.setFromOptions()
            ksp.setUp()
        self._advice = method.ADVICE

    def tolerance(self, x: PETSc.Vec, right_side: RightSide, rtol: float = 0.0) -> float:
        """The residual norm at which x counts as solved; by default with the KSP's `rtol`."""
        relative = (rtol or self.ksp.rtol) * np.sqrt(self.system.power(x, right_side))
        return max(relative, self.system.round_off(x), self.ksp.atol * (self.ksp.atol > 1e-50))

    def solve(self, right_side: RightSide, x: PETSc.Vec) -> None:
        """Improve the guess x until it solves the system, or raise `ConvergenceError`."""
        system, b = self.system, right_side.b
        fixed = system.discretisation.velocity.owned_fixed
        x.array_w[fixed] = b.array_r[fixed]
        system.nullspace.project_solution(x.array_w)
        self.residuals, self.iterations = [], 0
        residual, step, previous = b.duplicate(), b.duplicate(), np.inf
        least_factor = max(_REDUCTION_PER_RUN, min(self.ksp.rtol, 0.1))
        while True:
            system.A.mult(x, residual)
            residual.aypx(-1.0, b)
            system.nullspace.project_residual(residual.array_w)
            norm, tolerance = system.norm(residual.array_r), self.tolerance(x, right_side)
            stalled = not norm < 0.5 * previous
            at_round_off = stalled and norm <= 100 * system.round_off(x)
            if np.isfinite(norm + tolerance) and (norm <= tolerance or at_round_off):
                self.ksp.its = self.iterations
                self.ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
                return
            if stalled or self.iterations >= self.ksp.max_it:
                raise self.failure(norm, tolerance)
            self.reduce(residual, step, max(0.8 * tolerance / norm, least_factor))
            x.axpy(1.0, step)
            previous = norm

    def reduce(self, residual: PETSc.Vec, step: PETSc.Vec, factor: float) -> bool:
        """Seek a step that reduces a residual by a factor, and say whether it was found."""
        ksp = self.ksp
        tolerances = *_, max_it = ksp.getTolerances()
        ksp.setTolerances(rtol=factor, atol=0.0, max_it=max_it - self.iterations)
        ksp.setConvergenceHistory(max_it + 2, reset=True)
        step.zeroEntries()
        try:
            ksp.solve(residual, step)
        finally:
            ksp.setTolerances(*tolerances)
        self.iterations += ksp.its
        self.residuals += ksp.getConvergenceHistory().tolist()
        return ksp.is_converged

    def failure(self, norm: float, tolerance: float) -> ConvergenceError:
        """The error for a solve that ended at this residual."""
        reasons = {
            code: name
            for name, code in vars(PETSc.KSP.ConvergedReason).items()
            if name.startswith("DIVERGED")
        }
        reason = reasons.get(self.ksp.getConvergedReason(), "the residual stalled")
        advice = OVERFLOW if np.isinf(norm + tolerance) else self._advice
        return ConvergenceError(
            f"the linear solver did not converge ({reason}): after {self.iterations} iterations "
            f"the residual is {norm:.3g}, and {tolerance:.3g} is needed; {advice}",
            self.residuals,
        )
