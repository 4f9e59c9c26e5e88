"""The circuits behind ports, as equations for their states y, given the fluxes Q out of the fluid.

Each is used in one form, `LinearNetwork`. A user's own is linearised by finite differences.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.optimize

from wgstokes.physics.field import Field

_DIFFERENCE, _DIFFERENCE_AT_ZERO = 1e-7, 1e-9  # relative; and absolute, for a value of zero
_SMALL_FLUX = 1e-3  # of the greatest: a lesser flux takes the difference of this one
_SOLVED = 1e-8  # of a state: the last correction, in a solve that counts as converged


class LinearNetwork(NamedTuple):
    """mass · y′ = A y + B Q + c, with the pressures P = C y + D Q + e.

    Attributes:
        rest: The states without any flow.
        shown: What users see of the states, less y.
    """

    mass: np.ndarray
    A: np.ndarray
    B: np.ndarray
    c: np.ndarray
    C: np.ndarray
    D: np.ndarray
    e: np.ndarray
    rest: np.ndarray
    shown: np.ndarray


@dataclass(frozen=True)
class Lumped:
    """A kind of circuit that is linear, has one port, and has data for its parameters."""

    data: Mapping[str, Any]
    size: ClassVar[int]
    positive: ClassVar[tuple[str, ...]] = ()

    def equations(self, **values: float) -> LinearNetwork:
        """For the data's values."""
        raise NotImplementedError

    def steady_slopes(self, flux: float) -> dict[str, float]:
        """The derivatives of the steady pressure in those data that it depends on."""
        raise NotImplementedError

    def read(self, fields: dict[str, Field], sides: np.ndarray) -> LinearNetwork:
        """`equations` for the present means of the data on sides. Collective."""
        values = {name: field.mean_on(sides) for name, field in fields.items()}
        for name, value in values.items():
            is_positive = name in self.positive
            if not name.endswith("pressure") and (value <= 0 if is_positive else value < 0):
                wanted = "positive" if is_positive else "zero or positive"
                raise ValueError(f"{fields[name].name} must be {wanted}, not {value:g}")
        return self.equations(**values)


def _network(*parts: Any) -> LinearNetwork:
    return LinearNetwork(*(np.array(part, dtype=float) for part in parts))


class WindkesselNetwork(Lumped):
    """Its state is P_c."""

    size = 1

    def equations(self, **values: float) -> LinearNetwork:
        R, distal = values["resistance"], values["distal_pressure"]
        dynamics = [R * values["capacitance"]], [[-1]], [[R]], [distal]
        return _network(*dynamics, [[1]], [[values["proximal"]]], [0], [distal], [0])

    def steady_slopes(self, flux: float) -> dict[str, float]:
        return {"resistance": flux, "proximal": flux, "distal_pressure": 1}


class CoronaryNetwork(Lumped):
    """Its states are P_a and P_m − P_myo, which needs no derivative of the myocardial pressure."""

    size = 2
    positive = ("R_m", "R_v")

    def equations(self, **values: float) -> LinearNetwork:
        middle, venous = 1 / values["R_m"], 1 / values["R_v"]
        squeeze, distal = values["myocardial_pressure"], values["distal_pressure"]
        A = [[-middle, middle], [middle, -middle - venous]]
        c = [middle * squeeze, venous * distal - (middle + venous) * squeeze]
        dynamics = [values["C_a"], values["C_m"]], A, [[1], [0]], c
        rest = [distal, distal - squeeze]
        return _network(*dynamics, [[1, 0]], [[values["R_a"]]], [0], rest, [0, squeeze])

    def steady_slopes(self, flux: float) -> dict[str, float]:
        return {"R_a": flux, "R_m": flux, "R_v": flux, "distal_pressure": 1}


type Formula = Callable[[float, np.ndarray, np.ndarray], Any]


@dataclass(frozen=True, eq=False)
class OwnNetwork:
    """A user's, with y′ = rates(t, y, Q) and P = pressures(t, y, Q). Nothing is collective."""

    rates: Formula
    pressures: Formula
    initial: np.ndarray

    @property
    def size(self) -> int:
        """The number of its states."""
        return len(self.initial)

    def evaluate(self, name: str, t: float, y: np.ndarray, Q: np.ndarray) -> np.ndarray:
        """The "rates" or the "pressures"."""
        count, each = (len(y), "state") if name == "rates" else (len(Q), "port")
        try:
            values = np.ravel(np.asarray(getattr(self, name)(t, y.copy(), Q.copy()), dtype=float))
        except Exception as error:
            raise ValueError(
                f"the {name} of a Circuit fail at t = {t:g} ({type(error).__name__}: {error}); "
                f"they get the time, {len(y)} states and {len(Q)} fluxes"
            ) from error
        if len(values) != count:
            raise ValueError(
                f"the {name} of a Circuit must be {count} numbers, one for each {each}, but are "
                f"{len(values)}"
            )
        if not np.isfinite(values).all():
            raise ValueError(
                f"the {name} of a Circuit contain NaN or infinity at t = {t:g}, for the states {y} "
                f"and the fluxes {Q}; make them finite for all values"
            )
        return values

    def in_states(self, name: str, t: float, y: np.ndarray, Q: np.ndarray) -> np.ndarray:
        """The derivative of `evaluate` in y."""
        return _differences(lambda z: self.evaluate(name, t, z, Q), y, 0.0)

    def solve(
        self, t: float, guess: np.ndarray, Q: np.ndarray, rate: float, past: np.ndarray
    ) -> np.ndarray | None:
        """The y with rate · y − past = rates, if one is found."""

        def misfit(y: np.ndarray) -> np.ndarray:
            return rate * y - past - self.evaluate("rates", t, y, Q)

        def slopes(y: np.ndarray) -> np.ndarray:
            return rate * np.eye(len(y)) - self.in_states("rates", t, y, Q)

        def polished(y: np.ndarray) -> np.ndarray | None:
            """By Newton's method, which keeps any sum that the rates conserve to round-off."""
            for _ in range(6):
                matrix = slopes(y)
                try:
                    step = np.linalg.solve(matrix, misfit(y))
                    sizes = np.abs(np.linalg.inv(matrix)) @ (np.abs(matrix) @ np.abs(y - step))
                except np.linalg.LinAlgError:
                    return None
                y = y - step
                if (np.abs(step) <= _SOLVED * np.abs(y) + 1e-13 * sizes).all():
                    return y
            return None

        if not self.size:
            return guess
        if (y := polished(guess)) is not None:
            return y
        return polished(scipy.optimize.root(misfit, guess, jac=slopes, tol=1e-13).x)

    def linearised(self, t: float, y: np.ndarray, Q: np.ndarray) -> LinearNetwork:
        """Its tangent."""
        parts = []
        for name in ("rates", "pressures"):
            in_y = self.in_states(name, t, y, Q)
            in_Q = _differences(lambda z, name=name: self.evaluate(name, t, y, z), Q, _SMALL_FLUX)  # type: ignore[misc]
            parts += [in_y, in_Q, self.evaluate(name, t, y, Q) - in_y @ y - in_Q @ Q]
        return _network(np.ones(self.size), *parts, self.initial, 0 * y)


def _differences(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, least_share: float
) -> np.ndarray:
    """Each step leads away from zero, so that it stays on one side of a valve."""
    sizes = np.maximum(np.abs(x), least_share * np.abs(x).max(initial=0))
    steps = np.copysign(np.where(sizes > 0, _DIFFERENCE * sizes, _DIFFERENCE_AT_ZERO), x)
    value = function(x)
    columns = [function(x + change) - value for change in np.diag(steps)]
    return np.reshape(columns, (len(x), len(value))).T / ((x + steps) - x)
