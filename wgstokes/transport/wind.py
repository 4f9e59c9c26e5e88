"""The velocity as transport sees it: in each cell's own reference coordinates X.

Under the Piola map, ∫(u·∇c)φ dx = ∫(w·∇_X c)φ dX and dX/dt = w / |det J|, for one polynomial w. So
a curved cell is carried through as exactly as a straight one.
"""

import functools
import weakref

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces, legendre_element
from wgstokes.lift.frame import frame_of
from wgstokes.problems.state import State
from wgstokes.support.memo import remembered
from wgstokes.support.parallel import anywhere, total


class Wind:
    """A copy of a velocity. Making one is collective.

    Attributes:
        modes: (cells, modes, d), the coefficients of w in `simplex.modes`.
        version, determinant: Those of the cells, when it was made.
    """

    def __init__(self, spaces: Spaces, u: np.ndarray) -> None:
        self.spaces = spaces
        self.source = u.copy()
        self.version = spaces.cells.version
        self.determinant = spaces.cells.determinant
        self._u = spaces.velocity_from(spaces.unjoined, self.source)
        frame = frame_of(spaces.elements.velocity)
        modes = spaces.reference_dofs(self._u) @ frame.to_modes.T
        modes *= np.sign(spaces.cells.own_frame[1])[:, None]
        self.modes = modes.reshape(-1, frame.modes, spaces.dim)

    def divergence(self, points: np.ndarray) -> np.ndarray:
        """div u at reference points, (cells, q)."""
        spaces = self.spaces
        element = legendre_element(spaces.dim, spaces.degree).basix_element
        slopes = element.tabulate(1, points)[1:, :, :, 0]
        sizes = spaces.cells.determinants(points, spaces.cells.all)
        return np.tensordot(self.modes, slopes, ((2, 1), (0, 2))) / sizes

    @functools.cached_property
    def speed(self) -> float:
        """About the root of the mean of |u|². Collective."""
        cells = self.spaces.cells
        u = self.modes @ cells.jacobians(simplex.even_points(cells.dim, 0))[:, 0].mT
        squares = np.einsum("cma,cma->c", u, u) / np.abs(cells.determinant)
        return float(np.sqrt(total(cells.comm, squares) / cells.whole_volume))

    def speeds_on(self, sides: np.ndarray) -> np.ndarray:
        """About the greatest |u| in the cell of each of some sides."""
        cells = self.spaces.cells
        cell = self.spaces.split(sides)[0]
        w = simplex.modes(self.spaces.degree, simplex.vertices(cells.dim)) @ self.modes[cell]
        u = w @ cells.jacobians(simplex.even_points(cells.dim, 0), cell)[:, 0].mT
        return np.linalg.norm(u, axis=2).max(axis=1) / np.abs(cells.determinant[cell])

    @remembered
    def fluxes(self, points: np.ndarray) -> np.ndarray:
        """u·n times area over reference area, at points of the reference facet, (sides, q)."""
        return self._normal_dofs @ _facet_tables(self.spaces, points)[0]

    @functools.cached_property
    def _normal_dofs(self) -> np.ndarray:
        dofs, signs = _outward(self.spaces)
        return self._u[dofs] * signs


@remembered
def _facet_tables(spaces: Spaces, points: np.ndarray) -> np.ndarray:
    """The outward flux of each facet's own basis functions, (d + 1, moments, q)."""
    d = spaces.dim
    element = spaces.elements.velocity.basix_element
    inside = simplex.barycentric(points) @ simplex.vertices(d)[simplex.facet_vertices(d)]
    facets = zip(inside, spaces.facet_columns, simplex.barycentric_gradients(d), strict=True)
    return np.array([-(element.tabulate(0, X)[0][:, own] @ slope).T for X, own, slope in facets])


@remembered
def _outward(spaces: Spaces) -> tuple[np.ndarray, np.ndarray]:
    """Each side's normal dofs, and the sign that makes them like those of facet 0."""
    sides = np.arange(spaces.facets.index.size)
    tables = _facet_tables(spaces, simplex.vertices(spaces.dim - 1))
    cell, facet = spaces.sorted_facets(sides)
    signs = np.sign((tables * tables[0]).sum(axis=(1, 2)))[facet] * np.sign(
        spaces.cells.determinant[cell]
    )
    return spaces.normal_dofs(sides), signs[:, None]


_latest = weakref.WeakKeyDictionary[State, Wind]()


def velocity_of(state: State) -> Wind:
    """`wind_of`, which in a body of revolution is the flux density, over R. Collective."""
    wind = wind_of(state)
    if not state.revolved:
        return wind
    u = state.revolved.meridional()
    if velocity := state.mesh_velocity:
        u = u - wind.spaces.unjoined.from_reference_dofs(velocity.plain)
    return Wind(wind.spaces, u)


def wind_of(state: State) -> Wind:
    """That of a problem's present `u`, relative to its mesh. Collective.

    It is the same object while those are unchanged.
    """
    spaces = state.equations.discretisation.spaces
    state.adopt_edits()
    u = state.u.x.array
    if velocity := state.mesh_velocity:
        u = u - spaces.unjoined.scattered(velocity.flux)
    wind = _latest.get(state)
    wind = wind if wind and wind.version == spaces.cells.version else None
    changed = not wind or wind.spaces is not spaces or not np.array_equal(wind.source, u)
    if anywhere(spaces.comm, changed) or not wind:
        state.equations.setting.check_mesh()
        if anywhere(spaces.comm, not np.isfinite(u.sum())):
            raise ValueError("the problem's u contains NaN or infinity; set it to finite values")
        wind = _latest[state] = Wind(spaces, u)
    return wind
