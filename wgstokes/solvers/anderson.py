"""Anderson acceleration of a fixed-point iteration x ← x − step(x).

PETSc's SNESANDERSON would own the whole iteration, which here passes to Newton's method and back.
"""

from collections import deque

from mpi4py import MPI

import numpy as np

from wgstokes.support.mixing import best_shares

_DEPTH = 10
_RANK_TOLERANCE = 1e-10  # the steps come from inexact solves, and are no more accurate


class Anderson:
    """Mixes the last few iterations so that their steps cancel as far as they can.

    Args:
        comm: The ranks that share the vectors.
        scale: What each owned entry of a step is multiplied by to measure it.
    """

    def __init__(self, comm: MPI.Comm, scale: np.ndarray) -> None:
        self._comm = comm
        self._scale = scale
        self._history = deque[tuple[np.ndarray, np.ndarray]](maxlen=_DEPTH)

    def improve(self, x: np.ndarray, step: np.ndarray) -> None:
        """Replace the step from x by the mixed one. Collective."""
        target = x - step
        miss = self._scale * step
        if self._history:
            changes = np.array([miss - earlier for _, earlier in self._history])
            shares = best_shares(self._comm, changes, miss, _RANK_TOLERANCE)
            for share, (earlier, _) in zip(shares, self._history, strict=True):
                step += share * (target - earlier)
        self._history.append((target, miss))
