"""Remove the divergence that an inexact projection leaves.

Each cell's net source is passed through facets, as a current through a network of resistors that
is earthed at the open boundaries. What is left has no mean, and the cell's own dofs remove it. The
correction is about as large as the error that the projection had anyway.
"""

import math

from petsc4py import PETSc

import numpy as np

from wgstokes.projection.elements import HybridElements
from wgstokes.projection.laplacian import Laplacian, earthed
from wgstokes.support.operators import assemble_blocks
from wgstokes.support.options import Options
from wgstokes.support.parallel import dot, global_indices
from wgstokes.system.discretisation import Discretisation

_EXACT = 1e-13  # the most that the network's solve is asked to gain
_ROUND_OFF = 1e-12  # of the fluxes of basis functions, which are of order one or else zero


class DivergenceCleaner:
    """The network of a mesh's cells. Every method is collective."""

    def __init__(
        self, discretisation: Discretisation, elements: HybridElements, options: Options
    ) -> None:
        self._discretisation = discretisation
        self._elements = elements
        spaces = discretisation.spaces
        comm = spaces.comm
        count = spaces.cells.count
        layout = discretisation.velocity
        columns = global_indices(spaces.V.dofmap.index_map)
        columns[layout.fixed] = -1
        fluxes = elements.divergence.sum(axis=0)
        crossing = np.flatnonzero(np.abs(fluxes) > _ROUND_OFF)
        net_sources = assemble_blocks(
            comm,
            (count, layout.size),
            (comm.scan(count) - count + np.arange(count))[:, None],
            columns[spaces.sorted_dofs[:, crossing]],
            elements.orientation[:, None, None] * fluxes[crossing],
        )
        self._currents = net_sources.transpose(PETSc.Mat())
        self._sources, self._flow = self._currents.createVecs()
        self._potential = self._sources.duplicate()
        self._flow.array_w[:] = 1 / elements.mass_diagonal[: layout.size]
        self._currents.diagonalScale(self._flow)
        network = earthed(net_sources @ self._currents, discretisation)
        self._network = Laplacian(network, spaces.dim, options, "network_")
        self._rows = spaces.pressure_dofs.T.copy()

    def clean(self, v: np.ndarray, source: np.ndarray, bound: float) -> None:
        """Change owned nodal dofs v so that Bv misses the source by an L² norm of `bound`."""
        layout = self._discretisation.velocity
        elements = self._elements
        left = source.copy()
        elements.meet_sources(layout.free(v), left)
        self._sources.array_w[:] = net = left[self._rows].sum(axis=0)
        size = math.sqrt(dot(layout.comm, net, net / self._discretisation.spaces.cells.volumes))
        rtol = max(bound / size, _EXACT) if bound < size else 1.0
        self._network.solve(self._sources, self._potential, rtol)
        self._currents.mult(self._potential, self._flow)
        v += self._flow.array_r
        if len(self._rows) > 1:
            local = layout.free(self._flow.array_r)
            elements.meet_sources(local, left)
            local[:] = 0
            elements.add_bubbles(left, local)
            v += local[: layout.size]
