"""The traction μ∇uᵀn, which a real fluid exerts and the gradient form lacks.

As div u = 0, it is μ((∇_Γ û)ᵀn − (div_Γ û) n): the velocity on the boundary alone gives it. Where
û jumps between two facets, its gradient has a part on their ridge. With that, forces balance.
"""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.ridges import Ridges, ridge_points
from wgstokes.geometry.spaces import legendre_element
from wgstokes.physics.material import at_points
from wgstokes.results.flow import Flow
from wgstokes.results.surface import Surface
from wgstokes.support.parallel import anywhere
from wgstokes.system.rigid_motions import rigid_motions

# On a ridge, a wall at rest outweighs a given velocity, and that outweighs a computed one.
_AT_REST, _GIVEN, _COMPUTED = 1e32, 1e16, 1.0


def transposed_work(surface: Surface, centre: np.ndarray) -> np.ndarray:
    """This rank's share of its work on the rigid motions about a centre. Collective."""
    flow = surface.flow
    d = surface.flow.spaces.dim
    if not anywhere(flow.spaces.comm, _trust(flow, surface.sides) < _AT_REST):
        return np.zeros(d * (d + 1) // 2)
    parts = [(surface, _on_facets(surface)), _on_ridges(flow, surface.sides)]
    works = [
        np.einsum("sq,sqa,sqma->m", on.ds * _viscosity(on), t, rigid_motions(on.x - centre))
        for on, t in parts
    ]
    return np.sum(works, axis=0)


def _trust(flow: Flow, sides: np.ndarray) -> np.ndarray:
    held = np.where(flow.spaces.among(sides, flow.loads.given[0]), _GIVEN, _AT_REST)
    return np.where(flow.spaces.among(sides, flow.boundary.held), held, _COMPUTED)


def _traction(G: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Gᵀn − (tr G) n, for G (sides, q, d, d)."""
    return np.einsum("sqab,sqa->sqb", G, n) - np.einsum("sqaa,sqb->sqb", G, n)


def _on_facets(surface: Surface) -> np.ndarray:
    spaces = surface.flow.spaces
    element = legendre_element(spaces.dim - 1, spaces.elements.boundary_degree).basix_element
    table = element.tabulate(1, surface.points)[1:, :, :, 0]
    along = np.einsum("jqi,sia->sqaj", table, surface.velocity())
    return _traction(along @ surface.slopes(), surface.n)


def _on_ridges(flow: Flow, sides: np.ndarray) -> tuple[Surface, np.ndarray]:
    """Points on the ridges of sides, and the traction of the jump from û to their common value."""
    d = flow.spaces.dim
    exterior = flow.spaces.facets.exterior
    along = np.zeros((1, 0))
    weights = np.ones(1)
    if d == 3:
        along, weights = simplex.quadrature(1, flow.spaces.elements.boundary_degree + 4)
    rule = ridge_points(along), np.tile(weights, d)

    whole = Surface(flow, exterior, rule)
    u = whole.table @ whole.velocity()
    jumps = (_common(flow, u.reshape(len(u), d, len(weights) * d)).reshape(u.shape) - u)[
        np.searchsorted(exterior, sides)
    ]
    ridges = Surface(flow, sides, rule)
    inward = np.repeat(simplex.barycentric_gradients(d - 1), len(weights), axis=0)
    conormals = -np.einsum("qj,sqja->sqa", inward, ridges.slopes())
    return ridges, _traction(jumps[..., None] * conormals[:, :, None], ridges.n)


def _common(flow: Flow, values: np.ndarray) -> np.ndarray:
    """Weighted means of values (exterior sides, ridges, n) over the sides that share each ridge."""
    spaces = flow.spaces
    sides = flow.spaces.facets.exterior
    weighted = _trust(flow, sides)[:, None, None] * np.insert(values, 0, 1, axis=2)
    sums = Ridges(spaces.cells, sides).sums(weighted)
    return sums[:, :, 1:] / sums[:, :, :1]


def _viscosity(surface: Surface) -> np.ndarray:
    """The projection of μ on P_{k+1}, (sides, q)."""
    spaces = surface.flow.spaces
    viscosity = surface.flow.system.material.viscosity
    points, weights = spaces.elements.material_rule
    samples = at_points(spaces, viscosity[surface.cell])
    modes = (samples * weights) @ simplex.modes(spaces.degree + 1, points)
    X = spaces.cells.facet_points(surface.points, surface.cell, surface.facet)
    table = simplex.modes(spaces.degree + 1, X.reshape(-1, spaces.dim))
    return np.einsum("sqm,sm->sq", table.reshape(*X.shape[:2], modes.shape[1]), modes)
