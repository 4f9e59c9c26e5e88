"""The boundary conditions of a scalar."""

from dataclasses import dataclass

from wgstokes.physics.conditions import Placed, Region
from wgstokes.physics.field import Data


class ScalarCondition(Placed):
    """Where a scalar has none, nothing diffuses through the boundary."""


@dataclass(frozen=True, eq=False, repr=False)
class Value(ScalarCondition):
    """A given value. Where the diffusivity is zero, it holds only where fluid enters."""

    value: Data
    on: Region | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Influx(ScalarCondition):
    """A given diffusive flux into the domain, for each unit of area."""

    value: Data
    on: Region | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Transfer(ScalarCondition):
    """A diffusive flux out of the domain of `coefficient` · (c − `ambient`)."""

    coefficient: Data
    ambient: Data = 0
    on: Region | None = None
