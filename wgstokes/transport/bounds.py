"""Keep a scalar within bounds, without changing its total.

First the cells' means are brought within them, at the cost of the cells nearby. Then each
polynomial is scaled towards its mean, as Zhang and Shu do. A smooth solution within the bounds
changes by no more than its own error.
"""

import functools
import itertools

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import adjugates
from wgstokes.support.parallel import anywhere, first_row, largest, total
from wgstokes.transport.equation import ScalarSystem
from wgstokes.transport.space import ScalarSpace

_POINTS_PER_DEGREE = 4  # along each edge, where the extremes of a degree above 2 are sought
_REACH = 4  # cells, within which an overshoot is made up for
_ROUND_OFF = 1e-10  # of a scalar's size: an overshoot that is only the solver's error
_NOTABLE = 1e-3  # of what all cells could give: more than this should not come from afar
_DRIVEN = 0.02  # the share of all sources that may push on cells which are at a bound already


def limit(
    space: ScalarSpace, c: np.ndarray, low: float, high: float, weights: np.ndarray | None = None
) -> tuple[np.ndarray, bool]:
    """The limited coefficients, and whether the cells nearby fell notably short. Collective.

    The sum of `weights` times the coefficients is kept; by default that is the total.
    """
    one = space.reference.one
    weights = space.amounts if weights is None else weights
    volumes = weights @ one
    means = np.einsum("ci,ci->c", weights, c) / volumes
    slopes = c - means[:, None] * one
    bounded, reaches_far = _bounded_means(space, means, volumes, low, high)

    hull = slopes @ simplex.bernstein(space.reference.dim, space.reference.degree).T
    near = np.flatnonzero((bounded + hull.min(axis=1) < low) | (bounded + hull.max(axis=1) > high))
    least, most = extremes(space.reference.dim, space.reference.degree, slopes[near])
    for reach, room in ((-least, bounded[near] - low), (most, high - bounded[near])):
        over = reach > np.maximum(room, 0)
        factors = np.maximum(room[over], 0) / reach[over]
        slopes[near[over]] *= factors[:, None]
        most[over] *= factors
    return slopes + bounded[:, None] * one, reaches_far


def _bounded_means(
    space: ScalarSpace, means: np.ndarray, volumes: np.ndarray, low: float, high: float
) -> tuple[np.ndarray, bool]:
    """Means within the bounds that have the same total, as far as there is room for it."""
    comm = space.comm
    bounded = np.clip(means, low, high)
    beyond = np.array([np.maximum(means - high, 0), np.maximum(low - means, 0)])
    above, below, size = total(comm, (np.vstack([beyond, np.abs(means)]) * volumes).T)
    if not above + below:
        return bounded, False

    def spread(amount: float, room: np.ndarray) -> float:
        """Add an amount to the means, in proportion to their room; return what does not fit."""
        capacity = float(total(comm, volumes @ room))
        placed = float(np.clip(amount, -capacity, capacity))
        bounded[:] += placed / (capacity or 1) * room
        return amount - placed

    def room() -> np.ndarray:
        """The cells far from both bounds have the most, so that pure fluid stays pure."""
        return np.minimum(bounded - low, high - bounded).clip(0)

    rest = 0.0
    for amount, overshoots in zip((above, -below), beyond, strict=True):
        for _ in range(_REACH):  # no cell changes by more than the overshoots that it is near
            if abs(amount) > _ROUND_OFF * size:
                overshoots = _greatest_around(space, overshoots)
                amount = spread(amount, np.minimum(room(), overshoots))
        rest += amount
    reaches_far = abs(rest) > max(_NOTABLE * total(comm, volumes @ room()), _ROUND_OFF * size)
    if rest := spread(rest, room()):
        ample = np.full_like(means, abs(rest) / total(comm, volumes))
        towards = high - bounded if rest > 0 else bounded - low
        spread(rest, ample if np.isinf(high if rest > 0 else low) else towards)
    return bounded, bool(reaches_far)


def _greatest_around(space: ScalarSpace, values: np.ndarray) -> np.ndarray:
    """Of each cell's value and its neighbours'. Collective."""
    sides = space.spaces.dim + 1
    across = space.spaces.facets.across(np.repeat(values, sides)).reshape(-1, sides)
    return functools.reduce(np.maximum, across.T, values)


def driven_out(
    system: ScalarSystem, c: np.ndarray, low: float, high: float
) -> tuple[float, np.ndarray] | None:
    """If the data push a solution beyond a bound, its worst mean and where that is. Collective.

    An overshoot of the scheme has no such push behind it.
    """
    operator = system.operator
    space = operator.space
    cells = operator.space.spaces.cells
    means = np.einsum("ci,ci->c", space.integrals, c) / space.volumes
    bounded = np.clip(means, low, high)
    size = space.rms(c)
    beyond = (means - bounded) * (np.abs(means - bounded) > _ROUND_OFF * size)
    weights = space.reference.rule[1]
    decay = ((system.absorption() - system.rate * space.R) * weights).sum(axis=1) / weights.sum()
    supply = system.supply - decay * bounded * space.volumes
    pushed = supply * beyond > 0
    if not anywhere(space.comm, pushed):
        return None
    push, all_sources = total(space.comm, np.abs([supply * pushed, supply]).T)
    if push <= _DRIVEN * all_sources or push <= 10 * _ROUND_OFF * size * operator.loss_of_one:
        return None
    worst = pushed & (np.abs(beyond) == largest(space.comm, np.abs(beyond[pushed])))
    rows = np.column_stack([means, cells.nodes.mean(axis=1)[:, : cells.dim]])
    mean, *where = first_row(space.comm, rows[worst])[0]
    return mean, np.array(where)


def extremes(dim: int, degree: int, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each polynomial's least and greatest value: exactly up to degree 2, else on a lattice."""
    steps = 1 if degree <= 2 else _POINTS_PER_DEGREE * degree
    values = [_lattice_modes(dim, degree, steps) @ c.T]
    for size in range(1, dim + 1) if degree == 2 else ():
        # On each edge, face and cell, the polynomial is first + 2 slope · s + s · curvature s.
        table = _quadratics(dim, size)
        forms = (c @ table.reshape(len(table), -1)).reshape(-1, size + 1, size + 1)
        first, slope, curvature = forms[:, 0, 0], forms[:, 0, 1:], forms[:, 1:, 1:]
        adjugate, determinant = (
            adjugates(curvature) if size > 1 else (np.ones_like(curvature), curvature[:, 0, 0])
        )
        s = -np.einsum("nij,nj->in", adjugate, slope) * np.sign(determinant)
        inside = (s > 0).all(axis=0) & (s.sum(axis=0) < np.abs(determinant))
        rise = np.einsum("in,ni->n", s, slope) / np.where(inside, np.abs(determinant), np.inf)
        values.append((first + rise).reshape(len(c), table.shape[1]).T)
    found = np.vstack(values)
    return found.min(axis=0), found.max(axis=0)


@functools.cache
def _lattice_modes(dim: int, degree: int, steps: int) -> np.ndarray:
    return simplex.modes(degree, simplex.lattice(dim, steps)[:, 1:] / steps)


@functools.cache
def _quadratics(dim: int, size: int) -> np.ndarray:
    """Each mode as a symmetric form in (1, s) on each sub-simplex, (modes, parts, n, n)."""
    corners = simplex.vertices(dim)
    middles = simplex.modes(2, ((corners + corners[:, None]) / 2).reshape(-1, dim)).T.reshape(
        -1, dim + 1, dim + 1
    )
    ends = np.einsum("mii->mi", middles)
    in_barycentric = 2 * middles - (ends[:, None] + ends[:, :, None]) / 2
    frames = np.eye(dim + 1)[list(itertools.combinations(range(dim + 1), size + 1))]
    frames[:, 1:] -= frames[:, :1]
    return frames @ in_barycentric[:, None] @ frames.mT
