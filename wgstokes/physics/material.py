"""The coefficients of the velocity operator, sampled at one moment."""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Protocol

import basix.ufl
import numpy as np
from dolfinx import fem

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.field import Field
from wgstokes.support.parallel import anywhere, smallest

_LEVEL = 1e-14  # a relative variation that is only round-off


@dataclass(frozen=True, eq=False)
class Tangent:
    """What a shear law adds to the stress of a small change D′: 2 `factor` (D̂ : D′) D̂.

    Attributes:
        factor: (cells, q).
        direction: (cells, q, d, d), the unit tensor D̂; in a body of revolution, with d = 3.
    """

    factor: np.ndarray
    direction: np.ndarray


class BoundaryTerm(Protocol):
    """A symmetric term in the normal velocity on the boundary, as system/restoring.py has it."""

    impedance: np.ndarray

    def pressures(self, u: np.ndarray) -> np.ndarray:
        """Its pressure for a local velocity. Collective."""

    def add(self, u: np.ndarray, y: np.ndarray) -> None:
        """Add its image of a local velocity to a local vector. Collective."""

    def matrix(self) -> Any:
        """It, assembled. Collective."""


@dataclass(frozen=True, eq=False)
class Material:
    """Viscosity, resistance and wall friction.

    Attributes:
        viscosity, resistance: (cells, q) at `Elements.material_rule`, or (cells, 1) if they are
            constant on each of this rank's cells.
        friction: (slip sides, modes), as facet polynomials.
        symmetric: Whether the stress is 2μ sym ∇_w u.
        port_resistance: For each port with a pressure to solve for, its rise with the flux.
        port_coupling: As `PortLaw.coupling`.
        smooth: Whether the viscosity comes from a shear law, and so has no true jumps.
        tangent: In a step of Newton's method for such a law.
        tensor: (cells, q or 1, d, d), what is added to `resistance`, if anything.
        is_skew: Whether that has a skew part, as from the Coriolis force.
        is_revolved: Whether the viscous term is that of lift/revolved.py.
        restoring: The term of any boundaries that the fluid moves.
        mesh_version: Which place of the mesh it is for.
        holds_motions, sets_pressure: Whether a user's terms resist rigid motions, and a uniform
            pressure.
    """

    viscosity: np.ndarray
    resistance: np.ndarray
    friction: np.ndarray
    symmetric: bool
    port_resistance: np.ndarray = field(default_factory=lambda: np.zeros(0))
    port_coupling: np.ndarray | None = None
    smooth: bool = False
    tangent: Tangent | None = None
    tensor: np.ndarray | None = None
    is_skew: bool = False
    is_revolved: bool = False
    restoring: BoundaryTerm | None = None
    mesh_version: int = 0
    holds_motions: bool = False
    sets_pressure: bool = False

    def differs(self, other: "Material") -> bool:
        """Whether any value differs on this rank."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return not all(a is b or np.array_equal(a, b) for a, b in pairs)

    def with_more_resistance(
        self, amount: float | np.ndarray, tensor: np.ndarray | None = None, is_skew: bool = False
    ) -> "Material":
        """The same material with σ + amount, as a time step needs, and perhaps with a tensor."""
        tensors = [part for part in (self.tensor, tensor) if part is not None]
        return replace(
            self,
            resistance=self.resistance + amount,
            tensor=reduce(np.add, tensors) if tensors else None,
            is_skew=self.is_skew or is_skew,
        )

    def greatest_resistance(self, spaces: Spaces) -> np.ndarray:
        """(cells,), about the mean of σ in the direction in which it is strongest."""
        means = cell_means(spaces, self.resistance)
        if self.tensor is None:
            return means
        return means + np.abs(cell_means(spaces, self.tensor)).sum(axis=2).max(axis=1)


def sampled(spaces: Spaces, datum: Field, points: np.ndarray | None = None) -> np.ndarray:
    """A coefficient's values as `Material` holds them, or else at other points."""

    def compress(_: np.ndarray, values: np.ndarray) -> np.ndarray:
        constant = (np.abs(values - values[:, :1]) <= _LEVEL * np.abs(values[:, :1])).all()
        return values[:, :1].copy() if constant else values

    if (uniform := datum.uniform) is not None:
        return np.full((spaces.cells.count, 1, *datum.shape), uniform)
    parts = datum.in_cells(spaces.elements.material_rule[0] if points is None else points, compress)
    shape = max(part.shape[1:] for part in parts)
    return np.vstack([np.broadcast_to(part, (len(part), *shape)) for part in parts])


def sample(
    spaces: Spaces, datum: Field, zero_allowed: bool = False, points: np.ndarray | None = None
) -> np.ndarray:
    """As `sampled`, for a positive coefficient."""
    values = sampled(spaces, datum, points)
    check_sign(spaces, datum.name, values, zero_allowed)
    return values


def check_sign(spaces: Spaces, name: str, values: np.ndarray, zero_allowed: bool) -> None:
    """Raise unless all values on all ranks are positive, or zero where that is allowed."""
    if anywhere(spaces.comm, values < 0 if zero_allowed else values <= 0):
        least = smallest(spaces.comm, values)
        wanted = "zero or positive" if zero_allowed else "positive"
        raise ValueError(f"{name} must be {wanted} everywhere, but its least value is {least:g}")


def point_function(spaces: Spaces, shape: tuple[int, ...] = ()) -> fem.Function:
    """A function that holds values at the material rule's points, for UFL. Collective."""
    points, weights = spaces.elements.material_rule
    cell = simplex.SIMPLEX[spaces.dim]
    element = basix.ufl.quadrature_element(cell, shape, points=points, weights=weights)
    return fem.Function(fem.functionspace(spaces.mesh, element))


def put_at_points(spaces: Spaces, function: fem.Function, values: np.ndarray | float) -> None:
    """Give a `point_function` values (cells, q or 1, ...), or one value."""
    dofs = function.function_space.dofmap.list[: spaces.cells.count]
    function.x.array.reshape(-1, *function.ufl_shape)[dofs] = values


def at_points(spaces: Spaces, values: np.ndarray) -> np.ndarray:
    """A coefficient's values, spelled out at every quadrature point."""
    return np.broadcast_to(
        values, (len(values), len(spaces.elements.material_rule[1]), *values.shape[2:])
    )


def cell_means(spaces: Spaces, values: np.ndarray) -> np.ndarray:
    """A coefficient's mean over each cell."""
    weights = spaces.elements.material_rule[1]
    return (
        values[:, 0]
        if values.shape[1] == 1
        else np.moveaxis(values, 1, -1) @ (weights / weights.sum())
    )
