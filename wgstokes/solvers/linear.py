"""Solve one block system after another, keeping the preconditioner while it serves."""

import weakref
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np

from wgstokes.physics.material import Material
from wgstokes.preconditioner.coefficients import is_windy
from wgstokes.preconditioner.triangular import Structure
from wgstokes.solvers import direct, iterative
from wgstokes.solvers.choice import is_direct, may_fall_back, may_stop_early
from wgstokes.solvers.guess import ambient, best_mixture
from wgstokes.solvers.krylov import Krylov
from wgstokes.solvers.options import Options
from wgstokes.solvers.solenoidal import Network
from wgstokes.solvers.stopping import OVERFLOW, ConvergenceError, Verdict
from wgstokes.support.parallel import anywhere, collect_garbage
from wgstokes.system.block_system import BlockSystem, RightSide

# One Krylov run is trusted for this much; then the residual and the velocity are measured afresh.
_REDUCTION_PER_RUN = 1e-6
_MARGIN = 0.8  # a run aims this far below what is needed, as its own residual is not quite true
_LEAST_GAIN = 0.4, 0.1  # of a first run and of a later one, or it could pass for a stall
_CLEANER = 0.3  # the margin for the divergence, which the network measures in another norm
_HARM = 3.0  # removing the divergence may take the residual this far above its tolerance
_IN_TIME = ("projection", "stepping")
_NO_ATOL = 1e-50  # PETSc's default

type Accuracy = Callable[[np.ndarray], float]
"""The relative tolerance that a block vector's array deserves."""

# MUMPS and hypre take communicators, of which MPI has about 2,000. So on each set of ranks only
# this many solvers, those used last, keep their preconditioners.
_MOST_KEPT = 64
_recent: dict[int, deque[weakref.ref["LinearSolver"]]] = {}


class LinearSolver:
    """The solver of one problem or stepper. Every method is collective.

    Args:
        structure: What preconditioners on the discretisation share.
        method: As users give it.
        options: The user's PETSc options.
        task: "stokes", "newton", "projection" or "stepping". The choice of "auto" depends on it.

    Attributes:
        iterations, residuals: The Krylov iterations of the last `attempt`, and their residuals.
    """

    def __init__(self, structure: Structure, method: str, options: Options, task: str) -> None:
        self.structure, self._given, self._in_time = structure, options, task in _IN_TIME
        self._comm = structure.discretisation.comm
        self._choice = method, structure.discretisation.spaces, options
        self._direct = is_direct(*self._choice, task)
        self._system: BlockSystem | None = None
        self._krylov: Krylov | None = None
        self._network: Network | None = None
        self._thorough: dict[str, Any] = {}
        self.iterations, self.residuals = 0, list[float]()

    @property
    def options(self) -> Options:
        """The user's options; in a run, with a tolerance that lets many steps' errors add up."""
        rtol = (direct if self._direct else iterative).RTOL_IN_TIME
        defaults = self._thorough | ({"ksp_rtol": rtol} if self._in_time else {})
        return self._given.with_defaults(defaults) if defaults else self._given

    def attempt[T](self, solve: Callable[[], T]) -> T:
        """Run a solve. If it fails and "auto" may, run it again, and all later ones, directly."""
        self.iterations, self.residuals = 0, []
        collect_garbage(self._comm)  # the vectors of earlier solves
        try:
            return solve()
        except ConvergenceError:
            if self._direct or not may_fall_back(*self._choice):
                raise
        self._direct, self._system, self._krylov = True, None, None
        return self.attempt(solve)

    def system_for(self, material: Material) -> BlockSystem:
        """The system of a material: the last one, if that has not changed."""
        if self._system is None or anywhere(self._comm, material.differs(self._system.material)):
            self._system = BlockSystem(self.structure.discretisation, material, self._direct)
        return self._system

    def krylov_for(self, system: BlockSystem) -> Krylov:
        """A Krylov solver that is ready for a system."""
        if self._krylov is None or not self._krylov.adopt(system):
            self.release()
            collect_garbage(self._comm)  # before the next one takes its memory
            self._krylov = Krylov(system, self.options, self.structure)
        recent, me = _recent.setdefault(id(self._comm), deque()), weakref.ref(self)
        if me in recent:
            recent.remove(me)
        recent.append(me)
        if len(recent) > _MOST_KEPT and (oldest := recent.popleft()()):
            oldest._krylov = oldest._network = None
        return self._krylov

    def release(self) -> None:
        """Drop the preconditioner."""
        self._krylov = None

    def tolerances(self, system: BlockSystem) -> tuple[float, float]:
        """The relative and the absolute one."""
        if self._krylov is not None:  # users may have changed them there
            rtol, atol = self._krylov.ksp.rtol, self._krylov.ksp.atol
        else:
            preset = (direct if self._direct else iterative).preset(system, self.options)
            given = self.options.get("ksp_rtol")
            rtol, atol = (
                preset["ksp_rtol"] if given is None else given,
                self.options.get("ksp_atol") or 0,
            )
        return float(rtol), float(atol) * (float(atol) > _NO_ATOL)

    def solve(
        self,
        system: BlockSystem,
        right_side: RightSide,
        x: PETSc.Vec,
        hints: Sequence[np.ndarray] = (),
        rtol: Accuracy = lambda _: 0.0,
    ) -> Verdict:
        """Improve the guess x until it solves the system, or raise `ConvergenceError`.

        The best mixture of `hints`, which are made from earlier solutions, is added to it first;
        without any, an ambient pressure is. `rtol` may ask for less than the usual accuracy.
        """
        if not anywhere(self._comm, right_side.b.array_r):
            x.zeroEntries()  # no iteration would ever come close enough, relative to that
        usual, atol = self.tolerances(system)
        residual, step, before, first = x.duplicate(), x.duplicate(), None, self.iterations
        b, guessed = right_side.b.array_r.copy(), False
        system.nullspace.project_residual(b)  # once, or its round-off would differ each time
        while True:
            system.admit(x, right_side)
            system.residual(x, b, residual.array_w)
            wanted = max(rtol(x.array_r), usual)
            now = Verdict(system, right_side, x, residual.array_r, (wanted, atol))
            if now.is_solved(before):
                if self._krylov is not None:
                    self._krylov.ksp.its = self.iterations
                    self._krylov.ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
                return now
            if not guessed:
                guessed, r = True, residual.array_r
                guess = best_mixture(system, hints, r) if hints else ambient(system, r)
                if guess is not None:
                    x.array_w[:] += guess
                    continue
            most = self.krylov_for(system).ksp.max_it - (self.iterations - first)
            if now.has_stalled(before) or most <= 0:
                raise self._failure(now, self.iterations - first)
            least = max(_REDUCTION_PER_RUN, min(wanted, 0.1))
            factor = np.clip(_MARGIN * now.needed / now.norm, least, _LEAST_GAIN[bool(before)])
            self.reduce(system, residual, step, float(factor), most)
            x.axpy(1.0, step)
            before = now

    def solve_step(
        self,
        system: BlockSystem,
        right_side: RightSide,
        x: PETSc.Vec,
        hints: Sequence[np.ndarray],
        rtol: Accuracy,
    ) -> Verdict:
        """As `solve`, but `rtol` holds only where it saves much, and never for the divergence."""
        if self._direct or not may_stop_early(*self._choice[1:]):
            return self.solve(system, right_side, x, hints)
        verdict = self.solve(system, right_side, x, hints, rtol)
        bound = self.tolerances(system)[0] * verdict.velocity
        if verdict.at_rest or verdict.divergence <= bound:
            return verdict
        self._network = self._network or Network(system, self.options)
        self._network.clean(
            system, x.array_w, verdict.residual, _CLEANER * bound / verdict.divergence
        )
        system.admit(x, right_side)
        residual = np.empty(x.local_size)
        system.residual(x, right_side.b.array_r, residual)
        system.nullspace.project_residual(residual)
        unharmed = system.norm(residual) <= _HARM * verdict.needed
        if unharmed and system.norm(residual, pressure_only=True) <= bound:
            return verdict
        return self.solve(system, right_side, x)

    def solve_transposed(self, system: BlockSystem, like: RightSide, b: np.ndarray) -> np.ndarray:
        """Solve `Iterate.transposed` for the array b, with zero for the fixed dofs."""
        discretisation, forward = system.discretisation, self._krylov
        right_side = system.plain_right_side(like, b)
        if system.convection and forward and system.assembled:
            self._krylov = forward.transposed(system, self.options, self.structure)
        x, self.iterations, self.residuals = discretisation.vector(), 0, []
        try:
            self.solve(system, right_side, x)
        finally:
            if system.convection:  # keep the preconditioner that the next solve will want
                self._krylov = forward
        return x.array_r.copy()

    def reduce(
        self,
        system: BlockSystem,
        residual: PETSc.Vec,
        step: PETSc.Vec,
        factor: float,
        most: int = 0,
    ) -> bool:
        """Seek a step that reduces a residual by a factor, and say whether it was found."""
        krylov = self.krylov_for(system)
        limit = most or krylov.ksp.max_it
        impatient = limit > iterative.PATIENCE and self._may_try_harder(system)
        self.residuals += krylov.reduce(
            residual, step, factor, iterative.PATIENCE if impatient else limit
        )
        self.iterations += krylov.ksp.its
        if krylov.ksp.is_converged or not (krylov.borrowed or impatient):
            return krylov.ksp.is_converged
        if not krylov.borrowed:
            self._thorough = iterative.thorough(system)
        del krylov
        self.release()
        return self.reduce(system, residual, step, factor, most)

    def _may_try_harder(self, system: BlockSystem) -> bool:
        """Whether the `thorough` options are the best way out; a factorisation is a better one."""
        tried = self._direct or self._thorough or not system.convection
        return not tried and not may_fall_back(*self._choice) and is_windy(system)

    def _failure(self, verdict: Verdict, iterations: int) -> ConvergenceError:
        reasons = {
            code: name
            for name, code in vars(PETSc.KSP.ConvergedReason).items()
            if name.startswith("DIVERGED")
        }
        reason = reasons.get(
            self._krylov and self._krylov.ksp.getConvergedReason(), "the residual stalled"
        )
        advice = (direct if self._direct else iterative).ADVICE
        return ConvergenceError(
            f"the linear solver did not converge ({reason}): after {iterations} iterations the "
            f"residual is {verdict.norm:.3g}, and {verdict.needed:.3g} is needed; "
            f"{OVERFLOW if np.isinf(verdict.norm + verdict.needed) else advice}",
            self.residuals,
        )
