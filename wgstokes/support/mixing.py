"""The combination of a few distributed vectors that comes nearest to another."""

from mpi4py import MPI

import numpy as np

from wgstokes.support.parallel import summed


def best_shares(
    comm: MPI.Comm, vectors: np.ndarray, target: np.ndarray, rank_tolerance: float
) -> np.ndarray:
    """The least-squares shares of the rows of `vectors`; zeros if they overflow. Collective.

    The rows are scaled to unit length first, as a small one is no less useful. A direction counts
    as round-off where their Gram matrix is below `rank_tolerance`.
    """
    gram = summed(comm, vectors @ vectors.T)
    overlaps = summed(comm, vectors @ target)
    if not np.isfinite(gram.sum() + overlaps.sum()):
        return np.zeros(len(vectors))
    lengths = np.where(gram.diagonal() > 0, np.sqrt(gram.diagonal()), 1)
    cosines = gram / lengths / lengths[:, None]
    return np.linalg.lstsq(cosines, overlaps / lengths, rank_tolerance)[0] / lengths
