"""An io4dolfinx backend that stores arrays in a NumPy archive.

io4dolfinx's own backends need h5py or ADIOS2 built with MPI, which pip cannot supply. Here each
rank writes its rows into `.npy` files in a folder, which `pack` then turns into one `.npz` file
with checksums. Each rank reads only its rows. The other public functions are io4dolfinx's protocol.
"""

import zipfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.graph import AdjacencyList, adjacencylist
from io4dolfinx.backends import ReadMode
from io4dolfinx.structures import FunctionData
from io4dolfinx.utils import compute_local_range

from wgstokes.io.files import on_root
from wgstokes.support.parallel import shared_errors

read_mode = ReadMode.parallel


def pack(folder: Path, target: Path) -> None:
    """Put a folder's arrays into an archive."""
    with zipfile.ZipFile(target, "w") as archive:
        for file in sorted(folder.iterdir()):
            archive.write(file, file.name)


def get_default_backend_args(arguments: dict[str, Any] | None) -> dict[str, Any]:
    """This backend has no settings."""
    return {}


def write_function(folder: Path, comm: MPI.Comm, u: FunctionData, **_: Any) -> None:
    """Write a function's dofs, and the cells' dof numbers and orientations."""
    cells, first_cell = u.num_cells_global, u.local_cell_range[0]
    dofmap = u.dofmap_array.reshape(-1, u.global_dofs_in_dofmap // cells)
    _write(
        folder / f"{u.name}.npy", comm, u.values.astype("<f8"), u.dof_range[0], u.num_dofs_global
    )
    _write(folder / f"{u.name}_dofmap.npy", comm, dofmap.astype("<i8"), first_cell, cells)
    _write(
        folder / "cell_permutations.npy", comm, u.cell_permutations.astype("<u4"), first_cell, cells
    )


def read_dofmap(file: Path, comm: MPI.Comm, name: str, *_: Any) -> AdjacencyList:
    """This rank's share of the cells' dof numbers."""
    rows, _start = _read(file, comm, f"{name}_dofmap")
    return adjacencylist(rows.ravel(), rows.shape[1] * np.arange(len(rows) + 1, dtype=np.int32))


def read_dofs(file: Path, comm: MPI.Comm, name: str, *_: Any) -> tuple[np.ndarray, int]:
    """This rank's share of the dofs, and the number of the first."""
    return _read(file, comm, name)


def read_cell_perms(comm: MPI.Comm, file: Path, *_: Any) -> np.ndarray:
    """This rank's share of the cells' orientations."""
    return _read(file, comm, "cell_permutations")[0]


def _write(path: Path, comm: MPI.Comm, rows: np.ndarray, start: int, count: int) -> None:
    def begin() -> int:
        header = np.lib.format.header_data_from_array_1_0(rows)
        with open(path, "wb") as file:
            np.lib.format.write_array_header_1_0(
                file, header | {"shape": (int(count), *rows.shape[1:])}
            )
            return file.tell()

    offset = on_root(comm, begin)
    with shared_errors(comm), open(path, "r+b") as file:
        file.seek(offset + int(start) * rows[:1].nbytes)
        file.write(rows.tobytes())


def _read(path: Path, comm: MPI.Comm, name: str) -> tuple[np.ndarray, int]:
    with shared_errors(comm), zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        start, stop = map(int, compute_local_range(comm, shape[0]))
        row = dtype.itemsize * int(np.prod(shape[1:]))
        file.seek(file.tell() + start * row)
        rows = np.frombuffer(file.read((stop - start) * row), dtype).reshape(-1, *shape[1:])
    return rows.copy(), start
