"""The velocity operator on continuous vector P_k and P_1, where ∇_w is the ordinary gradient."""

import functools

from petsc4py import PETSc

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap

from wgstokes import reference
from wgstokes.cells import Cells
from wgstokes.discretisation import Discretisation
from wgstokes.lift.batches import interleave, structs
from wgstokes.matrices import (
    Layout,
    Shell,
    assemble_blocks,
    constrained_operator,
    fill_empty_rows,
    rectangular_operator,
)
from wgstokes.parallel import accumulate, anywhere, global_indices
from wgstokes.solvers.coefficients import Coefficients
from wgstokes.solvers.smoother import kernels


class ContinuousSpace:
    """Continuous vector polynomials that vanish where the velocity is given.

    Attributes:
        nodes: (cells, nodes), local node numbers, in the sorted frame.
        points: (nodes, d), their reference coordinates.
    """

    def __init__(self, discretisation: Discretisation, linear: bool) -> None:
        self.discretisation, spaces = discretisation, discretisation.spaces
        cells, d = spaces.cells, spaces.dim
        self.index_map: IndexMap = spaces.mesh.topology.index_map(0)
        self.nodes, self.points = cells.vertices, reference.vertices(d)
        if not linear:
            lagrange = discretisation.jumps.frame.lagrange
            dofmap = fem.functionspace(spaces.mesh, basix.ufl.wrap_element(lagrange)).dofmap
            self.index_map, self.points = dofmap.index_map, lagrange.points
            own = reference.node_orders(self.points)[cells.order_index]
            self.nodes = dofmap.list[cells.all[:, None], own]
        held = accumulate(self.index_map, self.nodes_on(discretisation.boundary.held), 1.0)
        self.layout = Layout(spaces.comm, self.index_map, np.flatnonzero(np.repeat(held, d)), d)
        self.free_numbers = global_indices(self.index_map)[:, None] * d + np.arange(d)
        self.free_numbers[held > 0] = -1

    def nodes_on(self, sides: np.ndarray) -> np.ndarray:
        """The nodes of sides, (sides, nodes on a facet)."""
        cells, facets = self.discretisation.spaces.sorted_facets(sides)
        on_facet = np.array(
            [np.flatnonzero(w < 1e-10) for w in reference.barycentric(self.points).T]
        )
        return self.nodes[cells[:, None], on_facet[facets]]

    def slip_penalty(self, coefficients: Coefficients) -> PETSc.Mat:
        """The energy that slip walls add: friction, and that of cutting off the normal velocity."""
        spaces, slip = self.discretisation.spaces, self.discretisation.boundary.slip
        cells, d, k = spaces.split(slip)[0], spaces.dim, spaces.degree
        slopes = spaces.side_gradients(slip)
        steepness = np.linalg.norm(slopes, axis=1)
        normals, depth = slopes / steepness[:, None], 1 / ((k + 1) * (k + d) * steepness)
        normal = 5 * (
            coefficients.viscosity[cells] / depth + coefficients.resistance[cells] * depth
        )
        blocks = np.einsum("s,sa,sb->sab", normal, normals, normals)
        blocks += coefficients.friction[:, None, None] * np.eye(d)
        nodes = self.nodes_on(slip)
        blocks *= spaces.side_areas(slip)[:, None, None] / nodes.shape[1]
        numbers = self.free_numbers[nodes.ravel()]
        return self.assemble(numbers, np.repeat(blocks, nodes.shape[1], axis=0))

    def assemble(self, numbers: np.ndarray, blocks: np.ndarray) -> PETSc.Mat:
        """A square matrix on this space."""
        layout, d = self.layout, self.points.shape[1]
        return assemble_blocks(layout.comm, (layout.size,) * 2, numbers, numbers, blocks, d)

    def embedding(self, weights: np.ndarray) -> PETSc.Mat:
        """The inclusion of P_k in BDM_k; `weights` split each facet's dofs between its cells."""
        jumps, library = self.discretisation.jumps, kernels(self.discretisation)
        fine, coarse = self.discretisation.velocity, self.layout
        offsets = interleave((self.nodes * self.points.shape[1]).astype(np.intc))
        arguments = (jumps.count, jumps.frame.tables, jumps.batches, weights, offsets)
        forward, transposed = (
            functools.partial(library.call, name, *arguments)
            for name in ("embed", "embed_transposed")
        )
        return rectangular_operator("WGEmbed", fine, coarse, forward, transposed)

    def interpolation(self, linear: "ContinuousSpace") -> PETSc.Mat:
        """The inclusion of P_1 in this space."""
        d = self.points.shape[1]
        nodes, first = np.unique(self.nodes, return_index=True)
        owned = nodes < self.index_map.size_local
        cell, point = np.divmod(first[owned], len(self.points))
        weights = np.round(reference.barycentric(self.points), 14)[point]
        return assemble_blocks(
            self.layout.comm,
            (self.layout.size, linear.layout.size),
            self.free_numbers[nodes[owned]].reshape(-1, 1),
            linear.free_numbers[linear.nodes[cell]].swapaxes(1, 2).reshape(-1, d + 1),
            np.repeat(weights, d, axis=0)[:, None],
        )


def high_order_operator(
    space: ContinuousSpace, coefficients: Coefficients
) -> tuple[PETSc.Mat, PETSc.Vec]:
    """The matrix-free operator on P_k, and its diagonal, with zero for the fixed dofs."""
    discretisation, layout = space.discretisation, space.layout
    spaces, jumps, frame = discretisation.spaces, discretisation.jumps, discretisation.jumps.frame
    cells, d = spaces.cells, spaces.dim
    size = np.abs(cells.determinant)
    viscosity, resistance = size * coefficients.viscosity, size * coefficients.resistance
    wind = size[:, None] * coefficients.wind
    local_map = functools.partial(
        kernels(discretisation).call,
        *("continuous", jumps.count, frame.tables, jumps.batches),
        structs(viscosity, resistance, wind, np.zeros((cells.count, d + 1))),
        *(coefficients.symmetric, bool(resistance.any() or wind.any())),
        interleave((space.nodes * d).astype(np.intc)),
    )
    operator = constrained_operator("WGContinuous", layout, local_map).matrix(
        layout.comm, layout.size, layout.size
    )

    metric = cells.inverse @ cells.inverse.swapaxes(1, 2).copy()
    squares = np.einsum("jmn,lmn->jln", frame.node_gradient, frame.node_gradient)
    entries = (
        np.tensordot(metric, squares, axes=2)
        * (viscosity * (1 + coefficients.symmetric / d))[:, None]
    )
    entries += resistance[:, None] * (frame.node_modes**2).sum(axis=0)
    diagonal = operator.createVecLeft()
    diagonal.array_w[:] = np.repeat(accumulate(space.index_map, space.nodes, entries), d)[
        : layout.size
    ]
    if anywhere(layout.comm, discretisation.boundary.slip.size > 0):
        penalty, interior = space.slip_penalty(coefficients), operator
        diagonal += penalty.getDiagonal()

        def multiply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            interior.mult(x, y)
            penalty.multAdd(x, y, y)

        operator = Shell("WGSlip", multiply).matrix(layout.comm, layout.size, layout.size)
    diagonal.array_w[layout.owned_fixed] = 0
    return operator, diagonal


def linear_blocks(
    cells: Cells, diffusivity: np.ndarray, reaction: np.ndarray | float
) -> np.ndarray:
    """(κ∇u, ∇v) + (σu, v) for scalar P_1, (cells, d + 1, d + 1)."""
    slopes, d = cells.barycentric_gradients, cells.dim
    blocks = (slopes @ slopes.swapaxes(1, 2).copy()) * (diffusivity * cells.volumes)[:, None, None]
    return blocks + (reaction * cells.volumes)[:, None, None] * (1 + np.eye(d + 1)) / (
        (d + 1) * (d + 2)
    )


def linear_operator(space: ContinuousSpace, coefficients: Coefficients) -> PETSc.Mat:
    """The assembled operator on P_1, with the modes that algebraic multigrid must keep."""
    cells, layout = space.discretisation.spaces.cells, space.layout
    slopes, d = cells.barycentric_gradients, cells.dim
    scalar = linear_blocks(cells, coefficients.viscosity, coefficients.resistance)
    scalar += np.einsum("c,cja,ca->cj", cells.volumes / (d + 1), slopes, coefficients.wind)[:, None]
    numbers = space.free_numbers[space.nodes]
    if coefficients.symmetric:
        blocks = np.einsum(
            "c,cib,cja->ciajb", coefficients.viscosity * cells.volumes, slopes, slopes
        )
        blocks += np.einsum("cij,ab->ciajb", scalar, np.eye(d))
        size = d * (d + 1)
        matrix = space.assemble(numbers.reshape(-1, size), blocks.reshape(-1, size, size))
    else:
        matrix = space.assemble(
            numbers.swapaxes(1, 2).reshape(-1, d + 1), np.repeat(scalar, d, axis=0)
        )
    fill_empty_rows(matrix)
    if anywhere(layout.comm, space.discretisation.boundary.slip.size > 0):
        matrix.axpy(1.0, space.slip_penalty(coefficients))
    matrix.setBlockSize(d)
    if coefficients.symmetric:
        x = np.zeros((len(space.free_numbers), d))
        x[space.nodes] = cells.nodes[cells.all[:, None], cells.order, :d]
        coordinates = matrix.createVecLeft()
        coordinates.array_w[:] = ((x - cells.centre) / cells.length).ravel()[: layout.size]
        matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
    return matrix
