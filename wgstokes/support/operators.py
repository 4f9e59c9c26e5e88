"""PETSc matrices from per-cell blocks and from local kernels."""

import copy
import functools
from collections.abc import Callable, Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.common import IndexMap
from scipy.sparse import csr_array

from wgstokes.support.parallel import Exchange, Router, anywhere, owners, release_later

type LocalMap = Callable[[np.ndarray, np.ndarray], None]
"""Adds the image of its first argument to its second. Both arrays include ghosts."""


def assemble_blocks(
    comm: MPI.Comm,
    sizes: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    blocks: np.ndarray,
    block_size: int = 1,
) -> PETSc.Mat:
    """Sum dense blocks into a sparse matrix, leaving out zeros and negative indices.

    Args:
        comm: The communicator.
        sizes: The numbers of rows and columns that this rank owns.
        rows: (n, r), global numbers.
        columns: (n, c), global numbers.
        blocks: (n, r, c).
        block_size: The number of components at each node.
    """
    kept = (blocks != 0) & (rows >= 0)[:, :, None] & (columns >= 0)[:, None, :]
    i = np.broadcast_to(rows.astype(PETSc.IntType)[:, :, None], blocks.shape)[kept]
    j = np.broadcast_to(columns.astype(PETSc.IntType)[:, None, :], blocks.shape)[kept]
    values = blocks[kept]

    # SciPy sums the entries several times faster than PETSc's COO interface does, so the few that
    # belong to other ranks are sent here.
    owner, first = owners(comm, sizes[0], i)
    away = owner != comm.rank
    if anywhere(comm, away):
        router = Router(comm, owner[away])
        i, j, values = (np.concatenate([a[~away], router.send(a[away])]) for a in (i, j, values))
    local = csr_array((values, (i - first, j)), shape=(sizes[0], comm.allreduce(sizes[1])))
    csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
    layout = [(size, PETSc.DETERMINE) for size in sizes]
    return PETSc.Mat().createAIJ(layout, block_size, csr=csr, comm=comm)


def diagonal_matrix(diagonal: PETSc.Vec) -> PETSc.Mat:
    """A sparse matrix with the given diagonal."""
    indices = np.arange(*diagonal.owner_range)[:, None]
    size = diagonal.local_size
    values = diagonal.array_r[:, None, None]
    return assemble_blocks(diagonal.comm.tompi4py(), (size, size), indices, indices, values)


def product(matrix: PETSc.Mat, x: np.ndarray, transposed: bool = False) -> np.ndarray:
    """The owned entries of A x, or of Aᵀx, from those of x. Collective."""
    source, image = matrix.createVecs()[:: -1 if transposed else 1]
    source.array_w[:] = x
    (matrix.multTranspose if transposed else matrix.mult)(source, image)
    result = image.array_r.copy()
    source.destroy()
    image.destroy()
    return result


def sum_of(matrices: Sequence[PETSc.Mat]) -> PETSc.Mat:
    """A new matrix, whatever the patterns of the parts. Collective."""
    result = matrices[0].copy()
    for matrix in matrices[1:]:
        result.axpy(1.0, matrix)
    return result


def zero_matrix(comm: MPI.Comm, rows: int, columns: int) -> PETSc.Mat:
    """One with these local sizes, and no entries."""
    nowhere = np.zeros((0, 1), dtype=int)
    return assemble_blocks(comm, (rows, columns), nowhere, nowhere, np.zeros((0, 1, 1)))


def small_matrix(comm: MPI.Comm, values: np.ndarray) -> PETSc.Mat:
    """One whose values all ranks know, and whose rows and columns the last rank owns."""
    is_last = int(comm.rank == comm.size - 1)
    rows, columns = (np.arange(count)[None][:is_last] for count in values.shape)
    return assemble_blocks(comm, (rows.size, columns.size), rows, columns, values[None][:is_last])


def as_one_matrix(blocks: list[list[PETSc.Mat | None]]) -> PETSc.Mat:
    """A sparse matrix in which each rank has its rows of one block after another. Collective."""
    comm = next(filter(None, blocks[0])).comm
    return PETSc.Mat().createNest(blocks, comm=comm).convert(PETSc.Mat.Type.AIJ)


def fill_empty_rows(matrix: PETSc.Mat) -> None:
    """Give the rows of fixed dofs a diagonal entry, of the others' size whatever their units."""
    diagonal = matrix.getDiagonal()
    typical = diagonal.norm(PETSc.NormType.N1) / diagonal.size or 1.0
    diagonal.array_w[:] = typical * (diagonal.array_r == 0)
    if diagonal.norm(PETSc.NormType.INFINITY):
        matrix.axpy(1.0, diagonal_matrix(diagonal))


def preconditioner_for(matrix: PETSc.Mat, prefix: str) -> PETSc.PC:
    """The one that PETSc's options under a prefix describe, set up while they are there."""
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(matrix)
    pc.setFromOptions()
    pc.setUp()
    pc.setUpOnBlocks()
    return pc


class Layout:
    """How a distributed vector is stored, and which of its local entries are held at zero."""

    def __init__(
        self, comm: MPI.Comm, index_map: IndexMap, fixed: np.ndarray, block_size: int = 1
    ) -> None:
        self.comm = comm
        self.fixed = fixed
        self.size = index_map.size_local * block_size
        self.owned_fixed = fixed[fixed < self.size]
        # Each vector of DOLFINx takes communicators of its own, and MPI has only about 2,000.
        ranks = index_map.owners
        within = np.arange(block_size)
        firsts = np.array(comm.allgather(index_map.local_range[0]))
        originals = (index_map.ghosts - firsts[ranks])[:, None] * block_size + within
        ghosts = np.arange(originals.size)
        self._exchange = Exchange(comm, self.size, ghosts, ranks[:, None], originals)
        self._values, self._sums = np.zeros((2, self.size + len(ghosts)))

    def in_single_precision(self) -> "Layout":
        """The same one, whose local arrays are rounded."""
        layout = copy.copy(self)
        layout._values, layout._sums = np.zeros((2, len(self._sums)), np.float32)
        return layout

    def vector(self) -> PETSc.Vec:
        """A new vector of the owned entries."""
        return PETSc.Vec().createMPI((self.size, PETSc.DETERMINE), comm=self.comm)

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """Owned values with their ghosts, in a work array."""
        self._values[: self.size] = owned
        self._exchange.fetch(self._values[: self.size], self._values[self.size :])
        return self._values

    def collect(self, local: np.ndarray) -> np.ndarray:
        """The owned values, with what other ranks hold for them added."""
        owned = local[: self.size].copy()
        self._exchange.give_back(local[self.size :], owned)
        return owned

    def zeros(self) -> np.ndarray:
        """A new local array, ghosts included."""
        return np.zeros(len(self._sums))

    def free(self, owned: np.ndarray) -> np.ndarray:
        """As `spread`, with the fixed entries at zero."""
        local = self.spread(owned)
        local[self.fixed] = 0
        return local

    def sum(self, add: Callable[[np.ndarray], None], y: np.ndarray) -> None:
        """Set the owned y to what all ranks `add` to a local array, with zero where it is fixed."""
        self._sums.fill(0)
        add(self._sums)
        self._exchange.give_back(self._sums[self.size :], self._sums[: self.size])
        y[:] = self._sums[: self.size]
        y[self.owned_fixed] = 0

    def apply(self, local_map: LocalMap, source: "Layout", x: np.ndarray, y: np.ndarray) -> None:
        """Set y to the image of x, both owned values, with fixed entries taken as zero."""
        self.sum(functools.partial(local_map, source.free(x)), y)


class Shell:
    """Python context for a PETSc matrix or preconditioner, from functions of (x, y) vectors."""

    def __init__(
        self,
        event: str,
        forward: Callable[[PETSc.Vec, PETSc.Vec], None],
        transposed: Callable[[PETSc.Vec, PETSc.Vec], None] | None = None,
    ) -> None:
        self._event = PETSc.Log.Event(event)
        self._forward = forward
        self._transposed = transposed or forward

    def mult(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = A x."""
        with self._event:
            self._forward(x, y)

    apply = mult

    def multTranspose(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = Aᵀx."""
        with self._event:
            self._transposed(x, y)

    def destroy(self, owner: PETSc.Object) -> None:
        """Called by PETSc when it has finished with this context."""
        if owner.comm.size > 1:
            release_later(self._forward, self._transposed)

    def matrix(self, comm: MPI.Comm, rows: int, columns: int) -> PETSc.Mat:
        """A matrix with this context and these local sizes."""
        sizes = ((rows, PETSc.DETERMINE), (columns, PETSc.DETERMINE))
        matrix = PETSc.Mat().createPython(sizes, self, comm)
        matrix.setUp()
        return matrix


def constrained_operator(event: str, layout: Layout, local_map: LocalMap) -> Shell:
    """The square operator of a local map, with the identity on fixed entries."""

    def forward(x: PETSc.Vec, y: PETSc.Vec) -> None:
        source = x.array_r
        image = y.array_w
        layout.apply(local_map, layout, source, image)
        image[layout.owned_fixed] = source[layout.owned_fixed]

    return Shell(event, forward)


def rectangular_operator(
    event: str, rows: Layout, columns: Layout, forward: LocalMap, transposed: LocalMap
) -> PETSc.Mat:
    """The matrix of a local map between two spaces, with zeros for their fixed entries."""
    shell = Shell(
        event,
        lambda x, y: rows.apply(forward, columns, x.array_r, y.array_w),
        lambda x, y: columns.apply(transposed, rows, x.array_r, y.array_w),
    )
    return shell.matrix(rows.comm, rows.size, columns.size)
