"""The forces that depend on the velocity at their own point: resistance, Forchheimer's, rotation.

Each class is the one home of its term. It says what the term adds to the `Material` and to the
load, and how it changes with its data. Everything else sees only a scalar and a tensor resistance.
Every method is collective.
"""

from dataclasses import dataclass, replace

import numpy as np

from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.field import Data, Field
from wgstokes.physics.material import Material, sample, sampled
from wgstokes.support.parallel import anywhere, first_row

_ROUND_OFF = 1e-10  # of a tensor's size, by which it may miss being symmetric and semi-definite


@dataclass(frozen=True)
class Tested:
    """Values at the material rule's points, (cells, q, d), from which derivatives are made.

    A force F(u) changes a goal by Σ F · `adjoint`, or if it dissipates by Σ F · `dissipating`.
    """

    u: np.ndarray
    adjoint: np.ndarray
    dissipating: np.ndarray


class BodyTerm:
    """A term on the left side of the momentum equation, with one datum."""

    field: Field

    def added_to(self, material: Material, density: float) -> Material:
        """The material with this term."""
        raise NotImplementedError

    def slopes(self, at: Tested, density: float) -> tuple[np.ndarray, float]:
        """A goal's derivative in the datum at each point; and this rank's part of that in ρ."""
        raise NotImplementedError


class Resistance(BodyTerm):
    """σu, for a number σ or a symmetric tensor."""

    def __init__(self, value: Data, spaces: Spaces) -> None:
        self.field, self._spaces = Field(value, "resistance", spaces.cells, or_tensor=True), spaces

    def added_to(self, material: Material, density: float) -> Material:
        least, rest = self.field.remember("values", self._read)
        return material.with_more_resistance(least, rest)

    def _read(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The least eigenvalue, and what a tensor has beyond that."""
        spaces = self._spaces
        if not self.field.shape:
            return sample(spaces, self.field, zero_allowed=True), None
        tensor = sampled(spaces, self.field)
        noise = _ROUND_OFF * np.abs(tensor).max(axis=(2, 3))
        least = np.linalg.eigvalsh(tensor)[:, :, 0]
        for bad, wanted in [
            (np.abs(tensor - tensor.mT).max(axis=(2, 3)) > noise, "symmetric"),
            (least < -noise, "positive semi-definite"),
        ]:
            if anywhere(spaces.comm, bad):
                example = first_row(spaces.comm, tensor[bad])[0].tolist()
                raise ValueError(
                    f"resistance must be {wanted} everywhere, but somewhere it is {example}"
                )
        least *= least > noise
        return least, (tensor + tensor.mT) / 2 - least[:, :, None, None] * np.eye(spaces.dim)

    def slopes(self, at: Tested, density: float) -> tuple[np.ndarray, float]:
        products = at.dissipating[..., None] * at.u[:, :, None]
        return (products + products.mT) / 2 if self.field.shape else np.einsum(
            "cqaa->cq", products
        ), 0.0


class Forchheimer(BodyTerm):
    """ρβ|u|u."""

    def __init__(self, value: Data, spaces: Spaces) -> None:
        self.field, self._spaces = Field(value, "forchheimer", spaces.cells), spaces

    def added_to(self, material: Material, density: float) -> Material:
        if self.field.is_zero:
            return material
        return replace(material, quadratic=density * self._values())

    def _values(self) -> np.ndarray:
        return self.field.remember("values", lambda: sample(self._spaces, self.field, True))

    @staticmethod
    def frozen(material: Material, u: np.ndarray) -> Material:
        """A material whose `quadratic` term is the resistance that it has at u, (cells, q, d)."""
        resistance = material.quadratic * np.linalg.norm(u, axis=2)
        return replace(material, quadratic=None).with_more_resistance(resistance)

    @staticmethod
    def tangent(material: Material, u: np.ndarray) -> np.ndarray:
        """The tensor that the term's derivative has beyond that resistance."""
        speed = np.linalg.norm(u, axis=2)
        scaled = (material.quadratic / np.where(speed > 0, speed, 1))[:, :, None] * u
        return scaled[..., None] * u[:, :, None]

    def slopes(self, at: Tested, density: float) -> tuple[np.ndarray, float]:
        work = np.linalg.norm(at.u, axis=2) * (at.u * at.dissipating).sum(axis=2)
        return density * work, float((self._values() * work).sum())


class Rotation(BodyTerm):
    """2ρΩ×u + ρΩ×(Ω×x). In a periodic domain the second part is left in the pressure."""

    def __init__(self, value: Data, spaces: Spaces) -> None:
        self.field = Field(value, "rotation", spaces.cells, vector=spaces.dim == 3)
        self._spaces = spaces
        self.flings = spaces is spaces.home

    def vector(self) -> np.ndarray:
        """Ω, with three components."""
        if (value := self.field.uniform) is None:
            raise TypeError("rotation must be numbers or a Constant, as a frame turns as a whole")
        return value if value.shape else np.array([0, 0, value])

    def _cross(self, vector: np.ndarray) -> np.ndarray:
        """The matrix of a cross product."""
        return np.cross(np.eye(3), vector)[: self._spaces.dim, : self._spaces.dim]

    def added_to(self, material: Material, density: float) -> Material:
        if not self.vector().any():
            return material
        coriolis = 2 * density * self._cross(self.vector())
        tensor = np.broadcast_to(coriolis, (self._spaces.cells.count, 1, *coriolis.shape))
        return replace(material.with_more_resistance(0.0, tensor), rotates=True)

    def potential(self, density: float) -> np.ndarray:
        """The matrix of the quadratic form ρ|Ω×x|²/2, whose gradient is the centrifugal force."""
        cross = self._cross(self.vector())
        return self.flings * density / 2 * cross.T @ cross

    def slopes(self, at: Tested, density: float) -> tuple[np.ndarray, float]:
        spaces, spin = self._spaces, self._cross(self.vector())
        x = self.flings * spaces.cells.positions(spaces.elements.material_rule[0])[
            : spaces.dim
        ].transpose(1, 2, 0)
        axes = [self._cross(axis) for axis in np.eye(3)[0 if spaces.dim == 3 else 2 :]]
        forces = [2 * at.u @ axis.T + x @ (axis @ spin + spin @ axis) for axis in axes]
        slopes = np.stack([(force * at.adjoint).sum(axis=2) for force in forces], axis=2)
        return density * slopes, float(((2 * at.u @ spin.T + x @ spin @ spin) * at.adjoint).sum())
