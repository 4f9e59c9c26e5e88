"""The boundary conditions that users state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from wgstokes.physics.field import Data

type Locator = Callable[[np.ndarray], np.ndarray]
type Region = int | str | Locator | Sequence[int | str | Locator]
"""A facet tag, a physical name, a function of x that holds at a facet's vertices, or several."""


@dataclass(frozen=True, eq=False)
class Velocity:
    """A given velocity.

    Attributes:
        value: The velocity.
        on: Where it holds. By default, on all the boundary that no other condition claims.
    """

    value: Data
    on: Region | None = None


@dataclass(frozen=True, eq=False)
class NoSlip:
    """A wall at rest.

    Attributes:
        on: Where it holds. By default, on all the boundary that no other condition claims.
    """

    on: Region | None = None


@dataclass(frozen=True, eq=False)
class Traction:
    """An open boundary.

    Attributes:
        value: The traction (μ∇u − pI)n, or (2μ sym ∇u − pI)n with `stress="symmetric"`.
        on: Where it holds. By default, on all the boundary that no other condition claims.
    """

    value: Data = 0
    on: Region | None = None


@dataclass(frozen=True, eq=False)
class Slip:
    """An impermeable wall, or a symmetry plane, whose tangential traction is −friction · u.

    Attributes:
        on: Where it holds. By default, on all the boundary that no other condition claims.
        friction: Navier's coefficient, which is the viscosity over the slip length.
    """

    on: Region | None = None
    friction: Data = 0


type Condition = Velocity | NoSlip | Traction | Slip
