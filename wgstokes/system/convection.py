"""Upwinded convection: its residual, and its linearisations."""

import numpy as np
import ufl
from ufl import TestFunction, TrialFunction

from wgstokes import forms
from wgstokes.lift.condense import CellMatrices, join_sides
from wgstokes.lift.local_form import LocalForm
from wgstokes.lift.symbols import Symbols
from wgstokes.system.discretisation import Discretisation
from wgstokes.system.loads import Loads


def _convection(s: Symbols) -> ufl.Form:
    return forms.convection(s.u, s.u, s.jump, TestFunction(s.V), s.ds)


_residual = LocalForm(_convection)
_newton = LocalForm(lambda s: ufl.derivative(_convection(s), s.u, TrialFunction(s.V)))
_picard = LocalForm(
    lambda s: forms.convection(s.u, TrialFunction(s.V), TrialFunction(s.T), TestFunction(s.V), s.ds)
)


class Convection:
    """The convective term at one velocity. Constructing it is collective.

    Args:
        discretisation: The discretisation.
        u: The owned velocity dofs.
        loads: They give the velocity that flows in.
    """

    def __init__(self, discretisation: Discretisation, u: np.ndarray, loads: Loads) -> None:
        self._discretisation, self._spaces = discretisation, discretisation.spaces
        spaces, jumps, boundary = self._spaces, discretisation.jumps, discretisation.boundary
        local = discretisation.velocity.spread(u)
        self._size, self._dofs = len(local), local[spaces.velocity_dofs]
        self._sides = np.arange(spaces.facets.index.size)
        self._side_dofs = np.repeat(self._dofs, spaces.dim + 1, axis=0)
        self._factor = np.ones(len(self._sides))
        self._factor[boundary.open], self._factor[boundary.slip] = 0.5, 0
        jumps.load(local)
        self._jumps = self._factor[:, None] * jumps.on(self._sides)
        sides, velocity = loads.given
        self._jumps[sides] += velocity[:, : jumps.size // spaces.dim].reshape(-1, jumps.size)

    def forces(self) -> np.ndarray:
        """((u·∇)u, v) with its upwind terms, over this rank's cells, for each local dof."""
        result = np.zeros(self._size)
        self._spaces.add_to_velocity(result, self._spaces.cells.all, self._whole(_residual))
        return result

    def linearised(self, exact: bool) -> CellMatrices:
        """The derivative (Newton), or the operator with the wind frozen (Picard)."""
        spaces, cells = self._spaces, self._spaces.cells.all
        on_dofs = self._whole(_newton) if exact else _picard.on_cells(spaces, cells, u=self._dofs)
        on_jumps = self._factor[:, None, None] * _picard.on_sides(
            spaces, self._sides, u=self._side_dofs
        )
        return CellMatrices(cells, join_sides(on_dofs, on_jumps))

    def wind(self) -> np.ndarray:
        """The mean velocity of each cell, (cells, d)."""
        integrals = np.einsum("cai,ci->ca", self._discretisation.velocity_integrals, self._dofs)
        return integrals / self._spaces.cells.volumes[:, None]

    def _whole(self, form: LocalForm) -> np.ndarray:
        """A form's integral over each cell and all its sides."""
        spaces = self._spaces
        inside = form.on_cells(spaces, spaces.cells.all, u=self._dofs)
        around = form.on_sides(spaces, self._sides, u=self._side_dofs, jump=self._jumps)
        return inside + around.reshape(len(inside), spaces.dim + 1, *inside.shape[1:]).sum(axis=1)
