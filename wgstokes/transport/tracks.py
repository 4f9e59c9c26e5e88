"""The mesh and the wind as particles.c takes them, and the traffic of particles between ranks."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.physics.boundary import Boundary
from wgstokes.support.compiler import load_kernels
from wgstokes.support.memo import remembered
from wgstokes.support.parallel import Router, anywhere, shared_errors
from wgstokes.transport.walls import ParticleWalls
from wgstokes.transport.wind import Wind

# The columns of a particle's row, as in `Particle`.
X, VELOCITY = slice(0, 3), slice(3, 6)
TIME, EXIT, CELL, RANK, STOPPED, NUMBER, WIDTH = range(6, 13)

_WALL, _OPENING, _MIRROR = -1, -2, -3


@functools.cache
def _to_monomials(dim: int, degree: int) -> np.ndarray:
    """From values at `simplex.even_points` to the coefficients in the order of `monomials`."""
    powers = [p for p in itertools.product(range(degree + 1), repeat=dim) if sum(p) <= degree]
    return np.linalg.inv(
        np.prod(simplex.even_points(dim, degree)[:, None] ** np.array(powers), axis=2)
    )


def _vectors(coefficients: np.ndarray) -> np.ndarray:
    result = np.zeros((*coefficients.shape[:-1], 4))
    result[..., : coefficients.shape[-1]] = coefficients
    return result


class Step(NamedTuple):
    """As in particles.c. The vectors have three components."""

    start: float
    dt: float
    response_time: float
    gravity: np.ndarray
    spin: np.ndarray
    centrifugal: np.ndarray


class Tracks:
    """The cells of a flow. Every method is collective."""

    def __init__(self, boundary: Boundary) -> None:
        self.boundary = boundary
        spaces = boundary.spaces
        self._spaces = spaces
        cells = spaces.cells
        d = spaces.dim
        bend = spaces.elements.bend
        with shared_errors(spaces.comm):
            self._kernels = load_kernels(
                "transport/particles.c", D=d, LANES=4, WIND=spaces.degree, MAP=bend + 1
            )
        self._walls = ParticleWalls(boundary)
        cell, facet = spaces.split(np.arange(spaces.facets.index.size))
        own = np.column_stack([cell, 0 * cell + spaces.comm.rank, cells.facet_corners(cell, facet)])
        other = spaces.facets.across(own)
        self._sides = np.hstack([other[:, :2], own[:, 2:], other[:, 2:]]).astype(np.intc)

        self._version = -1

    def _follow_mesh(self) -> None:
        cells = self._spaces.cells
        d = cells.dim
        bend = self._spaces.elements.bend
        if self._version == cells.version:
            return
        self._version = cells.version
        x = cells.positions(simplex.even_points(d, bend + 1))[:d].transpose(1, 2, 0)
        jacobians = cells.jacobians(simplex.even_points(d, bend))
        columns = [_to_monomials(d, bend) @ jacobians[..., j] for j in range(d)]
        self._maps = _vectors(np.concatenate([_to_monomials(d, bend + 1) @ x, *columns], axis=1))
        volumes = cells.determinants(simplex.even_points(d, d * bend), cells.all)
        self._volumes = volumes @ _to_monomials(d, d * bend).T

    def move(self, rows: np.ndarray, winds: tuple[Wind, Wind], step: Step) -> np.ndarray:
        """Take particles through a step, and return those that end on this rank."""
        spaces = self._spaces
        comm = self._spaces.comm
        exterior = spaces.facets.exterior
        self._follow_mesh()
        opening = self._walls.is_opening(winds[0]) | self._walls.is_opening(winds[1])
        self._sides[exterior, 0] = np.where(opening, _OPENING, _WALL)
        if step.response_time:
            self._sides[self._walls.mirrors(step.gravity, step.spin), 0] = _MIRROR
        tables = (
            np.hstack(step),
            self._sides,
            *(_coefficients(wind, self._version) for wind in winds),
            self._maps,
            self._volumes,
        )
        rows[:, TIME], moving = 0, rows
        while True:
            self._kernels.call("move", *tables, len(moving), moving)
            if moving is not rows:
                rows = np.concatenate([rows, moving])
            away = rows[:, RANK] != comm.rank
            if not anywhere(comm, away):
                return rows
            moving = Router(comm, rows[away, RANK].astype(int)).send(rows[away])
            rows = _without(rows, np.flatnonzero(away))


def _without(rows: np.ndarray, gone: np.ndarray) -> np.ndarray:
    """The other rows, with the last ones moved into the gaps."""
    count = len(rows) - len(gone)
    rows[gone[gone < count]] = rows[np.setdiff1d(np.arange(count, len(rows)), gone)]
    return rows[:count]


@remembered
def _coefficients(wind: Wind, _: int) -> np.ndarray:
    """For a version of the mesh. The kernel divides those of curved cells by its determinants."""
    spaces = wind.spaces
    table = _to_monomials(spaces.dim, spaces.degree) @ simplex.modes(
        spaces.degree, simplex.even_points(spaces.dim, spaces.degree)
    )
    coefficients = wind.modes.reshape(spaces.cells.count, len(table) * spaces.dim) @ np.kron(
        table.T, np.eye(spaces.dim, 4)
    )
    if not spaces.elements.bend:
        coefficients /= np.abs(wind.determinant)[:, None]
    elif wind.version != spaces.cells.version:
        coefficients *= (spaces.cells.determinant / wind.determinant)[:, None]
    return coefficients
