"""The momentum equation at a fixed pressure, solved roughly.

In a time step inertia outweighs viscosity beyond a few cells, so the solve needs no multigrid. Its
operator has one viscosity and resistance in each cell, and takes curved cells as straight. Its wind
is frozen, even in a step of Newton's method, whose further term would make long steps indefinite.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from wgstokes.lift import single
from wgstokes.lift.nodal import NodalCells
from wgstokes.preconditioner.coefficients import without_rotation
from wgstokes.preconditioner.triangular import PreconditionerParts
from wgstokes.projection.iterations import conjugate_gradients, gmres
from wgstokes.support.operators import Layout
from wgstokes.support.parallel import largest
from wgstokes.support.reuse import Drift, Reuse
from wgstokes.system.block_system import BlockSystem

_MOST_CG, _MOST_GMRES = 60, 20  # iterations in one pass; GMRES keeps two vectors for each
_DRIFT = Drift(factor=1.5, share=0.1)  # of the diagonal, which the smoother bears


class _Operator(NamedTuple):
    """The kernels of the velocity block in one precision. Their image lacks the `factor`."""

    layout: Layout
    nodal: NodalCells
    coefficients: tuple
    add_convection: Callable[[], None] | None
    factor: float

    def multiply(self, v: np.ndarray, only_convects: bool = False) -> np.ndarray:
        """The force on the owned dofs. Collective."""
        force = np.empty_like(v)
        self.layout.apply(partial(self._add, only_convects=only_convects), self.layout, v, force)
        return force

    def _add(self, v: np.ndarray, force: np.ndarray, only_convects: bool) -> None:
        self.nodal.load(v, moments=False)
        if not only_convects:
            self.nodal.add_stresses(self.coefficients)
        if self.add_convection:
            self.add_convection()
        self.nodal.unload(force, moments=False)


class Momentum:
    """Forces and velocities are owned nodal dofs. Every method is collective."""

    def __init__(self, pc_parts: PreconditionerParts) -> None:
        self._pc_parts = pc_parts
        self._discretisation = pc_parts.discretisation
        self._reuse: Reuse | None = None
        self._scales: tuple[float, float] | None = None  # of `SingleCells`, while those are used

    def adopt(self, system: BlockSystem) -> None:
        """Turn to a system's velocity block."""
        self._is_symmetric = system.is_symmetric
        self._adopt_smoother(system)
        is_single = self._scales and not self._discretisation.spaces.cells.version
        self._operator = self._in_single(system) if is_single else self._in_double(system)

    def _adopt_smoother(self, system: BlockSystem) -> None:
        """If the coefficients have drifted, factorise it and choose the precision afresh."""
        spaces = self._discretisation.spaces
        c = system.operator.means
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
        is_plain = not (self._discretisation.boundary.moves or system.material.is_revolved)
        self._scales = (
            self._single[0].scales(c) if is_plain and single.suffices(spaces, c) else None
        )
        if system.convection:
            c = replace(c, drag=c.drag.copy())
            c.drag[spaces.sorted_sides] += rates / spaces.cells.straight.steepness / 2
        vars(self).pop("_smoother", None)  # to free its memory first
        self._smoother = self._pc_parts.smoother.factorise(without_rotation(c), True, plane=True)
        self._reuse = Reuse(spaces.comm, coefficients=coefficients, drift=_DRIFT)

    def _in_double(self, system: BlockSystem) -> _Operator:
        discretisation = self._discretisation
        convect = system.convection.add_roughly if system.convection else None
        coefficients = system.operator.packed_means
        return _Operator(discretisation.velocity, discretisation.nodal, coefficients, convect, 1.0)

    def _in_single(self, system: BlockSystem) -> _Operator:
        assert self._scales is not None
        cells, layout = self._single
        divisor, factor = self._scales
        convect = system.convection.rounded(cells, divisor) if system.convection else None
        coefficients = cells.nodal.pack(system.operator.means, 1 / divisor)
        return _Operator(layout, cells.nodal, coefficients, convect, factor)

    @cached_property
    def _single(self) -> tuple[single.SingleCells, Layout]:
        cells = single.SingleCells(self._discretisation.jumps)
        return cells, self._discretisation.velocity.in_single_precision()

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
        operators = self._operator.multiply, self.precondition
        v, count = method(comm, *operators, force, smoothed, rtol, 0, most)
        v /= self._operator.factor
        return v, count

    def convective_force(self, v: np.ndarray) -> np.ndarray:
        """The part of the operator's image that convection makes."""
        size = largest(self._discretisation.comm, np.abs(v)) or 1.0  # for single precision's range
        force = self._operator.multiply(v / size, only_convects=True)
        return size * self._operator.factor * force
