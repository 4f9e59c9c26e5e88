"""Tell parts of the boundary apart by their facets, however the mesh is numbered or partitioned.

So a port's state follows it through a new list of conditions, and into a checkpoint.
"""

from dataclasses import dataclass, field

import numpy as np

from wgstokes.geometry.cells import Cells
from wgstokes.support.parallel import total

_SAME_PLACE = 1e-6  # of a part's own size
# Wave vectors, over a part's size. None is parallel to an axis or to another, and they range from
# the scale of the whole part to that of single facets. Checkpoints depend on these numbers.
_WAVES = np.array([[1.7, 0.9, -1.3], [-5.3, 8.9, 4.1], [41.0, -23.0, 37.0], [173.0, 251.0, -109.0]])


def place_of(cells: Cells, sides: np.ndarray) -> np.ndarray:
    """A fingerprint of all ranks' sides, (d + 6,), in which each number is a length. Collective.

    It holds their size, their spread, their centre, and the means of four waves over their facets.
    """
    areas, moments = cells.facet_moments(*np.divmod(sides, cells.dim + 1))
    area = total(cells.comm, areas)
    size = area ** (1 / (cells.dim - 1))
    centre = total(cells.comm, moments) / area
    offsets = moments / areas[:, None] - centre
    spread = np.sqrt(total(cells.comm, areas * (offsets**2).sum(axis=1)) / area)
    waves = np.cos(1 + offsets @ _WAVES[:, : cells.dim].T / max(size, spread))
    means = total(cells.comm, areas[:, None] * waves) / area
    return np.array([size, spread, *centre, *size * means])


def marked(place: np.ndarray, number: int) -> np.ndarray:
    """A place that stands for one of several things there. With the number 0, it is unchanged."""
    return place + 4 * number * place[0] * np.eye(len(place))[1]


def as_places(rows: np.ndarray | list[np.ndarray], dim: int) -> np.ndarray:
    """Places as one array. Those of checkpoint format 3 lack the waves, and get NaN for them."""
    places = np.full((len(rows), dim + 2 + len(_WAVES)), np.nan)
    for place, row in zip(places, rows, strict=True):
        place[: len(row)] = row
    return places


def find_places(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The row of `known` that each wanted place is, or −1. Those that look alike go by order."""
    if np.array_equal(wanted, known):
        return np.arange(len(wanted))
    rows = np.full(len(wanted), -1)
    taken = np.zeros(len(known), dtype=bool)
    for number, place in enumerate(wanted if len(known) else []):
        misfits = np.fmax.reduce(np.abs(known - place), axis=1) / place[0]
        alike = np.flatnonzero(~taken & (misfits <= min(_SAME_PLACE, 2 * misfits.min() + 1e-12)))
        if alike.size:
            rows[number], taken[alike[0]] = alike[0], True
    return rows


@dataclass(frozen=True)
class PortValues:
    """One number for each of some places."""

    places: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def at(self, places: np.ndarray, missing: float = 0.0) -> np.ndarray:
        """The values at places; `missing` for those that have none."""
        return np.append(self.values, missing)[find_places(places, self.places)]

    def updated(self, other: "PortValues") -> "PortValues":
        """These values, with another's added or put in their place."""
        kept = np.setdiff1d(np.arange(len(self.values)), find_places(other.places, self.places))
        if not kept.size:
            return other
        places = np.vstack([self.places[kept], other.places])
        return PortValues(places, np.append(self.values[kept], other.values))
