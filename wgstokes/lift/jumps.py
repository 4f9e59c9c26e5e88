"""The map from a velocity to its jumps across facets, and its transpose.

A jump is the trace from across the facet minus the cell's own, with zero outside the domain.
It is all that a cell needs of its neighbours, so ranks trade only traces, and need no ghost cells.
"""

import functools

import numpy as np
import ufl
from ufl import TestFunction, TrialFunction

from wgstokes.geometry.spaces import Spaces
from wgstokes.lift.batches import aligned_zeros, members, structs
from wgstokes.lift.condense import CellMatrices
from wgstokes.lift.frame import LANES, frame_of
from wgstokes.lift.local_form import LocalForm
from wgstokes.lift.symbols import Symbols
from wgstokes.support.memo import forget, remembered_while_moving
from wgstokes.support.operators import LocalMap
from wgstokes.support.parallel import shared_errors


@LocalForm
def _trace(s: Symbols) -> ufl.Form:
    """In the reference facet's measure the modes are orthonormal, so moments are coefficients."""
    area = ufl.classes.FacetJacobianDeterminant(s.cell)
    return ufl.inner(TrialFunction(s.V), TestFunction(s.T)) / area * s.ds


def trace_matrices(spaces: Spaces, cells: np.ndarray) -> np.ndarray:
    """The map from a cell's dofs to its traces in P_k, (cells, d + 1, trace size, dofs)."""
    matrices = _trace.on_sides(spaces, spaces.sides_of(cells).ravel())
    return matrices.reshape(len(cells), spaces.dim + 1, *matrices.shape[1:])


class Jumps:
    """Work arrays and index maps for passes 1 and 3 of kernels.c.

    Traces live in numbered slots: first the owned sides, batch by batch, then one for each side
    that another rank holds, then one that stays zero.

    Attributes:
        size: The number of coefficients in one trace.
        modes: (batches, dofs, LANES), the velocity as polynomials, and later the force on them.
        traces, fluxes: (slots / LANES, size, LANES), values and the forces on the jumps.
    """

    def __init__(self, spaces: Spaces) -> None:
        self.spaces = spaces
        self.frame = frame_of(spaces.elements.velocity)
        cells = spaces.cells
        facets = spaces.facets
        sides = spaces.dim + 1
        self.size = self.frame.facet_modes * spaces.dim
        self.count = -(-cells.count // LANES)

        batch, lane = np.divmod(np.arange(cells.count)[:, None], LANES)
        self._slot = ((batch * sides + np.argsort(cells.order, axis=1)) * LANES + lane).ravel()
        self._halo = self.count * sides * LANES + np.arange(len(facets.shared))
        zero = self.count * sides * LANES + len(facets.shared)
        self._partner = self._slot[facets.partner]
        self._partner[facets.shared], self._partner[facets.exterior] = self._halo, zero

        self.modes = aligned_zeros((self.count, spaces.velocity_dofs.shape[1], LANES))
        self.traces = aligned_zeros((zero // LANES + 1, self.size, LANES))
        self.fluxes = aligned_zeros(self.traces.shape)
        self.batches = self.lay_out(float)

        own, copies = (self._places(slots) for slots in (self._slot[facets.shared], self._halo))
        self._exchange = facets.exchange(self.traces.size, own, copies)
        with shared_errors(spaces.comm):
            self.kernels = self.frame.compile("lift/kernels.c")
        self._passes = [
            self.kernels.bind(name, self.count, self.frame.tables, self.batches)
            for name in ("traces", "forces")
        ]
        self._curved = np.flatnonzero(cells.curved)

    def follow_mesh(self) -> None:
        """Take up the cells' present shapes."""
        self.batches[:] = self.lay_out(float)
        self._curved = np.flatnonzero(self.spaces.cells.curved)
        forget(self, "_curved_passes")

    def lay_out(self, real: type) -> np.ndarray:
        """The array of `Batch`. In single precision only its `dofs` are of use."""
        cells = self.spaces.cells
        piola = cells.jacobian * (~cells.curved / cells.determinant)[:, None, None]
        return structs(piola, cells.inverse, real=real, packed=self._indices(real))

    @remembered_while_moving
    def _indices(self, real: type) -> np.ndarray:
        spaces = self.spaces
        group, lane = np.divmod(self._partner[spaces.sorted_sides], LANES)
        partner = group * self.size * LANES + lane
        return members(spaces.sorted_dofs, partner, spaces.cells.order_index, real=real)

    def _places(self, slots: np.ndarray) -> np.ndarray:
        """Where the coefficients of slots lie in the flat `traces`, (*slots.shape, size)."""
        first = slots // LANES * self.size * LANES + slots % LANES
        return first[..., None] + LANES * np.arange(self.size)

    def _dense(self, cells: np.ndarray, matrices: np.ndarray) -> tuple[np.ndarray | int, ...]:
        """The first arguments of the kernels for dense cell matrices."""
        sides = self.spaces.sides_of(cells)
        places = [self._places(slots[sides])[..., 0] for slots in (self._slot, self._partner)]
        indices = np.hstack([self.spaces.velocity_dofs[cells], *places]).astype(np.intc, order="C")
        return len(cells), indices, np.ascontiguousarray(matrices)

    def dense_term(self, term: CellMatrices) -> LocalMap:
        """Applies the matrices to the loaded x, adding to y and to the forces on the jumps."""
        _, rows, columns = term.matrices.shape
        entries = term.matrices.reshape(len(term.cells), rows * columns)
        if term.is_symmetric:  # reading the entries limits the speed
            entries = entries.take(np.flatnonzero(np.tri(rows, dtype=bool)), axis=1)
        arguments = *self._dense(term.cells, entries), rows, columns, term.is_symmetric
        return self.kernels.bind("dense_term", *arguments, self.traces, self.fluxes)

    @functools.cached_property
    def _curved_passes(self) -> list[LocalMap]:
        arguments = self._dense(self._curved, trace_matrices(self.spaces, self._curved))
        return [self.kernels.bind(name, *arguments) for name in ("dense_traces", "dense_forces")]

    def load(self, x: np.ndarray) -> None:
        """Take the traces of a velocity whose ghost values are current. Collective."""
        self._passes[0](x, self.modes, self.traces)
        if self._curved.size:
            self._curved_passes[0](x, self.traces)
        self._exchange.fetch(self.traces, self.traces)

    def on(self, sides: np.ndarray) -> np.ndarray:
        """The jumps of the loaded velocity, (*sides.shape, size)."""
        return self.traces[_at(self._partner[sides])] - self.traces[_at(self._slot[sides])]

    def clear_forces(self) -> None:
        """Zero the forces on modes and jumps; pass 2 of the kernels overwrites them instead."""
        self.modes[:] = self.fluxes[:] = 0

    def push(self, sides: np.ndarray, forces: np.ndarray) -> None:
        """Add forces (*sides.shape, size) that act on the jumps of distinct sides."""
        self.fluxes[_at(self._slot[sides])] += forces

    def unload(self, y: np.ndarray) -> None:
        """Add the forces to the velocity's dofs, ghosts included. Collective."""
        self._exchange.fetch(self.fluxes, self.fluxes)
        self._passes[1](self.modes, self.fluxes, y)
        if self._curved.size:
            self._curved_passes[1](self.fluxes, y)


def _at(slots: np.ndarray) -> tuple[np.ndarray, slice, np.ndarray]:
    return slots // LANES, slice(None), slots % LANES
