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
from wgstokes.lift.nodal import Coefficients
from wgstokes.preconditioner.auxiliary import ContinuousSpace, linear_blocks
from wgstokes.preconditioner.coefficients import is_windy, mean_coefficients, upwinded
from wgstokes.preconditioner.schur import pressure_inclusion
from wgstokes.preconditioner.triangular import Structure
from wgstokes.support.mumps import mumps_options
from wgstokes.support.operators import assemble_blocks, preconditioner_for
from wgstokes.support.parallel import accumulate, anywhere, global_indices
from wgstokes.system.block_system import BlockSystem

_MOST_VERTICES = 150_000, 15_000  # in 2D and 3D; beyond them the factorisation costs too much
_UPWINDING = 0.1  # times speed · h, added to the viscosity
_STABILISATION = 0.4  # of the usual time scale τ in Brezzi and Pitkäranta's term τ(∇p, ∇q)
_LEAK = 1e-6  # a mass term, over the domain's length squared, stands in for the nullspace


def serves(system: BlockSystem, structure: Structure) -> bool:
    """Whether the level pays. Collective.

    Resistance, as in a time step, damps the long waves anyway. In 3D boundary layers it is the
    short ones that set the number of iterations.
    """
    spaces = system.discretisation.spaces
    small = spaces.cells.vertex_map.size_global <= _MOST_VERTICES[spaces.dim - 2]
    resistant = anywhere(spaces.comm, system.operator.means.resistance)
    layered = spaces.dim == 3 and structure.clusters.found
    return small and not resistant and not layered and is_windy(system)


def preset(system: BlockSystem) -> dict[str, Any]:
    """The default PETSc options."""
    options = {"pc_type": "lu", **mumps_options(system.discretisation.comm)}
    return {f"coupled_{name}": value for name, value in options.items()}


class CoupledLevel:
    """The level for one system. PETSc's options must hold `preset` while it is made."""

    def __init__(self, system: BlockSystem, structure: Structure, prefix: str) -> None:
        self._system, self._change = system, structure.to_moments
        discretisation, linear = system.discretisation, structure.hierarchy.linear
        spaces = discretisation.spaces
        corners = global_indices(spaces.cells.vertex_map)[spaces.cells.vertices]
        self._velocities = linear.embedding()
        self._pressures = pressure_inclusion(discretisation, corners, np.zeros(corners.shape))
        matrix = _matrix(system, linear, corners)
        self._vectors = self._velocities.createVecs(), self._pressures.createVecs()
        self._b, self._x = matrix.createVecs()
        self._rest = discretisation.vector()
        self._solver = preconditioner_for(matrix, f"{prefix}coupled_")
        self._failed = anywhere(spaces.comm, np.array(self._solver.getFailedReason() != 0))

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
        correction, rest = self._solve(x.array_r * scale), self._rest
        self._system.multiply(correction, rest.array_w)
        rest.array_w[:] = x.array_r - rest.array_r / scale
        then(rest, y)
        y.array_w[:] += correction * scale

    def _solve(self, residual: np.ndarray) -> np.ndarray:
        (coarse_u, u), (coarse_p, p) = self._vectors
        force, p.array_w[:] = self._system.discretisation.split(residual)
        u.array_w[:] = self._change.transposed(force)
        self._velocities.multTranspose(u, coarse_u)
        self._pressures.multTranspose(p, coarse_p)
        np.concatenate([coarse_u.array_r, coarse_p.array_r], out=self._b.array_w)
        self._solver.apply(self._b, self._x)
        coarse_u.array_w[:], coarse_p.array_w[:] = np.split(self._x.array_r, [coarse_u.local_size])
        self._velocities.mult(coarse_u, u)
        self._pressures.mult(coarse_p, p)
        return np.concatenate([self._change.forward(u.array_r), p.array_r])


def _matrix(system: BlockSystem, linear: ContinuousSpace, corners: np.ndarray) -> PETSc.Mat:
    """[[A, Bᵀ], [B, −τL]], with each rank's velocities before its pressures."""
    cells, c = system.discretisation.spaces.cells, mean_coefficients(system, windy=True)
    straight, d, comm = cells.straight, cells.dim, cells.comm
    numbers = linear.free_numbers[linear.nodes].reshape(-1, d * (d + 1))
    sizes = linear.layout.size, cells.vertex_map.size_local

    tensor = system.operator.means.tensor
    if system.convection and system.convection.exact:
        gradient = _wind_gradient(cells, c)
        gradient = gradient.mT if system.convection.transposed else gradient
        tensor = gradient if tensor is None else gradient + tensor
    whole = replace(linear.without_inflow(c), tensor=tensor)
    A = linear.linear_operator(upwinded(whole, cells, _UPWINDING))
    divergence = -straight.volumes[:, None] / (d + 1) * straight.slopes.reshape(numbers.shape)
    blocks = np.repeat(divergence[:, None], d + 1, axis=1)
    B = assemble_blocks(comm, sizes[::-1], corners, numbers, blocks)
    G = assemble_blocks(comm, sizes, numbers, corners, blocks.mT)

    convective = np.abs(np.einsum("cva,ca->cv", straight.slopes, c.wind)).sum(axis=1)
    viscous = 4 * c.viscosity * (straight.slopes**2).sum(axis=(1, 2))
    tau = _STABILISATION / np.hypot(
        convective, viscous + system.material.greatest_resistance(system.discretisation.spaces)
    )
    blocks = -linear_blocks(straight, tau, _LEAK * tau / cells.length**2)
    C = assemble_blocks(comm, (sizes[1],) * 2, corners, corners, blocks)
    return PETSc.Mat().createNest([[A, G], [B, C]], comm=comm).convert(PETSc.Mat.Type.AIJ)


def _wind_gradient(cells: Cells, c: Coefficients) -> np.ndarray:
    """(cells, d, d), that of the cells' winds once they are averaged at the vertices."""
    weighted = cells.straight.volumes * np.vstack([np.ones(cells.count), c.wind.T])
    volume, *sums = (accumulate(cells.vertex_map, cells.vertices, w[:, None]) for w in weighted)
    at_vertices = np.column_stack(sums)[cells.vertices] / volume[cells.vertices, None]
    return at_vertices.mT @ cells.straight.slopes
