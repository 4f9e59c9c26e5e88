"""Compliant walls in the projection: the potential φ drives the flow φ / Z through them."""

import numpy as np

from wgstokes.preconditioner.walls import wall_nodes
from wgstokes.projection.elements import HybridElements
from wgstokes.system.discretisation import Discretisation


class YieldingWalls:
    """For an impedance Z on all sides. Making them is collective.

    Attributes:
        mass_diagonal: What they add to that of the local nodal dofs.
    """

    def __init__(
        self, discretisation: Discretisation, elements: HybridElements, impedance: np.ndarray
    ) -> None:
        self._layout = layout = discretisation.velocity
        self.impedance = impedance
        self._nodes = nodes = wall_nodes(discretisation)
        count = len(nodes.mass)
        self._columns = count * nodes.facet[:, None] + np.arange(count)
        self._traces = count * elements.facets[nodes.cell, nodes.facet, None] + np.arange(count)
        factors = nodes.areas / impedance[discretisation.boundary.compliant]
        self._matrices = factors[:, None, None] * np.linalg.inv(nodes.mass)
        self.mass_diagonal = layout.spread(nodes.diagonal(discretisation, impedance)).copy()
        sources = elements.divergence.sum(axis=0).reshape(-1)[
            : count * (discretisation.spaces.dim + 1)
        ]
        inward = np.sign(sources.reshape(-1, count).sum(axis=1))[nodes.facet]
        self._outward = -inward * elements.orientation[nodes.cell]
        walls = self.mass_diagonal[nodes.dofs]
        self._share = walls / (walls + elements.mass_diagonal[nodes.dofs])

    def add_to_matrices(self, matrices: np.ndarray) -> None:
        """Add their part to `HybridElements.matrices`."""
        places = self._nodes.cell[:, None, None], self._columns[:, :, None], self._columns[:, None]
        matrices[places] += self._matrices

    def _outflows(self, traces: np.ndarray) -> np.ndarray:
        return np.einsum("sij,sj->si", self._matrices, traces[self._traces])

    def drive(self, traces: np.ndarray, jumps: np.ndarray) -> None:
        """As `HybridElements.drive`."""
        jumps[self._traces] += self._outflows(traces)

    def follow(self, traces: np.ndarray, change: np.ndarray) -> None:
        """Give a change of the owned nodal dofs the flow that local traces drive through the walls.

        The cells' own flow there has the error of a rough solve, which a stiff wall would magnify.
        """
        dofs = self._nodes.dofs
        misses = self._outward[:, None] * self._outflows(traces) - self._layout.spread(change)[dofs]
        more = self._layout.zeros()
        more[dofs] = self._share * misses
        change += self._layout.collect(more)
