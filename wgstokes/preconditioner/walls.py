"""Compliant walls as the preconditioners see them: a pressure Z u·n, for an impedance Z."""

from typing import NamedTuple

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.system.discretisation import Discretisation


class WallNodes(NamedTuple):
    """The nodes of the compliant sides. The nodal dof there is u·n times `areas`, but for its sign.

    Attributes:
        cell, facet: (sides,), in the sorted frame.
        dofs: (sides, nodes), their local numbers.
        areas: (sides,), over the reference facet's.
        mass: (nodes, nodes), that of the reference facet.
    """

    cell: np.ndarray
    facet: np.ndarray
    dofs: np.ndarray
    areas: np.ndarray
    mass: np.ndarray

    def diagonal(self, discretisation: Discretisation, impedance: np.ndarray) -> np.ndarray:
        """That of ⟨Z u·n, v·n⟩ on the owned nodal dofs, for Z on all sides. Collective."""
        factors = impedance[discretisation.boundary.compliant] / self.areas
        local = discretisation.velocity.zeros()
        local[self.dofs] = np.outer(factors, self.mass.diagonal())
        return discretisation.velocity.collect(local)


def wall_nodes(discretisation: Discretisation) -> WallNodes:
    """Those of a discretisation, as it stands."""
    spaces = discretisation.spaces
    basis = discretisation.nodal.basis
    cell, facet = spaces.sorted_facets(discretisation.boundary.compliant)
    straight = spaces.cells.straight
    count = basis.node.shape[1]
    dofs = spaces.sorted_dofs[cell[:, None], count * facet[:, None] + np.arange(count)]
    areas = np.abs(straight.determinant[cell]) * straight.steepness[cell, facet]
    return WallNodes(cell, facet, dofs, areas, basis.facet_modes.T @ basis.facet_modes)


def add_compliance(
    discretisation: Discretisation, impedance: np.ndarray, blocks: np.ndarray
) -> None:
    """Add ⟨p, q⟩ / Z to the cells' matrices of scalar P_1."""
    spaces = discretisation.spaces
    sides = discretisation.boundary.compliant
    cell, facet = spaces.sorted_facets(sides)
    corners = simplex.facet_vertices(spaces.dim)[facet]
    d = spaces.dim
    mass = (1 + np.eye(d)) / (d * (d + 1))
    values = (spaces.side_areas(sides) / impedance[sides])[:, None, None] * mass
    np.add.at(blocks, (cell[:, None, None], corners[:, :, None], corners[:, None]), values)
