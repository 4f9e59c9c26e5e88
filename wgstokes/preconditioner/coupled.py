"""A coarse level for velocity and pressure together, for steady flow with convection.

The block-triangular preconditioner misses the long waves that an eddy carries round, and Newton's
term (u · ∇)w. Stabilised P_1 for both fields has them, and is small enough to factorise. It goes
first, and the block-triangular preconditioner takes the residual that it leaves.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import numpy as np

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
_LEAK = 1e-6  # a mass term, over the domain's length squared, stands in for the nullspace


def serves(system: BlockSystem, pc_parts: PreconditionerParts) -> bool:
    """Whether the level pays. Collective.

    Resistance, as in a time step, damps the long waves anyway. In 3D boundary layers it is the
    short ones that set the number of iterations.
    """
    spaces = system.discretisation.spaces
    small = may_factorise(spaces.cells.vertex_map.size_global, spaces.dim)
    resistant = anywhere(spaces.comm, system.operator.means.resistance)
    layered = spaces.dim == 3 and pc_parts.clusters.found
    return small and not resistant and not layered and is_windy(system)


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
        factors = preconditioner_for(_matrix(system, linear, corners), f"{prefix}coupled_")
        self._level = LinearLevel(PETSc.Mat().createNest(blocks, comm=spaces.comm), factors.apply)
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


def _matrix(system: BlockSystem, linear: ContinuousSpace, corners: np.ndarray) -> PETSc.Mat:
    """[[A, Bᵀ], [B, −τL]], with each rank's velocities before its pressures."""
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
    A = linear.linear_operator(upwinded(whole, cells, _UPWINDING))
    slopes = R[:, None, None] * straight.barycentric_gradients
    slopes[:, :, 0] += coordinates.is_revolved * 2 * np.pi / (d + 1)
    divergence = -straight.volumes[:, None] / (d + 1) * slopes.reshape(numbers.shape)
    blocks = np.repeat(divergence[:, None], d + 1, axis=1)
    B = assemble_blocks(comm, sizes[::-1], corners, numbers, blocks)
    G = assemble_blocks(comm, sizes, numbers, corners, blocks.mT)

    convective = np.abs(np.einsum("cva,ca->cv", straight.barycentric_gradients, c.wind)).sum(axis=1)
    viscous = 4 * c.viscosity * (straight.barycentric_gradients**2).sum(axis=(1, 2))
    tau = _STABILISATION / np.hypot(
        convective, viscous + system.material.greatest_resistance(system.discretisation.spaces)
    )
    blocks = -linear_blocks(straight, tau, _LEAK * tau / cells.length**2)
    C = assemble_blocks(comm, (sizes[1],) * 2, corners, corners, blocks)
    return as_one_matrix([[A, G], [B, C]])


def _wind_gradient(cells: Cells, wind: np.ndarray) -> np.ndarray:
    """(cells, d, d), that of the cells' winds once they are averaged at the vertices."""
    weighted = cells.straight.volumes * np.vstack([np.ones(cells.count), wind.T])
    volume, *sums = (accumulate(cells.vertex_map, cells.vertices, w[:, None]) for w in weighted)
    at_vertices = np.column_stack(sums)[cells.vertices] / volume[cells.vertices, None]
    return at_vertices.mT @ cells.straight.barycentric_gradients
