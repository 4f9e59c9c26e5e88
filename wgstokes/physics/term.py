"""A term of the momentum equation that depends on the velocity at its own point.

A term states its force in UFL, once. All else follows from that: the solvers, the forces and the
error estimate see it as a resistance, a number and perhaps a tensor, and derivatives are UFL's.
A term may override `resistance` and `derivative` with something quicker.

Arrays hold values at the material rule's points, (cells, q or 1, ...). Every method is collective.
"""

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr

from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.field import Data, Field
from wgstokes.physics.material import Material, at_points, point_function, put_at_points, sampled
from wgstokes.support.parallel import anywhere, first_row

_ROUND_OFF = 1e-10  # of a tensor's size, by which it may miss being symmetric and semi-definite


type DensityValues = float | np.ndarray
"""One number, or values at the points."""


class Resisting(NamedTuple):
    """A force (scalar + tensor) u, for a scalar that is not negative.

    Attributes:
        is_skew: Whether the tensor has a skew part.
    """

    scalar: np.ndarray | float
    tensor: np.ndarray | None = None
    is_skew: bool = False

    def added_to(self, material: Material) -> Material:
        """A material with this force too."""
        return material.with_more_resistance(self.scalar, self.tensor, self.is_skew)


@dataclass(frozen=True)
class TestedFlow:
    """What a goal's derivatives are made from, each (cells, q, d).

    A force F(u) changes a goal by Σ F · `adjoint`, or if it dissipates by Σ F · `dissipating`.
    """

    u: np.ndarray
    adjoint: np.ndarray
    dissipating: np.ndarray


class Term:
    """A term on the left side, with one datum. It is absent while that is zero.

    Attributes:
        name: That of the datum, as a problem's keyword and attribute.
        field: The datum.
    """

    name: ClassVar[str]

    def __init__(self, value: Data, spaces: Spaces) -> None:
        self._spaces = spaces
        self.field = self._field(value)

    def _field(self, value: Data) -> Field:
        return Field(value, self.name, self._spaces.cells)

    def force(self, u: Expr, datum: Expr, density: Expr) -> Expr:
        """The term, in UFL. What is left of it at rest must be the gradient of `potential`."""
        raise NotImplementedError

    def potential(self) -> np.ndarray:
        """The matrix M of a potential x · Mx. The term adds ρ times its gradient to f."""
        return np.zeros((self._spaces.dim,) * 2)

    def values(self) -> np.ndarray:
        """The datum's present ones."""
        return self.field.remember("values", lambda: sampled(self._spaces, self.field))

    @property
    def is_linear(self) -> bool:
        """Whether the force is affine in u."""
        symbols = self._symbols
        return symbols.velocity not in extract_coefficients(symbols.jacobian.as_ufl())

    def resistance(
        self, values: np.ndarray, density: DensityValues, u: np.ndarray | None
    ) -> Resisting:
        """One that gives the force at u, less that at rest; if the term is linear, at any u."""
        symbols = self._symbols
        symbols.assign(values, density, u)
        if u is None:
            return split_tensor(self._spaces, self.name, sampled(self._spaces, symbols.jacobian))
        u = at_points(self._spaces, u)
        force = at_points(self._spaces, sampled(self._spaces, symbols.moving_force))
        squares = (u**2).sum(axis=2, keepdims=True)
        turned = force[..., None] * (u / np.where(squares > 0, squares, 1))[:, :, None]
        along = np.einsum("cqaa->cq", turned)[..., None, None] * np.eye(self._spaces.dim)
        return split_tensor(self._spaces, self.name, along + turned - turned.mT)

    def derivative(self, values: np.ndarray, density: DensityValues, u: np.ndarray) -> Resisting:
        """What the force's derivative at u has beyond `resistance`."""
        frozen = self.resistance(values, density, u)
        moving = u.any(axis=2)[..., None, None]  # at rest that of |u|u, for one, is 0/0
        self._symbols.assign(values, density, np.where(moving[..., 0], u, 1.0))
        jacobian = sampled(self._spaces, self._symbols.jacobian)
        rest = jacobian - np.multiply.outer(frozen.scalar, np.eye(self._spaces.dim))
        rest = moving * (rest if frozen.tensor is None else rest - frozen.tensor)
        return Resisting(0.0, rest, _is_skew(self._spaces, rest))

    def sensitivities(self, at: TestedFlow, density: DensityValues) -> tuple[np.ndarray, float]:
        """A goal's derivative in the datum at each point; and this rank's part of that in ρ."""
        symbols = self._symbols
        symbols.assign(self.values(), density, at.u)
        symbols.put(symbols.adjoint, at.adjoint)
        symbols.put(symbols.dissipating, at.dissipating)
        in_datum, in_density = (
            at_points(self._spaces, sampled(self._spaces, field)) for field in symbols.sensitivities
        )
        return in_datum, float(in_density.sum())

    @functools.cached_property
    def _symbols(self) -> "_Symbols":
        return _Symbols(self, self._spaces)


class Drag(NamedTuple):
    """A nonlinear term, with the data that it had at one moment."""

    term: Term
    values: np.ndarray
    density: DensityValues

    def resistance(self, u: np.ndarray) -> Resisting:
        """As `Term.resistance`."""
        return self.term.resistance(self.values, self.density, u)

    def derivative(self, u: np.ndarray) -> Resisting:
        """As `Term.derivative`."""
        return self.term.derivative(self.values, self.density, u)


class _Symbols:
    """A term's force and its derivatives, in functions that hold values at the points."""

    def __init__(self, term: Term, spaces: Spaces) -> None:
        self._spaces = spaces
        self.velocity = point_function(spaces, (spaces.dim,))
        self.adjoint = self.velocity.copy()
        self.dissipating = self.velocity.copy()
        self._datum = point_function(spaces, term.field.shape)
        self._density = point_function(spaces)

        u, datum, density = map(ufl.variable, (self.velocity, self._datum, self._density))
        force = term.force(u, datum, density)
        at_rest = term.force(ufl.zero(spaces.dim), datum, density)
        goal = ufl.dot(force - at_rest, self.dissipating) + ufl.dot(at_rest, self.adjoint)

        def field(expression: Expr) -> Field:
            rank = len(expression.ufl_shape)
            name = f"the term of {term.name}"
            return Field(expand_derivatives(expression), name, spaces.cells, rank == 1, rank == 2)

        self.moving_force = field(force - at_rest)
        self.jacobian = field(ufl.diff(force, u))
        self.sensitivities = field(ufl.diff(goal, datum)), field(ufl.diff(goal, density))

    def assign(self, values: np.ndarray, density: DensityValues, u: np.ndarray | None) -> None:
        self.put(self._density, density)
        self.put(self._datum, values)
        if u is not None:
            self.put(self.velocity, u)

    def put(self, function: fem.Function, values: np.ndarray | float) -> None:
        put_at_points(self._spaces, function, values)


def split_tensor(spaces: Spaces, name: str, tensor: np.ndarray) -> Resisting:
    """A tensor as its least resistance and the rest. It must not feed the flow."""
    noise = _ROUND_OFF * np.abs(tensor).max(axis=(2, 3))
    symmetric = (tensor + tensor.mT) / 2
    least = np.linalg.eigvalsh(symmetric)[:, :, 0]
    check_tensor(spaces, name, tensor, least < -noise, "positive semi-definite")
    least *= least > noise
    is_skew = _is_skew(spaces, tensor)
    rest = (tensor if is_skew else symmetric) - least[:, :, None, None] * np.eye(spaces.dim)
    is_scalar = not anywhere(spaces.comm, np.abs(rest).max(axis=(2, 3)) > noise)
    return Resisting(least, None if is_scalar else rest, is_skew)


def skew_points(tensor: np.ndarray) -> np.ndarray:
    """(cells, q), where a tensor is not symmetric."""
    return np.abs(tensor - tensor.mT).max(axis=(2, 3)) > _ROUND_OFF * np.abs(tensor).max(
        axis=(2, 3)
    )


def _is_skew(spaces: Spaces, tensor: np.ndarray) -> bool:
    return anywhere(spaces.comm, skew_points(tensor))


def check_tensor(
    spaces: Spaces, name: str, tensor: np.ndarray, bad: np.ndarray, wanted: str
) -> None:
    """Raise, with an example, if any rank has a bad point."""
    if anywhere(spaces.comm, bad):
        example = first_row(spaces.comm, tensor[bad])[0].tolist()
        raise ValueError(f"{name} must be {wanted} everywhere, but somewhere it is {example}")
