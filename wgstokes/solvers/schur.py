"""The pressure preconditioner, an approximate inverse of the Schur complement S = B A⁻¹ Bᵀ.

    S⁻¹ ≈ μM⁻¹ + σH⁻¹ + (−div w∇)⁻¹

The first term serves Stokes flow at short wavelengths. The last, on continuous P_1, serves long
ones: there the flow follows Darcy's law with the mobility w, whether a resistance or the walls of a
long channel hold it back. H is the cell-diagonal part of the pressure's Laplacian, so with w = 1/σ
the last two terms are the inverse Laplacian of Cahouet and Chabard. Convection turns the last term
into (−div w∇)⁻¹(1 + div wu), the pressure convection–diffusion preconditioner.
"""

from petsc4py import PETSc

import numpy as np

from wgstokes import reference
from wgstokes.boundary import facet_shares
from wgstokes.discretisation import Discretisation
from wgstokes.matrices import assemble_blocks, fill_empty_rows
from wgstokes.parallel import accumulate, anywhere, global_indices
from wgstokes.solvers.auxiliary import linear_blocks
from wgstokes.solvers.coefficients import Coefficients
from wgstokes.solvers.smoother import diffusion_blocks
from wgstokes.system import BlockSystem


class Schur:
    """Applies the approximation of S⁻¹.

    Args:
        system: The block system.
        coefficients: Its coefficients.
        velocity: A preconditioner for A, which gives the mobility.
        prefix: The options prefix of the solver on P_1.
    """

    def __init__(
        self, system: BlockSystem, coefficients: Coefficients, velocity: PETSc.PC, prefix: str
    ) -> None:
        discretisation, spaces = system.discretisation, system.discretisation.spaces
        cells, comm, size = spaces.cells, spaces.comm, discretisation.sizes[1]
        rows = global_indices(spaces.Q.dofmap.index_map)[spaces.pressure_dofs]
        self._local = assemble_blocks(
            comm,
            (size, size),
            rows,
            rows,
            _local_blocks(discretisation, coefficients.upwinded(cells, 0.05)),
        )

        # The pressure is given on an open boundary.
        vertex_map, vertices = spaces.mesh.topology.index_map(0), cells.entities(0)
        cell, facet = spaces.split(discretisation.boundary.open)
        on_open = vertices[cell[:, None], reference.facet_vertices(spaces.dim)[facet]]
        fixed = accumulate(vertex_map, on_open, 1.0) > 0
        numbers, count = np.where(fixed, -1, global_indices(vertex_map)), vertex_map.size_local
        weights = reference.barycentric(spaces.elements.pressure.basix_element.points).round(14)
        weights = np.broadcast_to(weights, (cells.count, *weights.shape))
        self._inclusion = assemble_blocks(comm, (size, count), rows, numbers[vertices], weights)

        least = 1 / (coefficients.viscosity * system.scaling.rate + coefficients.resistance)
        mobility = np.maximum(_mobility(discretisation, velocity), least)
        self._source = self._inclusion
        if system.convection:
            drift = np.einsum(
                "c,cva,ca->cv", mobility, cells.barycentric_gradients, coefficients.wind
            )
            drift = np.take_along_axis(drift, np.argsort(cells.order, axis=1), axis=1)
            drifting = weights - drift[:, None]
            self._source = assemble_blocks(comm, (size, count), rows, numbers[vertices], drifting)
        # The small mass term stands in for the nullspace of a closed domain.
        blocks = linear_blocks(cells, mobility, 1e-4 * mobility / cells.length**2)
        corners = numbers[cells.vertices]
        darcy = assemble_blocks(comm, (count, count), corners, corners, blocks)
        self._coarse_input, self._coarse_output = darcy.createVecs()
        fill_empty_rows(darcy)
        darcy.setOption(PETSc.Mat.Option.SPD, True)
        self._darcy = PETSc.PC().create(comm)
        self._darcy.setOptionsPrefix(prefix)
        self._darcy.setOperators(darcy)
        self._darcy.setFromOptions()
        self._darcy.setUp()
        self._darcy.setUpOnBlocks()

    def apply(self, r: PETSc.Vec, p: PETSc.Vec) -> None:
        """p ≈ S⁻¹r."""
        self._source.multTranspose(r, self._coarse_input)
        self._darcy.apply(self._coarse_input, self._coarse_output)
        self._local.mult(r, p)
        self._inclusion.multAdd(self._coarse_output, p, p)


def _local_blocks(discretisation: Discretisation, coefficients: Coefficients) -> np.ndarray:
    """μM⁻¹ + σH⁻¹ on each cell."""
    spaces, cells = discretisation.spaces, discretisation.spaces.cells
    points = spaces.elements.pressure.basix_element.points
    orders = np.argsort(reference.vertex_orders(spaces.dim), axis=1)
    values = np.array(
        [reference.modes(spaces.degree - 1, reference.reorder(points, o)) for o in orders]
    )
    # The factor 1.4 centres the spectrum, which lies between the inf-sup constant squared and 1.
    viscosity = (
        1.4 * coefficients.viscosity * (1 + coefficients.symmetric) / np.abs(cells.determinant)
    )
    blocks = viscosity[:, None, None] * (values[0] @ values[0].T)
    if anywhere(spaces.comm, coefficients.resistance):
        share = facet_shares(spaces, discretisation.boundary.open)
        share[share == 0] = 1e-3  # keeps the block of a lone cell regular
        laplacian = diffusion_blocks(discretisation, spaces.degree - 1, np.ones(cells.count), share)
        values = values[cells.order_index]
        inverse = values @ np.linalg.solve(laplacian, values.swapaxes(1, 2))
        blocks += coefficients.resistance[:, None, None] * inverse
    return blocks


def _mobility(discretisation: Discretisation, velocity: PETSc.PC) -> np.ndarray:
    """Each cell's mean speed under a unit force along the axis that gives the most."""
    spaces, layout = discretisation.spaces, discretisation.velocity
    force, response = velocity.getOperators()[0].createVecs()
    integrals, mobility = discretisation.velocity_integrals, np.zeros(spaces.cells.count)
    for along_axis in integrals.swapaxes(0, 1):
        sums = accumulate(spaces.V.dofmap.index_map, spaces.velocity_dofs, along_axis)
        force.array_w[:] = sums[: layout.size]
        force.array_w[layout.owned_fixed] = 0
        velocity.apply(force, response)
        dofs = layout.spread(response.array_r)[spaces.velocity_dofs]
        mobility = np.maximum(mobility, np.einsum("ci,ci->c", along_axis, dofs))
    return mobility / spaces.cells.volumes
