"""Which ranks may know about a point, by the boxes around what they hold."""

from mpi4py import MPI

import numpy as np

from wgstokes.support.parallel import gathered


def rank_boxes(comm: MPI.Comm, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """(ranks, 2, d), around each rank's boxes with these corners (n, d). Collective."""
    mine = low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)
    return gathered(comm, np.array([mine], dtype=float))


def ranks_around(boxes: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of one of some points (n, d) and a rank whose box holds it."""
    axis = np.argmax(boxes[:, 1].max(axis=0) - boxes[:, 0].min(axis=0))
    order = np.argsort(x[:, axis], kind="stable")
    starts = np.searchsorted(x[order, axis], boxes[:, 0, axis])
    ends = np.searchsorted(x[order, axis], boxes[:, 1, axis], "right")
    found = []
    for (low, high), start, end in zip(boxes, starts, ends, strict=True):
        rows = order[start:end]
        found.append(rows[((x[rows] >= low) & (x[rows] <= high)).all(axis=1)])
    return np.concatenate(found), np.repeat(np.arange(len(boxes)), list(map(len, found)))
