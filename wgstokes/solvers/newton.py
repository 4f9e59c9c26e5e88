"""Nonlinear terms: Picard steps first, and Newton steps near the end.

Plain Picard steps for convection can cycle for ever, as in the 3D cavity at Re = 400, so they are
accelerated. Steps for a shear law or a user's terms are cut short where they would overshoot.
"""

from petsc4py import PETSc

import numpy as np

from wgstokes.physics.material import Tangent
from wgstokes.solvers import snes
from wgstokes.solvers.anderson import Anderson
from wgstokes.solvers.linear import LinearSolver, Solve
from wgstokes.solvers.stopping import OVERFLOW, ConvergenceCheck, ConvergenceError
from wgstokes.solvers.yielding import YieldWatch, at_rest
from wgstokes.support.parallel import anywhere, collect_garbage, total
from wgstokes.system.block_system import BlockSystem, RightSide
from wgstokes.system.loads import impose
from wgstokes.system.nonlinear import DiscreteEquations, Iterate

_NEWTON_RADIUS = 0.1  # the relative change in velocity below which Newton's method is trusted
_PICARD_ACCURACY = 0.15  # the reduction of the linear residual that such a step deserves
_NEWTON_ACCURACY = 1e-5, 1e-2  # its bounds for Newton steps, whose own progress sets it
_OVERSHOOT, _MOST_CUTS = 0.5, 6  # of the energy's slope along a step, at its end over its start
_SMALL_CORRECTION = 0.02  # of the velocity; after one so small, a time step needs no other
_UNSTEADY = (
    "the flow may be unsteady at this Reynolds number, so follow it with wg.TimeStepper; to seek a "
    "steady flow still, lower the viscosity to its value over several solves, or raise snes_max_it"
)
_Reason = PETSc.SNES.ConvergedReason


class Newton:
    """Nonlinear solves of one set of equations. Every method is collective.

    Attributes:
        residuals: The norm of the residual before each step, and after the last.
        system, right_side: The linear problem of the last step; the second only after `correct`.
        discrete: Those that were solved; linear ones, if a yield stress holds the fluid at rest.
    """

    def __init__(self, discrete: DiscreteEquations, linear: LinearSolver) -> None:
        self.discrete = discrete
        self._linear = linear
        self._discretisation = discrete.discretisation
        self.residuals: list[float] = []
        self.system: BlockSystem | None = None
        self.right_side: RightSide | None = None
        self._iterate: Iterate | None = None
        self._check: ConvergenceCheck | None = None
        self._stress: np.ndarray | None = None
        self._yielding = YieldWatch(discrete)
        self._rests = False
        self._anderson: Anderson | None = None
        self._remainder = np.zeros(0)  # the residual at SNES's iterate
        self._change = np.inf
        self._rtol = 0.0
        self._failure = ""

    def at(self, x: PETSc.Vec) -> Iterate:
        """The equations at x."""
        last = self._iterate
        if last is None or anywhere(
            self._discretisation.comm, not np.array_equal(last.x.array_r, x.array_r)
        ):
            self._iterate = last = Iterate(self.discrete, x, self._linear.system_for)
        return last

    def solve(self, x: PETSc.Vec) -> Iterate:
        """Improve x until it is a solution, through SNES."""
        options = self._linear.options
        impose(self._discretisation, self.discrete.loads, x.array_w)
        self.at(x).system.nullspace.project_solution(x.array_w)
        self._rtol = float(options.get("snes_rtol") or 0)
        reason = snes.iterate(x, self._residual, self._multiply, self._step, self._test, options)
        converged = reason > 0
        if not np.isfinite(total(self._discretisation.comm, self._remainder**2)):
            self.residuals.append(np.inf)  # SNES stops at that without calling the test
            raise ConvergenceError(f"the nonlinear solver failed: {OVERFLOW}", self.residuals)
        if self._rests:
            return self._come_to_rest(x)
        if not converged:
            raise self._error(_UNSTEADY if self.discrete.convective else "raise snes_max_it")
        return self.at(x)

    def correct(self, x: PETSc.Vec, exact: bool | None, solve: Solve) -> None:
        """Solve the equations as linearised at x, which is enough for a time step's extrapolation.

        With any other nonlinear term, do so again while that changes x much. `exact` is as for
        `Iterate.linearised`.
        """
        if self._correct_once(x, exact, solve):  # as most steps are, without the cost of a SNES
            return
        is_done = False

        def step(at: PETSc.Vec, change: PETSc.Vec) -> None:
            nonlocal is_done
            at.copy(x)
            impose(self._discretisation, self.discrete.loads, x.array_w)
            is_done = self._correct_once(x, exact, solve)
            change.waxpy(-1.0, x, at)

        def residual(_: PETSc.Vec, value: PETSc.Vec) -> None:
            value.set(self.residuals[-1] / value.size**0.5)

        def test(_: PETSc.Vec) -> int:
            return _Reason.CONVERGED_SNORM_RELATIVE if is_done else _Reason.CONVERGED_ITERATING

        if snes.iterate(x.copy(), residual, None, step, test, self._linear.options) <= 0:
            raise self._error("take shorter steps")

    def _correct_once(self, x: PETSc.Vec, exact: bool | None, solve: Solve) -> bool:
        """Improve x by one linear solve, and say whether that is enough."""
        iterate = self.at(x)
        tangent = iterate.tangent(self._stress)
        self.system, self.right_side = iterate.linear_problem(exact, tangent)
        impose(self._discretisation, self.discrete.loads, x.array_w)
        at_rest = solve(self.system, self.right_side, x)
        if at_rest or not (self.discrete.has_laws or self.discrete.has_nonlinear_terms):
            return True
        step = x - iterate.x
        if self._size(step) < _SMALL_CORRECTION * self._size(x):
            return True
        residual = iterate.residual()
        self.residuals.append(self.system.norm(residual))
        self._adjust(iterate, tangent, residual, step)
        x.waxpy(1.0, iterate.x, step)
        if self._rests:
            self._come_to_rest(x)
        return self._rests

    def _adjust(
        self, start: Iterate, tangent: Tangent | None, residual: np.ndarray, step: PETSc.Vec
    ) -> None:
        """Note the stress that a step predicts, and give it a better length."""
        if start.shear:
            u = self._discretisation.split(step.array_r)[0]
            change = self.discrete.strain_rates(u, given=False)
            self._stress = start.shear.stress_after(tangent, change)
        if start.shear or self.discrete.has_nonlinear_terms:
            self._cut(start, residual, step)
            self._review(start, step)

    def _review(self, start: Iterate, step: PETSc.Vec) -> None:
        """Under a yield stress, note if the fluid comes to rest, or lengthen a step that crawls."""
        if self._yielding.watching:
            end = self.at(start.x + step)
            self._rests, factor = self._yielding.review(end)
            split = self._discretisation.split
            split(step.array_w)[0][:] += (factor - 1) * split(end.x.array_r)[0]

    def _come_to_rest(self, x: PETSc.Vec) -> Iterate:
        self.discrete, guess = at_rest(self.at(x))
        iterate = Iterate(self.discrete, guess, self._linear.system_for)
        self.system = iterate.system
        self.right_side = iterate.right_side
        self._linear.solve(self.system, self.right_side, iterate.x)
        iterate.x.copy(x)
        return iterate

    def _residual(self, x: PETSc.Vec, weighted: PETSc.Vec) -> None:
        iterate = self.at(x)
        self._remainder = iterate.residual()
        weighted.array_w[:] = -iterate.system.scaling.weights * self._remainder

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.system is not None
        self.system.multiply(x.array_r, y.array_w)
        y.array_w[:] *= self.system.scaling.weights

    def _test(self, x: PETSc.Vec) -> int:
        iterate = self.at(x)
        before = self._check
        rtol, atol = self._linear.tolerances(iterate.system)
        tolerances = self._rtol or rtol, atol
        self._check = ConvergenceCheck(*iterate.gauge, iterate.x, self._remainder, tolerances)
        self.residuals.append(self._check.norm)
        if self._failure:
            return _Reason.DIVERGED_LINEAR_SOLVE
        if self._rests or self._check.is_solved(before):
            return _Reason.CONVERGED_FNORM_ABS
        return _Reason.CONVERGED_ITERATING

    def _step(self, x: PETSc.Vec, step: PETSc.Vec) -> None:
        """Solve the linearised system, no more accurately than the step deserves."""
        assert self._check is not None
        iterate = self.at(x)
        residual = x.duplicate()
        self.system = None
        collect_garbage(self._discretisation.comm)
        residual.array_w[:] = self._remainder
        progress = self.residuals[-1] / self.residuals[-2] if len(self.residuals) > 1 else np.inf
        exact = progress < 1 and self._change < _NEWTON_RADIUS
        exact |= not (iterate.convection or iterate.shear)  # a drag alone is convex
        tangent = iterate.tangent(self._stress) if self._stress is not None else None
        self.system = iterate.linearised(exact, tangent)
        deserved = float(np.clip(progress**2, *_NEWTON_ACCURACY)) if exact else _PICARD_ACCURACY
        if not (self.discrete.has_laws or self.discrete.has_nonlinear_terms or iterate.convection):
            deserved = self._check.reduction()
        enough = min(max(0.5 * self._check.needed / self._check.norm, deserved), 0.5)
        if not self._linear.reduce(self.system, residual, step, enough):
            self._failure = " (a linear solve failed; the direct method is more robust)"
            step.zeroEntries()
        size = self._size(x)
        self._change = self._size(step) / size if size else np.inf
        self._adjust(iterate, tangent, self._remainder, step)
        step.scale(-1.0)  # SNES subtracts it
        if exact or (iterate.shear and self.discrete.material.symmetric):
            self._anderson = None
        else:
            self._anderson = self._anderson or Anderson(self._discretisation.comm, self._scale())
            self._anderson.improve(x.array_r, step.array_w)
        if np.isinf(self.discrete.material.port_resistance).any():  # keep their flow rates exact
            target = x - step
            impose(self._discretisation, self.discrete.loads, target.array_w)
            step.waxpy(-1.0, target, x)

    def _cut(self, start: Iterate, residual: np.ndarray, step: PETSc.Vec) -> None:
        """Shorten a step towards its least energy."""
        split, comm = self._discretisation.split, self._discretisation.comm
        u = split(step.array_r)[0].copy()
        # The new pressure's work is left out of both slopes, as it does none on a solenoidal step.
        pushed = np.empty_like(u)
        self._discretisation.gradient(split(step.array_r)[1], pushed)
        downhill = float(total(comm, (split(residual)[0] - pushed) @ u))
        for _ in range(_MOST_CUTS * (downhill > 0)):
            uphill = -float(total(comm, split(self.at(start.x + step).residual())[0] @ u))
            if uphill <= _OVERSHOOT * downhill:
                return
            split(step.array_w)[0][:] *= max(downhill / (downhill + uphill), 0.1)

    def _scale(self) -> np.ndarray:
        """What measures the velocity in a block vector; the pressure follows it."""
        assert self.system is not None
        scale = 1 / self.system.scaling.weights
        self._discretisation.split(scale)[1][:] = 0
        return scale

    def _size(self, x: PETSc.Vec) -> float:
        u = self._scale() * x.array_r
        return float(np.sqrt(total(self._discretisation.comm, u @ u)))

    def _error(self, advice: str) -> ConvergenceError:
        history = ", ".join(f"{residual:.2g}" for residual in self.residuals[-8:])
        needed = f", and {self._check.needed:.2g} is needed" if self._check else ""
        return ConvergenceError(
            f"the nonlinear solver did not converge{self._failure}: the last residuals are "
            f"{history}{needed}; {advice}",
            self.residuals,
        )
