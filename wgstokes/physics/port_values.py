"""Numbers that belong to ports, kept by where each port lies.

So they follow their boundary through a new list of conditions, and into a checkpoint.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from wgstokes.geometry.cells import Cells
from wgstokes.support.parallel import total

_SAME_PLACE = 1e-6  # of a port's own size


def place_of(cells: Cells, sides: np.ndarray) -> np.ndarray:
    """The size, spread and centre of all ranks' sides, (d + 2,); each is a length. Collective."""
    areas, moments = cells.facet_moments(*np.divmod(sides, cells.dim + 1))
    area = total(cells.comm, areas)
    centre = total(cells.comm, moments) / area
    spread = (
        total(cells.comm, areas * ((moments / areas[:, None] - centre) ** 2).sum(axis=1)) / area
    )
    return np.array([area ** (1 / (cells.dim - 1)), np.sqrt(spread), *centre])


@dataclass(frozen=True)
class PortValues:
    """One number for each of some places."""

    places: Sequence[np.ndarray] = field(default_factory=tuple)
    values: Sequence[float] = field(default_factory=tuple)

    def at(self, places: Sequence[np.ndarray], missing: np.ndarray | float = 0.0) -> np.ndarray:
        """The values at places; `missing` for those that have none."""
        result = np.array(np.broadcast_to(missing, len(places)), dtype=float)
        for number, place in enumerate(places):
            for known, value in zip(self.places, self.values, strict=True):
                if is_same_place(place, known):
                    result[number] = value
        return result

    def updated(self, other: "PortValues") -> "PortValues":
        """These values, with another's added or put in their place."""
        pairs = zip(self.places, self.values, strict=True)
        kept = [
            pair for pair in pairs if not any(is_same_place(pair[0], new) for new in other.places)
        ]
        return PortValues(
            [*(p for p, _ in kept), *other.places], [*(v for _, v in kept), *other.values]
        )


def is_same_place(place: np.ndarray, other: np.ndarray) -> bool:
    """Whether two results of `place_of` differ only by round-off."""
    return bool(np.abs(place - other).max() <= _SAME_PLACE * place[0])
