"""The outer Krylov iteration and its stopping rule, for both methods."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from wgstokes.preconditioner.triangular import Structure
from wgstokes.solvers import direct, iterative
from wgstokes.solvers.guess import best_mixture
from wgstokes.solvers.options import Options
from wgstokes.support.operators import Shell
from wgstokes.support.parallel import anywhere
from wgstokes.system.block_system import BlockSystem, RightSide

PRESET = {"ksp_type": "gmres", "ksp_gmres_restart": 50, "ksp_max_it": 1000}
OVERFLOW = "the numbers overflowed, so check the sizes and units of the data"

# One Krylov run is trusted for this much; then the residual and the velocity are measured afresh.
_REDUCTION_PER_RUN = 1e-6
_LONGEST_HISTORY = 10_000  # PETSc allocates it in advance


class ConvergenceError(RuntimeError):
    """A solve failed. The problem's `u` and `p` are as they were before it.

    Attributes:
        residuals: The history of the residual's norm.
    """

    def __init__(self, message: str, residuals: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.residuals = list(residuals)


class _Weighted:
    """W A W, for W the first system's weights, with the nullspace projected out."""

    def __init__(self, system: BlockSystem) -> None:
        self.system = system
        # Powers of two, so that weighting b in place is undone exactly.
        self.weights = np.exp2(np.round(np.log2(system.scaling.weights)))
        self._work = np.empty_like(self.weights)

    def multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        nullspace, image = self.system.nullspace, y.array_w
        np.multiply(self.weights, x.array_r, out=self._work)
        if nullspace.motions:  # A itself is blind to the constant pressure
            nullspace.project_solution(self._work)
        self.system.multiply(self._work, image)
        if nullspace.motions:
            nullspace.project_residual(image)
        image *= self.weights

    def before(self, _: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        b.array_w[:] *= self.weights
        x.array_w[:] /= self.weights

    def after(self, _: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        b.array_w[:] /= self.weights
        x.array_w[:] *= self.weights
        self.system.nullspace.project_solution(x.array_w)


class LinearSolver:
    """Solves block systems until the residual is small beside the velocity itself.

    A residual that is small beside b would not do: b may be almost all pressure gradient.

    The KSP iterates on the weighted system. Hooks
    convert its vectors, so that `ksp.solve(b, x)` takes and gives unweighted ones.

    Attributes:
        residuals: The weighted residual at each iteration of the last solve.
        iterations: Their number.
    """

    def __init__(self, system: BlockSystem, options: Options, structure: Structure) -> None:
        self.residuals, self.iterations = list[float](), 0
        self._weighted = weighted = _Weighted(system)
        self._built_for = system.operator.means
        comm, weights = system.discretisation.comm, weighted.weights

        self.ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(options.prefix)
        ksp.setPreSolve(weighted.before)
        ksp.setPostSolve(weighted.after)
        operator = Shell("WGSystem", weighted.multiply).matrix(comm, len(weights), len(weights))
        method = direct if system.assembled else iterative
        preset = PRESET | method.preset(system, options)
        if options.get("ksp_type") in (None, "gmres"):
            preset["ksp_pc_side"] = "right"
        with options.applied(preset):
            method.configure(ksp, operator, system, weights, structure)
            # A KSP of type "preonly" would not read these, and `solve` needs them.
            database = PETSc.Options(options.prefix)
            ksp.setTolerances(database.getReal("ksp_rtol"), max_it=database.getInt("ksp_max_it"))
            ksp.setFromOptions()
            ksp.setUp()
        self._advice, self._drift = method.ADVICE, method.DRIFT

    @property
    def system(self) -> BlockSystem:
        """The system that is solved."""
        return self._weighted.system

    def adopt(self, system: BlockSystem) -> bool:
        """Turn to another system if the preconditioner will serve it too; say whether it will."""
        old, new = self._built_for, system.operator.means
        far = any(
            (np.maximum(a, b) > self._drift * np.minimum(a, b)).any()
            for a, b in [
                (old.viscosity, new.viscosity),
                (old.resistance, new.resistance),
                (old.drag, new.drag),
            ]
        )
        if anywhere(system.discretisation.comm, far):
            return False
        self._weighted.system = system
        return True

    def tolerance(self, x: PETSc.Vec, right_side: RightSide, rtol: float = 0.0) -> float:
        """The residual norm at which x counts as solved; by default with the KSP's `rtol`."""
        relative = (rtol or self.ksp.rtol) * np.sqrt(self.system.power(x, right_side))
        return max(relative, self.system.round_off(x), self.ksp.atol * (self.ksp.atol > 1e-50))

    def solve(self, right_side: RightSide, x: PETSc.Vec, hints: Sequence[PETSc.Vec] = ()) -> None:
        """Improve the guess x until it solves the system, or raise `ConvergenceError`.

        `hints` are earlier solutions. The best mixture of them is added to the guess first.
        """
        system, b = self.system, right_side.b
        if not anywhere(system.discretisation.comm, b.array_r):
            x.zeroEntries()  # no iteration would ever come close enough, relative to that
        fixed = system.discretisation.velocity.owned_fixed
        x.array_w[fixed] = b.array_r[fixed]
        system.nullspace.project_solution(x.array_w)
        self.residuals, self.iterations = [], 0
        residual, step, previous = b.duplicate(), b.duplicate(), np.inf
        least_factor = max(_REDUCTION_PER_RUN, min(self.ksp.rtol, 0.1))
        while True:
            system.multiply(x.array_r, residual.array_w)
            residual.aypx(-1.0, b)
            system.nullspace.project_residual(residual.array_w)
            norm, tolerance = system.norm(residual.array_r), self.tolerance(x, right_side)
            stalled = not norm < 0.5 * previous
            at_round_off = stalled and norm <= 100 * system.round_off(x)
            if np.isfinite(norm + tolerance) and (norm <= tolerance or at_round_off):
                self.ksp.its = self.iterations
                self.ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
                return
            if hints:
                x.array_w[:] += best_mixture(system, hints, residual.array_r)
                hints = ()
                continue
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
        ksp.setConvergenceHistory(min(max_it, _LONGEST_HISTORY) + 2, reset=True)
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
