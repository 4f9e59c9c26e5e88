"""Where the mesh is at each step.

A step first moves the mesh: driven walls to where they belong, and the surfaces that the fluid
moves to an extrapolation. The flow is solved there. BDF2 of its fluxes then gives the surfaces'
true place, which later extrapolations start from. If that is far from the mesh, the step is
repeated.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wgstokes.geometry.cells import adjugates
from wgstokes.geometry.quality import first_fold
from wgstokes.geometry.spaces import Elements
from wgstokes.moving.driven import DrivenWalls
from wgstokes.moving.extension import Extension
from wgstokes.moving.volume import Volume, whole_volume
from wgstokes.problems.state import State
from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.support.parallel import accumulate, largest, summed, total
from wgstokes.system.motion import MeshVelocity, Motion, history_rule
from wgstokes.system.ports import flux_weights
from wgstokes.system.restoring import wall_areas

_NEAR = 0.05  # of a surface's displacement in a step: the most that the mesh may miss it by
_AT_REST = 1e-11  # of the domain's length: a miss that is only the solver's error
_EXACT, _MOST_SHIFTS = 1e-13, 8  # of the volume; the steps of the secant method towards it
_ROUND = 0.1  # the least mean of (n·e)² that shows a drop's translation along e


class FoldError(ConvergenceError):
    """A cell would turn inside out."""


@dataclass(frozen=True)
class MeshLevel:
    """The mesh at one time. All but `velocity` are linear in time between levels.

    Attributes:
        x: Its coordinates.
        surface: (local vertices, d), the true displacement of those that the fluid moves.
        swept: (compliant sides, modes), the moments of the volume that they have swept.
        growth: That of the fluid's true volume.
        values: (cells, q, d), the fluid's velocity at `history_rule`.
        velocity: The mesh's own.
    """

    x: np.ndarray
    surface: np.ndarray
    swept: np.ndarray
    growth: float
    values: np.ndarray
    velocity: MeshVelocity | None = None


def combined(weights: Sequence[float], levels: Sequence[MeshLevel], name: str) -> np.ndarray:
    """A linear combination of one of their arrays."""
    arrays = [getattr(level, name) for level in levels]
    result = weights[0] * arrays[0]
    for weight, array in zip(weights[1:], arrays[1:], strict=False):
        result += weight * array
    return result


def mixture(
    weights: Sequence[float], levels: Sequence[MeshLevel], with_values: bool = True
) -> MeshLevel:
    """A linear combination of whole levels."""
    x, surface, swept, growth = (
        combined(weights, levels, name) for name in ("x", "surface", "swept", "growth")
    )
    values = combined(weights, levels, "values") if with_values else np.zeros(0)
    return MeshLevel(x, surface, swept, float(growth), values)


def _fitting(elements: Elements, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From a reference velocity at a rule's points to the dofs of its projection."""
    table = elements.velocity.basix_element.tabulate(0, points)[0].mT.reshape(points.size, -1)
    roots = np.repeat(np.sqrt(weights), elements.dim)
    return (np.linalg.pinv(roots[:, None] * table) * roots).T


class MovingMesh:
    """That of one problem, under one list of conditions. Every method is collective.

    Attributes:
        discretisation: The one that it serves.
        present: The last level that was accepted.
    """

    def __init__(self, state: State, earlier: "MovingMesh | None") -> None:
        self._state = state
        equations = state.equations
        self.discretisation = discretisation = equations.discretisation
        boundary = discretisation.boundary
        spaces = discretisation.spaces
        self._coordinates = boundary.coordinates
        self._surfaces = surfaces = discretisation.surfaces
        self.base = spaces.mesh.geometry.x.copy()
        self._extension = Extension(boundary, equations.setting.options) if boundary.moves else None
        self._driven = DrivenWalls(boundary, self.base)
        self._first_wall_areas = wall_areas(discretisation)
        self._points, weights = history_rule(self._coordinates)
        self._to_dofs = _fitting(spaces.elements, self._points, weights)
        if boundary.inlets:
            equations.instantaneous()  # which finds their profiles, while they are as they were
        self._at_rest = np.zeros((spaces.cells.vertex_map.size_local, spaces.dim))
        self._at_rest = np.pad(self._at_rest, [(0, spaces.cells.vertex_map.num_ghosts), (0, 0)])
        swept = np.zeros((len(boundary.compliant), spaces.facet_columns.shape[1]))
        if earlier and earlier.discretisation.spaces is spaces:  # walls stay as far out as they are
            known = earlier.discretisation.boundary.compliant
            _, mine, theirs = np.intersect1d(boundary.compliant, known, return_indices=True)
            swept[mine] = earlier.present.swept[theirs]
            self._first_wall_areas[mine] = earlier._first_wall_areas[theirs]
        self.present: MeshLevel = MeshLevel(self.base, self._at_rest, swept, 0.0, np.zeros(0))
        if surfaces:
            self._volume = Volume(boundary)
            self._first_volume = whole_volume(self._coordinates, spaces.cells)
            others = np.setdiff1d(spaces.facets.exterior, boundary.moving)
            self._elsewhere = spaces.normal_dofs(others), flux_weights(boundary, others)

    def start(self, h: float, look_ahead: Callable[[float], None], t: float) -> MeshLevel:
        """Put the walls where they are at t, with the velocity that they have until t + h."""
        level = self.present
        look_ahead(t + h)
        ahead = self._place(level.surface, None, t)
        look_ahead(t)
        x = self._place(level.surface, None, t)
        if self._surfaces and not level.values.size:
            level = replace(level, growth=self._growth(level.surface))
        self._state.move_mesh(x)
        velocity = MeshVelocity(self._coordinates, (ahead, x, x), (1 / h, 0.0), is_starting=True)
        return replace(level, x=x, velocity=velocity)

    def first_growth(self) -> float:
        """That of the volume from the mesh at the start to the `base`."""
        cells = self.discretisation.spaces.unjoined.cells
        return self._first_volume - whole_volume(self._coordinates, cells.at_start)

    def with_surfaces_in_place(self, level: MeshLevel) -> MeshLevel:
        """A level whose true surfaces are those of its mesh, and whose walls are unstrained."""
        assert self._surfaces is not None
        self._state.move_mesh(level.x)
        volume = whole_volume(self._coordinates, self.discretisation.spaces.cells)
        surface = self._displacement(level.x) * self._surfaces.is_mobile[:, None]
        growth = volume - self._first_volume
        return replace(level, surface=surface, swept=0 * level.swept, growth=growth)

    def at_rest(self, level: MeshLevel) -> Motion:
        """What gives only the driven walls' velocity at a level."""
        assert level.velocity is not None
        nothing = np.zeros(0)
        return Motion(level.velocity, nothing, self._driven.roughness, nothing, nothing, nothing)

    def move(
        self,
        guess: MeshLevel,
        levels: Sequence[MeshLevel],
        weights: tuple[float, float],
        t: float,
    ) -> Motion:
        """Move the mesh to the end of a step, with the surfaces where a guess has them."""
        x = self._place(guess.surface, guess.growth, t)
        return self.go_to(x, levels, weights)

    def go_to(
        self, x: np.ndarray, levels: Sequence[MeshLevel], weights: tuple[float, float]
    ) -> Motion:
        """Move the mesh to some coordinates, at the end of the step after some levels."""
        now, before = levels[:2]
        self._state.move_mesh(x)
        places = x, now.x, before.x
        is_starting = now is before or before.velocity is None
        velocity = MeshVelocity(self._coordinates, places, weights, now.velocity, is_starting)
        self._state.amend(mesh_velocity=velocity)
        a, b = weights
        lag = np.zeros(0)
        if self._surfaces:
            shape = self._surfaces.shape()
            beyond = combined([a, -b], levels, "surface") / (a - b) - self._displacement(x)
            lag = np.einsum("va,va->v", shape.normals, beyond) / shape.areas
        past, past_swept = (combined([a, -b], levels, name) for name in ("values", "swept"))
        return Motion(
            velocity, past, self._driven.roughness, lag, past_swept, self._first_wall_areas
        )

    def _displacement(self, x: np.ndarray) -> np.ndarray:
        """That of the surfaces' vertices, in the mesh's coordinates."""
        assert self._surfaces is not None
        cells = self.discretisation.spaces.cells
        cell, facet = self.discretisation.spaces.split(self._surfaces.sides)
        nodes = cells.node_numbers[cell[:, None], cells.facet_corners(cell, facet)]
        moved = (x[nodes] - self.base[nodes])[:, :, : cells.dim]
        sums = self._surfaces.sums(np.insert(moved, 0, 1, axis=2))
        return sums[:, 1:] / np.maximum(sums[:, :1], 1)

    def _place(self, surface: np.ndarray, growth: float | None, t: float) -> np.ndarray:
        """The mesh's coordinates, for the present data; with that growth of its volume, if any."""
        if not self._extension:
            return self.present.x
        cells = self.discretisation.spaces.cells
        self._given, of_nodes = self._driven.read()
        self._bulges = None
        if self._surfaces and cells.element.embedded_superdegree > 1:
            linear = self._extension.at_nodes(self._given)
            self._driven.place(curved := linear.copy(), of_nodes)
            self._bulges = (curved - linear)[:, : cells.dim]
        if self._surfaces and growth is not None:
            surface = self._with_volume(surface, growth)
        x = self._extension.at_nodes(self._extension(self._given + surface))
        self._driven.place(x, of_nodes)
        if (where := first_fold(cells, x, self._coordinates.is_revolved)) is not None:
            raise FoldError(
                f"at t = {t:.6g} the cell at {where} would turn inside out; move the boundary "
                "less, take shorter steps, or mesh the domain anew as it now stands"
            )
        return x

    def _growth(self, surface: np.ndarray) -> float:
        return self._volume.growth(self._given + surface, self._bulges)

    def _with_volume(
        self, surface: np.ndarray, growth: float, most: int = _MOST_SHIFTS
    ) -> np.ndarray:
        """The surfaces, shifted evenly, by the secant method, until the volume has grown so."""
        assert self._surfaces is not None
        shape = self._surfaces.shape()
        cells = self.discretisation.spaces.cells
        owned = slice(cells.vertex_map.size_local)
        area = float(total(cells.comm, (shape.areas * self._surfaces.is_mobile)[owned]))
        slope = area
        shift = missing = 0.0
        for _ in range(most * (area > 0)):
            before, missing = missing, growth - self._growth(surface)
            if abs(missing) < _EXACT * area * cells.length:
                break
            slope = (
                float(np.clip((before - missing) / shift, area / 2, 2 * area)) if shift else area
            )
            shift = missing / slope
            surface = surface + shift * shape.directions
        return surface

    def values(self, u: np.ndarray) -> np.ndarray:
        """`MeshLevel.values`, for owned dofs."""
        spaces = self.discretisation.spaces
        local = self.discretisation.velocity.spread(u)
        values = spaces.values(local, self._points)
        if self._coordinates.is_revolved:
            values /= np.asarray(self._coordinates.point_weights)[:, :, None]
        return values

    def dofs_of(self, values: np.ndarray) -> np.ndarray:
        """About the inverse of `values`; a facet gets the mean of its cells."""
        spaces = self.discretisation.spaces
        cells = spaces.cells
        d = spaces.dim
        points = self._points
        if self._coordinates.is_revolved:
            values = values * np.asarray(self._coordinates.point_weights)[:, :, None]
        pulled = values @ cells.own_frame[0].mT
        curved = np.flatnonzero(cells.curved)
        inverses = adjugates(cells.jacobians(points, curved).reshape(-1, d, d))[0]
        at_points = inverses @ values[curved].reshape(-1, d, 1)
        pulled[curved] = at_points.reshape(-1, *values.shape[1:])
        dofs = pulled.reshape(cells.count, points.size) @ self._to_dofs
        if cells.count:
            spaces.V.element.Tt_inv_apply(dofs.reshape(-1), spaces.orientations, 1)
        layout = self.discretisation.velocity
        sums = np.bincount(spaces.velocity_dofs.ravel(), dofs.ravel(), len(layout.zeros()))
        return layout.collect(sums.astype(float)) / self._cells_of_dofs

    @functools.cached_property
    def _cells_of_dofs(self) -> np.ndarray:
        spaces = self.discretisation.spaces
        counts = accumulate(spaces.V.dofmap.index_map, spaces.velocity_dofs, 1.0)
        return counts[: self.discretisation.sizes[0]]

    def level_after(self, motion: Motion, levels: Sequence[MeshLevel], u: np.ndarray) -> MeshLevel:
        """That of a step whose velocity has these owned dofs."""
        velocity = motion.velocity
        level = replace(levels[0], x=velocity.places[0], values=self.values(u), velocity=velocity)
        if not (surfaces := self._surfaces):
            return level
        a, b = velocity.weights
        local = self.discretisation.velocity.spread(u)
        moments = surfaces.moments(local)
        dofs, weights = self._elsewhere
        inflow = -float(total(self.discretisation.comm, np.vdot(weights, local[dofs])))
        past_surface, past_growth = (combined([a, -b], levels, n) for n in ("surface", "growth"))
        growth = float(inflow + past_growth) / (a - b)
        surface = (self._vertex_velocities(moments) + past_surface) / (a - b)
        swept = (moments[surfaces.walls] + motion.past_swept) / (a - b)
        return replace(
            level, surface=self._with_volume(surface, growth, 1), swept=swept, growth=growth
        )

    def _vertex_velocities(self, moments: np.ndarray) -> np.ndarray:
        """Along their directions; but a drop that moves as a whole takes its vertices with it."""
        assert self._surfaces is not None
        surfaces = self._surfaces
        shape = surfaces.shape()
        fluxes = surfaces.fluxes(shape, moments)
        drift = np.zeros(shape.directions.shape[1])
        if (axes := surfaces.common_directions).size:
            owned = slice(self.discretisation.spaces.cells.vertex_map.size_local)
            comm = self.discretisation.comm
            normals = shape.normals[owned] @ axes
            gram = summed(comm, normals.T @ (normals / shape.areas[owned, None]))
            area = float(total(comm, (shape.areas * surfaces.is_mobile)[owned]))
            values, vectors = np.linalg.eigh(gram)
            seen = vectors[:, values > _ROUND * area]
            along = summed(comm, normals.T @ (fluxes / shape.areas)[owned])
            drift = axes @ seen @ (seen.T @ along / values[values > _ROUND * area])
        speeds = (fluxes - shape.normals @ drift) / shape.areas
        return speeds[:, None] * shape.directions + surfaces.is_mobile[:, None] * drift

    def is_near(self, level: MeshLevel, levels: Sequence[MeshLevel]) -> bool:
        """Whether the mesh of a new level is near enough to its true surfaces."""
        if not self._surfaces:
            return True
        comm = self.discretisation.comm
        shape = self._surfaces.shape()

        def distance(a: np.ndarray, b: np.ndarray) -> float:
            return largest(comm, np.abs(np.einsum("va,va->v", shape.directions, a - b)))

        now, before = (old.surface for old in levels[:2])
        step = max(distance(level.surface, now), distance(now, before))
        least = _AT_REST * self.discretisation.spaces.cells.length
        return distance(level.surface, self._displacement(level.x)) <= max(_NEAR * step, least)
