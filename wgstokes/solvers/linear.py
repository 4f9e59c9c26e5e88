"""Solve one block system after another. This file alone says what is tried, and in what order:

1. The preconditioner that is there, if it was made for a system near enough.
2. A new one, once the old one has wasted the iterations that this costs.
3. With strong convection, more smoothing and a longer restart, unless the next step is open.
4. The direct solver, if the method is "auto" and the memory is free. It warns, and solves afresh.

stopping.py says when an iterate is a solution, and when the iteration has stalled.
"""

import functools
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np

from wgstokes.physics.material import Material
from wgstokes.preconditioner.coefficients import is_windy
from wgstokes.preconditioner.triangular import PreconditionerParts
from wgstokes.projection.invariants import Invariants
from wgstokes.solvers import direct, iterative
from wgstokes.solvers.choice import direct_memory, is_direct, may_fall_back
from wgstokes.solvers.failures import plain_errors
from wgstokes.solvers.guess import ambient, best_mixture
from wgstokes.solvers.krylov import Krylov
from wgstokes.solvers.stopping import OVERFLOW, ConvergenceCheck, ConvergenceError
from wgstokes.support.options import Options
from wgstokes.support.parallel import anywhere, collect_garbage
from wgstokes.system.block_system import BlockSystem, RightSide

_IN_TIME = ("projection", "coupled step")
_ALL_FREE = 1e-14  # a load that is all along free motions keeps this share, as round-off
_NO_ATOL = 1e-50  # PETSc's default
# The residual that keeps the error in u within `rtol`, over that: for a steady flow, and in a step.
_SHARE_OF_RTOL = 0.3, 0.005

type Solve = Callable[[BlockSystem, RightSide, PETSc.Vec], bool]
"""Improves a block vector until it solves a system, and says whether the fluid is at rest."""

# MUMPS and hypre take communicators, of which MPI has about 2,000. So on each set of ranks only
# this many solvers, those used last, keep their preconditioners.
_MOST_KEPT = 64
_recent: dict[int, deque[weakref.ref["LinearSolver"]]] = {}


class LinearSolver:
    """The solver of one problem or stepper. Every method is collective.

    Args:
        pc_parts: What preconditioners on the discretisation share.
        method: As users give it.
        options: The user's PETSc options.
        task: "stokes", "newton", "projection" or "coupled step". "auto" chooses by it.
        warn: Tells the user of a fall-back.

    Attributes:
        is_direct: Whether it factorises.
        iterations, residuals: The Krylov iterations of the last `attempt`, and their residuals.
    """

    def __init__(
        self,
        pc_parts: PreconditionerParts,
        method: str,
        options: Options,
        task: str,
        warn: Callable[[str], None],
    ) -> None:
        self.pc_parts = pc_parts
        self._given = options
        self._task = task
        self._in_time = task in _IN_TIME
        self._comm = pc_parts.discretisation.comm
        self._warn = warn
        self._choice = method, pc_parts.discretisation.spaces, options
        self.is_direct = is_direct(*self._choice, task)
        self._system: BlockSystem | None = None
        self._krylov: Krylov | None = None
        self._stronger_options: dict[str, Any] = {}
        self.iterations = 0
        self.residuals = list[float]()

    @property
    def options(self) -> Options:
        """The user's options; in a run, with a tolerance that lets many steps' errors add up."""
        defaults = dict(self._stronger_options)
        if self._in_time:
            defaults["ksp_rtol"] = (direct if self.is_direct else iterative).RTOL_IN_TIME
        if self._given.rtol and self.is_loose:
            defaults["ksp_rtol"] = self._given.rtol * _SHARE_OF_RTOL[self._in_time]
        return self._given.with_defaults(defaults) if defaults else self._given

    @property
    def is_loose(self) -> bool:
        """Whether the problem's `rtol` says when it stops, so that `invariants` must be kept."""
        return bool(self._given.rtol) and not self.is_direct and self._task != "projection"

    @functools.cached_property
    def invariants(self) -> Invariants:
        """For a loose solve."""
        return Invariants(self.pc_parts, self._given)

    def attempt[T](self, solve: Callable[[], T]) -> T:
        """Run a solve. If it fails and "auto" may, run it again, and all later ones, directly."""
        self.iterations = 0
        self.residuals = []
        collect_garbage(self._comm)  # the vectors of earlier solves
        try:
            with plain_errors():
                return solve()
        except ConvergenceError as error:
            if self.is_direct or not may_fall_back(*self._choice):
                raise
            cause = str(error).partition(";")[0]
        self._warn(
            f"falling back to the direct solver, which needs more memory, because {cause}; "
            'method="direct" goes there at once'
        )
        self.is_direct = True
        self._system = None
        self._krylov = None
        self.iterations = 0
        self.residuals = []
        collect_garbage(self._comm)
        return solve()

    def system_for(self, material: Material) -> BlockSystem:
        """The system of a material: the last one, if that has not changed."""
        if self._system is None or anywhere(self._comm, material.differs(self._system.material)):
            self._system = BlockSystem(self.pc_parts.discretisation, material, self.is_direct)
        return self._system

    def krylov_for(self, system: BlockSystem) -> Krylov:
        """A Krylov solver that is ready for a system."""
        if self._krylov is None or not self._krylov.adopt(system):
            self.release()
            collect_garbage(self._comm)  # before the next one takes its memory
            self._krylov = Krylov(system, self.options, self.pc_parts)
        recent = _recent.setdefault(id(self._comm), deque())
        me = weakref.ref(self)
        if me in recent:
            recent.remove(me)
        recent.append(me)
        if len(recent) > _MOST_KEPT and (oldest := recent.popleft()()):
            oldest.release()
        return self._krylov

    def release(self) -> None:
        """Drop the preconditioner."""
        self._krylov = None

    def tolerances(self, system: BlockSystem) -> tuple[float, float]:
        """The relative and the absolute one."""
        if self._krylov is not None:  # users may have changed them there
            rtol, atol = self._krylov.ksp.rtol, self._krylov.ksp.atol
        else:
            preset = (direct if self.is_direct else iterative).preset(system, self.options)
            given = self.options.get("ksp_rtol")
            rtol = preset["ksp_rtol"] if given is None else given
            atol = self.options.get("ksp_atol") or 0
        return float(rtol), float(atol) * (float(atol) > _NO_ATOL)

    def solve(
        self,
        system: BlockSystem,
        right_side: RightSide,
        x: PETSc.Vec,
        hints: Sequence[np.ndarray] = (),
        rtol: float = 0.0,
    ) -> ConvergenceCheck:
        """Improve the guess x until it solves the system, or raise `ConvergenceError`.

        The best mixture of `hints`, which are made from earlier solutions, is added to it first;
        without any, an ambient pressure is. `rtol` may ask for less than the usual accuracy.
        """
        if system.is_negligible(right_side):  # no iteration would come close enough, relative to it
            right_side = system.plain_right_side(right_side, np.zeros(x.local_size))
            x.zeroEntries()
        usual, atol = self.tolerances(system)
        residual = x.duplicate()
        step = x.duplicate()
        b = right_side.b.array_r.copy()
        system.nullspace.project_residual(b)  # once, or its round-off would differ each time
        if system.nullspace.motions and system.norm(b) < _ALL_FREE * system.norm(
            right_side.b.array_r
        ):
            b[:] = x.array_w[:] = 0

        def check() -> ConvergenceCheck:
            system.admit(x, right_side)
            system.residual(x, b, residual.array_w)
            tolerances = max(rtol, usual), atol
            return ConvergenceCheck(system, right_side, x, residual.array_r, tolerances)

        now = check()
        before = None
        first = self.iterations
        if not now.is_solved(before):
            r = residual.array_r
            if (
                guess := best_mixture(system, hints, r) if hints else ambient(system, r)
            ) is not None:
                x.array_w[:] += guess
                now = check()
        while not now.is_solved(before):
            left = self.krylov_for(system).ksp.max_it - (self.iterations - first)
            if now.has_stalled(before) or left <= 0:
                raise self._failure(now, self.iterations - first)
            self.reduce(system, residual, step, now.reduction(), left, in_part=True)
            x.axpy(1.0, step)
            before = now
            now = check()
        if self._krylov is not None:
            self._krylov.ksp.its = self.iterations
            self._krylov.ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
        return now

    def solve_transposed(self, system: BlockSystem, like: RightSide, b: np.ndarray) -> np.ndarray:
        """Solve `Iterate.transposed` for the array b, with zero for the fixed dofs."""
        discretisation = system.discretisation
        forward = self._krylov
        right_side = system.plain_right_side(like, b)
        if not system.is_symmetric and forward and system.assembled and not system.exact:
            self._krylov = forward.transposed(system, self.options, self.pc_parts)
        x = discretisation.vector()
        self.iterations = 0
        self.residuals = []
        try:
            self.solve(system, right_side, x)
        finally:
            if not system.is_symmetric:  # keep the preconditioner that the next solve will want
                self._krylov = forward
        return x.array_r.copy()

    def reduce(
        self,
        system: BlockSystem,
        residual: PETSc.Vec,
        step: PETSc.Vec,
        factor: float,
        most: int = 0,
        in_part: bool = False,
    ) -> bool:
        """As `Krylov.reduce`, but it says whether the step was found."""

        def run(limit: int) -> bool:
            krylov = self.krylov_for(system)
            self.residuals += krylov.reduce(residual, step, factor, limit, in_part)
            self.iterations += krylov.ksp.its
            return bool(krylov.ksp.is_converged)

        def limit() -> int:
            return most or self.krylov_for(system).ksp.max_it

        if self.krylov_for(system).borrowed:
            if run(limit()):
                return True
            self.release()
        if limit() > iterative.PATIENCE and self._may_smooth_more(system):
            if run(iterative.PATIENCE):
                return True
            self._stronger_options = iterative.stronger_options(system)
            self.release()
        return run(limit())

    def _may_smooth_more(self, system: BlockSystem) -> bool:
        """Whether stronger options are the best way out; a factorisation is a better one."""
        tried = self.is_direct or self._stronger_options or system.is_symmetric
        return not tried and not may_fall_back(*self._choice) and is_windy(system)

    def _failure(self, check: ConvergenceCheck, iterations: int) -> ConvergenceError:
        reasons = {
            code: name
            for name, code in vars(PETSc.KSP.ConvergedReason).items()
            if name.startswith("DIVERGED")
        }
        reason = reasons.get(
            self._krylov and self._krylov.ksp.getConvergedReason(), "the residual stalled"
        )
        advice = direct.ADVICE
        if not self.is_direct:
            gib = direct_memory(self.pc_parts.discretisation.spaces) / 2**30
            advice = f"{iterative.ADVICE}, which needs about {gib:.2g} GiB"
        return ConvergenceError(
            f"the linear solver did not converge ({reason}): after {iterations} iterations the "
            f"residual is {check.norm:.3g}, and {check.needed:.3g} is needed; "
            f"{OVERFLOW if np.isinf(check.norm + check.needed) else advice}",
            self.residuals,
        )
