"""Ports whose uniform pressure P is solved for: those of circuits, and free flow rates.

Each adds one unknown π = P − P₀ and the equation Q − π/R = Q₀, for the flux Q out through it. So it
acts as one more pressure cell, with the compliance 1/R. The unknowns follow the last rank's
pressure dofs.

The flow rate of a period is such a port too. With ξ = slope · x, its row is Q + (ξ, div u), which
between walls is −(slope, u). So the system stays symmetric, and π · slope is a uniform force.
"""

from petsc4py import PETSc

import numpy as np
import ufl
from scipy.sparse import csr_array, vstack

from wgstokes.geometry.spaces import Spaces
from wgstokes.lift.local_form import LocalForm
from wgstokes.physics.boundary import Boundary
from wgstokes.support.operators import LocalMap, assemble_blocks
from wgstokes.support.parallel import summed, total

_NEAR = 1e-6  # of a period's flow rate

_flux = LocalForm(lambda s: ufl.dot(ufl.TestFunction(s.V), s.n) * s.ds)


def flux_weights(boundary: Boundary, sides: np.ndarray) -> np.ndarray:
    """⟨v·n, 1⟩ for the `normal_dofs` of sides."""
    spaces = boundary.spaces
    columns = spaces.facet_columns[spaces.split(sides)[1]]
    return np.take_along_axis(_flux.on_sides(spaces, sides), columns, axis=1)


def _linear_pressure(spaces: Spaces, slope: np.ndarray) -> np.ndarray:
    """The pressure dofs that stand for slope · x, measured from the mesh's centre."""
    cells = spaces.cells
    p = np.empty(spaces.pressure_dofs.size)
    x = spaces.pressure_points()
    p[spaces.pressure_dofs] = spaces.as_pressure(np.tensordot(slope, x, 1) - slope @ cells.centre)
    return p


def _without_zeros(rows: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The columns that have entries, and those of the matrix."""
    columns = np.unique(rows.indices)
    return columns, rows[:, columns].toarray()


class Ports:
    """The coupling of the ports' unknowns to the velocity.

    Attributes:
        count: Their number; `owned` is that on the last rank, and zero on the others.
        fluxes: (count, local velocity dofs), sparse: this rank's part of each row.
        volumes: (count,), of the cells beside each port.
    """

    def __init__(self, boundary: Boundary, local_size: int, add_gradient: LocalMap) -> None:
        spaces = boundary.spaces
        self._comm = boundary.spaces.comm
        self.count = len(boundary.ports)
        self.owned = self.count * (self._comm.rank == self._comm.size - 1)
        self._driven = boundary.driven
        self.volumes = np.zeros(self.count)
        through = [csr_array((0, local_size))]
        whole = through.copy()
        for number, port in enumerate(boundary.ports):
            row = np.zeros(local_size)
            row[spaces.normal_dofs(port.sides)] = flux_weights(boundary, port.sides)
            through.append(csr_array(row[None]))
            if port.slope is not None:
                add_gradient(-_linear_pressure(spaces, port.slope), row)
            whole.append(csr_array(row[None]))
            beside = spaces.split(port.sides)[0]
            self.volumes[number] = total(self._comm, spaces.cells.volumes[beside])
        self._crossed, self._on_crossed = _without_zeros(vstack(through, "csr"))
        self.fluxes = vstack(whole, "csr")
        self._dofs, self._weights = _without_zeros(self.fluxes)

    def tail(self, p: np.ndarray) -> np.ndarray:
        """A view of the entries that this rank has of the ports, in a pressure array."""
        return p[len(p) - self.owned :]

    def unknowns(self, p: np.ndarray) -> np.ndarray:
        """Those entries, on all ranks. Collective."""
        values = self.tail(p).copy() if self.owned else np.empty(self.count)
        if self.count:
            self._comm.Bcast(values, self._comm.size - 1)
        return values

    def flux(self, u: np.ndarray) -> np.ndarray:
        """The rows times a local velocity: each Q, if that is divergence-free. Collective."""
        return summed(self._comm, self._weights @ u[self._dofs]) if self.count else u[:0]

    def plug(self, u: np.ndarray, wanted: np.ndarray, given: np.ndarray) -> np.ndarray:
        """The least change of a local velocity's normal dofs that makes `given` fluxes exact."""
        rows = self._on_crossed
        change = np.zeros_like(u)
        found, squares = summed(
            self._comm, np.array([rows @ u[self._crossed], (rows**2).sum(axis=1)])
        )
        if self._driven:  # a rough guess gains nothing from a plug, which is far from solenoidal
            given = given & (
                np.abs(wanted - found).max() <= _NEAR * np.abs(wanted).max() or not wanted.any()
            )
        change[self._crossed] = given * (wanted - found) / squares @ rows
        return change

    def matrix(self, sizes: tuple[int, int], first_row: int, columns: np.ndarray) -> PETSc.Mat:
        """`fluxes` as the last rows of a matrix, given the dofs' global numbers. Collective."""
        fluxes = self.fluxes.tocoo()
        entries = first_row + fluxes.row[:, None], columns[fluxes.col, None]
        return assemble_blocks(self._comm, sizes, *entries, fluxes.data[:, None, None])

    def push(self, pressures: np.ndarray, y: np.ndarray) -> None:
        """Add ⟨P, v·n⟩ to a local vector."""
        y[self._dofs] += pressures @ self._weights
