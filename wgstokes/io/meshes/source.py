"""A file's contents, however they were saved: packed or not, in any encoding and line ends."""

import gzip
import io
import re
import zlib
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

import numpy as np

from wgstokes.support.memory import free_memory
from wgstokes.support.text import as_text

_SHARE_OF_MEMORY = 0.25  # that a file may take, as parsing it takes several times its size
# Meshes pack by a factor of 3 to 30. No file may unpack to more than the sum of these.
_MOST_GROWTH, _ALLOWANCE = 200, 1 << 24
_AT_ONCE = 1 << 22


def limit_for(size: int) -> int:
    """The most bytes that a file of this size may unpack to."""
    return _MOST_GROWTH * size + _ALLOWANCE


def too_large(limit: int) -> ValueError:
    """The error for a file that breaks its limit."""
    return ValueError(
        f"it unpacks or claims to be larger than the limit of {limit:,} bytes, which is "
        f"{_MOST_GROWTH} times its size and {_ALLOWANCE >> 20} MiB; if it is sound, save it "
        "without compression"
    )


def suffix_of(path: Path) -> str:
    """The suffix that names the format."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def contents(path: Path, may_be_empty: bool = False) -> bytes:
    """The bytes of a file, after any gzip."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no mesh file {path}")
    size = path.stat().st_size
    free = free_memory(MPI.COMM_SELF)
    if size > _SHARE_OF_MEMORY * free:
        raise ValueError(
            f"{path.name} has {size:,} bytes, but the limit for a mesh is {_SHARE_OF_MEMORY:.0%} "
            f"of the free memory, which is {free:,.0f}; check that it is the right file"
        )
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = _gunzip(data)
    if data.startswith(b"version https://git-lfs"):
        raise ValueError("it is only a pointer of Git LFS; fetch the file with `git lfs pull`")
    if not may_be_empty and (not data or data.isspace()):
        raise ValueError("it is empty")
    return data


def _gunzip(packed: bytes) -> bytes:
    """Measure first, so that a file that breaks the limit takes no memory."""
    limit = limit_for(len(packed))
    try:
        with gzip.open(io.BytesIO(packed)) as file:
            while file.read(_AT_ONCE):
                if file.tell() > limit:
                    raise too_large(limit)
        return gzip.decompress(packed)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"it is truncated or damaged ({error}); copy it again") from None


def as_xml(data: bytes) -> str:
    """Text for an XML parser, which would be misled by the encoding that it once had."""
    return re.sub(r"^\s*(<\?xml.*?\?>)?", "", as_text(data), count=1)


class Hdf5:
    """An HDF5 file. pyfive reads it, as h5py cannot be loaded beside every DOLFINx."""

    def __init__(self, stream: IO[bytes]) -> None:
        import pyfive

        self._limit = limit_for(stream.seek(0, io.SEEK_END))
        stream.seek(0)
        self.root = pyfive.File(stream)

    def check_size(self, dataset: Any) -> None:
        """Raise if a dataset claims more than the file's limit."""
        if np.prod(dataset.shape, dtype=float) * dataset.dtype.itemsize > self._limit:
            raise too_large(self._limit)

    def array(self, dataset: Any) -> np.ndarray:
        """A dataset's values."""
        self.check_size(dataset)
        return np.array(dataset[...]) if all(dataset.shape) else np.zeros(dataset.shape, int)
