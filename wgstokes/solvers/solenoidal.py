"""Remove the divergence that an early stop leaves in a velocity.

Each cell's net source is passed through facets, as a current through a network of resistors, with
one unknown for each cell and port. What is left has no mean, and the cell's own dofs remove it.
The correction is about as large as the error that the velocity had anyway.
"""

from petsc4py import PETSc

import numpy as np

from wgstokes.preconditioner import algebraic
from wgstokes.solvers.options import Options
from wgstokes.support.operators import assemble_blocks, fill_empty_rows
from wgstokes.support.parallel import global_indices, total
from wgstokes.system.block_system import BlockSystem

_PRESET = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_max_it": 100}
_ROUND_OFF = 1e-10  # of the fluxes of basis functions, which are of order one or else zero


class Network:
    """The cells and ports of a system, joined by their facets. Every method is collective."""

    def __init__(self, system: BlockSystem, options: Options) -> None:
        self._discretisation = discretisation = system.discretisation
        spaces, boundary = discretisation.spaces, discretisation.boundary
        blocks = discretisation.divergence_blocks(spaces.cells.all)
        normal = spaces.facet_columns.size
        self._inner_dofs = spaces.velocity_dofs[:, normal:]
        # Under the Piola map, the blocks of the cells' own dofs differ only in their sign.
        inner = blocks[:, :, normal:]
        self._inner_inverse = np.linalg.pinv(first := inner[:1].sum(axis=0), _ROUND_OFF)
        self._signs = np.sign(np.einsum("cqi,qi->c", inner, first))[:, None]

        sources = self._net_sources(blocks.sum(axis=1))
        self._currents = sources.transpose(PETSc.Mat())
        conductances = discretisation.velocity.vector()
        conductances.array_w[:] = discretisation.split(system.scaling.weights)[0] ** 2
        self._currents.diagonalScale(conductances)
        laplacian = sources @ self._currents
        in_ports = sum(port.sides.size for port in boundary.ports)
        self._sealed = not total(spaces.comm, boundary.open.size - in_ports)
        if self._sealed:  # earth one node; no current flows there, as the sources balance
            diagonal = laplacian.getDiagonal()
            diagonal.array_w[: int(diagonal.owner_range[0] == 0)] *= 2
            laplacian.setDiagonal(diagonal)
        fill_empty_rows(laplacian)

        self._ksp = PETSc.KSP().create(spaces.comm)
        self._ksp.setOptionsPrefix(f"{options.prefix}network_")
        self._ksp.setOperators(laplacian)
        preset = {f"network_{name}": value for name, value in _PRESET.items()}
        with options.applied(preset | algebraic.preset("network_", False, options.names())):
            self._ksp.setFromOptions()
            self._ksp.setUp()

    def _net_sources(self, fluxes: np.ndarray) -> PETSc.Mat:
        """The sum of B's rows in each cell, from `fluxes` (cells, dofs); then the ports' rows."""
        discretisation, spaces = self._discretisation, self._discretisation.spaces
        comm, count, ports = spaces.comm, spaces.cells.count, discretisation.ports
        columns = global_indices(spaces.V.dofmap.index_map)
        columns[discretisation.boundary.fixed] = -1
        sizes = count + ports.owned, discretisation.sizes[0]
        rows = comm.scan(count) - count + np.arange(count)
        fluxes = np.where(np.abs(fluxes) > _ROUND_OFF, fluxes, 0)
        matrix = assemble_blocks(
            comm, sizes, rows[:, None], columns[spaces.velocity_dofs], fluxes[:, None]
        )
        if ports.count:
            matrix.axpy(1.0, ports.matrix(sizes, comm.allreduce(count), columns))
        return matrix

    def clean(self, system: BlockSystem, x: np.ndarray, residual: np.ndarray, by: float) -> None:
        """Change a block vector's array so that its residual's pressure part falls by a factor."""
        discretisation, spaces = self._discretisation, self._discretisation.spaces
        (u, p), ports = discretisation.split(x), discretisation.ports
        missing = discretisation.split(residual)[1].copy()
        if self._sealed and not discretisation.boundary.closed:
            # Only the level of the pressure can change what the Windkessels let out in all.
            rise = -total(spaces.comm, missing) / system.scaling.conductance.sum()
            p += rise
            ports.tail(missing)[:] += rise * system.compliance

        potential, sources = self._ksp.getOperators()[0].createVecs()
        flow = discretisation.velocity.vector()
        in_cells = missing[spaces.pressure_dofs].sum(axis=1)
        sources.array_w[:] = np.append(in_cells, ports.tail(missing))
        self._ksp.setTolerances(rtol=by)
        self._ksp.solve(sources, potential)
        self._currents.mult(potential, flow)
        discretisation.constrain(discretisation.velocity.free(flow.array_r), met := 0 * missing)
        u += flow.array_r
        left = (missing - met)[spaces.pressure_dofs]
        u[self._inner_dofs] += self._signs * (left @ self._inner_inverse.T)
