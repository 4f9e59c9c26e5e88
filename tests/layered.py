"""Meshes with stretched cells, as arrays of points and cells."""

import numpy as np
from scipy.spatial import Delaunay

GROWTH = 1.5


def levels(first, last):
    """Offsets from a wall, whose steps grow from `first` until they would pass `last`."""
    offsets, step = [0.0], first
    while step < last:
        offsets.append(offsets[-1] + step)
        step *= GROWTH
    return np.array(offsets)


def stack(base, sheets):
    """Simplices between successive sheets (layers, points, d), over the simplices `base`."""
    count, base = sheets.shape[1], np.sort(base, axis=1)
    pieces = [
        np.hstack([base[:, : cut + 1], base[:, cut:] + count]) + layer * count
        for layer in range(len(sheets) - 1)
        for cut in range(base.shape[1])
    ]
    return sheets.reshape(-1, sheets.shape[2]), np.vstack(pieces)


def extruded(points, base, heights):
    return stack(base, np.array([np.insert(points, points.shape[1], h, axis=1) for h in heights]))


def floor(dim, n):
    """An uneven mesh of the unit interval or square."""
    points = np.indices([n + 1] * (dim - 1)).reshape(dim - 1, -1).T.astype(float)
    inner = (points > 0) & (points < n)
    points = (points + inner * np.random.default_rng(3).uniform(-0.25, 0.25, points.shape)) / n
    return points, np.arange(n)[:, None] + [0, 1] if dim == 2 else Delaunay(points).simplices


def plate(dim, n, aspect):
    """The unit box, with a boundary layer on its floor."""
    layer = levels(1 / (n * aspect), 0.7 / n)
    above = np.linspace(layer[-1], 1, 1 + max(1, round(n * (1 - layer[-1]))))
    return extruded(*floor(dim, n), np.concatenate([layer, above[1:]]))


def film(dim, n, layers, aspect):
    """A thin film in which every cell is flat."""
    return extruded(*floor(dim, n), np.arange(layers + 1) / (n * aspect))


def circle(count, radius, turn=0.0):
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def pipe(around, slices, aspect=1, stretch=1):
    """A pipe of radius 1 along z, with a boundary layer, and with its cells stretched along it."""
    h = 2 * np.pi / around
    radii = 1 - levels(h / aspect, 0.4 * h)
    ring = (np.arange(around)[:, None] + [0, 1]) % around
    inner = np.linspace(radii[-1], 0, max(3, round(1 + radii[-1] / (0.8 * h))))[1:-1]
    core = [circle(max(5, round(around * r / radii[-1])), r, 0.3) for r in inner]
    points = np.vstack([*(circle(around, r) for r in radii), *core, [[0, 0]]])
    first = around * (len(radii) - 1)
    base = Delaunay(points[first:]).simplices + first
    if first:
        base = np.vstack([base, stack(ring, points[: first + around].reshape(-1, around, 2))[1]])
    return extruded(points, base, stretch * h * np.arange(slices + 1))


def onto_cylinder(around):
    """What bends the wall of a `pipe` of second order."""

    def bend(x):
        radius = np.hypot(x[:, 0], x[:, 1])
        x[:, :2] /= np.where(radius > np.cos(np.pi / around) - 1e-9, radius, 1)[:, None]
        return x

    return bend
