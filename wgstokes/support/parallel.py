"""What keeps the ranks in step: shared errors, reductions, garbage and BLAS threads."""

import functools
import math
import os
import pickle
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from threadpoolctl import ThreadpoolController

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_MESSAGE_TAG = 7301
_FORWARDING_SECONDS = 0.3  # for mpirun to pass on what a rank has printed
_PATIENCE_SECONDS = 3.0  # for the other ranks to raise too
_communicators: list[MPI.Intracomm] = []
_released: list[object] = []


def private_copy(comm: MPI.Intracomm) -> MPI.Intracomm:
    """One lasting communicator for all meshes on the same ranks. Collective.

    PETSc keeps its garbage by communicator, so that of a mesh which has gone would never be freed.
    """
    for copy in _communicators:
        if MPI.Comm.Compare(copy, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return copy
    _communicators.append(comm.Dup())
    return _communicators[-1]


def release_later(*holders: object) -> None:
    """Keep holders of PETSc objects alive, as PETSc leaks what is dropped while it collects."""
    _released.extend(holders)


def collect_garbage(comm: MPI.Comm) -> None:
    """Free the PETSc objects that all ranks have dropped. Collective.

    In parallel nothing else frees them, so whatever users may call in a loop must call this.
    """
    while True:
        _released.clear()
        PETSc.garbage_cleanup(comm)
        if not anywhere(comm, bool(_released)):
            return


def end_all_ranks_on_uncaught_errors() -> None:
    """Otherwise the failing rank waits in PETSc's finaliser, and the others wait for it."""
    if MPI.COMM_WORLD.size == 1 or sys.flags.inspect:
        return
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        try:
            show(kind, error, trace)
            sys.stdout.flush()
            sys.stderr.flush()
            time.sleep(_FORWARDING_SECONDS)
        finally:
            if not hasattr(sys, "ps1"):
                MPI.COMM_WORLD.Abort(1)

    sys.excepthook = hook


def others_follow(comm: MPI.Comm) -> bool:
    """After an exception, whether all ranks soon come here. `comm` must serve nothing else."""
    arrival = comm.Ibarrier()
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not (together := arrival.Test()) and time.monotonic() < deadline:
        time.sleep(_PATIENCE_SECONDS / 300)
    return together


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank whatever the block raises on any, unless it leaves others waiting."""
    error = None
    try:
        yield
    except Exception as raised:
        error = raised
    first = int(_reduced(comm, comm.size if error is None else comm.rank, MPI.MIN))
    if first < comm.size:
        copy = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
        raise error if error is not None and comm.rank == first else copy


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _reduced(comm: MPI.Comm, number: float, operation: MPI.Op) -> float:
    """As `comm.allreduce`, which would pickle the number and send it up and down a tree."""
    buffer = np.array([number], dtype=float)
    comm.Allreduce(MPI.IN_PLACE, buffer, operation)
    return float(buffer[0])


def anywhere(comm: MPI.Comm, flags: np.ndarray | np.bool_ | bool) -> bool:
    """Whether any flag is set on any rank."""
    is_set = bool(flags.any() if isinstance(flags, np.ndarray) else flags)
    return bool(_reduced(comm, is_set, MPI.MAX))


def summed(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The sum of all ranks' arrays. `comm.allreduce` would pickle them."""
    widest = np.int64 if values.dtype.kind in "biu" else np.result_type(values, float)
    buffer = np.array(values, dtype=widest, order="C")
    comm.Allreduce(MPI.IN_PLACE, buffer, MPI.SUM)
    return buffer


def total(comm: MPI.Comm, values: np.ndarray | float) -> np.ndarray:
    """Sum over the first axis and over all ranks."""
    return summed(comm, np.asarray(np.atleast_1d(values).sum(axis=0)))


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The greatest of all ranks' values, or zero if that is more."""
    return _reduced(comm, float(values.max(initial=0)), MPI.MAX)


def smallest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The least of all ranks' values; infinite if there are none."""
    return _reduced(comm, float(values.min(initial=np.inf)), MPI.MIN)


def dot(comm: MPI.Comm, a: np.ndarray, b: np.ndarray) -> float:
    """The inner product of owned entries."""
    return _reduced(comm, a @ b, MPI.SUM)


def first_row(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """The first of all ranks' rows, in an array of its own; that is empty if there are none."""
    if (rank := int(_reduced(comm, comm.rank if len(rows) else comm.size, MPI.MIN))) == comm.size:
        return rows.copy()
    first = rows[:1].copy() if comm.rank == rank else np.empty((1, *rows.shape[1:]), rows.dtype)
    comm.Bcast(first, rank)
    return first


def distinct(comm: MPI.Comm, values: np.ndarray) -> list:
    """The few values that occur on any rank, ascending."""
    return np.unique(np.concatenate(comm.allgather(np.unique(values)))).tolist()


def accumulate(
    index_map: IndexMap, indices: np.ndarray, values: np.ndarray | float, width: int = 1
) -> np.ndarray:
    """Add every rank's values at its local indices; return the sums, ghosts included.

    With a `width` above one, the values and the sums have a last axis of that length.
    """
    sums = la.vector(index_map, width)
    tail = (width,) * (width > 1)
    array = sums.array.reshape(-1, *tail)
    np.add.at(
        array, indices.ravel(), np.broadcast_to(values, (*indices.shape, *tail)).reshape(-1, *tail)
    )
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return array.copy()


def global_indices(index_map: IndexMap) -> np.ndarray:
    """The global number of each local index, ghosts included."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def owners(comm: MPI.Comm, count: int, numbers: np.ndarray) -> tuple[np.ndarray, int]:
    """Each global number's rank, and this rank's first number, if it owns `count`. Collective."""
    ends = np.cumsum(gathered(comm, np.array([count])))
    return np.searchsorted(ends, numbers, "right"), int(ends[comm.rank]) - count


def even_share(comm: MPI.Comm, count: int) -> slice:
    """This rank's part of so many rows."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def gathered(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """All ranks' rows in turn, on every rank."""
    counts = np.empty(comm.size, dtype=np.int64)
    comm.Allgather(np.array([len(rows)], dtype=np.int64), counts)
    result = np.empty((counts.sum(), *rows.shape[1:]), rows.dtype)
    comm.Allgatherv(np.ascontiguousarray(rows), [result, counts * math.prod(rows.shape[1:])])
    return result


def fetched(comm: MPI.Comm, share: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Any rows of an array of which the ranks hold shares in turn. Collective."""
    ranks, first = owners(comm, len(share), numbers.ravel())
    router = Router(comm, ranks)
    rows = router.reply(share[router.send(numbers.ravel()) - first])
    return rows.reshape(*numbers.shape, *share.shape[1:])


class Router:
    """Carries rows of arrays to fixed ranks, and the answers back. Making one is collective.

    Args:
        comm: The ranks.
        ranks: (rows,), where each row goes.
    """

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(ranks, kind="stable")
        counts = np.bincount(ranks, minlength=comm.size)
        arriving = np.empty_like(counts)
        comm.Alltoall(counts, arriving)
        self._out = _runs(counts)
        self._in = _runs(arriving)
        self._arrivals = int(arriving.sum())

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that all ranks send here."""
        return trade(self._comm, rows[self._order], self._out, self._in, self._arrivals)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Given an answer to each row that arrived, the answer to each row that was sent."""
        ordered = trade(self._comm, answers, self._in, self._out, len(self._order))
        result = np.empty_like(ordered)
        result[self._order] = ordered
        return result


class Exchange:
    """Copies between fixed entries of different ranks' arrays of reals. All is collective.

    Args:
        comm: The ranks.
        size: The number of entries here that copies may refer to.
        copies: The places of the copies on this rank.
        ranks, originals: For each copy, the rank and the place of its original.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        size: int,
        copies: np.ndarray,
        ranks: np.ndarray,
        originals: np.ndarray,
    ) -> None:
        self._graph = None
        if anywhere(comm, copies.size > 0):
            remote = np.stack(np.broadcast_arrays(ranks, originals), axis=-1).astype(PETSc.IntType)
            self._graph = PETSc.SF().create(comm)
            self._graph.setGraph(size, copies.astype(PETSc.IntType).ravel(), remote.ravel())
            self._graph.setUp()

    def fetch(self, originals: np.ndarray, copies: np.ndarray) -> None:
        """Bring the copies up to date."""
        if self._graph is not None:
            real = MPI.Datatype.fromcode(copies.dtype.char)
            self._graph.bcastBegin(real, originals, copies, MPI.REPLACE)
            self._graph.bcastEnd(real, originals, copies, MPI.REPLACE)

    def give_back(self, copies: np.ndarray, originals: np.ndarray, how: MPI.Op = MPI.SUM) -> None:
        """Add the copies to their originals, or with `MPI.REPLACE` overwrite these."""
        if self._graph is not None:
            real = MPI.Datatype.fromcode(copies.dtype.char)
            self._graph.reduceBegin(real, copies, originals, how)
            self._graph.reduceEnd(real, copies, originals, how)


type Runs = list[tuple[int, slice]]
"""Ranks, each with its rows of an array."""


def _runs(counts: np.ndarray) -> Runs:
    ends = np.cumsum(counts).tolist()
    return [(r, slice(ends[r] - n, ends[r])) for r, n in enumerate(counts.tolist()) if n]


def trade(comm: MPI.Comm, rows: np.ndarray, out: Runs, back: Runs, count: int) -> np.ndarray:
    """Send runs of rows to some ranks, and receive `count` rows in runs from others."""
    sent = np.ascontiguousarray(rows)
    received = np.empty((count, *sent.shape[1:]), sent.dtype)
    requests = [comm.Irecv(received[run], rank, _MESSAGE_TAG) for rank, run in back]
    requests += [comm.Isend(sent[run], rank, _MESSAGE_TAG) for rank, run in out]
    MPI.Request.Waitall(requests)
    return received


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS threads from competing with MPI ranks, unless the user has set their number."""
    if any(name in os.environ for name in _THREAD_VARIABLES):
        yield
    else:
        with _thread_pools().limit(limits=1):
            yield
