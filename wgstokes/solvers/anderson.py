"""Anderson acceleration of a fixed-point iteration x ← x − step(x).

PETSc's SNESANDERSON would own the whole iteration, which here passes to Newton's method and back.
"""

from collections import deque

from mpi4py import MPI

import numpy as np

_DEPTH = 10


class Anderson:
    """Mixes the last few iterations so that their steps cancel as far as they can.

    Args:
        comm: The ranks that share the vectors.
        scale: What each owned entry of a step is multiplied by to measure it.
    """

    def __init__(self, comm: MPI.Comm, scale: np.ndarray) -> None:
        self._comm, self._scale = comm, scale
        self._history = deque[tuple[np.ndarray, np.ndarray]](maxlen=_DEPTH)

    def improve(self, x: np.ndarray, step: np.ndarray) -> None:
        """Replace the step from x by the mixed one. Collective."""
        target, miss = x - step, self._scale * step
        if self._history:
            changes = np.array([miss - earlier for _, earlier in self._history])
            gram, right = map(self._comm.allreduce, (changes @ changes.T, changes @ miss))
            # The steps shrink by orders of magnitude, which is no reason to drop the late ones.
            sizes = np.sqrt(gram.diagonal()) + np.finfo(float).tiny ** 0.25
            shares = np.linalg.lstsq(gram / np.outer(sizes, sizes), right / sizes, 1e-10)[0] / sizes
            for share, (earlier, _) in zip(shares, self._history, strict=True):
                step += share * (target - earlier)
        self._history.append((target, miss))

    def forget(self) -> None:
        """Start afresh, as the iteration has changed."""
        self._history.clear()
