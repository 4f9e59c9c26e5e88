"""The coefficients of the velocity operator, sampled at one moment."""

from dataclasses import dataclass, replace

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.field import Field
from wgstokes.support.parallel import anywhere


@dataclass(frozen=True, eq=False)
class Material:
    """Viscosity, resistance and wall friction.

    Attributes:
        viscosity, resistance: (cells, q) at `Elements.material_rule`, or (cells, 1) if they are
            constant on each of this rank's cells.
        friction: (slip sides, modes), as facet polynomials.
        symmetric: Whether the stress is 2μ sym ∇_w u.
    """

    viscosity: np.ndarray
    resistance: np.ndarray
    friction: np.ndarray
    symmetric: bool

    def differs(self, other: "Material") -> bool:
        """Whether any value differs on this rank."""
        return not all(map(np.array_equal, vars(self).values(), vars(other).values()))

    def with_more_resistance(self, amount: float | np.ndarray) -> "Material":
        """The same material with σ + amount, as a time step needs."""
        return replace(self, resistance=self.resistance + amount)


def sample(spaces: Spaces, field: Field, zero_allowed: bool = False) -> np.ndarray:
    """The values of a positive coefficient, in the shape that `Material` holds."""

    def compress(_: np.ndarray, values: np.ndarray) -> np.ndarray:
        constant = (np.abs(values - values[:, :1]) <= 1e-14 * np.abs(values[:, :1])).all()
        return values[:, :1].copy() if constant else values

    if (uniform := field.uniform) is not None:
        values = np.full((spaces.cells.count, 1), uniform)
    else:
        parts = field.in_cells(spaces.elements.material_rule[0], compress)
        width = max(part.shape[1] for part in parts)
        values = np.vstack([np.broadcast_to(part, (len(part), width)) for part in parts])
    check_sign(spaces, field.name, values, zero_allowed)
    return values


def check_sign(spaces: Spaces, name: str, values: np.ndarray, zero_allowed: bool) -> None:
    """Raise unless all values on all ranks are positive, or zero where that is allowed."""
    if anywhere(spaces.comm, values < 0 if zero_allowed else values <= 0):
        least = min(spaces.comm.allgather(values.min(initial=np.inf)))
        wanted = "zero or positive" if zero_allowed else "positive"
        raise ValueError(f"{name} must be {wanted} everywhere, but its least value is {least:g}")


def at_points(spaces: Spaces, values: np.ndarray) -> np.ndarray:
    """A coefficient's values, spelled out at every quadrature point."""
    return np.broadcast_to(values, (len(values), len(spaces.elements.material_rule[1])))


def cell_means(spaces: Spaces, values: np.ndarray) -> np.ndarray:
    """A coefficient's mean over each cell."""
    weights = spaces.elements.material_rule[1]
    return values[:, 0] if values.shape[1] == 1 else values @ (weights / weights.sum())


def sorted_mass_matrices(spaces: Spaces, values: np.ndarray) -> np.ndarray:
    """∫ values φ_i φ_j over the reference cell, for the sorted frame's modes of P_{k+1}."""
    points, weights = spaces.elements.material_rule
    size = simplex.count_modes(spaces.dim, spaces.degree + 1)
    matrices = np.empty((len(values), size, size))
    for index, order in enumerate(simplex.vertex_orders(spaces.dim)):
        chosen = spaces.cells.order_index == index
        table = simplex.modes(spaces.degree + 1, simplex.reorder(points, np.argsort(order)))
        products = np.einsum("q,qi,qj->qij", weights, table, table)
        matrices[chosen] = np.tensordot(values[chosen], products, axes=1)
    return matrices
