"""The slow modes of circuits, over one period of a run.

A capacitor fills over many beats, in which the fluid follows it almost at once. So its change δy
obeys δy′ = (A + B ∂Q/∂y) δy, with the response ∂Q/∂y of a steady flow.
"""

import functools

import numpy as np
import scipy.linalg

from wgstokes.problems.state import State
from wgstokes.stepping.stepper import TimeStepper
from wgstokes.support.arguments import positive_number
from wgstokes.support.attributes import WarnsOfTypos
from wgstokes.support.describe import describe
from wgstokes.system.nonlinear import Iterate

_RESPONSE = 1e-4  # the accuracy of the flow's response
_CONSERVED = 1e-6  # a mode that loses less than this share in a period never settles


class PeriodicState(WarnsOfTypos):
    """Brings a run's circuits to their periodic state in a few periods. All is collective.

    Args:
        stepper: The run.
        period: That of its data.
    """

    def __init__(self, stepper: TimeStepper, period: float) -> None:
        if not isinstance(stepper, TimeStepper):
            raise TypeError(f"stepper must be a wg.TimeStepper, not {type(stepper).__name__}")
        self._stepper = stepper
        self._period = positive_number("period", period)
        self._before: np.ndarray | None = None

    def __repr__(self) -> str:
        return describe(self, period=self._period)

    @functools.cached_property
    def _modes(self) -> "_SlowModes":
        return _SlowModes(self._stepper._state, self._period)

    @property
    def lag(self) -> float:
        """The distance from the periodic state over the last period's change; at least 1."""
        return self._modes.lag

    def jump(self) -> bool:
        """Call this as each period begins. From the second call on, it moves the circuits.

        Returns:
            Whether it has added what all later periods would add to their states.
        """
        state = self._stepper._state
        before = self._before
        if before is not None:
            rest = self._modes.to_periodic_state(state.present_states() - before)
            self._stepper._flow.shift_circuits(rest)
        self._before = state.present_states()
        return before is not None


class _SlowModes:
    def __init__(self, state: State, period: float) -> None:
        discrete = state.equations.discrete(held_states=state.present_states())
        law = discrete.loads.circuits
        self._is_slow = law.network.mass > 0
        A, B, C = law.dynamics()
        discretisation = discrete.discretisation
        linear = state.equations.new_solver("stokes")

        def response(pressures: np.ndarray) -> np.ndarray:
            work = discretisation.velocity.zeros()
            discretisation.ports.push(-pressures, work)
            forces = discretisation.vector(discretisation.velocity.collect(work))
            change = discretisation.vector()
            system = linear.system_for(material)
            system.nullspace.project_residual(forces.array_w)
            if forces.norm():
                linear.reduce(system, forces, change, _RESPONSE)
            return discretisation.port_fluxes(change.array_r.copy())

        fluxes = np.zeros((len(C), len(A)))
        if len(A):
            material = Iterate(discrete, state.vector(), linear.system_for).system.material
            fluxes = np.transpose([response(pressures) for pressures in C.T])
        self._decay = scipy.linalg.expm(period * (A + B @ fluxes)) if len(A) else A
        shares = np.abs(np.linalg.eigvals(self._decay))
        slowest = float(shares[shares < 1 - _CONSERVED].max(initial=0))
        self.lag = max(slowest / (1 - slowest), 1.0)

    def to_periodic_state(self, change: np.ndarray) -> np.ndarray:
        """What all later periods would add to the states, after one that has changed them so."""
        rest = np.zeros_like(change)
        remaining = np.eye(len(self._decay)) - self._decay
        wanted = self._decay @ change[self._is_slow]
        rest[self._is_slow] = np.linalg.lstsq(remaining, wanted, _CONSERVED)[0]
        return rest
