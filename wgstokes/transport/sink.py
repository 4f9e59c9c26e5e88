"""A source that is linear in its own scalar, such as -k * (c - c0). It costs what a decay does."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Conditional, Division, Product, Sum
from ufl.core.expr import Expr

from wgstokes.physics.field import Field
from wgstokes.physics.material import sampled
from wgstokes.transport.scalar_state import ScalarState


class Sink:
    """A source as rest − rate · c. Every method is collective."""

    def __init__(self, unknown: ScalarState) -> None:
        self._space = unknown.space
        source = unknown.equation().source
        cells = self._space.spaces.cells
        expression = expand_derivatives(source.as_ufl())
        self.rest = Field(ufl.replace(expression, {unknown.function: 0}), source.name, cells)
        c = ufl.variable(unknown.function)
        slope = ufl.diff(ufl.replace(expression, {unknown.function: c}), c)
        self._rate = Field(-expand_derivatives(slope), source.name, cells)

    def rate(self) -> np.ndarray:
        """At the rule's points. It is negative where the scalar feeds itself."""
        points = self._space.reference.rule[0]
        return self._rate.remember("rate", lambda: sampled(self._space.spaces, self._rate, points))


def sink_of(unknown: ScalarState) -> Sink | None:
    """That of a scalar whose data hold it in this way, and in no other. Collective."""
    equation = unknown.equation()
    source = equation.source.expression
    others = [field for field in equation.fields() if field is not equation.source]
    if source is None or unknown.is_read_by(others):
        return None
    if not _holds(source, unknown.function):
        return None
    return Sink(unknown) if _is_affine(expand_derivatives(source), unknown.function) else None


def _holds(expression: Expr, c: fem.Function) -> bool:
    return any(function is c for function in extract_coefficients(expression))


def _is_affine(expression: Expr, c: fem.Function) -> bool:
    """Whether it is a + b c, for the value of c at the same point."""
    if expression is c or not _holds(expression, c):
        return True
    operands = expression.ufl_operands
    holding = [operand for operand in operands if _holds(operand, c)]
    if isinstance(expression, Product):
        is_linear = len(holding) == 1
    elif isinstance(expression, Division):
        is_linear = not _holds(operands[1], c)
    else:  # a condition that holds c is refused as an operand
        is_linear = isinstance(expression, Sum | Conditional)
    return is_linear and all(_is_affine(operand, c) for operand in holding)
