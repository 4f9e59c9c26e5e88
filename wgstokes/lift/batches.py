"""Lay out cells in batches, one cell to a SIMD lane, as the C kernels read them."""

import math

import numpy as np
from numpy.typing import DTypeLike

from wgstokes.lift.frame import LANES, lanes_of


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """An array that starts on a cache line, so that no SIMD access straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, dtype=np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def interleave(
    values: np.ndarray, padding: np.ndarray | float = 0, lanes: int = LANES
) -> np.ndarray:
    """(cells, ...) → (batches, ..., lanes), with the last batch filled by `padding`."""
    batches = aligned_zeros((-(-len(values) // lanes), *values.shape[1:], lanes), values.dtype)
    by_cell = np.moveaxis(batches, -1, 1)
    whole, rest = divmod(len(values), lanes)
    by_cell[:whole] = values[: whole * lanes].reshape(whole, lanes, *values.shape[1:])
    if rest:
        by_cell[-1, :rest], by_cell[-1, rest:] = values[-rest:], padding
    return batches


def deinterleave(batches: np.ndarray, count: int) -> np.ndarray:
    """The inverse of `interleave`, for `count` cells."""
    return np.moveaxis(batches, -1, 1).reshape(len(batches) * LANES, *batches.shape[1:-1])[:count]


def members(*arrays: np.ndarray, real: type = float) -> np.ndarray:
    """The bytes of some members of each batch's C struct, from arrays (cells, ...)."""
    types = [real if array.dtype.kind == "f" else np.intc for array in arrays]
    parts = [
        interleave(array.astype(kind, copy=False), lanes=lanes_of(real))
        for array, kind in zip(arrays, types, strict=True)
    ]
    rows = [part.reshape(len(part), math.prod(part.shape[1:])).view(np.uint8) for part in parts]
    return np.concatenate(rows, axis=1)


def structs(
    *arrays: np.ndarray, real: type = float, packed: np.ndarray | None = None
) -> np.ndarray:
    """One C struct for each batch, padded as C does: `members`, and then any that are `packed`."""
    rows = [members(*arrays, real=real), *([] if packed is None else [packed])]
    width = sum(row.shape[1] for row in rows)
    result = aligned_zeros((len(rows[0]), width + -width % (8 * LANES)), np.uint8)
    np.concatenate(rows, axis=1, out=result[:, :width])
    return result
