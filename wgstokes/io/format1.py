"""Read checkpoints of format 1: global dofs, and each cell's numbers for them in input order."""

from pathlib import Path

import numpy as np

from wgstokes.geometry.spaces import Spaces
from wgstokes.io.archive import read_share
from wgstokes.io.snapshot import Run, Snapshot
from wgstokes.support.parallel import fetched, total

HEADER = ("fingerprint", "start", "dt", "steps")


def load(file: Path, spaces: Spaces, header: dict[str, np.ndarray]) -> Snapshot:
    """The checkpoint, as later formats would hold it. Collective."""
    if not np.allclose(header["fingerprint"], _fingerprint(spaces), rtol=1e-9, atol=0):
        raise ValueError(f"{file} belongs to another mesh; read or create the mesh as before")
    cells = spaces.mesh.topology.original_cell_index[: spaces.cells.count]

    def rows(name: str, numbers: np.ndarray) -> np.ndarray:
        return fetched(spaces.comm, read_share(file, spaces.comm, name), numbers)

    def velocity(name: str) -> np.ndarray:
        dofs = rows(name, rows(f"{name}_dofmap", cells))
        orientations = rows("cell_permutations", cells)
        if len(dofs):  # DOLFINx divides by the number of cells
            spaces.V.element.Tt_apply(dofs.reshape(-1), orientations, 1)
        return dofs

    start, dt, steps = (header[name].item() for name in HEADER[1:])
    velocities = [velocity("velocity")]
    if steps:  # The level before these two was not kept, so it is put on the line through them.
        velocities.append(velocity("previous_velocity"))
        velocities.append(2 * velocities[1] - velocities[0])
    levels = len(velocities)
    run = Run(start, dt, steps, steps, dt, np.full(levels, dt), np.zeros((levels, 0)), np.zeros(0))
    return Snapshot(velocities, rows("pressure", rows("pressure_dofmap", cells)), run)


def _fingerprint(spaces: Spaces) -> np.ndarray:
    """Sums that change if cells or vertices are moved or reordered, but not with the partition."""
    cells = spaces.cells
    numbers = spaces.mesh.topology.original_cell_index[: cells.count, None] * (spaces.dim + 1)
    weights = 1 + ((numbers + np.arange(spaces.dim + 1)) ** 2 % 1009) / 1009
    corners = cells.nodes[:, : spaces.dim + 1, : spaces.dim] - cells.centre + cells.length
    return total(spaces.comm, np.einsum("cv,cva->ca", weights, corners))
