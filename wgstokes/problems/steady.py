"""Steady solves."""

from collections.abc import Sequence

from petsc4py import PETSc

from wgstokes.problems.carried import Carried, snapshot_of
from wgstokes.problems.state import Solution, State
from wgstokes.solvers.guess import parts_of
from wgstokes.solvers.linear import LinearSolver
from wgstokes.solvers.newton import Newton
from wgstokes.solvers.progress import showing_progress
from wgstokes.solvers.start import rough_solve, start_from_rest
from wgstokes.system.nonlinear import DiscreteEquations, Iterate


class Steady:
    """Brings a state to the steady solution of its equations. Every method is collective."""

    def __init__(self, state: State) -> None:
        self.state = state
        self._linear = self._new_solver(state)

    @staticmethod
    def _new_solver(state: State) -> LinearSolver:
        equations = state.equations
        return equations.new_solver("newton" if equations.setting.convects else "stokes")

    def solver(self) -> LinearSolver:
        """The one for the present conditions."""
        if self._linear.pc_parts is not self.state.equations.pc_parts:
            self._linear = self._new_solver(self.state)
        return self._linear

    def solve_with(self, carried: Sequence[Carried]) -> None:
        """Solve for the flow, its circuits and what it carries; or raise, and change nothing."""
        state = self.state
        state.equations.set_time(None)

        def solve() -> Solution:
            carried[0].solve_with_flow(carried, self) if carried else self.solve()
            assert state.solution is not None
            return state.solution

        repeats = state.equations.discretisation.circuits.any_own
        bring_back = snapshot_of(state, carried) if repeats else lambda: None
        try:
            state.with_settled_circuits(
                solve,
                lambda solution: (solution.discrete, state.vector().array_r.copy()),
                lambda: (state.vector().array_r.copy(), state.present_states()),
                is_steady=True,
            )
        except BaseException:
            bring_back()
            raise

    def solve(self) -> None:
        """Solve with the data's current values, from the present `u` and `p`."""
        state = self.state
        linear = self.solver()
        state.check_lagging()
        discrete = state.equations.discrete()
        state.residuals = ()
        solve = (
            self._solve_nonlinear
            if discrete.convective or discrete.has_laws or discrete.user_terms
            else self._solve_linear
        )
        try:
            with showing_progress(discrete.discretisation.comm):
                solution = linear.attempt(lambda: solve(discrete))
        finally:
            state.iterations = linear.iterations
        assert solution.iterate is not None
        solution.system.check_balance(solution.iterate.x, solution.iterate.work())
        solution.iterate.check_sources()
        # These two weigh the divergence less than the plain equations do.
        is_weighted = discrete.user_terms or discrete.material.is_revolved
        if linear.is_loose or (is_weighted and not linear.is_direct):
            cleaned = solution.iterate.x.copy()
            linear.invariants.remove_divergence(cleaned.array_w)
            solution.iterate = Iterate(solution.discrete, cleaned, linear.system_for)
        x = solution.iterate.x.array_r
        state.store(x, discrete.circuit_states(discrete.discretisation.split(x)[0]), solution)

    def last(self) -> Solution:
        """The last solution or, without one, the linear problem of the current data."""
        return self.state.solution or self.at_rest()

    def at_rest(self) -> Solution:
        """The linear problem of the current data."""
        discrete = self.state.equations.discrete()
        linear = self.solver()
        iterate = Iterate(discrete, discrete.discretisation.vector(), linear.system_for)
        return Solution(discrete, linear, iterate.system, iterate.right_side)

    def _solve_linear(self, discrete: DiscreteEquations) -> Solution:
        state = self.state
        discretisation = discrete.discretisation
        x = state.vector() if state.solution or not state.is_at_rest() else discretisation.vector()
        hints = parts_of(discretisation, x) if x.norm() else []
        self._absorb_gradient(discrete, x)
        iterate = Iterate(discrete, x, self._linear.system_for)
        self._linear.solve(iterate.system, iterate.right_side, iterate.x, hints)
        return Solution(discrete, self._linear, iterate.system, iterate.right_side, iterate)

    def _absorb_gradient(self, discrete: DiscreteEquations, x: PETSc.Vec) -> None:
        """Keep a body force's gradient part from a loose solve, whose error it would change."""
        if self._linear.is_loose and discrete.loads.f is not None:
            self._linear.invariants.absorb_gradient(discrete.loads.work, x.array_w)

    def _solve_nonlinear(self, discrete: DiscreteEquations) -> Solution:
        state = self.state
        x = state.vector()
        newton = Newton(discrete, self._linear)
        from_rest = state.is_at_rest() or not discrete.drives_flow()
        if from_rest:
            x.zeroEntries()  # an iteration would approach rest for ever, relative to its own speed
        self._absorb_gradient(discrete, x)
        # Without a user's terms there may be no flow. Newton's first step has them.
        if from_rest and (discrete.has_laws or not discrete.user_terms):
            start_from_rest(discrete, self._linear.system_for, rough_solve(self._linear), x)
        try:
            iterate = newton.solve(x)
        finally:
            state.residuals = tuple(newton.residuals)
        system, right_side = iterate.system, iterate.right_side
        return Solution(
            newton.discrete, self._linear, system, right_side, iterate, relinearise=True
        )
