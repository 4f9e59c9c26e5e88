"""Lay out cells in batches, one cell to a SIMD lane, as the C kernels read them."""

import numpy as np

from wgstokes.lift.frame import LANES


def interleave(values: np.ndarray, padding: np.ndarray | float = 0) -> np.ndarray:
    """(cells, ...) → (batches, ..., LANES), with the last batch filled by `padding`."""
    padded = np.empty((-(-len(values) // LANES) * LANES, *values.shape[1:]), dtype=values.dtype)
    padded[: len(values)], padded[len(values) :] = values, padding
    batches = padded.reshape(len(padded) // LANES, LANES, *values.shape[1:])
    return np.ascontiguousarray(np.moveaxis(batches, 1, -1))


def structs(*members: np.ndarray) -> np.ndarray:
    """One C struct for each batch, from its members in order, each (cells, ...)."""
    parts = [interleave(m.astype(np.float64 if m.dtype.kind == "f" else np.intc)) for m in members]
    rows = [part.reshape(len(part), np.prod(part.shape[1:])).view(np.uint8) for part in parts]
    return np.hstack(rows)
