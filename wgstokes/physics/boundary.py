"""Give every side on the boundary exactly one condition."""

from collections.abc import Sequence

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.conditions import Condition, NoSlip, Slip, Traction, Velocity
from wgstokes.physics.field import Field
from wgstokes.physics.material import check_sign
from wgstokes.physics.regions import Regions
from wgstokes.support.parallel import accumulate, anywhere

type Pieces = list[tuple[np.ndarray, Field]]
"""Sides, and the datum that holds on them."""


def facet_shares(spaces: Spaces, held: np.ndarray) -> np.ndarray:
    """The factor from each side's jump to v̂ − v; the sides in `held` have a given velocity."""
    share = np.full(spaces.facets.index.size, 0.5)
    share[spaces.facets.exterior] = 0
    share[held] = 1
    return share


class Boundary:
    """The conditions of a problem, resolved to sides. Without any, all the boundary is a wall.

    Attributes:
        velocities, tractions, frictions: The conditions' data.
        held, open, slip: The sides with a given velocity (zero too), a traction, and slip.
        closed: Whether no side on any rank is open.
        share: See `facet_shares`.
        fixed: The local velocity dofs that conditions fix, ghosts included.
    """

    def __init__(
        self, spaces: Spaces, regions: Regions, conditions: Sequence[Condition] | None
    ) -> None:
        self._spaces = spaces
        conditions = [NoSlip()] if conditions is None else conditions
        self.velocities: Pieces = []
        self.tractions: Pieces = []
        self.frictions: Pieces = []
        claimed = _claim(spaces, regions, conditions)
        for condition, sides in zip(conditions, claimed, strict=True):
            name = _label(condition)
            if isinstance(condition, Slip):
                field = Field(condition.friction, f"the friction of {name}", spaces.cells)
                self.frictions.append((sides, field))
            else:
                value = 0 if isinstance(condition, NoSlip) else condition.value
                field = Field(value, f"the value of {name}", spaces.cells, vector=True)
                pieces = self.tractions if isinstance(condition, Traction) else self.velocities
                pieces.append((sides, field))
        self.held, self.open, self.slip = map(
            sides_in, (self.velocities, self.tractions, self.frictions)
        )
        self.closed = not anywhere(spaces.comm, self.open.size > 0)
        self.share = facet_shares(spaces, self.held)
        normal = spaces.normal_dofs(np.concatenate([self.held, self.slip]))
        self.fixed = np.flatnonzero(accumulate(spaces.V.dofmap.index_map, normal, 1.0))

    def project(self, pieces: Pieces, *shape: int, more_degrees: int = 0) -> np.ndarray:
        """The current data of pieces as facet polynomials, (sides, modes, *shape)."""
        elements = self._spaces.elements
        degree, quadrature_degree = elements.boundary_degree, elements.facet_degree + more_degrees
        nothing = np.zeros((0, simplex.count_modes(elements.dim - 1, degree), *shape))
        parts = [field.project(sides, degree, quadrature_degree) for sides, field in pieces]
        return np.concatenate([nothing, *parts])

    def friction(self) -> np.ndarray:
        """The current friction on the slip sides."""
        points, _ = simplex.quadrature(self._spaces.dim - 1, self._spaces.elements.facet_degree)
        for sides, field in self.frictions:
            check_sign(self._spaces, field.name, field.on_sides(sides, points), zero_allowed=True)
        return self.project(self.frictions)


def sides_in(pieces: Pieces) -> np.ndarray:
    """The sides of all pieces, one piece after another."""
    return np.concatenate([np.zeros(0, dtype=int), *(sides for sides, _ in pieces)])


def _claim(spaces: Spaces, regions: Regions, conditions: Sequence[Condition]) -> list[np.ndarray]:
    """The sides of each condition."""
    kinds = Velocity | NoSlip | Traction | Slip
    if not isinstance(conditions, Sequence) or not all(isinstance(c, kinds) for c in conditions):
        raise TypeError("bcs must be a list of Velocity, NoSlip, Traction and Slip conditions")
    defaults = [_label(condition) for condition in conditions if condition.on is None]
    if len(defaults) > 1:
        raise ValueError(
            f"the rest of the boundary is claimed twice, by {' and '.join(defaults)}; "
            "only one condition may leave out `on`"
        )
    owner = np.full(spaces.facets.index.size, -1)
    for number, condition in enumerate(conditions):
        if condition.on is not None:
            sides = regions.select(condition.on)
            taken = sides[owner[sides] >= 0]
            if anywhere(spaces.comm, taken.size > 0):
                rival = conditions[max(spaces.comm.allgather(owner[taken].max(initial=0)))]
                raise ValueError(
                    f"{regions.describe(taken)}, are claimed twice, by {_label(rival)} and "
                    f"{_label(condition)}; give each facet one condition"
                )
            owner[sides] = number
    rest = spaces.facets.exterior[owner[spaces.facets.exterior] < 0]
    if not defaults and anywhere(spaces.comm, rest.size > 0):
        raise ValueError(
            f"{regions.describe(rest)}, have no condition; add one, such as NoSlip() for the rest"
        )
    return [rest if c.on is None else np.flatnonzero(owner == n) for n, c in enumerate(conditions)]


def _label(condition: Condition) -> str:
    where = getattr(condition.on, "__name__", None) or repr(condition.on)
    return f"{type(condition).__name__}({'' if condition.on is None else f'on={where}'})"
