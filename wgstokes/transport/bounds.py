"""Keep a scalar within bounds, without changing its total.

First the cells' means are brought within them. Then each polynomial is scaled towards its mean, as
Zhang and Shu do. A smooth solution within the bounds changes by no more than its own error.
"""

import functools
import itertools

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import adjugates
from wgstokes.support.parallel import total
from wgstokes.transport.space import ScalarSpace

_POINTS_PER_DEGREE = 4  # along each edge, where the extremes of a degree above 2 are sought


def limit(space: ScalarSpace, c: np.ndarray, low: float, high: float) -> tuple[np.ndarray, float]:
    """The limited coefficients; and the part of the total that found no room. Collective."""
    one, means = space.reference.one, np.einsum("ci,ci->c", space.integrals, c) / space.volumes
    slopes, bounded = c - means[:, None] * one, np.clip(means, low, high)
    excess = float(total(space.comm, space.volumes @ (means - bounded)))
    if excess:
        # It goes first to the cells that are far from both bounds, so that pure fluid stays pure.
        room = np.minimum(bounded - low, high - bounded)
        excess = _spread(space, bounded, excess, room)
    if excess:
        room = high - bounded if excess > 0 else bounded - low
        unbounded = np.isinf(high if excess > 0 else low)
        excess = _spread(
            space,
            bounded,
            excess,
            np.full_like(room, 2 * abs(excess) / space.spaces.cells.whole_volume)
            if unbounded
            else room,
        )

    hull = slopes @ simplex.bernstein(space.reference.dim, space.reference.degree).T
    near = np.flatnonzero((bounded + hull.min(axis=1) < low) | (bounded + hull.max(axis=1) > high))
    least, most = extremes(space.reference.dim, space.reference.degree, slopes[near])
    for reach, room in ((-least, bounded[near] - low), (most, high - bounded[near])):
        over = reach > np.maximum(room, 0)
        factors = np.maximum(room[over], 0) / reach[over]
        slopes[near[over]] *= factors[:, None]
        most[over] *= factors
    return slopes + bounded[:, None] * one, excess


def _spread(space: ScalarSpace, means: np.ndarray, amount: float, room: np.ndarray) -> float:
    """Add an amount to the means, in proportion to their room, and return what does not fit."""
    capacity = float(total(space.comm, space.volumes @ room))
    if capacity > abs(amount):
        means += amount / capacity * room
        return 0.0
    means += np.sign(amount) * room
    return amount - np.sign(amount) * capacity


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
