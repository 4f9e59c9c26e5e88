"""A scalar's polynomials: their tables on the reference cell, and their integrals on the mesh.

A scalar's *coefficients* are an array (cells, modes), for `simplex.modes` in each cell's own frame.
"""

import functools
import math

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces, legendre_element
from wgstokes.lift.batches import aligned_zeros
from wgstokes.lift.frame import LANES
from wgstokes.physics.coordinates import Coordinates
from wgstokes.support.compiler import Library, load_kernels
from wgstokes.support.parallel import shared_errors, total


def padded(array: np.ndarray) -> np.ndarray:
    """A copy whose rows fill whole vectors."""
    result = aligned_zeros((*array.shape[:-1], array.shape[-1] + -array.shape[-1] % LANES))
    result[..., : array.shape[-1]] = array
    return result


class Reference:
    """The tables for one degree, that of the wind, and that of the cells' Jacobians.

    Attributes:
        rule, facet_rule: The quadrature; `values` and `facet_values` are the modes at its points.
        derivative: (d, low modes, modes).
        lift: (kinds, high modes, facet modes), the integrals over a facet. `trace` is its low part.
        convection: (wind modes · d, modes²), the transposed cell matrix for each mode of the wind.
        one: The coefficients of the constant 1.
    """

    def __init__(self, d: int, degree: int, wind_degree: int, bend: int) -> None:
        self.dim = d
        self.degree = degree
        self.rule = points, weights = simplex.quadrature(d, 2 * degree + 2 + d * bend)
        self.facet_rule = simplex.quadrature(d - 1, 2 * degree + max(wind_degree, (d - 1) * bend))
        self.values = simplex.modes(degree, points)
        self.facet_values = simplex.modes(degree, self.facet_rule[0])
        self.one = weights @ self.values * (np.arange(self.values.shape[1]) == 0)

        points, weights = simplex.quadrature(d, 2 * degree + wind_degree)
        tested = weights[:, None] * simplex.modes(degree, points)
        slopes = legendre_element(d, degree).basix_element.tabulate(1, points)[1:, :, :, 0]
        self.derivative = tested[:, : simplex.count_modes(d, degree - 1)].T @ slopes
        convection = np.einsum(
            "qw,aqj,qi->waji", simplex.modes(wind_degree, points), slopes, tested, optimize=True
        )
        self.convection = convection.reshape(-1, len(self.one) ** 2)

        points, tested = simplex.projection(d - 1, degree, 2 * degree + 1)
        inside = simplex.barycentric(points) @ simplex.vertices(d)[simplex.vertex_orders(d)[:, :d]]
        self.lift = np.array([simplex.modes(degree + 1, X).T @ tested for X in inside])
        self.trace = self.lift[:, : len(self.one)]

    @functools.cached_property
    def packed(self) -> np.ndarray:
        """`Tables` in scalar.c."""
        high = simplex.modes(self.degree + 1, self.rule[0])
        tables = self.derivative, self.lift, self.facet_values, high
        parts = [padded(part).ravel() for table in tables for part in (table.mT, table)]
        return padded(np.concatenate(parts))

    @functools.cached_property
    def kernels(self) -> Library:
        """scalar.c."""
        sizes = {
            "D": self.dim,
            "LANES": LANES,
            "LOW": self.derivative.shape[1],
            "MODES": len(self.one),
        }
        sizes |= dict(zip(("KINDS", "HIGH", "FACET"), self.lift.shape, strict=True))
        sizes |= {"POINTS": len(self.values), "FACET_POINTS": len(self.facet_values)}
        return load_kernels("transport/scalar.c", **sizes)


_reference = functools.cache(Reference)


class ScalarSpace:
    """Discontinuous polynomials on the cells of a flow. Making one is collective.

    Attributes:
        kinds: (sides,), the row of `Reference.lift` for each side.
        integrals: (cells, modes), ∫φ. `volumes` are ∫1.
        R: (cells, q or 1), that of `Coordinates` at the rule. Only `stored` and `total` have it.
        amounts: (cells, modes), ∫Rφ.
        traces, push, pull: The kernels' rows: each side, then those of other ranks, then the
            outside of each exterior side. `across` is the row that each side faces.
    """

    def __init__(self, spaces: Spaces, degree: int, coordinates: Coordinates) -> None:
        self.spaces = spaces
        self.coordinates = coordinates
        self.comm = spaces.comm
        cells = spaces.cells
        facets = spaces.facets
        self.reference = reference = _reference(
            spaces.dim, degree, spaces.degree, spaces.elements.bend
        )
        with shared_errors(self.comm):
            self.kernels = reference.kernels
        self.shape = (cells.count, len(reference.one))
        sides = np.arange(facets.index.size)
        cell, facet = spaces.split(sides)
        self.kinds = simplex.order_numbers(
            np.column_stack([cells.facet_corners(cell, facet), facet])
        ).astype(np.intc)

        self._version = -1
        self.follow_mesh()

        self.across = facets.partner.astype(np.intc)
        beyond = np.concatenate([facets.shared, facets.exterior])
        self.across[beyond] = len(sides) + np.arange(len(beyond))
        self.traces, self.push, self.pull = padded(
            np.zeros((3, len(sides) + len(beyond), reference.lift.shape[2]))
        )
        # Each rank pads its rows to its own SIMD width, so the padding is not sent.
        places = (
            rows[:, None] * self.traces.shape[1] + np.arange(reference.lift.shape[2])
            for rows in (facets.shared, self.across[facets.shared])
        )
        self.exchange = facets.exchange(self.traces.size, *places)

    def follow_mesh(self) -> None:
        """Take up the cells' present shapes, unless it has. Not collective."""
        cells = self.spaces.cells
        reference = self.reference
        coordinates = self.coordinates
        if self._version == cells.version:
            return
        self._version = cells.version
        self._sizes = np.abs(cells.determinant)
        self._curved = np.flatnonzero(cells.curved)
        self._curved_mass = self.masses(np.ones((len(self._curved), 1)), self._curved)
        self.integrals = self.mass(np.broadcast_to(reference.one, self.shape))
        self.volumes = self.integrals @ reference.one
        self.R = np.ones((cells.count, 1))
        if coordinates.is_revolved:
            self.R = coordinates.weight(cells.positions(reference.rule[0], cells.all)[0])
        self.amounts = self.stored(np.broadcast_to(reference.one, self.shape))

    def numbers(self) -> np.ndarray:
        """The global number of each coefficient. Collective."""
        size = self.integrals.size
        return (self.comm.exscan(size) or 0) + np.arange(size).reshape(self.shape)

    def masses(self, weights: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The mass matrices of cells, with weights (cells, q or 1) at the rule's points."""
        values = self.reference.values
        products = (values[:, :, None] * values[:, None]).reshape(len(values), -1)
        return ((weights * self._measure(self.reference.rule, cells)) @ products).reshape(
            len(cells), *self.shape[1:] * 2
        )

    def add_masses(self, matrices: np.ndarray, weights: np.ndarray) -> None:
        """Add those of all cells to matrices (cells, modes, modes)."""
        if weights.shape[1] > 1:
            matrices += self.masses(weights, self.spaces.cells.all)
            return
        np.einsum("cii->ci", matrices)[:] += (
            weights * (self._sizes * ~self.spaces.cells.curved)[:, None]
        )
        matrices[self._curved] += weights[self._curved, None] * self._curved_mass

    def mass(self, c: np.ndarray) -> np.ndarray:
        """(c, φ)."""
        result = self._sizes[:, None] * c
        result[self._curved] = np.einsum("cij,cj->ci", self._curved_mass, c[self._curved])
        return result

    def stored(self, c: np.ndarray) -> np.ndarray:
        """(Rc, φ)."""
        return self.weighted_mass(self.R, c) if self.coordinates.is_revolved else self.mass(c)

    def weighted_mass(self, weights: np.ndarray, c: np.ndarray) -> np.ndarray:
        """(wc, φ), for weights (cells, q or 1) at the rule's points."""
        if weights.shape[1] == 1:
            return weights * self.mass(c)
        values = weights * (c @ self.reference.values.T)
        return self.moments(self.reference.rule, self.spaces.cells.all, values)

    def moments(
        self, rule: tuple[np.ndarray, np.ndarray], cells: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """(f, φ) on cells, from the values of f at a rule's points."""
        return (values * self._measure(rule, cells)) @ simplex.modes(self.reference.degree, rule[0])

    def from_moments(self, moments: np.ndarray) -> np.ndarray:
        """The inverse of `mass`."""
        c = moments / self._sizes[:, None]
        c[self._curved] = np.linalg.solve(self._curved_mass, moments[self._curved, :, None])[
            :, :, 0
        ]
        return c

    def total(self, c: np.ndarray) -> float:
        """∫Rc. Collective."""
        return float(total(self.comm, np.vdot(self.amounts, c)))

    def mean(self, c: np.ndarray) -> float:
        """∫Rc / ∫R. Collective."""
        return self.total(c) / float(total(self.comm, self.amounts @ self.reference.one))

    def rms(self, c: np.ndarray) -> float:
        """About the root of the mean of c². Collective."""
        square = total(self.comm, self._sizes @ np.einsum("ci,ci->c", c, c))
        return math.sqrt(square / self.spaces.cells.whole_volume)

    def side_measure(self, sides: np.ndarray) -> np.ndarray:
        """Area over reference area at the facet rule's points, (sides, q)."""
        normals = self.spaces.cells.facet_normals(
            self.reference.facet_rule[0], *self.spaces.split(sides)
        )
        return np.linalg.norm(normals, axis=2)

    def _measure(self, rule: tuple[np.ndarray, np.ndarray], cells: np.ndarray) -> np.ndarray:
        return self.spaces.cells.determinants(rule[0], cells) * rule[1]
