"""The velocity block: viscosity, resistance and friction, applied without a matrix."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from wgstokes.geometry.spaces import Spaces
from wgstokes.lift import condense, pointwise
from wgstokes.lift.batches import structs
from wgstokes.lift.condense import CellMatrices
from wgstokes.lift.gaps import Gaps
from wgstokes.lift.nodal import Coefficients, NodalCells
from wgstokes.physics.boundary import Boundary
from wgstokes.physics.material import Material, cell_means
from wgstokes.support.operators import LocalMap
from wgstokes.support.parallel import anywhere, shared_errors

_STEEP = 10  # a ratio of viscosities up to which the plain average serves


class OperatorTerm(Protocol):
    """A further term: a kernel on the nodal values that are loaded, and dense matrices."""

    dense: list[LocalMap]
    on_dofs: list[LocalMap]

    def add_to_forces(self) -> None:
        """Run the kernel."""


class VelocityOperator:
    """u ↦ (μ∇_w u, ∇_w v) + (σu, v) + ⟨βu_t, v⟩, with no degree of freedom constrained.

    Straight cells with constant coefficients go through nodal.c, and otherwise through kernels.c.
    What those cannot do is stored as dense cell matrices: curved cells, friction, and
    resistance that varies inside cells or, beside kernels.c, is a tensor.

    Attributes:
        gaps: How v̂ − v follows from the jump.
        means: The coefficients' means over cells and sides.
    """

    def __init__(self, nodal: NodalCells, material: Material, boundary: Boundary) -> None:
        self.jumps = nodal.jumps
        self.material = material
        self._nodal = nodal
        spaces = boundary.spaces
        cells = boundary.spaces.cells
        self._slip = boundary.slip
        viscosity = cell_means(spaces, material.viscosity)
        share = boundary.share if material.smooth else _lean_to_stiffer_side(boundary, viscosity)
        self.gaps = Gaps(spaces, share, boundary.straight)
        drag = np.zeros(share.size)
        drag[boundary.slip] = material.friction[:, 0] * math.sqrt(math.factorial(spaces.dim - 1))
        resistance = cell_means(spaces, material.resistance)
        still = np.zeros((cells.count, spaces.dim))
        tensor = None if material.tensor is None else cell_means(spaces, material.tensor)
        is_compliant = material.restoring and boundary.compliant_walls
        impedance = material.restoring.impedance if material.restoring and is_compliant else None
        self.means = Coefficients(
            viscosity, resistance, still, self.gaps, drag, material.symmetric, tensor, impedance
        )

        coefficients = material.viscosity, material.resistance, material.tensor
        varying = any(values is not None and values.shape[1] > 1 for values in coefficients)
        self._general = anywhere(spaces.comm, varying or cells.curved.any())

    @functools.cached_property
    def packed_means(self) -> tuple:
        """`means`, for `NodalCells.add_stresses`."""
        return self._nodal.pack(self.means)

    @functools.cached_property
    def _nodal_terms(self) -> tuple[tuple, list[LocalMap]]:
        """The arguments of nodal.c, and the dense terms. Collective."""
        with shared_errors(self.jumps.spaces.comm):
            terms = self.matrices_on(*[np.zeros(0, dtype=int)] * 2)
        if not terms and self.means.impedance is None:
            return self.packed_means, []
        packed = self._nodal.pack(replace(self.means, drag=0 * self.means.drag, impedance=None))
        return packed, [self.jumps.dense_term(term) for term in terms]

    @functools.cached_property
    def _general_terms(self) -> tuple[Callable[[], None], list[LocalMap]]:
        """Pass 2 of kernels.c, and the dense terms. Collective."""
        jumps = self.jumps
        cells = self.jumps.spaces.cells
        stresses = jumps.kernels.bind(
            "stresses",
            *(jumps.count, jumps.frame.tables, jumps.batches, *self._general_arguments()),
            *(jumps.modes, jumps.traces, jumps.fluxes),
        )
        curved = np.flatnonzero(cells.curved)
        with shared_errors(cells.comm):
            terms = self.matrices_on(curved, curved if self._is_plain else cells.all)
        return stresses, [jumps.dense_term(term) for term in terms]

    @property
    def _is_plain(self) -> bool:
        """Whether kernels.c takes the resistance."""
        material = self.material
        is_constant = material.resistance.shape[1] == 1
        return material.tensor is None and (is_constant or material.is_revolved)

    def _general_arguments(self) -> tuple:
        """Those of `stresses`, from `material` to `revolved`."""
        spaces = self.jumps.spaces
        material = self.material
        size = np.abs(spaces.cells.determinant) * ~spaces.cells.curved
        coefficients = structs(
            size * (material.viscosity[:, 0] if material.viscosity.shape[1] == 1 else 1),
            size * (material.resistance[:, 0] if self._is_plain else 0),
            self.gaps.share[spaces.sorted_sides],
        )
        return (
            coefficients,
            self.gaps.normals(),
            material.symmetric,
            *pointwise.pack(spaces, material),
        )

    def cell_matrices(self) -> list[CellMatrices]:
        """The whole operator as condensed from the UFL forms, for assembly."""
        spaces = self.jumps.spaces
        with shared_errors(spaces.comm):
            return self.matrices_on(spaces.cells.all, spaces.cells.all)

    def matrices_on(self, viscous: np.ndarray, resistant: np.ndarray) -> list[CellMatrices]:
        """Those of viscosity on some cells, of resistance on some, and of all friction."""
        spaces = self.jumps.spaces
        material = self.material
        terms = []
        if material.viscosity[viscous].any():
            terms.append(condense.viscous_matrices(spaces, material, self.gaps, viscous))
        if material.tensor is not None and resistant.size:
            terms.append(condense.tensor_matrices(spaces, material, resistant))
        elif material.resistance[resistant].any():
            terms.append(condense.resistance_matrices(spaces, material.resistance, resistant))
        if material.friction.any():
            terms.append(condense.friction_matrices(spaces, material.friction, self._slip))
        return terms

    def apply(self, x: np.ndarray, y: np.ndarray, further: OperatorTerm | None = None) -> None:
        """Add (A + further) x to y. Both include ghosts; those of x must be current."""
        nodal = self._nodal
        on_dofs = further.on_dofs if further else []
        if self.material.restoring:
            self.material.restoring.add(x, y)
        if self._general:
            self._apply_general(x, y, further.dense if further else ())
        if further or not self._general:
            nodal.load(x, moments=True)
            if not self._general:
                packed, friction = self._nodal_terms
                nodal.add_stresses(packed)
                on_dofs = on_dofs + friction
            if further:
                further.add_to_forces()
            for term in on_dofs:
                term(x, y)
            nodal.unload(y, moments=True)

    def _apply_general(self, x: np.ndarray, y: np.ndarray, further: Sequence[LocalMap]) -> None:
        stresses, dense = self._general_terms
        self.jumps.load(x)
        stresses()
        for term in (*dense, *further):
            term(x, y)
        self.jumps.unload(y)


def _lean_to_stiffer_side(boundary: Boundary, viscosity: np.ndarray) -> np.ndarray:
    """The shares, with the average v̂ weighted where the cells' viscosities jump steeply.

    With equal weights, a stiff cell would impose its own viscosity on a soft neighbour's trace,
    and no local smoother could follow. Any single-valued v̂ is consistent.
    """
    own = np.repeat(viscosity, boundary.spaces.dim + 1)
    other = boundary.spaces.facets.across(own)
    soft = np.minimum(own, other)
    stiff = np.maximum(own, other)
    steep = stiff > _STEEP * soft
    weighted = boundary.share.copy()
    weighted[steep] = _STEEP / 2 * soft[steep] / stiff[steep]
    weighted[steep & (own < other)] = 1 - weighted[steep & (own < other)]
    return weighted


def has_plain_averages(spaces: Spaces, material: Material) -> bool:
    """Whether no v̂ of this rank leans to one side. Collective."""
    own = np.repeat(cell_means(spaces, material.viscosity), spaces.dim + 1)
    return not (own > _STEEP * spaces.facets.across(own)).any() or material.smooth


def share_slopes(spaces: Spaces, viscosity: np.ndarray) -> np.ndarray:
    """The derivative of each side's share, in `_lean_to_stiffer_side`, in its cell's viscosity."""
    own = np.repeat(viscosity, spaces.dim + 1)
    other = spaces.facets.across(own)
    return -_STEEP / 2 * ((own > _STEEP * other) * other / own**2 + (other > _STEEP * own) / other)
