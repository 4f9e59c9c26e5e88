"""Exact solves on the few cells that are curved so far that they nearly fold.

No straight cell resembles them, so each would cost the velocity's cycle dozens of iterations. With
Z the inverse on their dofs, the cycle C becomes Z + (1 − ZA) C (1 − AZ).
"""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from wgstokes.geometry.quality import NEARLY_SINGULAR, scaled_jacobians
from wgstokes.support.parallel import accumulate
from wgstokes.system.block_system import BlockSystem

_MOST_DOFS = 600  # each takes a product with the operator, and all ranks keep their dense inverse

type Cycle = Callable[[PETSc.Vec, PETSc.Vec], None]


def with_singular_cells(system: BlockSystem, cycle: Cycle) -> Cycle:
    """The cycle, corrected on the worst such cells if there are any. Collective."""
    spaces, layout = system.discretisation.spaces, system.discretisation.velocity
    comm = spaces.comm
    quality = scaled_jacobians(spaces.cells)
    most = _MOST_DOFS // spaces.velocity_dofs.shape[1]
    worst = np.sort(np.concatenate(comm.allgather(np.sort(quality)[:most])))[:most]
    if worst[0] >= NEARLY_SINGULAR:
        return cycle
    cells = (quality <= worst[-1]) & (quality < NEARLY_SINGULAR)
    marked = accumulate(spaces.V.dofmap.index_map, spaces.velocity_dofs[cells], 1.0) > 0
    marked[layout.fixed] = False
    dofs = np.flatnonzero(marked[: layout.size])
    first = comm.scan(len(dofs)) - len(dofs)
    count = comm.allreduce(len(dofs))

    def multiply(u: np.ndarray) -> np.ndarray:
        force = np.empty_like(u)
        layout.apply(system.operator.apply, layout, u, force)
        return force

    def spread(values: np.ndarray) -> np.ndarray:
        u = np.zeros(layout.size)
        u[dofs] = values[first : first + len(dofs)]
        return u

    rows = np.array([multiply(spread(unit))[dofs] for unit in np.eye(count)]).T
    inverse = np.linalg.inv(np.vstack(comm.allgather(rows)))

    def solve(force: np.ndarray) -> np.ndarray:
        return spread(inverse @ np.concatenate(comm.allgather(force[dofs])))

    def corrected(force: PETSc.Vec, u: PETSc.Vec) -> None:
        rest = force.copy()
        rest.array_w[:] -= multiply(solve(force.array_r))
        cycle(rest, u)
        u.array_w[:] += solve(force.array_r - multiply(u.array_r))
        rest.destroy()

    return corrected
