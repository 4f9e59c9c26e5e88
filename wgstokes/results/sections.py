"""Fluxes and mean pressures on plane cuts through the fluid."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from wgstokes.geometry import slices
from wgstokes.geometry.cells import adjugates
from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.coordinates import Coordinates
from wgstokes.results.flow import Flow
from wgstokes.support.arguments import as_points, positive_number
from wgstokes.support.memo import remembered
from wgstokes.support.parallel import total

_IN_THE_PLANE = 1e-12  # of the mesh's size and its distance from the origin


@dataclass(frozen=True, eq=False)
class Section:
    """A plane cut, which a problem's `flux` and `mean_pressure`, and a scalar's `flux`, take.

    Attributes:
        origin, normal: A point of the plane, and the direction in which a flux counts as positive.
        radius: If given, only the part within this distance of `origin` counts.
    """

    origin: ArrayLike
    normal: ArrayLike
    radius: float | None = None

    def __post_init__(self) -> None:
        if not np.any(self.normal):
            raise ValueError("the normal of a Section must not be zero")
        if self.radius is not None:
            positive_number("the radius of a Section", self.radius)


def flux_and_pressure(flow: Flow, section: Section) -> tuple[float, float]:
    """∫u·n, and the mean of p. Collective."""
    u = flow.spaces.reference_dofs(flow.u)
    results = []
    both = rules(flow.spaces, section, flow.boundary.coordinates.is_revolved)
    for side, (cells, on_u, on_p) in zip((1, -1), both, strict=True):
        sums = side * np.vdot(on_u, u[cells]), np.vdot(on_p, flow.p[cells]), on_p.sum()
        results.append(total(flow.spaces.comm, np.array([sums])))
    fluxes, forces, areas = np.transpose(results)
    return float(fluxes[areas.argmax()]), float(forces.sum() / areas.sum())


def section_area(coordinates: Coordinates, section: Section) -> float:
    """That of the cut, or of its surface of revolution. Collective."""
    spaces = coordinates.spaces
    both = rules(spaces, section, coordinates.is_revolved)
    return float(total(spaces.comm, np.array([[on_p.sum() for *_, on_p in both]])).max())


def plane_of(spaces: Spaces, section: Section) -> tuple[np.ndarray, np.ndarray, float]:
    """Its origin, its unit normal and its radius."""
    d = spaces.dim
    origin, normal = (
        as_points(f"the {key} of a Section", vars(section)[key], d).reshape(d)
        for key in ("origin", "normal")
    )
    return origin, normal / np.linalg.norm(normal), section.radius or np.inf


def rules(
    spaces: Spaces, section: Section, is_revolved: bool = False
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """`_weights` for the cells on each side, as the plane may run along facets. Collective."""
    d = spaces.dim
    origin, normal, radius = plane_of(spaces, section)
    both = [_weights(spaces, origin, side * normal, radius, is_revolved) for side in (1, -1)]
    area = total(spaces.comm, sum(on_p.sum() for _, _, on_p in both))
    if not area > _IN_THE_PLANE * min(spaces.cells.length, radius) ** (d - 1 + is_revolved):
        raise ValueError(
            f"the Section through {origin} misses the mesh; check its origin and radius"
        )
    return both


class Cut(NamedTuple):
    """A quadrature rule on a plane. Each array has a row for each point.

    Attributes:
        cell, X: Its cell, and its place in the reference cell.
        areas, true_areas: The normal times the weight, in the reference cell and in space.
        sizes: The weight.
    """

    cell: np.ndarray
    X: np.ndarray
    areas: np.ndarray
    true_areas: np.ndarray
    sizes: np.ndarray


@remembered
def cut(spaces: Spaces, origin: np.ndarray, normal: np.ndarray, radius: float, degree: int) -> Cut:
    """A rule that is exact to a degree.

    A curved cell is cut as its straight twin is, in reference coordinates. So the pieces still make
    one surface, and the Piola map keeps the flux through it.
    """
    cells, d = spaces.cells, spaces.dim
    corners = cells.nodes[:, : d + 1, :d] - origin
    axes = scipy.linalg.null_space(normal[None])
    heights = corners @ normal
    heights[np.abs(heights) < _IN_THE_PLANE * (cells.length + np.abs(origin).max())] = 0
    pieces, cell = slices.cut(corners @ axes, heights)
    piece, points, weights = slices.rule_within(pieces, radius, degree + d * spaces.elements.bend)
    cell = cell[piece]

    adjugate, determinant = adjugates((corners[cell, 1:] - corners[cell, :1]).mT)
    X = np.einsum("qja,qa->qj", adjugate, points @ axes.T - corners[cell, 0]) / determinant[:, None]
    areas = (
        weights[:, None]
        * np.einsum("qaj,a->qj", (corners[cell, 1:] - corners[cell, :1]).mT, normal)
        / determinant[:, None]
    )
    true_areas = np.einsum("qj,qja->qa", areas, adjugates(cells.map(X[:, None], cell)[1][:, 0])[0])
    return Cut(cell, X, areas, true_areas, np.sign(weights) * np.linalg.norm(true_areas, axis=1))


@remembered
def _weights(
    spaces: Spaces, origin: np.ndarray, normal: np.ndarray, radius: float, is_revolved: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells that are cut, and the integrals of v·n and of q for their own basis functions."""
    cell, X, areas, _, sizes = cut(spaces, origin, normal, radius, spaces.degree)
    if is_revolved:
        sizes = sizes * 2 * np.pi * spaces.cells.map(X[:, None], cell)[0][:, 0, 0]
    u, p = (
        e.basix_element.tabulate(0, X)[0]
        for e in (spaces.elements.velocity, spaces.elements.pressure)
    )

    distinct, row = np.unique(cell, return_inverse=True)
    on_u, on_p = (np.zeros((len(distinct), table.shape[1])) for table in (u, p))
    np.add.at(on_u, row, np.einsum("qij,qj->qi", u, areas))
    np.add.at(on_p, row, sizes[:, None] * p[:, :, 0])
    return distinct, on_u, on_p
