"""The coefficients of the velocity operator, sampled at one moment."""

from dataclasses import dataclass, field, replace

import numpy as np

from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.field import Field
from wgstokes.support.parallel import anywhere

_LEVEL = 1e-14  # a relative variation that is only round-off


@dataclass(frozen=True, eq=False)
class Tangent:
    """What a shear law adds to the stress of a small change D′: 2 `factor` (D̂ : D′) D̂.

    Attributes:
        factor: (cells, q).
        direction: (cells, q, d, d), the unit tensor D̂.
    """

    factor: np.ndarray
    direction: np.ndarray


@dataclass(frozen=True, eq=False)
class Material:
    """Viscosity, resistance and wall friction.

    Attributes:
        viscosity, resistance: (cells, q) at `Elements.material_rule`, or (cells, 1) if they are
            constant on each of this rank's cells.
        friction: (slip sides, modes), as facet polynomials.
        symmetric: Whether the stress is 2μ sym ∇_w u.
        port_resistance: For each port with a pressure to solve for, its rise with the flux.
        smooth: Whether the viscosity comes from a shear law, and so has no true jumps.
        tangent: In a step of Newton's method for such a law.
    """

    viscosity: np.ndarray
    resistance: np.ndarray
    friction: np.ndarray
    symmetric: bool
    port_resistance: np.ndarray = field(default_factory=lambda: np.zeros(0))
    smooth: bool = False
    tangent: Tangent | None = None

    def differs(self, other: "Material") -> bool:
        """Whether any value differs on this rank."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return not all(a is b or np.array_equal(a, b) for a, b in pairs)

    def with_more_resistance(self, amount: float | np.ndarray) -> "Material":
        """The same material with σ + amount, as a time step needs."""
        return replace(self, resistance=self.resistance + amount)


def sample(
    spaces: Spaces, datum: Field, zero_allowed: bool = False, points: np.ndarray | None = None
) -> np.ndarray:
    """The values of a positive coefficient, as `Material` holds them, or else at other points."""

    def compress(_: np.ndarray, values: np.ndarray) -> np.ndarray:
        constant = (np.abs(values - values[:, :1]) <= _LEVEL * np.abs(values[:, :1])).all()
        return values[:, :1].copy() if constant else values

    if (uniform := datum.uniform) is not None:
        values = np.full((spaces.cells.count, 1), uniform)
    else:
        parts = datum.in_cells(
            spaces.elements.material_rule[0] if points is None else points, compress
        )
        width = max(part.shape[1] for part in parts)
        values = np.vstack([np.broadcast_to(part, (len(part), width)) for part in parts])
    check_sign(spaces, datum.name, values, zero_allowed)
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
