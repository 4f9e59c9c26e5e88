"""All the circuits of a problem, as one linear relation between the ports' pressures and fluxes.

In a time step y′ = rate · y − past, and in a steady flow both are zero. That gives the states y,
and so the pressures, in terms of Q. A user's circuit is linearised at an *operating point*, which
`Circuits.settle` moves until the flow is there.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from wgstokes.physics.boundary import Boundary
from wgstokes.physics.networks import LinearNetwork, OwnNetwork
from wgstokes.physics.places import PortValues
from wgstokes.support.parallel import shared_errors

_SETTLED = 1e-7  # of the greatest pressure, by which a tangent may miss it
_MOST_SOLVES, _UNDAMPED_SOLVES = 40, 6  # after the second, the fluxes move by halves
# A steady circuit that conserves something, as a closed loop does, is singular. So it takes long
# steps instead, which keep that. This is their rate over its slowest, and what counts as no rate.
_LONG_STEP, _NO_RATE = 1e-4, 1e-6


@dataclass(frozen=True)
class PortLaw:
    """P = pressure + resistance · Q + coupling Q, at one moment. Arrays begin with (ports,).

    Attributes:
        resistance: It is infinite for a given flow rate, `flux`.
        coupling: What each port's pressure takes from the other fluxes, if anything.
        states, gain: y = states + gain Q.
        network: The equations that it was made from.
        exact: For some fluxes, gives the true states and pressures of a user's circuits, if there
            are any, and NaN for the rest.
    """

    resistance: np.ndarray
    pressure: np.ndarray
    flux: np.ndarray
    coupling: np.ndarray | None
    states: np.ndarray
    gain: np.ndarray
    network: LinearNetwork
    exact: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None

    def states_for(self, flux: np.ndarray) -> np.ndarray:
        """y. Collective."""
        linear = self.states + self.gain @ flux
        exact = self.exact(flux)[0] if self.exact else linear
        return np.where(np.isnan(exact), linear, exact)

    def from_others(self, flux: np.ndarray) -> np.ndarray | float:
        """The coupling's part of P."""
        return 0.0 if self.coupling is None else self.coupling @ flux

    def dynamics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(A, B, C) of the states that have a mass, for a mass of 1, without the other states."""
        mass, A, B, _, C, *_ = self.network
        slow = mass > 0
        response = np.linalg.solve(A[~slow][:, ~slow], -np.hstack([A[~slow][:, slow], B[~slow]]))
        rates = np.hstack([A[slow][:, slow], B[slow]]) + A[slow][:, ~slow] @ response
        count = slow.sum()
        pressures = C[:, slow] + C[:, ~slow] @ response[:, :count]
        return *np.split(rates / mass[slow, None], [count], axis=1), pressures


class Circuits:
    """Those of one set of conditions. Every method is collective.

    Attributes:
        time: The one that a user's circuits see.
        places: One for each state, as `PortValues` takes them.
        is_own: Whether each state belongs to a user's circuit.
        any_own: Whether there is such a circuit.
    """

    def __init__(self, boundary: Boundary) -> None:
        self._boundary = boundary
        self._comm = boundary.spaces.comm
        self._networks = boundary.networks
        ends = np.cumsum([0, *(network.kind.size for network in self._networks)])
        self._rows = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.time = 0.0
        self.places = boundary.state_places()
        self.is_own = np.zeros(ends[-1], dtype=bool)
        self._states = np.zeros(ends[-1])
        self._fluxes = np.zeros(len(boundary.ports))
        self._own = []
        for network, rows in zip(self._networks, self._rows, strict=True):
            if isinstance(network.kind, OwnNetwork):
                self.is_own[rows] = True
                self._states[rows] = network.kind.initial
                self._own.append((network.kind, network.ports, rows))
        self.any_own = bool(self._own)

    def rows_at(self, port: int) -> slice | None:
        """Those of the states of the circuit at a port, if it has one."""
        pairs = zip(self._networks, self._rows, strict=True)
        return next((rows for network, rows in pairs if port in network.ports), None)

    def by_place(self, states: np.ndarray) -> PortValues:
        """States, as they outlast these conditions."""
        return PortValues(self.places, states)

    def starting_states(self, known: PortValues, new_run: bool) -> np.ndarray:
        """The known ones; or else those at rest, or a user's initial ones.

        An `initial_pressure` replaces the second, and in a new run the first too.
        """
        states = known.at(self.places, np.nan)
        for network, rows in zip(self._networks, self._rows, strict=True):
            is_unknown = np.isnan(states[rows]).any()
            initial = network.data.get("initial_pressure")
            if initial and (is_unknown or new_run):
                states[rows] = initial.mean_on(self._boundary.ports[network.ports[0]].sides)
            elif is_unknown and isinstance(network.kind, OwnNetwork):
                states[rows] = network.kind.initial
            elif is_unknown:
                states[rows] = self._boundary.read(network).rest
        return states

    def operate_at(self, fluxes: np.ndarray, states: np.ndarray) -> None:
        """Move the operating point."""
        self._fluxes, self._states = fluxes, states

    def law(self, rate: float, past: np.ndarray | float, held: np.ndarray | None) -> PortLaw:
        """With the data's current values. States with a mass may instead be `held` as they are."""
        rates = np.full(len(self._states), rate)
        pasts = past + 0 * rates
        states = self._states if held is None else held
        exact = None
        if self.any_own and held is None:
            if not rate:
                rates = self._long_steps()
                pasts = rates * states
            exact = self._solver(rates, pasts)
            states = exact(self._fluxes)[0]
        network = self._joined(states)
        mass, A, B, c, C, D, e, *_ = network
        matrix = np.diag(rates * mass) - A
        right_sides = np.column_stack([c + mass * pasts, B])
        if held is not None:
            matrix[mass > 0] = np.eye(len(mass))[mass > 0]
            right_sides[mass > 0] = np.outer(held, np.eye(1, right_sides.shape[1]))[mass > 0]
        solution = np.linalg.solve(matrix, right_sides)
        whole = C @ solution[:, 1:] + D
        resistance = whole.diagonal().clip(0)
        coupling = whole - np.diag(resistance)
        flux = np.zeros(len(resistance))
        for number, port in enumerate(self._boundary.ports):
            if port.inflow:
                resistance[number], flux[number] = np.inf, -port.inflow.mean_on(port.sides)
        law = resistance, C @ solution[:, 0] + e, flux, coupling if coupling.any() else None
        return PortLaw(*law, solution[:, 0], solution[:, 1:], network, exact)

    def _joined(self, states: np.ndarray) -> LinearNetwork:
        count, ports = len(states), len(self._fluxes)
        shapes: tuple[Any, ...] = (
            count,
            (count, count),
            (count, ports),
            count,
            (ports, count),
            (ports, ports),
            ports,
        )
        whole = LinearNetwork(*map(np.zeros, (*shapes, count, count)))
        for network, y in zip(self._networks, self._rows, strict=True):
            Q = slice(network.ports[0], network.ports[-1] + 1)
            if isinstance(network.kind, OwnNetwork):
                with shared_errors(self._comm):
                    part = network.kind.linearised(self.time, states[y], self._fluxes[Q])
            else:
                part = self._boundary.read(network)
            places: tuple[Any, ...] = y, (y, y), (y, Q), y, (Q, y), (Q, Q), Q, y, y
            for array, place, values in zip(whole, places, part, strict=True):
                array[place] = values
        return whole

    def _long_steps(self) -> np.ndarray:
        rates = np.zeros(len(self._states))
        with shared_errors(self._comm):
            for kind, ports, rows in self._own:
                A = kind.in_states("rates", self.time, self._states[rows], self._fluxes[ports])
                speeds = np.abs(scipy.linalg.eigvals(A))
                moving = speeds > _NO_RATE * speeds.max(initial=0)
                if not moving.all():
                    rates[rows] = _LONG_STEP * (speeds[moving].min() if moving.any() else 1)
        return rates

    def _solver(
        self, rates: np.ndarray, pasts: np.ndarray
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """`PortLaw.exact`."""
        t, guess = self.time, self._states

        def solve(fluxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            states = np.full(len(guess), np.nan)
            pressures = np.full(len(fluxes), np.nan)
            with shared_errors(self._comm):
                for kind, ports, rows in self._own:
                    y = kind.solve(
                        t, guess[rows], fluxes[ports], rates[rows].max(initial=0), pasts[rows]
                    )
                    if y is None:
                        raise ValueError(
                            f"no states of a Circuit fit the fluxes {fluxes[ports]} at t = {t:g}; "
                            "make its rates continuous, or take shorter steps"
                        )
                    states[rows], pressures[ports] = (
                        y,
                        kind.evaluate("pressures", t, y, fluxes[ports]),
                    )
            return states, pressures

        return solve

    def settle[T](
        self,
        solve: Callable[[], T],
        outcome: Callable[[T], tuple[PortLaw, np.ndarray]],
        is_steady: bool,
    ) -> T | None:
        """Solve until the tangents hold at the solution; None if they never do.

        Args:
            solve: It reads `law`.
            outcome: Gives the law and the fluxes of a solution.
            is_steady: Whether the states must come to rest too.
        """
        for count in range(_MOST_SOLVES):
            solution = solve()
            law, fluxes = outcome(solution)
            assert law.exact is not None
            states, pressures = law.exact(fluxes)
            finite = np.where(np.isfinite(law.resistance), law.resistance, 0)
            tangent = law.pressure + finite * fluxes + law.from_others(fluxes)
            own = np.isfinite(pressures)
            misfit = (
                np.abs(tangent - pressures)[own].max() - _SETTLED * np.abs(pressures[own]).max()
            )
            moved = np.abs(states - self._states) > _SETTLED * np.abs(states).max(
                initial=0, where=self.is_own
            )
            if misfit <= 0 and not (is_steady and moved.any()):
                return solution
            share = 1 if count < _UNDAMPED_SOLVES else 0.5
            self._fluxes = self._fluxes + share * (fluxes - self._fluxes)
            self._states = np.where(self.is_own, states, self._states)
        return None
