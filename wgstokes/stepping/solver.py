"""How a run's linear problems are solved: by splitting where that is faster, and else coupled."""

from functools import partial

from petsc4py import PETSc

import numpy as np

from wgstokes.problems.equations import Equations
from wgstokes.solvers.choice import may_split
from wgstokes.solvers.linear import Solve
from wgstokes.stepping.accuracy import Accuracy
from wgstokes.stepping.history import History
from wgstokes.stepping.splitting import Splitting
from wgstokes.support.parallel import anywhere
from wgstokes.system.block_system import BlockSystem, RightSide
from wgstokes.system.nonlinear import DiscreteEquations

_AT_THE_START = 1e-10  # of the velocity: the accuracy of the projection that starts a run

# Work, in momentum iterations: of the rest of a pass; of one iteration of the coupled solver, by
# whether that is direct; and of its set-up.
_PASS, _COUPLED_ITERATION, _COUPLED_SET_UP = 8, {True: 12, False: 10}, 600
# The iterations to expect of the coupled solver before it has run; convection triples them.
_COUPLED_ITERATIONS = {True: 3, False: 25}
_SOLVES_BEFORE_RETRY = 30


class StepSolver:
    """Splits steps until that has wasted the work of setting up the coupled solver.

    It then solves them coupled, and tries splitting again now and then. A step that splitting fails
    to solve is also solved coupled. Every method is collective.

    Args:
        equations: The run's.
        error_is_measured: Whether a tolerance chooses the steps.

    Attributes:
        coupled: The solver of whole block systems. It counts the iterations of both kinds.
    """

    def __init__(self, equations: Equations, error_is_measured: bool) -> None:
        self._equations = equations
        setting = equations.setting
        self.coupled = equations.new_solver("coupled step")
        self._splitting: Splitting | None = None
        if may_split(setting.method, equations.discretisation.spaces, setting.options):
            self._splitting = Splitting(equations.pc_parts, setting.options)
            self._accuracy = Accuracy(
                self._splitting.potential_flow, setting.options.rtol, error_is_measured
            )
        self._waste = 0
        self._coupled_solves_left = 0
        self._coupled_iterations = 0

    def project(self, system: BlockSystem, right_side: RightSide, x: PETSc.Vec) -> None:
        """Solve a system that has only a mass matrix, to full accuracy."""
        system.admit(x, right_side)
        splitting = self._splitting
        if splitting and splitting.solve(
            system, right_side, x, lambda _, size: _AT_THE_START * size
        ):
            return
        linear = self._equations.new_solver("projection")
        linear.attempt(lambda: linear.solve(linear.system_for(system.material), right_side, x))

    def for_step(
        self, discrete: DiscreteEquations, history: History, dt: float, load: np.ndarray
    ) -> Solve:
        """What solves the linearisations of the step after a history, whose load is given."""
        guessed = False

        def solve(system: BlockSystem, right_side: RightSide, x: PETSc.Vec) -> bool:
            nonlocal guessed
            if self._splitting and not self._coupled_solves_left:
                start = x.array_r.copy()
                new_load = None if guessed else _guess(system, x, history, dt, load)
                guessed = True
                tolerance = self._accuracy.tolerance(
                    discrete, system, history, dt, partial(system.power, x, right_side)
                )
                solved = self._splitting.solve(system, right_side, x, tolerance, new_load)
                self._count_work(self._splitting, system, solved)
                if solved:
                    return self._splitting.at_rest
                x.array_w[:] = start
            self._coupled_solves_left = max(self._coupled_solves_left - 1, 0)
            before = self.coupled.iterations
            if self.coupled.is_loose and discrete.loads.f is not None:
                self.coupled.invariants.absorb_gradient(load, x.array_w)
            check = self.coupled.solve(system, right_side, x, history.differences())
            self._coupled_iterations = self.coupled.iterations - before
            if self.coupled.is_loose:
                self.coupled.invariants.remove_divergence(x.array_w)
            return check.at_rest

        return solve

    def _count_work(self, splitting: Splitting, system: BlockSystem, solved: bool) -> None:
        direct = self.coupled.is_direct
        self.coupled.iterations += splitting.iterations
        expected = _COUPLED_ITERATIONS[direct] * (3 if system.convection else 1)
        saved = solved * (self._coupled_iterations or expected) * _COUPLED_ITERATION[direct]
        self._waste = max(self._waste + splitting.iterations + _PASS * splitting.passes - saved, 0)
        if self._waste > _COUPLED_SET_UP:
            self._waste = _COUPLED_SET_UP
            self._coupled_solves_left = _SOLVES_BEFORE_RETRY


def _guess(
    system: BlockSystem, x: PETSc.Vec, history: History, dt: float, load: np.ndarray
) -> np.ndarray | None:
    """Put the best extrapolation in x, and return any load that its pressure does not bear."""
    layout = system.discretisation.velocity
    given = x.array_r[layout.owned_fixed]
    x.array_w[:], expected = history.guess(dt, system)
    x.array_w[layout.owned_fixed] = given
    is_new = load is not expected and not np.all(load == expected)
    return layout.collect(load - expected) if anywhere(layout.comm, is_new) else None
