"""The terms that a problem takes as keywords: resistance, Forchheimer's drag and rotation.

Each states its `force`. Its other methods check its datum, or spare a solve the compiling of that
form and its values at every point; the tests compare them with `Term`'s own.
"""

import numpy as np
import ufl
from ufl.core.expr import Expr

from wgstokes.physics.field import Data, Field
from wgstokes.physics.material import sample, sampled
from wgstokes.physics.term import (
    DensityValues,
    Resisting,
    Term,
    check_tensor,
    skew_points,
    split_tensor,
)


class Resistance(Term):
    """σu, for a number σ or a symmetric tensor."""

    name = "resistance"
    is_linear = True

    def force(self, u: Expr, datum: Expr, density: Expr) -> Expr:
        return (ufl.sym(datum) if datum.ufl_shape else datum) * u

    def _field(self, value: Data) -> Field:
        return Field(value, self.name, self._spaces.cells, or_tensor=True)

    def values(self) -> np.ndarray:
        return self.field.remember("values", self._read)

    def _read(self) -> np.ndarray:
        if not self.field.shape:
            return sample(self._spaces, self.field, zero_allowed=True)
        tensor = sampled(self._spaces, self.field)
        check_tensor(self._spaces, self.name, tensor, skew_points(tensor), "symmetric")
        return tensor

    def resistance(
        self, values: np.ndarray, density: DensityValues, u: np.ndarray | None
    ) -> Resisting:
        if not self.field.shape:
            return Resisting(values)
        return self.field.remember("parts", lambda: split_tensor(self._spaces, self.name, values))


class Forchheimer(Term):
    """ρβ|u|u."""

    name = "forchheimer"
    is_linear = False

    def force(self, u: Expr, datum: Expr, density: Expr) -> Expr:
        return density * datum * ufl.sqrt(ufl.dot(u, u)) * u

    def values(self) -> np.ndarray:
        return self.field.remember("values", lambda: sample(self._spaces, self.field, True))

    def resistance(
        self, values: np.ndarray, density: DensityValues, u: np.ndarray | None
    ) -> Resisting:
        assert u is not None
        return Resisting(density * values * np.linalg.norm(u, axis=2))

    def derivative(self, values: np.ndarray, density: DensityValues, u: np.ndarray) -> Resisting:
        speed = np.linalg.norm(u, axis=2)
        scaled = (density * values / np.where(speed > 0, speed, 1))[:, :, None] * u
        return Resisting(0.0, scaled[..., None] * u[:, :, None])


class Rotation(Term):
    """2ρΩ×u + ρΩ×(Ω×x). In a periodic domain the second part is left in the pressure."""

    name = "rotation"
    is_linear = True

    def force(self, u: Expr, datum: Expr, density: Expr) -> Expr:
        def turned(v: Expr) -> Expr:
            return ufl.cross(datum, v) if datum.ufl_shape else datum * ufl.as_vector([-v[1], v[0]])

        x = ufl.SpatialCoordinate(self._spaces.mesh) * int(self.has_centrifugal_force)
        return density * (2 * turned(u) + turned(turned(x)))

    @property
    def has_centrifugal_force(self) -> bool:
        """Whether no boundaries are joined."""
        return self._spaces is self._spaces.unjoined

    def _field(self, value: Data) -> Field:
        return Field(value, self.name, self._spaces.cells, vector=self._spaces.dim == 3)

    def vector(self) -> np.ndarray:
        """Ω, with three components."""
        if (value := self.field.uniform) is None:
            raise TypeError("rotation must be numbers or a Constant, as a frame turns as a whole")
        return value if value.shape else np.array([0, 0, value])

    def _cross(self) -> np.ndarray:
        """The matrix of the cross product with Ω."""
        return np.cross(np.eye(3), self.vector())[: self._spaces.dim, : self._spaces.dim]

    def potential(self) -> np.ndarray:
        return self.has_centrifugal_force / 2 * self._cross().T @ self._cross()

    def resistance(
        self, values: np.ndarray, density: DensityValues, u: np.ndarray | None
    ) -> Resisting:
        coriolis = 2 * np.multiply.outer(density * np.ones((len(values), 1)), self._cross())
        return Resisting(0.0, coriolis, True)


TERMS: list[type[Term]] = [Resistance, Forchheimer, Rotation]
