"""What the boundary is to a particle: an opening, a wall, or a plane of symmetry."""

import functools

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.turns import Turns
from wgstokes.physics.boundary import Boundary, sides_in
from wgstokes.support.parallel import accumulate, anywhere, total
from wgstokes.transport.wind import Wind

# A side with a given velocity may be an opening if its net flux is this share of its gross flux,
# and of the wind in its cell. Less is the error of fitting a wall that slides along itself.
_OF_GROSS_FLUX, _OF_WIND = 0.5, 1e-9
_STEEPEST = 0.25  # the sine of the greatest angle between a facet and the round wall that it fits
# Summed this often around each vertex, a sliding wall's fluxes keep less than this share.
_SMOOTHINGS, _UNCANCELLED = 3, 0.25
_ROUND_OFF = 1e-8  # of a vector that should lie in a plane


class ParticleWalls:
    """Every method is collective."""

    def __init__(self, boundary: Boundary) -> None:
        self._boundary = boundary
        self._spaces = boundary.spaces
        self._last: tuple[Wind, np.ndarray] | None = None

    def is_opening(self, wind: Wind) -> np.ndarray:
        """For each exterior side, whether fluid crosses it."""
        if self._last is None or self._last[0] is not wind:
            self._last = wind, self._find_openings(wind)
        return self._last[1]

    def _find_openings(self, wind: Wind) -> np.ndarray:
        spaces, boundary = self._spaces, self._boundary
        points, weights = simplex.quadrature(spaces.dim - 1, 2 * spaces.degree)
        fluxes = wind.fluxes(points)
        exterior = spaces.facets.exterior
        net = fluxes @ weights
        gross = np.abs(fluxes) @ weights
        sizes = np.abs(wind.modes[spaces.split(exterior)[0]]).max(axis=(1, 2))
        crossed = np.zeros(len(net), dtype=bool)
        crossed[exterior] = np.abs(net[exterior]) > np.maximum(
            _OF_GROSS_FLUX * gross[exterior], _OF_WIND * sizes
        )
        for sides, _ in boundary.velocities:
            if anywhere(spaces.comm, crossed[sides]):
                crossed[self._sliding(wind, sides, net[sides])] = False
        crossed[boundary.open] = True
        crossed[boundary.moving] = False
        return crossed[exterior]

    def _sliding(self, wind: Wind, sides: np.ndarray, net: np.ndarray) -> np.ndarray:
        """Those of a given velocity's sides that fluid crosses only as they fit a round wall.

        It then grazes them at less than the angle at which they meet, and neighbours cancel.
        """
        spaces = self._spaces
        speeds = wind.speeds_on(sides) * spaces.side_areas(sides)
        grazing = np.abs(net) <= np.minimum(Turns(spaces, sides).angles(), _STEEPEST) * speeds
        vertices = spaces.side_vertices(sides[grazing])
        smoothed = np.column_stack([net, np.abs(net)])[grazing]
        for _ in range(_SMOOTHINGS):
            sums = accumulate(spaces.cells.vertex_map, vertices, smoothed[:, None], width=2)
            smoothed = sums[vertices].sum(axis=1)
        left, whole = total(spaces.comm, np.abs(smoothed))
        return sides[grazing & (left < _UNCANCELLED * whole)]

    def mirrors(self, gravity: np.ndarray, spin: np.ndarray) -> np.ndarray:
        """The sides of flat walls without friction, in whose plane the forces lie."""
        sides, normals = self._planes
        across = np.abs(normals @ gravity) > _ROUND_OFF * np.linalg.norm(gravity)
        tilted = np.linalg.norm(np.cross(normals, spin), axis=1) > _ROUND_OFF * np.linalg.norm(spin)
        rubbing = self._boundary.friction().any(axis=1)
        rubs = np.isin(sides, sides_in(self._boundary.frictions)[rubbing])
        return sides[~(across | tilted | rubs)]

    @functools.cached_property
    def _planes(self) -> tuple[np.ndarray, np.ndarray]:
        """The slip sides that are no part of a round wall, and their normals, (sides, 3)."""
        sides = self._boundary.slip
        turns = Turns(self._spaces, sides)
        flat = ~turns.curved & ~turns.kinks[turns.vertices].any(axis=1)
        return sides[flat], turns.normals[flat] @ np.eye(self._spaces.dim, 3)
