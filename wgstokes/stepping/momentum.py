"""The momentum equation at a fixed pressure, solved roughly.

In a time step inertia outweighs viscosity beyond a few cells, so the solve needs no multigrid. Its
operator has one viscosity and resistance in each cell, and takes curved cells as straight. Its wind
is frozen, even in a step of Newton's method, whose further term would make long steps indefinite.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from wgstokes.preconditioner.coefficients import without_rotation
from wgstokes.preconditioner.triangular import PreconditionerParts
from wgstokes.projection.iterations import conjugate_gradients, gmres
from wgstokes.support.reuse import Drift, Reuse
from wgstokes.system.block_system import BlockSystem

_MOST_CG, _MOST_GMRES = 60, 20  # iterations in one pass; GMRES keeps two vectors for each
_DRIFT = Drift(factor=1.5, share=0.1)  # of the diagonal, which the smoother bears


class Momentum:
    """Forces and velocities are owned nodal dofs. Every method is collective."""

    def __init__(self, pc_parts: PreconditionerParts) -> None:
        self._pc_parts = pc_parts
        self._discretisation = pc_parts.discretisation
        self._reuse: Reuse | None = None

    def adopt(self, system: BlockSystem) -> None:
        """Turn to a system's velocity block."""
        spaces = self._discretisation.spaces
        c = system.operator.means
        self._packed = system.operator.packed_means
        self._convection = system.convection
        self._is_symmetric = system.is_symmetric
        diagonal = system.material.greatest_resistance(spaces) + c.viscosity * spaces.stiffness
        if system.convection:
            # The symmetric part of upwinded convection is half the flux times the squared jump.
            slopes = spaces.cells.straight.barycentric_gradients
            rates = np.abs(np.einsum("cfa,ca->cf", slopes, system.convection.wind))
            diagonal += (spaces.degree + 1) * (spaces.degree + spaces.dim) / 4 * rates.sum(axis=1)
        coefficients = [diagonal]
        if self._discretisation.boundary.compliant_walls:
            coefficients.append(0 * c.drag if c.impedance is None else c.impedance)
        if self._reuse and self._reuse.serves(coefficients):
            return
        if system.convection:
            c = replace(c, drag=c.drag.copy())
            c.drag[spaces.sorted_sides] += rates / spaces.cells.straight.steepness / 2
        vars(self).pop("_smoother", None)  # to free its memory first
        self._smoother = self._pc_parts.smoother.factorise(without_rotation(c), True, plane=True)
        self._reuse = Reuse(spaces.comm, coefficients=coefficients, drift=_DRIFT)

    def precondition(self, force: np.ndarray) -> np.ndarray:
        """Exact solves on each node, or line of nodes."""
        v = np.zeros_like(force)
        self._smoother.solve(force, v)
        return v

    def solve(self, force: np.ndarray, smoothed: np.ndarray, rtol: float) -> tuple[np.ndarray, int]:
        """The velocity and the iterations, given `smoothed` = `precondition`(force)."""
        method, most = (
            (conjugate_gradients, _MOST_CG) if self._is_symmetric else (gmres, _MOST_GMRES)
        )
        comm = self._discretisation.comm
        return method(comm, self._multiply, self.precondition, force, smoothed, rtol, 0, most)

    def convective_force(self, v: np.ndarray) -> np.ndarray:
        """The part of the operator's image that convection makes."""
        layout = self._discretisation.velocity
        force = np.empty_like(v)
        layout.apply(partial(self._add, only_convects=True), layout, v, force)
        return force

    def _multiply(self, v: np.ndarray) -> np.ndarray:
        layout = self._discretisation.velocity
        force = np.empty_like(v)
        layout.apply(self._add, layout, v, force)
        return force

    def _add(self, v: np.ndarray, force: np.ndarray, only_convects: bool = False) -> None:
        nodal = self._discretisation.nodal
        nodal.load(v, moments=False)
        if not only_convects:
            nodal.add_stresses(self._packed)
        if self._convection:
            self._convection.add_roughly()
        nodal.unload(force, moments=False)
