"""The flow's part in a steady solve with the scalars that drive it."""

from dataclasses import replace

import numpy as np

from wgstokes.physics.material import Material
from wgstokes.problems.state import Solution, State
from wgstokes.problems.steady import Steady
from wgstokes.solvers.start import rough_solve, start_from_rest
from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.support.parallel import anywhere
from wgstokes.system.block_system import BlockSystem
from wgstokes.system.loads import impose
from wgstokes.system.nonlinear import DiscreteEquations, Iterate, SystemFor

_ACCURACY = 1e-6  # of a response; most of a buoyant force is a gradient, which moves nothing


class NoFlow:
    """A flow that stays as it is, and so has no unknowns. Arrays are those of block vectors."""

    def go_to(self, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Store the flow that goes with the present scalars, from a guess; give its residual."""
        return np.zeros(0), np.zeros(0)

    def update_function(self, x: np.ndarray) -> None:
        """Put a flow in the problem's `u` and `p`."""

    def residual(self, x: np.ndarray) -> np.ndarray:
        """That of the steady equations, with the data's current values."""
        return x

    def linearise(self, x: np.ndarray, shift: float) -> None:
        """Set the operator of `respond`, and the shift of `inertia`."""

    def respond(self, forces: np.ndarray) -> np.ndarray:
        """The change that a residual calls for."""
        return forces

    def inertia(self, change: np.ndarray) -> np.ndarray | float:
        """The shift's part of the operator, times a change."""
        return 0.0

    def speed(self, x: np.ndarray) -> float:
        """The root of the mean of |u|²."""
        return 0.0

    def finish(self) -> None:
        """Make the flow in `u` and `p` the problem's solution."""


class DrivenFlow(NoFlow):
    """Every method is collective.

    With convection, the flow takes the same steps in pseudo-time as the scalars. Without, it is
    solved in full for each of theirs.
    """

    def __init__(self, state: State, steady: Steady) -> None:
        self._state = state
        self._steady = steady
        self._linear = steady.solver()
        self._discretisation = state.equations.discretisation
        self._convects = state.equations.setting.convects
        self._plain: BlockSystem | None = None
        self._solution: Solution | None = None

    def go_to(self, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        state = self._state
        if self._convects and x is None:
            discrete = state.equations.discrete()
            start = state.vector()
            if discrete.has_laws and state.is_at_rest():
                start_from_rest(discrete, self._linear.system_for, rough_solve(self._linear), start)
            impose(self._discretisation, discrete.loads, start.array_w)
            x = start.array_r.copy()
        if x is not None:
            self.update_function(x)
        if x is None or not self._convects:
            self._steady.solve()
            x = state.vector().array_r.copy()
            self._solution = state.solution
        return x, self.residual(x)

    def update_function(self, x: np.ndarray) -> None:
        if self._solution is None:
            self._solution = self._steady.at_rest()
        circuit_states = self._solution.discrete.circuit_states(self._discretisation.split(x)[0])
        self._state.store(x, circuit_states, self._solution)

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self._at(self._state.equations.discrete(), x, self._plain_system).residual()

    def _plain_system(self, material: Material) -> BlockSystem:
        """One for products alone, which leaves the solver with its own."""
        comm = self._discretisation.comm
        last = self._plain
        if last is None or anywhere(comm, material.differs(last.material)):
            self._plain = last = BlockSystem(self._discretisation, material, assembled=False)
        return last

    def _at(self, discrete: DiscreteEquations, x: np.ndarray, system_for: SystemFor) -> Iterate:
        return Iterate(discrete, self._discretisation.vector_of(x), system_for)

    def linearise(self, x: np.ndarray, shift: float) -> None:
        discrete = self._state.equations.discrete()
        self._inertia = self._convects * discrete.density.values * shift
        discrete = replace(discrete, material=discrete.material.with_more_resistance(self._inertia))
        iterate = self._at(discrete, x, self._linear.system_for)
        self._system = iterate.linearised(True, iterate.tangent(None))

    def respond(self, forces: np.ndarray) -> np.ndarray:
        residual = self._discretisation.vector_of(forces)
        step = self._discretisation.vector()
        if residual.norm() and not self._linear.reduce(self._system, residual, step, _ACCURACY):
            raise ConvergenceError('a linear solve for the flow failed; use method="direct"')
        return step.array_r.copy()

    def inertia(self, change: np.ndarray) -> np.ndarray:
        discretisation = self._discretisation
        layout = self._discretisation.velocity
        u = discretisation.split(change)[0]
        forces = layout.collect(discretisation.momentum(u, self._inertia))
        forces[layout.owned_fixed] = 0
        return np.append(forces, np.zeros(discretisation.sizes[1]))

    def speed(self, x: np.ndarray) -> float:
        discretisation = self._discretisation
        return (
            discretisation.norm(discretisation.split(x)[0])
            / discretisation.spaces.cells.whole_volume**0.5
        )

    def finish(self) -> None:
        self._steady.solve()
