"""What the equations of a step know of a mesh that moves.

The mesh's velocity is BDF2 of the volume that each facet sweeps, as a function in BDM. Its
divergence is then the cells' rate of growth by the same formula, and so a uniform flow or scalar
stays uniform, and a wall displaces just what leaves through the ports.
"""

import functools
from dataclasses import dataclass

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import adjugates
from wgstokes.geometry.spaces import Elements, Spaces
from wgstokes.physics.coordinates import Coordinates


def history_rule(coordinates: Coordinates) -> tuple[np.ndarray, np.ndarray]:
    """The quadrature at whose points earlier velocities move with their cells."""
    elements = coordinates.spaces.elements
    if elements.bend or coordinates.is_revolved:
        return elements.material_rule
    return simplex.quadrature(elements.dim, 2 * elements.degree)  # they are polynomials


def earlier_momentum(
    spaces: Spaces, coordinates: Coordinates, past: np.ndarray, density: float | np.ndarray
) -> np.ndarray:
    """(ρ past, v) for each local dof, given `past` at that rule."""
    rule = history_rule(coordinates)
    weights = np.atleast_2d(density)[:, :, None]
    if weights.shape[1] not in (1, len(rule[1])):
        modes = simplex.modes(spaces.degree, rule[0]).T * rule[1]
        rule = spaces.elements.material_rule
        past = simplex.modes(spaces.degree, rule[0]) @ modes @ past
    return spaces.work_of(weights * past, rule)


@functools.cache
def _interpolation(elements: Elements, is_revolved: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the matrix from a swept volume's components there to reference dofs."""
    element = elements.velocity.basix_element
    d = elements.dim
    degree = (1 + is_revolved) * (elements.bend + 1) + (d - 1) * elements.bend
    matrix = element.interpolation_matrix.reshape(element.dim, d, -1)
    points = element.points
    if degree <= elements.degree:  # it is in the space, so fewer points serve
        points = simplex.even_points(d, degree)
        matrix = matrix @ simplex.modes(degree, element.points)
        matrix = matrix @ np.linalg.inv(simplex.modes(degree, points))
    return points, matrix.transpose(2, 1, 0).reshape(points.size, -1)


def swept(spaces: Spaces, old: np.ndarray, new: np.ndarray, is_revolved: bool) -> np.ndarray:
    """The `reference_dofs` of the volume swept between two arrays of the mesh's coordinates.

    That is ∫ R adj(J) dx along the straight path, on which Simpson's rule is exact.
    """
    cells = spaces.cells
    d = spaces.dim
    points, matrix = _interpolation(spaces.elements, is_revolved)
    table = cells.element.basix_element.tabulate(1, points)[..., 0]
    slopes = table[1:, : len(points) if spaces.elements.bend else 1]
    first = old[cells.node_numbers, :d]
    change = new[cells.node_numbers, :d] - first
    J, growth = (np.tensordot(x, slopes, (1, 2)).transpose(0, 3, 1, 2) for x in (first, change))
    path = table[0] @ change
    is_linear = d == 2 and not is_revolved
    rule = [(0.5, 1.0)] if is_linear else [(0, 1 / 6), (0.5, 2 / 3), (1, 1 / 6)]
    values = np.zeros_like(path)
    for share, weight in rule:
        adjugate = adjugates((J + share * growth).reshape(-1, d, d))[0].reshape(J.shape)
        part = weight * (path @ adjugate[:, 0].mT if J.shape[1] == 1 else _times(adjugate, path))
        if is_revolved:
            part *= 2 * np.pi * (first[:, :, 0] @ table[0].T + share * path[:, :, 0])[:, :, None]
        values += part
    return values.reshape(cells.count, points.size) @ matrix


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("cqja,cqa->cqj", matrices, vectors)


class MeshVelocity:
    """That at the end of a step. Nothing is collective.

    Args:
        coordinates: The problem's.
        places: The mesh's coordinates at the end of the step, at its start, and before.
        weights: a and b in the derivative (a − b) new − a · now + b · before.
        earlier: That of the step before, whose work it may take over.
        is_starting: Whether the earliest of the places is none that the mesh has been in.

    Attributes:
        rate: a − b.
        flux: The `reference_dofs` of the velocity; in a body of revolution, of its flux density.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        places: tuple[np.ndarray, np.ndarray, np.ndarray],
        weights: tuple[float, float],
        earlier: "MeshVelocity | None" = None,
        is_starting: bool = False,
    ) -> None:
        self._coordinates = coordinates
        self.places = places
        self.weights = weights
        self.is_starting = is_starting
        a, b = weights
        self.rate = a - b
        new, now, before = places
        self._sweep = swept(coordinates.spaces, now, new, coordinates.is_revolved)
        if earlier and earlier.places[0] is now and earlier.places[1] is before:
            last = earlier._sweep
        else:
            last = swept(coordinates.spaces, before, now, coordinates.is_revolved)
        self.flux: np.ndarray = self.rate * self._sweep - b * last

    @functools.cached_property
    def plain(self) -> np.ndarray:
        """`flux`, without any weight R."""
        if not self._coordinates.is_revolved:
            return self.flux
        new, now, before = self.places
        spaces = self._coordinates.spaces
        last = swept(spaces, before, now, False)
        return self.rate * swept(spaces, now, new, False) - self.weights[1] * last

    @functools.cached_property
    def of_nodes(self) -> np.ndarray:
        """That of each of the mesh's nodes, (nodes, 3)."""
        new, now, before = self.places
        return self.rate * (new - now) - self.weights[1] * (now - before)

    def on_sides(self, spaces: Spaces, sides: np.ndarray) -> np.ndarray:
        """As boundary data, with any weight R, (sides, modes, d)."""
        cells = spaces.cells
        elements = spaces.elements
        degree = elements.boundary_degree
        points, table = simplex.projection(spaces.dim - 1, degree, 2 * degree)
        places = points, *spaces.split(sides)
        values = cells.on_facets(self.of_nodes[cells.node_numbers[places[1]]], *places)
        R = self._coordinates.weight(cells.facet_positions(*places)[:, :, :1])
        return table.T @ (R * values)


@dataclass(frozen=True)
class Motion:
    """A step's view of the mesh, which stands where the step ends.

    Attributes:
        velocity: The mesh's.
        past: (cells, q, d), `past` in du/dt = rate · u − past, along the paths of the points of
            `history_rule`.
        roughness: The share of the walls' flux that may come from their facets alone.
        lag: (vertices,), how far beyond the mesh a free surface would end if nothing crossed it.
        past_swept: (compliant sides, modes), `past` for the moments of the volume that they sweep.
        first_wall_areas: `wall_areas` before they moved.
    """

    velocity: MeshVelocity
    past: np.ndarray
    roughness: float
    lag: np.ndarray
    past_swept: np.ndarray
    first_wall_areas: np.ndarray
