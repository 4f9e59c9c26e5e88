"""Quadrature, polynomials and vertex orders on the reference simplex."""

import functools
import itertools
import math

import basix
import numpy as np

SIMPLEX = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
_ABOVE_ROUND_OFF = 1e-13  # of a polynomial's size: a value that evaluating it leaves positive


@functools.cache
def quadrature(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (q, dim) and positive weights (q,) of a rule that is exact to `degree`."""
    tabulated = 1 <= degree <= {1: 0, 2: 30, 3: 15}[dim]
    rule = basix.QuadratureType.xiao_gimbutas if tabulated else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(SIMPLEX[dim], degree, rule)
    return np.asarray(points), np.asarray(weights)


def count_modes(dim: int, degree: int) -> int:
    """The dimension of P_degree."""
    return math.comb(degree + dim, dim)


def modes(degree: int, points: np.ndarray) -> np.ndarray:
    """Orthonormal polynomials at points, (q, modes). Those of lower degree come first."""
    cell = SIMPLEX[points.shape[1]]
    points = np.ascontiguousarray(points)
    return np.asarray(
        basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
    ).T


@functools.cache
def projection(dim: int, degree: int, quadrature_degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the matrix (q, modes) from values there to the nearest polynomial's `modes`."""
    points, weights = quadrature(dim, quadrature_degree)
    return points, weights[:, None] * modes(degree, points)


def vertices(dim: int) -> np.ndarray:
    """The vertices, (dim + 1, dim). Facet i lies opposite vertex i."""
    return np.vstack([np.zeros(dim), np.eye(dim)])


def facet_vertices(dim: int) -> np.ndarray:
    """The vertex numbers of each facet, (dim + 1, dim)."""
    return np.array([np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)])


def barycentric(points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates λ of points, (..., dim + 1)."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def barycentric_gradients(dim: int) -> np.ndarray:
    """∇λ_i, (dim + 1, dim)."""
    return np.vstack([-np.ones(dim), np.eye(dim)])


@functools.cache
def vertex_orders(dim: int) -> np.ndarray:
    """Every order of the vertices, lexicographically, ((dim + 1)!, dim + 1)."""
    return np.array(list(itertools.permutations(range(dim + 1))))


def order_numbers(orders: np.ndarray) -> np.ndarray:
    """The row of `vertex_orders` that each row of `orders` is."""
    count = orders.shape[1]
    digits = count ** np.arange(count - 1, -1, -1)
    return np.searchsorted(vertex_orders(count - 1) @ digits, orders @ digits)


def reorder(points: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Map points from the simplex whose vertex i is `order[i]` to the reference simplex."""
    return barycentric(points) @ vertices(len(order) - 1)[order]


def node_orders(points: np.ndarray) -> np.ndarray:
    """For each vertex order, which of a cell's own Lagrange nodes each sorted node is."""
    moved = np.array([reorder(points, order) for order in vertex_orders(points.shape[1])])
    return np.linalg.norm(moved[:, :, None] - points, axis=3).argmin(axis=2)


def lattice(dim: int, degree: int) -> np.ndarray:
    """The ways to write `degree` as a sum of dim + 1 whole numbers, (modes, dim + 1)."""
    rows = itertools.product(range(degree + 1), repeat=dim + 1)
    return np.array([row for row in rows if sum(row) == degree])


def even_points(dim: int, degree: int) -> np.ndarray:
    """The equally spaced points that fix a polynomial of a degree, (modes, dim)."""
    return lattice(dim, degree)[:, 1:] / degree if degree else np.full((1, dim), 1 / (dim + 1))


@functools.cache
def bernstein(dim: int, degree: int) -> np.ndarray:
    """From modes to Bernstein's coefficients, which enclose all of a polynomial's values."""
    powers = lattice(dim, degree)
    counts = [math.factorial(degree) / math.prod(map(math.factorial, row)) for row in powers]
    points = even_points(dim, degree)
    basis = counts * np.prod(barycentric(points)[:, None] ** powers, axis=2)
    return np.linalg.solve(basis, modes(degree, points))


def non_negative(degree: int, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Values (cells, nodes) of polynomials, raised where those might dip below zero."""
    table = bernstein(nodes.shape[1], degree) @ np.linalg.inv(modes(degree, nodes))
    coefficients = values @ table.T
    least = _ABOVE_ROUND_OFF * coefficients.max(axis=1, keepdims=True)
    return values + np.maximum(least - coefficients, 0) @ np.linalg.inv(table).T
