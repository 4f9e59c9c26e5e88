"""A coarse level for velocity and pressure together, for steady flow with convection.

The block-triangular preconditioner misses the long waves that an eddy carries round, and Newton's
term (u · ∇)w. Stabilised P_1 for both fields has them, and is small enough to factorise. It goes
first, and the block-triangular preconditioner takes the residual that it leaves. On a large mesh
both fields take a coarser level of algebraic multigrid instead.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from wgstokes.geometry.cells import Cells
from wgstokes.preconditioner.auxiliary import ContinuousSpace, linear_blocks
from wgstokes.preconditioner.coefficients import is_windy, mean_coefficients, upwinded
from wgstokes.preconditioner.level import LinearLevel, may_factorise
from wgstokes.preconditioner.schur import pressure_inclusion
from wgstokes.preconditioner.triangular import PreconditionerParts
from wgstokes.support.mumps import mumps_options
from wgstokes.support.operators import as_one_matrix, assemble_blocks, preconditioner_for
from wgstokes.support.parallel import accumulate, anywhere, global_indices
from wgstokes.system.block_system import BlockSystem

_UPWINDING = 0.1  # times speed · h, added to the viscosity
_STABILISATION = 0.4  # of the usual time scale τ in Brezzi and Pitkäranta's term τ(∇p, ∇q)
_DENSER = 2  # aggregates couple with more neighbours than vertices do
_LEAK = 1e-6  # a mass term, over the domain's length squared, stands in for the nullspace


def serves(system: BlockSystem, pc_parts: PreconditionerParts) -> bool:
    """Whether the level pays. Collective.

    Resistance, as in a time step, damps the long waves anyway. In 3D boundary layers it is the
    short ones that set the number of iterations.
    """
    spaces = system.discretisation.spaces
    resistant = anywhere(spaces.comm, system.operator.means.resistance)
    layered = spaces.dim == 3 and pc_parts.clusters.found
    return not resistant and not layered and is_windy(system)


def preset(system: BlockSystem) -> dict[str, Any]:
    """The default PETSc options."""
    options = {"pc_type": "lu", **mumps_options(system.discretisation.comm)}
    return {f"coupled_{name}": value for name, value in options.items()}


class CoupledLevel:
    """The level for one system. PETSc's options must hold `preset` while it is made."""

    def __init__(self, system: BlockSystem, pc_parts: PreconditionerParts, prefix: str) -> None:
        self._system = system
        self._change = pc_parts.to_moments
        discretisation = system.discretisation
        linear = pc_parts.hierarchy.linear
        spaces = discretisation.spaces
        corners = global_indices(spaces.cells.vertex_map)[spaces.cells.vertices]
        pressures = pressure_inclusion(discretisation, corners, np.zeros(corners.shape))
        blocks = [[linear.embedding(), None], [None, pressures]]
        inclusion = PETSc.Mat().createNest(blocks, comm=spaces.comm)
        if may_factorise(spaces.cells.vertex_map.size_global, spaces.dim):
            factors = preconditioner_for(_matrix(system, linear, corners), f"{prefix}coupled_")
            self._level = LinearLevel(inclusion, factors.apply)
        else:
            scalar = _coarsening(spaces.cells, corners)
            ratio = (scalar.size[0] / scalar.size[1]) ** (1 / spaces.dim)
            both = as_one_matrix([[_for_vectors(scalar, spaces.dim), None], [None, scalar]])
            matrix = _matrix(system, linear, corners, ratio).ptap(both)
            factors = preconditioner_for(matrix, f"{prefix}coupled_")
            coarser = LinearLevel(both, factors.apply)
            self._level = LinearLevel(
                inclusion, lambda b, x: x.setArray(coarser.correction(b.array_r))
            )
        self._failed = anywhere(spaces.comm, np.array(factors.getFailedReason() != 0))
        self._rest = discretisation.vector()

    def apply(
        self,
        then: Callable[[PETSc.Vec, PETSc.Vec], None],
        scale: np.ndarray,
        x: PETSc.Vec,
        y: PETSc.Vec,
    ) -> None:
        """As `Triangular.apply`, where `then` is that with its `scale`."""
        if self._failed:
            return then(x, y)
        correction = self._solve(x.array_r * scale)
        rest = self._rest
        self._system.multiply(correction, rest.array_w)
        rest.array_w[:] = x.array_r - rest.array_r / scale
        then(rest, y)
        y.array_w[:] += correction * scale

    def _solve(self, residual: np.ndarray) -> np.ndarray:
        split = self._system.discretisation.split
        force, sources = split(residual)
        u, p = split(self._level.correction(np.append(self._change.transposed(force), sources)))
        return np.append(self._change.forward(u), p)


def _coarsening(cells: Cells, corners: np.ndarray) -> PETSc.Mat:
    """The interpolation from the first level of smoothed aggregation that is small enough."""
    ones = np.ones(cells.count)
    blocks = linear_blocks(cells.straight, ones, ones / cells.length**2)
    sizes = (cells.vertex_map.size_local,) * 2
    multigrid = PETSc.PC().create(cells.comm)
    multigrid.setType(PETSc.PC.Type.GAMG)
    multigrid.setOperators(assemble_blocks(cells.comm, sizes, corners, corners, blocks))
    multigrid.setUp()
    finest, *others = map(multigrid.getMGInterpolation, range(multigrid.getMGLevels() - 1, 0, -1))
    for further in others:
        if not may_factorise(_DENSER * finest.size[1], cells.dim):
            finest = finest @ further
    return finest


def _for_vectors(scalar: PETSc.Mat, dim: int) -> PETSc.Mat:
    """A matrix for each of the interleaved components."""
    rows = csr_array(scalar.getValuesCSR()[::-1], (scalar.local_size[0], scalar.size[1]))
    rows = kron(rows, eye_array(dim), "csr")
    parts = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = [(dim * size, None) for size in scalar.local_size]
    return PETSc.Mat().createAIJ(sizes, csr=parts, comm=scalar.comm)


def _matrix(
    system: BlockSystem, linear: ContinuousSpace, corners: np.ndarray, ratio: float = 1.0
) -> PETSc.Mat:
    """[[A, Bᵀ], [B, −τL]], with each rank's velocities before its pressures.

    It is stabilised for cells that are `ratio` times as large.
    """
    cells = system.discretisation.spaces.cells
    c = mean_coefficients(system, windy=True)
    straight, d, comm = cells.straight, cells.dim, cells.comm
    numbers = linear.free_numbers[linear.nodes].reshape(-1, d * (d + 1))
    sizes = linear.layout.size, cells.vertex_map.size_local

    tensor = system.operator.means.tensor
    coordinates = system.discretisation.boundary.coordinates
    R = coordinates.cell_weights
    if system.convection and system.convection.exact:
        gradient = _wind_gradient(cells, R[:, None] * c.wind) / R[:, None, None]
        gradient = gradient.mT if system.convection.transposed else gradient
        tensor = gradient if tensor is None else gradient + tensor
    whole = linear.coefficients(replace(c, tensor=tensor))
    A = linear.linear_operator(upwinded(whole, cells, ratio * _UPWINDING))
    slopes = R[:, None, None] * straight.barycentric_gradients
    slopes[:, :, 0] += coordinates.is_revolved * 2 * np.pi / (d + 1)
    divergence = -straight.volumes[:, None] / (d + 1) * slopes.reshape(numbers.shape)
    blocks = np.repeat(divergence[:, None], d + 1, axis=1)
    B = assemble_blocks(comm, sizes[::-1], corners, numbers, blocks)
    G = assemble_blocks(comm, sizes, numbers, corners, blocks.mT)

    convective = np.abs(np.einsum("cva,ca->cv", straight.barycentric_gradients, c.wind)).sum(axis=1)
    viscous = 4 * c.viscosity * (straight.barycentric_gradients**2).sum(axis=(1, 2))
    resistance = system.material.greatest_resistance(system.discretisation.spaces)
    tau = _STABILISATION / np.hypot(convective / ratio, viscous / ratio**2 + resistance)
    blocks = -linear_blocks(straight, tau, _LEAK * tau / cells.length**2)
    C = assemble_blocks(comm, (sizes[1],) * 2, corners, corners, blocks)
    return as_one_matrix([[A, G], [B, C]])


def _wind_gradient(cells: Cells, wind: np.ndarray) -> np.ndarray:
    """(cells, d, d), that of the cells' winds once they are averaged at the vertices."""
    weighted = cells.straight.volumes * np.vstack([np.ones(cells.count), wind.T])
    volume, *sums = (accumulate(cells.vertex_map, cells.vertices, w[:, None]) for w in weighted)
    at_vertices = np.column_stack(sums)[cells.vertices] / volume[cells.vertices, None]
    return at_vertices.mT @ cells.straight.barycentric_gradients
