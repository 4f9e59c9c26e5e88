"""Exact solves on patches: disjoint sets of unknowns, each solved whole by one rank.

The matrix is a sum over elements, and is never formed beyond its diagonal blocks. A rank borrows
the elements and the vector entries that its patches need, so a partition may cut them anywhere.
"""

import functools
import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from wgstokes.lift.batches import aligned_zeros
from wgstokes.lift.frame import LANES
from wgstokes.support.compiler import load_kernels
from wgstokes.support.parallel import Exchange, Router, owners, shared_errors

# Patches of like size share a batch. Sorting only this many at a time keeps their entries in cache.
_PATCHES_SORTED_AT_ONCE = 4096
# Reading the factors limits the speed, so they are kept in single precision unless a pivot is this
# small beside its diagonal entry.
_LEAST_PIVOT_FOR_SINGLE = 1e-7

PRIVATE = -2
"""In place of a number: an unknown that is in no vector, and is only eliminated."""


@dataclass(frozen=True)
class Slots:
    """How elements meet the unknowns. The unknowns of one slot always share a patch.

    Attributes:
        numbers: (elements, slots, width), global numbers, or −1 for none, or `PRIVATE`.
        patch: (elements, slots), a key that is the same throughout a patch.
        site: (elements, slots), a key for a finer grouping, whose unknowns are numbered together.
        rank: (elements, slots), the rank that solves the patch.
    """

    numbers: np.ndarray
    patch: np.ndarray
    site: np.ndarray
    rank: np.ndarray


class Patches:
    """The structure of the patches, which no coefficient changes. patches.c explains its arrays.

    Args:
        comm: The ranks.
        size: The number of unknowns that this rank owns.
        slots: The elements of this rank.
        keys: (elements, slots), which tell private unknowns apart, if there are any.
        hubs: The number of slots, at the end, whose unknowns meet all others in their patch.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        size: int,
        slots: Slots,
        keys: np.ndarray | None = None,
        hubs: int = 0,
    ) -> None:
        self._comm = comm
        self.size = size
        with shared_errors(comm):
            self.kernels = load_kernels("preconditioner/patches.c", LANES=LANES)
        element, slot = np.nonzero(slots.rank != comm.rank)
        trips = np.unique(element * comm.size + slots.rank[element, slot])
        self._lent, destinations = np.divmod(trips, comm.size)
        self._elements = Router(comm, destinations)
        numbers, names, sites, ranks = map(self.with_borrowed, vars(slots).values())
        numbers = np.where((ranks == comm.rank)[:, :, None], numbers, -1)
        local = self._localise(comm, numbers)
        count = size + self.remote
        if keys is not None:
            private = numbers[:, :, 0] == PRIVATE
            distinct, local[private, 0] = _enumerate(self.with_borrowed(keys)[private])
            local[private, 0] += count
            count += distinct

        # The last entry of each array of unknowns stands for −1.
        unknown_site, unknown_patch = np.zeros((2, count + 1), dtype=np.uint64)
        used = np.zeros(count + 1, dtype=bool)
        unknown_site[local] = sites[:, :, None]
        unknown_patch[local] = names[:, :, None]
        used[local] = True
        unknowns = np.flatnonzero(used[:-1])
        site, patch = np.full((2, count + 1), -1, dtype=np.intc)
        site[unknowns], patch[unknowns] = (
            _enumerate(a[unknowns])[1] for a in (unknown_site, unknown_patch)
        )
        member = functools.reduce(np.maximum, local.transpose(2, 0, 1))
        self.patch = patch[member]

        spokes = member.shape[1] - hubs
        along = _banded_order(site[member[:, :spokes]], self.patch[:, :spokes], int(site.max()) + 1)
        self.place = self._lay_out(unknowns, patch[unknowns], along[site[unknowns]], count)[local]

        rows = np.arange(self.start[-1], dtype=np.intc)
        first = rows.copy()
        self.kernels.call("envelope", *self.place.shape, self.patch, self.place, first)
        self.end = np.concatenate([[0], np.cumsum(rows - first + 1, dtype=np.int64)])

    def with_borrowed(self, values: np.ndarray) -> np.ndarray:
        """Values for this rank's elements, followed by those of the borrowed ones. Collective."""
        borrowed = self._elements.send(values[self._lent])
        return np.concatenate([values, borrowed]) if len(borrowed) else values

    def exchange(self, components: int) -> Exchange:
        """Between owned entries and the remote ones of other ranks' patches. Collective."""
        originals = self._remote_places[:, None] * components + np.arange(components)
        ranks = self._remote_ranks[:, None]
        size = self.size * components
        return Exchange(self._comm, size, np.arange(originals.size), ranks, originals)

    def _localise(self, comm: MPI.Intracomm, numbers: np.ndarray) -> np.ndarray:
        """Number the owned unknowns first and the remote ones next; all others get −1."""
        first = comm.exscan(self.size) or 0
        used = numbers >= 0
        local = np.where(used, numbers - first, -1)
        away = used & ((local < 0) | (local >= self.size))
        remote, position = np.unique(numbers[away], return_inverse=True)
        local[away], self.remote = self.size + position, len(remote)
        self._remote_ranks = owners(comm, self.size, remote)[0]
        self._remote_places = remote - np.array(comm.allgather(first))[self._remote_ranks]
        return local

    def _lay_out(
        self, unknowns: np.ndarray, patch: np.ndarray, along: np.ndarray, count: int
    ) -> np.ndarray:
        """Deal the patches out to batches and lanes, and return the place of each local number."""
        order = np.argsort(patch * (along.max(initial=0) + 1) + along, kind="stable")
        unknowns = unknowns[order]
        patch = patch[order]
        sizes = np.bincount(patch)
        begins = np.cumsum(sizes) - sizes
        region = np.argsort(np.argsort(unknowns[begins])) // _PATCHES_SORTED_AT_ONCE
        batch, lane = np.divmod(np.argsort(np.lexsort((unknowns[begins], sizes, region))), LANES)
        rows = np.zeros(-(-len(sizes) // LANES), dtype=np.int64)
        np.maximum.at(rows, batch, sizes)
        self.start = np.concatenate([[0], np.cumsum(rows)])

        place = np.full(count + 1, -1, dtype=np.intc)
        row = (self.start[batch] - begins)[patch] + np.arange(len(patch))
        place[unknowns] = row * LANES + lane[patch]
        self.unknown = np.full(self.start[-1] * LANES, -1, dtype=np.intc)
        public = unknowns[unknowns < self.size + self.remote]
        self.unknown[place[public]] = public
        return place


def _enumerate(keys: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of distinct keys, and each key's place among them."""
    distinct, places = np.unique(keys, return_inverse=True)
    return len(distinct), places


def _banded_order(site: np.ndarray, patch: np.ndarray, count: int) -> np.ndarray:
    """A position for each site, close to those that it meets in an element and a patch.

    Sites that the elements do not list come last.
    """
    site_patch = np.full(count + 1, -1)
    site_patch[site] = patch
    listed = site_patch[:-1] >= 0
    crowded = np.append(np.bincount(site_patch[:-1][listed]) > 2, False)[patch]
    crowded[:, 1:] &= site[:, 1:] != site[:, :-1]
    rows, columns = np.ix_(crowded.any(axis=1), crowded.any(axis=0))
    site, patch, crowded = (a[rows, columns] for a in (site, patch, crowded))
    position = np.arange(count)
    if site.size:
        meet = (patch[:, :, None] == patch[:, None]) & (site[:, :, None] != site[:, None])
        element, first, second = np.nonzero(meet & crowded[:, None] & crowded[:, :, None])
        links = np.ones(len(element), dtype=bool), (site[element, first], site[element, second])
        position = np.argsort(reverse_cuthill_mckee(csr_array(links, shape=(count, count)), True))
    return np.where(listed, position, count)


class PatchSolver:
    """The factorised diagonal blocks of Σ_m factors[e, m] · tables[m], summed over elements e.

    Args:
        patches: The structure.
        tables: (terms, slots, slots); or None, if `factors` are the elements' own matrices.
        factors: (elements, terms).
        vectors: (elements, slots, width, width). If given, each unknown has a vector, and an entry
            is multiplied by the product of its two.
        symmetric: Whether the matrix is.
        components: The number of interleaved vectors to solve for at once.
        tensors: A table (slots, slots) and tensors (elements, width, width), for a further term in
            which the product of the vectors goes through those.
        diagonal: What is added to that of the owned unknowns.
    """

    def __init__(
        self,
        patches: Patches,
        tables: np.ndarray | None,
        factors: np.ndarray,
        vectors: np.ndarray | None = None,
        symmetric: bool = True,
        components: int = 1,
        tensors: tuple[np.ndarray, np.ndarray] | None = None,
        diagonal: np.ndarray | None = None,
    ) -> None:
        self._exchange = patches.exchange(components)
        call = patches.kernels.call
        factors = patches.with_borrowed(factors)
        if tables is not None:
            padding = 0, -len(tables) % LANES
            tables = np.pad(tables.transpose(1, 2, 0), [(0, 0), (0, 0), padding]).copy()
            factors = np.pad(factors, [(0, 0), padding])
        factors = np.ascontiguousarray(factors)
        vectors = None if vectors is None else np.ascontiguousarray(patches.with_borrowed(vectors))

        further = (
            (None, None)
            if tensors is None
            else (tensors[0], np.ascontiguousarray(patches.with_borrowed(tensors[1])))
        )

        triangles = aligned_zeros((2 - symmetric, patches.end[-1], LANES))
        call(
            "assemble",
            *(*patches.place.shape, math.prod(factors.shape[1:]), patches.patch, patches.place),
            *(tables, factors, vectors, *further, patches.end, triangles[0], triangles[-1]),
        )
        if diagonal is not None:
            self._exchange.fetch(diagonal, remote := np.zeros(patches.remote))
            more = np.concatenate([diagonal, remote, [0.0]])[patches.unknown].reshape(-1, LANES)
            triangles[0, patches.end[1:] - 1] += more
        rows = int(patches.start[-1])
        least = np.ones(1)
        inverse = aligned_zeros((rows, LANES))
        call("factorise", rows, patches.end, triangles[0], triangles[-1], inverse, least)
        single = bool(least[0] > _LEAST_PIVOT_FOR_SINGLE)
        triangles[:, patches.end[1:] - 1] = 0  # the diagonal may be beyond single precision's range
        triangles = triangles.astype(np.float32) if single else triangles
        work = aligned_zeros((np.diff(patches.start).max(initial=0), components, LANES))
        self._remote = np.zeros((patches.remote, components))
        self._solve = patches.kernels.bind(
            "solve",
            *(single, components, len(patches.start) - 1, patches.start, patches.end),
            *(triangles[0], triangles[-1], inverse, patches.unknown, patches.size),
            *(self._remote, work),
        )

    def solve(self, x: np.ndarray, y: np.ndarray) -> None:
        """Set y to the solution for x, owned entries; those in no patch are left. Collective."""
        self._exchange.fetch(x, self._remote)
        self._solve(x, y)
        self._exchange.give_back(self._remote, y, MPI.REPLACE)
