"""Cut simplices by a plane, and integrate over the pieces within a circle."""

import numpy as np

from wgstokes.geometry import simplex

# For each dimension: how many corners lie below the plane, and the edges that a piece lies across.
_PIECES = {
    2: [(1, "01 02"), (2, "02 12")],
    3: [(1, "01 02 03"), (2, "02 03 13"), (2, "02 13 12"), (3, "03 13 23")],
}
_ARC_DEGREE = 31  # of the rule along an arc of up to half a circle, which is exact to round-off


def cut(corners: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The simplices (pieces, d, n) in which the heights are zero, and the row that each comes from.

    Args:
        corners: (cells, d + 1, n), any values, which are interpolated.
        heights: (cells, d + 1). A corner at zero counts as above the plane.
    """
    order = np.argsort(heights, axis=1)
    heights = np.take_along_axis(heights, order, axis=1)
    below = (heights < 0).sum(axis=1)
    pieces = []
    origins = []
    for count, edges in _PIECES[heights.shape[1] - 1]:
        rows = np.flatnonzero(below == count)[:, None]
        a, b = np.array([list(map(int, edge)) for edge in edges.split()]).T
        share = (heights[rows, a] / (heights[rows, a] - heights[rows, b]))[:, :, None]
        pieces.append(
            (1 - share) * corners[rows, order[rows, a]] + share * corners[rows, order[rows, b]]
        )
        origins.append(rows[:, 0])
    return np.concatenate(pieces), np.concatenate(origins)


def rule_within(
    pieces: np.ndarray, radius: float, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Quadrature on the parts of segments or triangles (n, m + 1, m) within a radius of the origin.

    Returns:
        Each point's piece, the points (q, m), and their weights. Where the circle crosses a
        triangle, they lie outside it too, and have either sign.
    """
    numbers = np.arange(len(pieces))
    if pieces.shape[2] == 1:
        return _on_simplices(numbers, np.sort(pieces, axis=1).clip(-radius, radius), degree)
    pieces = np.where(_sizes(pieces)[:, None, None] < 0, pieces[:, ::-1], pieces)
    distances = np.linalg.norm(pieces, axis=2)
    inside = distances.max(axis=1) <= radius
    crossed = ~inside & (
        distances.min(axis=1) < radius + np.linalg.norm(np.ptp(pieces, axis=1), axis=1)
    )

    # A crossed triangle is the sum of those from the centre to each edge. Where that edge lies
    # outside the circle, a sector stands for it.
    first, last = (np.roll(pieces[crossed], turn, axis=1).reshape(-1, 2) for turn in (1, 0))
    owners = np.repeat(numbers[crossed], 3)
    edge = last - first
    squares = np.maximum((edge**2).sum(axis=1), np.finfo(float).tiny ** 0.5)
    nearest = -(first * edge).sum(axis=1) / squares
    reach = np.sqrt(np.maximum(nearest**2 + (radius**2 - (first**2).sum(axis=1)) / squares, 0))
    entry, leaving = (
        first + (nearest + side * reach).clip(0, 1)[:, None] * edge for side in (-1, 1)
    )
    parts = [
        _on_simplices(numbers[inside], pieces[inside], degree),
        _on_simplices(owners, np.stack([0 * entry, entry, leaving], axis=1), degree),
        _on_sectors(owners, first, entry, radius, degree),
        _on_sectors(owners, leaving, last, radius, degree),
    ]
    owners, points, weights = map(np.concatenate, zip(*parts, strict=True))
    return owners, points, weights


def _sizes(simplices: np.ndarray) -> np.ndarray:
    return np.linalg.det(simplices[:, 1:] - simplices[:, :1])


def _on_simplices(
    owners: np.ndarray, simplices: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    points, weights = simplex.quadrature(simplices.shape[2], degree)
    x = (simplex.barycentric(points) @ simplices).reshape(-1, simplices.shape[2])
    return np.repeat(owners, len(weights)), x, np.outer(_sizes(simplices), weights).ravel()


def _on_sectors(
    owners: np.ndarray, first: np.ndarray, last: np.ndarray, radius: float, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (r, radial), (s, along) = (simplex.quadrature(1, n) for n in (degree + 1, _ARC_DEGREE))
    start = first @ [1, 1j]
    end = last @ [1, 1j]
    turn = np.angle(end * start.conj()) * (np.abs(end - start) > 1e-14 * radius)
    z = (
        radius
        * np.exp(1j * (np.angle(start)[:, None] + turn[:, None] * s[:, 0]))[:, :, None]
        * r[:, 0]
    )
    weights = radius**2 * turn[:, None, None] * np.outer(along, radial * r[:, 0])
    return (
        np.repeat(owners, len(r) * len(s)),
        np.column_stack([z.real.ravel(), z.imag.ravel()]),
        weights.ravel(),
    )
