"""The pressure Poisson equation, in hybridised mixed form.

Each cell's velocity and pressure are eliminated. What is left are the *traces*: the pressure's
moments at the nodes of each facet, which make the normal velocity continuous. Their matrix is
symmetric and positive, and depends on neither the step, the viscosity nor the wind. CG solves it,
with the sum of continuous P_1 and of exact solves at each node or line of nodes.
"""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.preconditioner.auxiliary import linear_blocks
from wgstokes.preconditioner.clusters import Clusters
from wgstokes.preconditioner.level import LinearLevel
from wgstokes.preconditioner.patches import Patches, PatchSolver
from wgstokes.preconditioner.smoother import node_slots
from wgstokes.preconditioner.walls import add_compliance
from wgstokes.projection.elements import HybridElements
from wgstokes.projection.iterations import conjugate_gradients
from wgstokes.projection.laplacian import Laplacian, earthed
from wgstokes.projection.walls import YieldingWalls
from wgstokes.support.operators import Layout, assemble_blocks
from wgstokes.support.options import Options
from wgstokes.support.parallel import accumulate, global_indices
from wgstokes.system.discretisation import Discretisation

_MOST_ITERATIONS = 300
_SHIFT = 1e-6  # of the diagonal, for a patch that fills a closed domain


class Poisson:
    """Finds the traces. Every method is collective.

    Attributes:
        layout: That of the traces. Those on open boundaries are held at zero, unless they yield.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        elements: HybridElements,
        clusters: Clusters,
        options: Options,
        walls: YieldingWalls | None,
    ) -> None:
        spaces = discretisation.spaces
        basis = discretisation.nodal.basis
        facets = spaces.facets
        vertex_map = spaces.cells.vertex_map
        nodes = basis.node.shape[1]
        self._elements = elements
        self._walls = walls
        boundary = discretisation.boundary
        open_sides = np.setdiff1d(boundary.open, boundary.compliant) if walls else boundary.open
        is_open = accumulate(facets.index_map, facets.index[open_sides], 1.0) > 0
        fixed = np.flatnonzero(np.repeat(is_open, nodes))
        self.layout = layout = Layout(spaces.comm, facets.index_map, fixed, nodes)
        numbers = global_indices(facets.index_map)[:, None] * nodes + np.arange(nodes)
        numbers[is_open] = -1
        numbers = numbers[elements.facets]  # (cells, d + 1, nodes)

        lattice = basis.lattice[basis.node.ravel()]
        slots = node_slots(clusters, lattice, numbers.reshape(-1, len(lattice), 1))
        matrices = elements.matrices()
        if walls:
            walls.add_to_matrices(matrices)
        np.einsum("cii->ci", matrices)[:] *= 1 + _SHIFT
        self._smoother = PatchSolver(Patches(spaces.comm, layout.size, slots), None, matrices)

        corners = global_indices(vertex_map)
        corners[accumulate(vertex_map, spaces.side_vertices(open_sides), 1.0) > 0] = -1
        corners = corners[spaces.cells.vertices]
        count = vertex_map.size_local
        blocks = linear_blocks(spaces.cells.straight, 1 / elements.weights, 0 * elements.weights)
        if walls:
            add_compliance(discretisation, walls.impedance, blocks)
        matrix = assemble_blocks(spaces.comm, (count, count), corners, corners, blocks)
        laplacian = Laplacian(earthed(matrix, discretisation), spaces.dim, options, "poisson_")

        # ∫λ_v L_i on the reference facet. Each facet's rows come from one of its sides.
        hats = basis.lattice[basis.node[0], 1:] / spaces.degree
        moments = (basis.facet_modes.T @ basis.facet_modes @ hats).round(15)
        own = spaces.side_numbers()
        first = (facets.across(own) >= own)[spaces.sorted_sides]
        rows = numbers[first]
        columns = corners[:, simplex.facet_vertices(spaces.dim)][first]
        blocks = np.broadcast_to(moments, (len(rows), *moments.shape))
        inclusion = assemble_blocks(spaces.comm, (layout.size, count), rows, columns, blocks)
        self._level = LinearLevel(inclusion, laplacian.solve)

    def multiply(self, traces: np.ndarray) -> np.ndarray:
        """The net outflow that traces drive at each node."""
        jumps = np.empty_like(traces)
        self.layout.apply(self._drive, self.layout, traces, jumps)
        return jumps

    def _drive(self, traces: np.ndarray, jumps: np.ndarray) -> None:
        self._elements.drive(traces, jumps)
        if self._walls:
            self._walls.drive(traces, jumps)

    def precondition(self, jumps: np.ndarray) -> np.ndarray:
        """An approximate inverse of `multiply`."""
        traces = np.zeros_like(jumps)
        self._smoother.solve(jumps, traces)
        traces += self._level.correction(jumps)
        return traces

    def solve(self, jumps: np.ndarray, rtol: float, atol: float = 0.0) -> np.ndarray:
        """The traces that drive these jumps."""
        operators = (self.multiply, self.precondition)
        smoothed = self.precondition(jumps)
        return conjugate_gradients(
            self.layout.comm, *operators, jumps, smoothed, rtol, atol, _MOST_ITERATIONS
        )[0]
