"""The velocity operator on continuous vector P_k and P_1, where ∇_w is the ordinary gradient.

In a body of revolution these spaces hold u, and not the flux density Ru. Its smooth flows have far
less energy than the plane operator gives them.
"""

import functools
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import basix.ufl
import numpy as np
from dolfinx import fem

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import Simplices
from wgstokes.lift.batches import interleave
from wgstokes.lift.nodal import Coefficients
from wgstokes.physics.material import cell_means
from wgstokes.support.compiler import Library
from wgstokes.support.operators import (
    Layout,
    LocalMap,
    Shell,
    assemble_blocks,
    constrained_operator,
    fill_empty_rows,
    rectangular_operator,
)
from wgstokes.support.parallel import accumulate, anywhere, global_indices
from wgstokes.system.discretisation import Discretisation

_CUT_OFF = 0.2  # the factor in `holding_stiffness` that took the fewest iterations on curved walls


def kernels(discretisation: Discretisation) -> Library:
    """The compiled kernels of the preconditioner."""
    return discretisation.jumps.frame.compile("preconditioner/kernels.c")


class ContinuousSpace:
    """Continuous vector polynomials that vanish where the velocity is given.

    Attributes:
        nodes: (cells, nodes), local node numbers, in the sorted frame.
        points: (nodes, d), their reference coordinates.
        free_numbers: (local nodes, d), the global number of each component, or −1 if it is held.
        partly_held: The slip sides and the axis, and then those of ports.
    """

    def __init__(self, discretisation: Discretisation, linear: bool) -> None:
        self.discretisation = discretisation
        self.linear = linear
        spaces = discretisation.spaces
        cells, d = spaces.cells, spaces.dim
        index_map = cells.vertex_map
        self.nodes = cells.vertices
        self.points = simplex.vertices(d)
        if not linear:
            lagrange = discretisation.nodal.basis.lagrange
            dofmap = fem.functionspace(cells.skeleton, basix.ufl.wrap_element(lagrange)).dofmap
            index_map = dofmap.index_map
            self.points = lagrange.points
            own = simplex.node_orders(self.points)[cells.order_index]
            self.nodes = dofmap.list[cells.rows[:, None], own]
        boundary = discretisation.boundary
        self._coordinates = boundary.coordinates
        self._slip = np.concatenate([boundary.slip, boundary.coordinates.axis])
        walls = np.setdiff1d(boundary.held, boundary.coordinates.axis)
        held = accumulate(index_map, self.nodes_on(walls), 1.0)
        self.layout = Layout(spaces.comm, index_map, np.flatnonzero(np.repeat(held, d)), d)
        self.free_numbers = global_indices(index_map)[:, None] * d + np.arange(d)
        self.free_numbers[held > 0] = -1
        self._offsets = interleave((self.nodes * d).astype(np.intc))
        self.partly_held = np.concatenate([self._slip, boundary.straight])
        self._slips = anywhere(spaces.comm, self.partly_held.size > 0)

    def nodes_on(self, sides: np.ndarray) -> np.ndarray:
        """The nodes of sides, (sides, nodes on a facet)."""
        cells, facets = self.discretisation.spaces.sorted_facets(sides)
        on_facet = np.array([np.flatnonzero(w < 1e-10) for w in simplex.barycentric(self.points).T])
        return self.nodes[cells[:, None], on_facet[facets]]

    def coefficients(self, c: Coefficients) -> Coefficients:
        """Those of these spaces, with no drag but friction, as there are no jumps to upwind."""
        spaces = self.discretisation.spaces
        slips = spaces.among(np.arange(c.drag.size), self.discretisation.boundary.slip)
        c = replace(c, drag=c.drag * slips)
        if not self._coordinates.is_revolved:
            return c
        R = self._coordinates.cell_weights
        weights = R / cell_means(spaces, np.divide(1, self._coordinates.point_weights))
        return replace(
            c,
            viscosity=weights * c.viscosity,
            resistance=weights * c.resistance,
            wind=R[:, None] ** 2 * c.wind,
            drag=np.repeat(R**2, spaces.dim + 1) * c.drag,
            impedance=None
            if c.impedance is None
            else np.repeat(R**2, spaces.dim + 1) * c.impedance,
            tensor=None if c.tensor is None else weights[:, None, None] * c.tensor,
        )

    def embedding(self) -> PETSc.Mat:
        """The inclusion in BDM's nodal dofs."""
        discretisation = self.discretisation
        nodal = self.discretisation.nodal
        cells = (
            nodal.jumps.count,
            nodal.basis.tables,
            nodal.jumps.batches,
            nodal.shapes,
            *nodal.bent,
        )
        forward, transposed = (
            functools.partial(
                kernels(discretisation).call, name, *cells, self.linear, self._offsets
            )
            for name in ("embed", "embed_transposed")
        )
        fine = discretisation.velocity
        if self._coordinates.is_revolved:
            forward, transposed = _weighted(forward, transposed, self._dof_weights())
        return rectangular_operator("WGEmbed", fine, self.layout, forward, transposed)

    def _dof_weights(self) -> np.ndarray:
        """R at each local nodal dof."""
        spaces = self.discretisation.spaces
        basis = self.discretisation.nodal.basis
        r = spaces.cells.straight.corners[:, :, 0] @ basis.lattice.T / spaces.degree
        weights = self.discretisation.velocity.zeros()
        weights[spaces.sorted_dofs[:, basis.dof]] = self._coordinates.weight(r)[:, :, None]
        return weights

    def interpolation(self, linear: "ContinuousSpace") -> PETSc.Mat:
        """The inclusion of P_1 in this space."""
        d = self.points.shape[1]
        nodes, first = np.unique(self.nodes, return_index=True)
        owned = nodes < self.layout.size // d
        cell, point = np.divmod(first[owned], len(self.points))
        weights = np.round(simplex.barycentric(self.points), 14)[point]
        return assemble_blocks(
            self.layout.comm,
            (self.layout.size, linear.layout.size),
            self.free_numbers[nodes[owned]].reshape(-1, 1),
            linear.free_numbers[linear.nodes[cell]].swapaxes(1, 2).reshape(-1, d + 1),
            np.repeat(weights, d, axis=0)[:, None],
        )

    def high_order_operator(self, c: Coefficients) -> PETSc.Mat:
        """The matrix-free operator on P_k."""
        layout = self.layout
        nodal = self.discretisation.nodal
        local_map = functools.partial(
            kernels(self.discretisation).call,
            "continuous",
            *(nodal.jumps.count, nodal.basis.tables, nodal.shapes),
            *(*nodal.pack(c)[:-2], self._offsets),
        )
        shape = layout.comm, layout.size, layout.size
        interior = constrained_operator("WGContinuous", layout, local_map).matrix(*shape)
        if not self._slips:
            return interior
        walls = self._slip_matrix(c)

        def multiply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            interior.mult(x, y)
            walls.multAdd(x, y, y)

        return Shell("WGSlip", multiply).matrix(*shape)

    def linear_operator(self, c: Coefficients) -> PETSc.Mat:
        """The assembled operator on P_1, with the modes that algebraic multigrid must keep."""
        cells = self.discretisation.spaces.cells.straight
        d = self.points.shape[1]
        numbers = self.free_numbers[self.nodes]
        if self._coordinates.is_revolved:
            r = self._coordinates.cell_weights / (2 * np.pi)
            hoop = np.multiply.outer((1 + c.symmetric) * c.viscosity / r**2, np.diag([1, 0]))
            c = replace(c, tensor=hoop if c.tensor is None else hoop + c.tensor)
        scalar = linear_blocks(cells, c.viscosity, c.resistance)
        scalar += np.einsum(
            "c,cja,ca->cj", cells.volumes / (d + 1), cells.barycentric_gradients, c.wind
        )[:, None]
        if c.symmetric or c.tensor is not None:  # the components are coupled
            weighted = (
                cells.barycentric_gradients
                * (c.symmetric * c.viscosity * cells.volumes)[:, None, None]
            )
            blocks = np.einsum(
                "cib,cja->ciajb", weighted, cells.barycentric_gradients
            )  # (μ∇uᵀ, ∇v)
            blocks += np.einsum("cij,ab->ciajb", scalar, np.eye(d))
            if c.tensor is not None:
                blocks += tensor_blocks(cells, c.tensor)
            size = d * (d + 1)
            matrix = self._assemble(numbers.reshape(-1, size), blocks.reshape(-1, size, size))
        else:
            by_component = numbers.swapaxes(1, 2).reshape(-1, d + 1)
            matrix = self._assemble(by_component, np.repeat(scalar, d, axis=0))
        fill_empty_rows(matrix)
        if self._slips:
            matrix.axpy(1.0, self._slip_matrix(c))
        matrix.setBlockSize(d)
        if c.symmetric:
            matrix.setNearNullSpace(self._rigid_motions(matrix.createVecLeft()))
        return matrix

    def _rigid_motions(self, coordinates: PETSc.Vec) -> PETSc.NullSpace:
        cells = self.discretisation.spaces.cells
        x = np.zeros(self.free_numbers.shape)
        x[self.nodes] = (cells.straight.corners - cells.centre) / cells.length
        coordinates.array_w[:] = x.ravel()[: self.layout.size]
        return PETSc.NullSpace().createRigidBody(coordinates)

    def holding_stiffness(self, c: Coefficients) -> np.ndarray:
        """On each partly held side, the energy per area of a unit velocity in the held part.

        On a slip wall that part is cut off by a layer of BDM's basis functions. They point along
        edges, so on a skewed cell they are much larger than their normal part. At a port it is a
        jump, which the lift sees.
        """
        spaces = self.discretisation.spaces
        walls = len(self._slip)
        cell, facet = spaces.sorted_facets(self.partly_held)
        straight = spaces.cells.straight
        d = spaces.dim
        k = spaces.degree
        steepness = straight.steepness[cell]
        across = steepness[np.arange(len(cell)), facet]
        edges = straight.corners[cell] - straight.corners[cell, facet, None]
        skew = (edges**2).sum(axis=(1, 2)) / d * across**2
        layers = (k + 1) * (k + d)
        viscous = c.viscosity[cell] * layers * steepness.max(axis=1) ** 2
        cut_off = _CUT_OFF * skew * (viscous + c.resistance[cell] / layers) / across
        lifted = c.viscosity[cell] * (k + 2) * (k + 1 + d) * across
        return np.concatenate([cut_off[:walls], lifted[walls:]])

    def _slip_matrix(self, c: Coefficients) -> PETSc.Mat:
        """The energy of friction and of `holding_stiffness`, lumped at the sides' nodes."""
        spaces = self.discretisation.spaces
        slip = self.partly_held
        normals = spaces.unit_normals(slip)
        walls = len(self._slip)
        held = normals[:, :, None] * normals[:, None]
        held[walls:] = np.eye(spaces.dim) - held[walls:]
        blocks = self.holding_stiffness(c)[:, None, None] * held + c.drag[
            slip, None, None
        ] * np.eye(spaces.dim)
        if c.impedance is not None:
            blocks += c.impedance[slip, None, None] * normals[:, :, None] * normals[:, None]
        nodes = self.nodes_on(slip)
        blocks *= spaces.side_areas(slip)[:, None, None] / nodes.shape[1]
        numbers = self.free_numbers[nodes.ravel()]
        return self._assemble(numbers, np.repeat(blocks, nodes.shape[1], axis=0))

    def _assemble(self, numbers: np.ndarray, blocks: np.ndarray) -> PETSc.Mat:
        layout = self.layout
        d = self.points.shape[1]
        return assemble_blocks(layout.comm, (layout.size,) * 2, numbers, numbers, blocks, d)


def _weighted(forward: LocalMap, transposed: LocalMap, weights: np.ndarray) -> tuple[Any, Any]:
    """A map whose image is multiplied by weights, and its transpose."""

    def weighted(x: np.ndarray, y: np.ndarray) -> None:
        forward(x, image := np.zeros_like(y))
        y += weights * image

    return weighted, lambda x, y: transposed(weights * x, y)


def linear_blocks(cells: Simplices, diffusivity: np.ndarray, reaction: np.ndarray) -> np.ndarray:
    """(κ∇u, ∇v) + (σu, v) for scalar P_1, (cells, d + 1, d + 1). κ may be a tensor."""
    corners = cells.barycentric_gradients.shape[1]
    fluxes = (
        cells.barycentric_gradients @ diffusivity
        if diffusivity.ndim > 1
        else cells.barycentric_gradients * diffusivity[:, None, None]
    )
    mass = (1 + np.eye(corners)) / (corners * (corners + 1))
    blocks = (
        fluxes @ cells.barycentric_gradients.swapaxes(1, 2).copy() + reaction[:, None, None] * mass
    )
    return blocks * cells.volumes[:, None, None]


def tensor_blocks(cells: Simplices, tensor: np.ndarray) -> np.ndarray:
    """(Tu, v) for vector P_1, (cells, vertex, component, vertex, component)."""
    mass = linear_blocks(cells, np.zeros(len(tensor)), np.ones(len(tensor)))
    return np.einsum("cij,cab->ciajb", mass, tensor)
