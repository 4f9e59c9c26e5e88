"""NumPy archives whose arrays have their rows spread over the ranks.

The archive is not compressed, so each rank writes and reads its share in place. A member's checksum
is put together from those of the shares.
"""

import io
import math
import os
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from wgstokes.support.files import on_root
from wgstokes.support.parallel import even_share, gathered, shared_errors, total

_POLYNOMIAL = 0xEDB88320  # of CRC-32, with x⁰ in the highest bit

type Share = Sequence[bytes | memoryview]
"""One rank's consecutive pieces of a member."""


def write(
    path: Path, comm: MPI.Comm, whole: Mapping[str, ArrayLike], spread: Mapping[str, np.ndarray]
) -> None:
    """Write rank 0's `whole` arrays, and those of all ranks' rows in turn. Collective."""
    shares: list[Share] = [[_saved(array)] if comm.rank == 0 else [] for array in whole.values()]
    for rows in spread.values():
        header = _header(rows.dtype, (int(total(comm, len(rows))), *rows.shape[1:]))
        shares.append([header * (comm.rank == 0), rows.ravel().view(np.uint8).data])
    members = [zipfile.ZipInfo(f"{name}.npy") for name in (*whole, *spread)]
    places = []
    end = 0
    for member, before, size, checksum in zip(members, *_layout(comm, shares), strict=True):
        member.header_offset = end
        member.file_size = member.compress_size = size
        member.CRC = checksum
        end += len(member.FileHeader(zip64=True))
        places.append(end + before)
        end += size

    def write_index() -> None:
        with open(path, "wb") as file:
            for member in members:
                file.seek(member.header_offset)
                file.write(member.FileHeader(zip64=True))
            file.seek(end)
            with zipfile.ZipFile(file, "w") as index:
                index.infolist().extend(members)

    on_root(comm, write_index)
    with shared_errors(comm), open(path, "r+b") as file:
        for place, share in zip(places, shares, strict=True):
            file.seek(place)
            file.writelines(share)
        file.flush()
        os.fsync(file.fileno())


def read_share(path: Path, comm: MPI.Comm, name: str) -> np.ndarray:
    """This rank's `even_share` of an array's rows. Collective.

    Raises:
        zipfile.BadZipFile: If the array is damaged.
    """
    with shared_errors(comm), zipfile.ZipFile(path) as archive:
        member = archive.getinfo(f"{name}.npy")
        with archive.open(member) as file:
            shape, dtype = _read_header(file, member)
            start = file.tell()
            mine = even_share(comm, shape[0])
            row = dtype.itemsize * math.prod(shape[1:])
            file.seek(0)
            header = file.read(start)
            file.seek(start + mine.start * row)
            data = file.read((mine.stop - mine.start) * row)
    if _layout(comm, [[header * (comm.rank == 0), data]])[2] != [member.CRC]:
        raise zipfile.BadZipFile(f"{member.filename} fails its checksum")
    return np.frombuffer(data, dtype).reshape(mine.stop - mine.start, *shape[1:])


def _read_header(file: IO[bytes], member: zipfile.ZipInfo) -> tuple[tuple[int, ...], np.dtype]:
    try:
        np.lib.format.read_magic(file)
        shape, by_columns, dtype = np.lib.format.read_array_header_1_0(file)
    except Exception as error:  # a parser of damaged bytes can fail in any way
        raise zipfile.BadZipFile(f"{member.filename} has a damaged header") from error
    if by_columns or file.tell() + dtype.itemsize * math.prod(shape) != member.file_size:
        raise zipfile.BadZipFile(f"{member.filename} does not have the shape that it claims")
    return shape, dtype


def _saved(array: ArrayLike) -> bytes:
    np.save(file := io.BytesIO(), np.asarray(array))
    return file.getvalue()


def _header(dtype: np.dtype, shape: tuple[int, ...]) -> bytes:
    description = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), description)
    return file.getvalue()


def _layout(comm: MPI.Comm, shares: list[Share]) -> tuple[list[int], list[int], list[int]]:
    """For each member, the bytes before this rank's share, its size, and its checksum."""
    sizes = gathered(comm, np.array([[sum(map(len, share)) for share in shares]], dtype=np.int64))
    following = sizes[comm.rank + 1 :].sum(axis=0).tolist()
    checksums = np.array(list(map(_part_of_checksum, shares, following)), dtype=np.int64)
    comm.Allreduce(MPI.IN_PLACE, checksums, MPI.BXOR)
    return sizes[: comm.rank].sum(axis=0).tolist(), sizes.sum(axis=0).tolist(), checksums.tolist()


def _part_of_checksum(share: Share, following: int) -> int:
    """CRC-32 is linear: each byte that follows a share multiplies its checksum by x⁸."""
    checksum = 0
    for piece in share:
        checksum = zlib.crc32(piece, checksum)
    power = 1 << 31 - 8
    while following and checksum:
        following, is_odd = divmod(following, 2)
        if is_odd:
            checksum = _product(checksum, power)
        power = _product(power, power)
    return checksum


def _product(a: int, b: int) -> int:
    """That of two polynomials, modulo the checksum's."""
    result = 0
    for bit in reversed(range(32)):
        result ^= b * (a >> bit & 1)
        b = b >> 1 ^ _POLYNOMIAL * (b & 1)
    return result
