"""A source and a decay that hold scalars in UFL, as Newton's method needs them.

Its iterates may leave their bounds, where a rate such as c / (K + c) means nothing. Limiting them
first would make the equation rough. So the rate is continued beyond the bounds along its tangent.
That keeps it monotone, and keeps what one scalar loses equal to what another gains.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from wgstokes.physics.field import Field
from wgstokes.physics.material import sampled
from wgstokes.transport.equation import ScalarSystem
from wgstokes.transport.scalar_state import ScalarState

_INSIDE = 1e-6  # of a scalar's size: how far within a bound the tangent is taken, for roots
_HUGE = 1e100


class ScalarIterate:
    """A scalar's values before they are limited, for UFL. Every method is collective.

    Attributes:
        raw: Those values.
        inside: The same, brought a little within the bounds at each point.
    """

    def __init__(self, unknown: ScalarState) -> None:
        self._unknown = unknown
        self.bounds = unknown.equation().bounds
        self.raw = self.inside = unknown.function
        if self.bounds:
            self.raw = unknown.function.copy()
            self._ends = fem.Constant(self.raw.function_space.mesh, np.zeros(2))
            self.inside = ufl.min_value(ufl.max_value(self.raw, self._ends[0]), self._ends[1])

    def update_function(self, c: np.ndarray) -> None:
        """Let reactions see these coefficients, and all other data the limited ones."""
        self._unknown.update_function(self._unknown.limited(c))
        if self.bounds:
            self._unknown.fill(self.raw, c)
            low, high = np.clip(self.bounds, -_HUGE, _HUGE)
            margin = _INSIDE * min(self._unknown.space.rms(c) or 1 / _HUGE, high - low)
            self._ends.value = low + margin, high - margin


class Reaction:
    """A scalar's source and decay as one rate. Every method is collective."""

    def __init__(self, unknown: ScalarState, iterates: dict[ScalarState, ScalarIterate]) -> None:
        self._unknown = unknown
        equation = unknown.equation()
        source, decay = (_if_reacting(f, list(iterates)) for f in (equation.source, equation.decay))
        self._replaces_decay = decay is not None
        self._rate: Field | None = None
        self._stiffness: Field | None = None
        if (source is None and decay is None) or equation.source.is_python:
            return
        rate = equation.source.as_ufl() - (0 if decay is None else decay * unknown.function)
        rate = _continued(rate, iterates)
        name = f"the reaction of {unknown.name}"
        cells = unknown.space.spaces.cells
        self._rate = Field(rate, name, cells)
        self._stiffness = Field(-_slope(rate, iterates[unknown].raw), f"the slope of {name}", cells)

    def stiffness(self) -> np.ndarray:
        """How fast the rate falls with the scalar, if it does, at the rule's points."""
        space = self._unknown.space
        if self._stiffness is None:
            return np.zeros((space.shape[0], 1))
        try:
            return sampled(space.spaces, self._stiffness, space.reference.rule[0]).clip(0)
        except ValueError:  # it is infinite, as that of a root is at zero
            return np.zeros((space.shape[0], 1))

    def system(self, rate: float | np.ndarray, past: np.ndarray | None = None) -> ScalarSystem:
        """As `ScalarState.system`, at the iterates."""
        decays = self._rate is None or not self._replaces_decay
        return self._unknown.system(rate, past, self._rate, decays)


class Reactions:
    """The iterates and the reactions of scalars that are solved together, in their order.

    Attributes:
        are_stiff: Whether a solve has failed for want of their slopes in the operators.
    """

    def __init__(self, unknowns: Sequence[ScalarState]) -> None:
        self.are_stiff = False
        self.iterates = {unknown: ScalarIterate(unknown) for unknown in unknowns}
        self.of = {unknown: Reaction(unknown, self.iterates) for unknown in unknowns}


def _if_reacting(field: Field, unknowns: Sequence[ScalarState]) -> Expr | None:
    return field.expression if any(u.is_read_by([field]) for u in unknowns) else None


def _slope(rate: Expr, function: fem.Function) -> Expr:
    """The derivative in a function's value at the same point."""
    one = function.copy()
    one.x.array[:] = 1
    return expand_derivatives(ufl.derivative(rate, function, one))


def _continued(rate: Expr, iterates: dict[ScalarState, ScalarIterate]) -> Expr:
    bounded = {unknown.function: it for unknown, it in iterates.items() if it.bounds}
    inside = {function: iterate.inside for function, iterate in bounded.items()}
    result = ufl.replace(rate, inside)
    for function, iterate in bounded.items():
        result += ufl.replace(_slope(rate, function), inside) * (iterate.raw - iterate.inside)
    return result
