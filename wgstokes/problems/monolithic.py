"""Newton's method on several blocks at once.

GMRES solves each step. Its preconditioner is a factorisation of the whole Jacobian, or else a sweep
through the blocks' own solvers. Either is kept while it serves. Residuals are weighted so that a
norm of 1 is accurate enough, in each block and in any units.
"""

import math
from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from wgstokes.problems.blocks import Block, Inverse, Jacobian, Request
from wgstokes.solvers import snes
from wgstokes.solvers.factors import Factors
from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.support.operators import Shell, as_one_matrix
from wgstokes.support.options import Options
from wgstokes.support.parallel import anywhere, collect_garbage, total
from wgstokes.support.reuse import Drift, Reuse

_PRESET = {"whole_ksp_type": "fgmres", "whole_ksp_gmres_restart": 100, "whole_ksp_max_it": 300}
_SET_UP = 25  # the cost of a new preconditioner, in iterations
_DRIFT = Drift(factor=1.3, share=0.0)  # of the time step, which a preconditioner bears
_IN_A_STEP = 1e-7  # of the residual of a time step's guess, which is about BDF2's own error
_FORCING = 1e-4  # the most that one linear solve is asked to gain
_NEWTON_RADIUS = 0.1  # as in solvers/newton.py
_STALL = 1e3  # a residual within this factor of its aim, that no longer halves, is round-off
_MOST_CUTS, _REMEMBERED = 10, 3  # halvings of a step; the residuals that it must get below one of
_SINGULAR = "give each unknown conditions that fix its level, or follow it with wg.TimeStepper"
_Reason = PETSc.SNES.ConvergedReason


class Monolithic:
    """Solves for the same blocks, again and again. Every method is collective.

    Attributes:
        residuals: The weighted norms of the last solve.
        iterations: Its iterations of GMRES.
    """

    def __init__(self, comm: MPI.Comm, blocks: Sequence[Block], options: Options) -> None:
        self._comm = comm
        self._blocks = blocks
        self._options = options
        self._jacobian = Jacobian(blocks)
        self._inverse: Inverse | None = None
        self._factorises = False
        self._reuse = Reuse(comm)
        size = sum(len(block.free) for block in blocks)
        self._signs = np.random.default_rng(0).choice([-1.0, 1.0], size)
        self.residuals: list[float] = []
        self.iterations = 0

    def solve(self, requests: Sequence[Request | None], factorises: bool) -> None:
        """Leave the solution in the blocks' functions; or raise, and leave anything there."""
        pairs = list(zip(self._blocks, requests, strict=True))
        guess = np.concatenate([block.begin(request) for block, request in pairs])
        self._rates = [np.array([request.rate if request else 0.0 for request in requests])]
        self._in_time = bool(self._rates[0].any())
        if factorises != self._factorises or not self._in_time:
            self._inverse = None
        self._factorises = factorises
        self._is_near = self._in_time
        self._point = np.full(1, np.nan), guess
        self._aim = 1.0
        self.residuals = []
        self.iterations = 0
        x = PETSc.Vec().createWithArray(guess, comm=self._comm)
        reason = snes.iterate(x, self._set_residual, None, self._step, self._test, self._options)
        if reason <= 0:
            raise self._error("")
        self._residual_at(guess)
        for block, part in zip(self._blocks, self._jacobian.split(guess), strict=True):
            block.finish(part)

    def respond(self, block: Block, forces: np.ndarray) -> np.ndarray:
        """The change of a block that forces on it call for, in the last linearisation."""
        self._renew()
        whole = np.zeros(len(self._signs))
        number = self._blocks.index(block)
        self._jacobian.split(whole)[number][:] = forces
        return self._jacobian.split(self._precondition(whole))[number]

    def _residual_at(self, x: np.ndarray) -> np.ndarray:
        """Update the functions, unless they hold x already."""
        if anywhere(self._comm, not np.array_equal(x, self._point[0])):
            self._point = np.full(1, np.nan), x
            pairs = list(zip(self._blocks, self._jacobian.split(x), strict=True))
            for block, part in pairs:
                block.put(part)
            self._point = x.copy(), np.concatenate([block.residual(part) for block, part in pairs])
        return self._point[1]

    def _set_residual(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        residual.array_w[:] = -self._residual_at(x.array_r.copy())

    def _weights(self, x: np.ndarray) -> np.ndarray:
        """Random signs keep the terms of each row from cancelling, and so show their size."""
        split = self._jacobian.split
        terms = np.abs(self._jacobian.multiply(self._signs * x)) + np.abs(self._point[1])
        triples = zip(self._blocks, split(x), split(terms), strict=True)
        return np.concatenate([block.weights(part, sizes) for block, part, sizes in triples])

    def _norm(self, weighted: np.ndarray) -> float:
        with np.errstate(over="ignore"):
            return math.sqrt(total(self._comm, weighted @ weighted))

    def _test(self, x: PETSc.Vec) -> int:
        if not self.residuals:  # the first step finds the weights
            return _Reason.CONVERGED_ITERATING
        norm = self._norm(self._weights(x.array_r) * self._residual_at(x.array_r.copy()))
        has_stalled = norm > self.residuals[-1] / 2
        self.residuals.append(norm)
        if norm <= self._aim or (has_stalled and norm <= _STALL):
            return _Reason.CONVERGED_FNORM_ABS
        return _Reason.CONVERGED_ITERATING

    def _step(self, x: PETSc.Vec, step: PETSc.Vec) -> None:
        collect_garbage(self._comm)
        start = x.array_r.copy()
        residual = self._residual_at(start)
        for block in self._blocks:
            block.linearise(self._is_near)
        self._jacobian.assemble()
        is_kept = self._inverse is not None and self._reuse.serves(self._rates)
        found = self._solve_linear(start, residual, is_kept)
        if is_kept and not found:
            found = self._solve_linear(start, residual, is_kept=False)
        if not found:
            advice = _SINGULAR if self._factorises else 'method="direct" is more robust'
            raise self._error(f" (a linear solve failed; {advice})")
        change, weights = found
        change = self._damped(start, change, weights)
        triples = zip(self._blocks, *map(self._jacobian.split, (start, change)), strict=True)
        moved = max(block.change(part, by) for block, part, by in triples)
        self._is_near = self._in_time or moved < _NEWTON_RADIUS
        step.array_w[:] = -change

    def _solve_linear(
        self, x: np.ndarray, residual: np.ndarray, is_kept: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Newton's step, and the weights that it was found with; None if GMRES fails."""
        if not is_kept:
            self._renew()
        first = self._precondition(residual)
        # A field that is still zero takes its size from the step.
        weights = self._weights(x + first)
        norm = self._norm(weights * residual)
        if not math.isfinite(norm):
            return None
        if not self.residuals:
            self.residuals.append(norm)
            self._aim = max(1.0, self._in_time * (self._options.rtol or _IN_A_STEP) * norm)
        if not norm:
            return 0 * x, weights
        factor = min(max(0.3 * self._aim / norm, _FORCING), 0.1)

        def multiply(z: PETSc.Vec, y: PETSc.Vec) -> None:
            image = self._jacobian.multiply(z.array_r)
            for block, part in zip(self._blocks, self._jacobian.split(image), strict=True):
                block.project_residual(part)
            y.array_w[:] = weights * image

        known = [first / norm]  # GMRES begins with that very vector

        def precondition(r: PETSc.Vec, z: PETSc.Vec) -> None:
            z.array_w[:] = known.pop() if known else self._precondition(r.array_r / weights)

        matrix = Shell("WGWhole", multiply).matrix(self._comm, len(x), len(x))
        change, b = matrix.createVecs()
        b.array_w[:] = weights * residual
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(f"{self._options.prefix}whole_")
        ksp.setOperators(matrix)
        with self._options.applied(_PRESET):
            ksp.setFromOptions()
        ksp.pc.setType(PETSc.PC.Type.PYTHON)
        ksp.pc.setPythonContext(Shell("WGWholeInverse", precondition))
        most = min(ksp.max_it, self._reuse.most_iterations(factor)) if is_kept else ksp.max_it
        ksp.setTolerances(factor, 0.0, max_it=most)
        ksp.setConvergenceHistory()
        ksp.solve(b, change)
        self._reuse.note(ksp.getConvergenceHistory().tolist(), ksp.its, is_kept)
        self.iterations += ksp.its
        result = (change.array_r.copy(), weights) if ksp.is_converged else None
        for used in (ksp, matrix, change, b):
            used.destroy()
        return result

    def _renew(self) -> None:
        self._inverse = None
        collect_garbage(self._comm)
        if self._factorises:
            matrix = as_one_matrix(self._jacobian.rows(exact=False))
            self._inverse = Factors(matrix, self._options, "whole_direct_", _SINGULAR)
        else:
            self._inverse = self._jacobian.sweep()
        self._reuse = Reuse(self._comm, _SET_UP, self._rates, _DRIFT)

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        assert self._inverse is not None
        change = self._inverse(residual)
        for block, part in zip(self._blocks, self._jacobian.split(change), strict=True):
            block.project(part)
        return change

    def _damped(self, x: np.ndarray, change: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The step, halved until it leaves less than one of the last few residuals."""
        bound = max(self._norm(weights * self._point[1]), *self.residuals[-_REMEMBERED:], _STALL)
        for _ in range(_MOST_CUTS):
            try:
                if self._norm(weights * self._residual_at(x + change)) < bound:
                    return change
            except ValueError:  # it has left the range of some data
                pass
            change = change / 2
        return change

    def _error(self, cause: str) -> ConvergenceError:
        advice = "start nearer to the solution, or follow it with wg.TimeStepper"
        names = " and ".join(block.label for block in self._blocks)
        return ConvergenceError(
            f"Newton's method for {names} did not converge{cause}; "
            + ("take shorter steps" if self._in_time else advice),
            self.residuals,
        )
