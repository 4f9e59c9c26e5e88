"""NumPy archives whose arrays have their rows spread over the ranks.

Each rank writes its rows into `.npy` files in a folder, which `pack` then turns into one `.npz`
file with checksums. No rank ever holds a whole array.
"""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from mpi4py import MPI

import numpy as np

from wgstokes.support.files import on_root
from wgstokes.support.parallel import shared_errors


def pack(folder: Path, target: Path) -> None:
    """Put a folder's arrays into an archive."""
    with zipfile.ZipFile(target, "w") as archive:
        for file in sorted(folder.iterdir()):
            archive.write(file, file.name)


def write_rows(path: Path, comm: MPI.Intracomm, rows: np.ndarray) -> None:
    """Write one array, of all ranks' rows in turn. Collective."""
    count = comm.allreduce(len(rows))
    before = comm.exscan(rows.nbytes) or 0

    def begin() -> int:
        header = {
            "descr": rows.dtype.str,
            "fortran_order": False,
            "shape": (count, *rows.shape[1:]),
        }
        with open(path, "wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            return file.tell()

    offset = on_root(comm, begin)
    with shared_errors(comm), open(path, "r+b") as file:
        file.seek(offset + before)
        file.write(rows.tobytes())


def shape_of(path: Path, name: str) -> tuple[int, ...]:
    """An array's shape."""
    with _opened(path, name) as (_, shape, _):
        return shape


def read_in_chunks(path: Path, name: str, count: int) -> Iterator[np.ndarray]:
    """An array, `count` rows at a time."""
    with _opened(path, name) as (file, shape, dtype):
        while data := file.read(count * dtype.itemsize * math.prod(shape[1:])):
            yield np.frombuffer(data, dtype).reshape(-1, *shape[1:])


def read_share(path: Path, comm: MPI.Comm, name: str) -> tuple[np.ndarray, int]:
    """This rank's even share of an array's rows, and the number of the first. Collective."""
    with shared_errors(comm), _opened(path, name) as (file, shape, dtype):
        each, more = divmod(shape[0], comm.size)
        start = comm.rank * each + min(comm.rank, more)
        count = each + (comm.rank < more)
        row = dtype.itemsize * math.prod(shape[1:])
        file.seek(file.tell() + start * row)
        rows = np.frombuffer(file.read(count * row), dtype).reshape(-1, *shape[1:])
    return rows.copy(), start


@contextmanager
def _opened(path: Path, name: str) -> Iterator[tuple[IO[bytes], tuple[int, ...], np.dtype]]:
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        yield file, shape, dtype
