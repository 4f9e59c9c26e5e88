"""GMRES for a scalar, with a preconditioner that is kept while it serves."""

from petsc4py import PETSc

import numpy as np

from wgstokes.problems.equations import Setting
from wgstokes.solvers.choice import direct_memory
from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.support.memory import free_memory
from wgstokes.support.operators import Shell
from wgstokes.support.parallel import collect_garbage, largest
from wgstokes.support.reuse import Reuse
from wgstokes.transport import preconditioner
from wgstokes.transport.operator import Operator
from wgstokes.transport.space import ScalarSpace

_PRESET = {"scalar_ksp_gmres_restart": 100, "scalar_ksp_max_it": 600}
_SET_UP = 40  # the cost of a new preconditioner, in iterations
_MEMORY_SHARE = 0.05  # of the flow's direct solver, for a scalar's


class ScalarSolver:
    """Every method is collective.

    GMRES is preconditioned on the left, so its residual is about the error in the coefficients.

    Attributes:
        iterations: Those of the last solve.
    """

    def __init__(self, space: ScalarSpace, setting: Setting, name: str) -> None:
        self._space = space
        self._setting = setting
        self._name = name
        self._is_direct = setting.method == "direct"
        self.iterations = 0
        self._inverse: preconditioner.Inverse | None = None
        self._made_for: Operator | None = None
        self._reuse = Reuse(space.comm)

    def solve(
        self, operator: Operator, residual: np.ndarray, rtol: float, atol: float = 0.0
    ) -> np.ndarray:
        """The correction for a residual, to a share of itself or to an rms error."""
        self.iterations = 0
        size = largest(self._space.comm, np.abs(residual)) or 1.0  # or its squares may underflow
        return size * self._solve(operator, residual / size, rtol, atol / size)

    def _solve(
        self, operator: Operator, residual: np.ndarray, rtol: float, atol: float
    ) -> np.ndarray:
        serves = self._inverse and operator is not self._made_for and self._reuse.serves()
        if serves and (change := self._run(operator, residual, rtol, atol, kept=True)) is not None:
            return change
        while True:
            if operator is not self._made_for:
                self._renew(operator)
            if (change := self._run(operator, residual, rtol, atol, kept=False)) is not None:
                return change
            if not self._may_fall_back():
                advice = (
                    "give it some diffusivity or decay"
                    if self._is_direct
                    else 'raise scalar_ksp_max_it, or use method="direct"'
                )
                raise ConvergenceError(
                    f"the solver for {self._name} did not converge in {self.iterations} "
                    f"iterations; {advice}"
                )
            self._setting.advice.warn(
                f"falling back to the direct solver for {self._name}, which needs more memory"
            )
            self._is_direct = True
            self._made_for = None

    def _may_fall_back(self) -> bool:
        setting = self._setting
        if self._is_direct or setting.method != "auto" or setting.options.customised:
            return False
        return _MEMORY_SHARE * direct_memory(setting.spaces) < free_memory(self._space.comm)

    def _renew(self, operator: Operator) -> None:
        self._inverse = None
        collect_garbage(self._space.comm)
        make = preconditioner.factorised if self._is_direct else preconditioner.two_level
        self._inverse = make(operator, self._setting.options)
        self._made_for = operator
        self._reuse = Reuse(self._space.comm, _SET_UP)

    def _run(
        self, operator: Operator, residual: np.ndarray, rtol: float, atol: float, kept: bool
    ) -> np.ndarray | None:
        comm = self._space.comm
        inverse = self._inverse
        options = self._setting.options
        assert inverse is not None
        matrix = Shell("WGScalar", lambda x, y: operator.apply(x.array_r, y.array_w)).matrix(
            comm, residual.size, residual.size
        )
        ksp = PETSc.KSP().create(comm)
        x, b = matrix.createVecs()
        ksp.setOptionsPrefix(f"{options.prefix}scalar_")
        ksp.setOperators(matrix)
        with options.applied(_PRESET):
            ksp.setFromOptions()
        ksp.pc.setType(PETSc.PC.Type.PYTHON)
        ksp.pc.setPythonContext(
            Shell("WGScalarInverse", lambda r, c: inverse(r.array_r, c.array_w))
        )
        most = ksp.max_it
        if kept:
            most = min(most, self._reuse.most_iterations(rtol))
        cells = b.size / self._space.shape[1]
        ksp.setTolerances(
            rtol, atol * self._space.reference.one[0] * np.sqrt(cells), max_it=int(most)
        )
        ksp.setConvergenceHistory()
        b.array_w[:] = residual.ravel()
        ksp.solve(b, x)
        history = ksp.getConvergenceHistory()
        count = ksp.its
        converged = ksp.is_converged
        change = x.array_r.reshape(residual.shape).copy()
        for used in (ksp, matrix, x, b):
            used.destroy()
        self.iterations += count
        self._reuse.note(history, count, borrowed=kept)
        return change if converged else None
