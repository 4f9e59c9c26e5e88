"""The functions that appear in forms on one cell, free of any mesh."""

import basix.ufl
import numpy as np
import ufl

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Elements, legendre_element


class Symbols:
    """UFL spaces and coefficients for one choice of elements.

    A coefficient's attribute name is the keyword that supplies its values to a `LocalForm`.

    Attributes:
        V, Q, G: Velocity, pressure and weak gradient, on the cell.
        T: Traces and jumps of the velocity: vectors of degree k on a facet.
        D: Boundary data: vectors of `Elements.boundary_degree` on a facet.
        S: Its scalars.
        N: Scalars of degree k on a facet, which the normal velocity is tested with.
    """

    def __init__(self, elements: Elements) -> None:
        d, k = elements.dim, elements.degree
        self.elements = elements
        self.cell = cell = ufl.Mesh(elements.geometry)
        facet = ufl.Mesh(basix.ufl.element("P", simplex.SIMPLEX[d - 1], 1, shape=(d,)))
        self.n = ufl.FacetNormal(cell)
        self.x = ufl.SpatialCoordinate(cell)
        self.dx = ufl.Measure("dx", domain=cell)
        self.ds = ufl.Measure("ds", domain=cell)

        def on_facet(degree: int, *shape: int) -> ufl.FunctionSpace:
            return ufl.FunctionSpace(facet, legendre_element(d - 1, degree, shape))

        def sampled(rule: tuple[np.ndarray, np.ndarray], *shape: int) -> ufl.Coefficient:
            element = basix.ufl.quadrature_element(
                simplex.SIMPLEX[d], shape, points=rule[0], weights=rule[1]
            )
            return ufl.Coefficient(ufl.FunctionSpace(cell, element))

        self.V = ufl.FunctionSpace(cell, elements.velocity)
        self.Q = ufl.FunctionSpace(cell, elements.pressure)
        self.G = ufl.FunctionSpace(cell, elements.gradient)
        self.T = on_facet(k, d)
        self.D = on_facet(elements.boundary_degree, d)
        self.N = on_facet(k)

        self.u = ufl.Coefficient(self.V)
        self.p = ufl.Coefficient(self.Q)
        self.other = ufl.Coefficient(self.V)
        self.tensor = ufl.Coefficient(self.G)
        self.jump = ufl.Coefficient(self.T)
        self.boundary_vector = ufl.Coefficient(self.D)
        self.S = on_facet(elements.boundary_degree)
        self.boundary_scalar = ufl.Coefficient(self.S)
        self.material = sampled(elements.material_rule)
        self.direction = sampled(elements.material_rule, d, d)
        self.vector = sampled(elements.data_rule, d)
        self.scalar = sampled(elements.data_rule)
