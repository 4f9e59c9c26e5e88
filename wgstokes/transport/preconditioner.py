"""Approximate inverses of a scalar's operator.

The lifts of a cell's facets couple its neighbours with one another. Without those products, and
with more weight on the squares, the matrix is *compact*: it couples only cells that share a facet.
That matrix is factorised, wholly or else incompletely. Continuous P_1 then takes the long waves.
"""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.preconditioner import algebraic
from wgstokes.preconditioner.level import LinearLevel, may_factorise
from wgstokes.support.mumps import mumps_options
from wgstokes.support.operators import assemble_blocks, preconditioner_for
from wgstokes.support.options import Options
from wgstokes.support.parallel import anywhere, global_indices
from wgstokes.transport.operator import Operator

type Inverse = Callable[[np.ndarray, np.ndarray], None]
"""Sets its second argument from a residual. Both are flat arrays of coefficients."""

_WEIGHT = 1.3  # on the squares of the lifts
_STREAMLINE = 0.25  # the diffusion along the flow on P_1, over speed · h
_LOCAL = 1.0  # κ / (σh²) up to which absorption keeps errors local, and P_1 is not needed


class Compact:
    """The compact matrix, in blocks. Making one is collective.

    Attributes:
        diagonal: (cells, modes, modes).
        across: (sides, modes, modes), the coupling to the cell across each side.
        unbroken: (cells, modes, modes), all that acts on a continuous function.
    """

    def __init__(self, operator: Operator) -> None:
        space = operator.space
        reference = operator.space.reference
        spaces = operator.space.spaces
        count, modes = space.shape
        d = spaces.dim
        facets = spaces.facets
        metric = operator.diffusion.metric
        share = operator.diffusion.share
        slopes = simplex.barycentric_gradients(d)
        stiffness = np.einsum("ali,blj->abij", reference.derivative, reference.derivative)
        self.unbroken = operator.local.mT + np.tensordot(metric, stiffness, 2)

        conormals = -(slopes @ metric).reshape(-1, d) * share[:, None]
        consistency = np.empty((len(share), *reference.trace.shape[1:]))
        for kind, lift in enumerate(reference.lift):
            table = reference.derivative.mT @ lift[: reference.derivative.shape[1]]
            consistency[space.kinds == kind] = np.tensordot(
                conormals[space.kinds == kind], table, 1
            )
        squares = -_WEIGHT * share * (conormals * np.tile(slopes, (count, 1))).sum(axis=1)
        penalty = squares[:, None, None] * (reference.lift.mT @ reference.lift)[space.kinds]
        others = facets.across(penalty)
        others[facets.exterior] = 0
        penalty += others + np.tensordot(
            operator.upwind, np.einsum("qi,qj->qij", *[reference.facet_values] * 2), 1
        )

        trace = reference.trace[space.kinds]
        on_jump = consistency - trace @ penalty
        own = np.concatenate([on_jump, trace], axis=2)
        within = -own @ np.concatenate([trace, consistency], axis=2).mT
        self.diagonal = self.unbroken + within.reshape(count, d + 1, modes, modes).sum(axis=1)
        np.add.at(self.unbroken, spaces.split(facets.exterior)[0], within[facets.exterior])
        self.across = np.matmul(
            own, facets.across(np.concatenate([trace, consistency], axis=2)).mT, out=within
        )
        self.across[facets.exterior] = 0


def compact_matrix(operator: Operator) -> PETSc.Mat:
    """The compact matrix, assembled. Collective."""
    space = operator.space
    spaces = operator.space.spaces
    compact = Compact(operator)
    rows = space.numbers()
    of_sides = np.repeat(rows, spaces.dim + 1, axis=0)
    blocks = np.concatenate([compact.diagonal, compact.across])
    numbers = np.vstack([rows, of_sides]), np.vstack([rows, spaces.facets.across(of_sides)])
    return assemble_blocks(space.comm, (rows.size, rows.size), *numbers, blocks)


def factorised(operator: Operator, options: Options) -> Inverse:
    """MUMPS on the compact matrix. Collective."""
    space = operator.space
    matrix = compact_matrix(operator)
    scale = matrix.getDiagonal()
    sizes = np.abs(scale.array_r).reshape(space.shape).max(axis=1)
    scale.array_w[:] = np.repeat(1 / sizes, space.shape[1])
    matrix.diagonalScale(scale)
    factors = _set_up(matrix, options, "scalar_", {"pc_type": "lu", **mumps_options(space.comm)})
    x, b = matrix.createVecs()

    def solve(r: np.ndarray, c: np.ndarray) -> None:
        b.array_w[:] = r * scale.array_r
        factors.apply(b, x)
        c[:] = x.array_r

    return solve


def two_level(operator: Operator, options: Options) -> Inverse:
    """A correction on P_1, where it is needed, and then block ILU on each rank. Collective."""
    compact = Compact(operator)
    space = operator.space
    smooth = _incomplete(operator, compact)
    steepness = space.spaces.cells.straight.steepness.max(axis=1)
    if not anywhere(
        space.comm,
        operator.diffusion.means * steepness**2 > _LOCAL * operator.absorption.min(axis=1),
    ):
        return smooth
    return partial(_correct_and_smooth, _linear_level(operator, compact, options), smooth, operator)


def _correct_and_smooth(
    level: LinearLevel, smooth: Inverse, operator: Operator, r: np.ndarray, c: np.ndarray
) -> None:
    first = level.correction(r)
    operator.apply(first, c)
    smooth(r - c, c)
    c += first


def _incomplete(operator: Operator, compact: Compact) -> Inverse:
    spaces = operator.space.spaces
    count, modes = operator.space.shape
    partner = spaces.facets.partner
    cell = np.repeat(spaces.cells.all, spaces.dim + 1)
    neighbour = np.where(partner == np.arange(len(partner)), count, cell[partner]).astype(np.intc)
    squares = np.einsum("cij,cij->c", compact.diagonal, compact.diagonal)
    couplings = np.einsum("sij,sij->s", compact.across, compact.across) / squares[cell]
    leaves = 1 << count.bit_length()
    order = np.empty(count, dtype=np.intc)
    work = np.empty(2 * leaves, dtype=np.intc), np.empty(leaves), np.zeros(leaves, dtype=np.int8)
    operator.space.kernels.call(
        "order_cells", count, neighbour, couplings, couplings[partner], leaves, *work, order
    )

    place = np.argsort(order)
    inner = np.flatnonzero(neighbour < count)
    rows, columns = (place[np.append(spaces.cells.all, c[inner])] for c in (cell, neighbour))
    entries = np.lexsort((columns, rows))
    blocks = np.empty((len(rows), modes, modes))
    where = np.argsort(entries)
    blocks[where[:count]], blocks[where[count:]] = compact.diagonal, compact.across[inner]
    pointers = np.searchsorted(rows[entries], np.arange(count + 1))
    csr = pointers.astype(PETSc.IntType), columns[entries].astype(PETSc.IntType), blocks.ravel()
    if not count:
        return lambda *_: None
    pc = PETSc.PC().create(MPI.COMM_SELF)
    matrix = PETSc.Mat().createBAIJ((count * modes,) * 2, modes, csr=csr, comm=MPI.COMM_SELF)
    pc.setOperators(matrix)
    pc.setType(PETSc.PC.Type.ILU)
    b, x = matrix.createVecs()

    def solve(r: np.ndarray, c: np.ndarray) -> None:
        np.take(
            r.reshape(count, modes), order, axis=0, out=b.array_w.reshape(count, modes), mode="clip"
        )
        pc.apply(b, x)
        np.take(
            x.array_r.reshape(count, modes), place, axis=0, out=c.reshape(count, modes), mode="clip"
        )

    return solve


def _linear_level(operator: Operator, compact: Compact, options: Options) -> LinearLevel:
    space = operator.space
    cells = operator.space.spaces.cells
    d = operator.space.spaces.dim
    points, weights = space.reference.rule
    hats = space.reference.values.T @ (weights[:, None] * simplex.barycentric(points))
    blocks = hats.T @ compact.unbroken @ hats
    # Continuous functions feel no upwinding, so diffusion along the flow must steady them.
    drift = operator.wind.modes[:, 0] * space.reference.one[0] @ simplex.barycentric_gradients(d).T
    speed = np.abs(drift).sum(axis=1) + np.finfo(float).tiny
    blocks += (_STREAMLINE * drift / speed[:, None])[:, :, None] * drift[:, None]

    corners = global_indices(cells.vertex_map)[cells.entities(0)]
    size = cells.vertex_map.size_local
    matrix = assemble_blocks(space.comm, (size, size), corners, corners, blocks)
    rows = space.numbers()
    hats = np.broadcast_to(hats[: d + 1], (cells.count, d + 1, d + 1))
    inclusion = assemble_blocks(space.comm, (rows.size, size), rows[:, : d + 1], corners, hats)
    preset = {"pc_type": "lu", **mumps_options(space.comm)}
    if not may_factorise(cells.vertex_map.size_global, d):
        preset = algebraic.preset("", True, [])
    return LinearLevel(inclusion, _set_up(matrix, options, "scalar_coarse_", preset).apply)


def _set_up(matrix: PETSc.Mat, options: Options, prefix: str, preset: dict) -> PETSc.PC:
    with options.applied({prefix + name: value for name, value in preset.items()}):
        return preconditioner_for(matrix, options.prefix + prefix)
