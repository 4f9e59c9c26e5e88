"""The velocity block: viscosity, resistance and friction, applied without a matrix."""

import math
from collections.abc import Sequence

import numpy as np

from wgstokes.geometry.spaces import Spaces
from wgstokes.lift import condense
from wgstokes.lift.batches import interleave, structs
from wgstokes.lift.condense import CellMatrices
from wgstokes.lift.nodal import Coefficients, NodalCells
from wgstokes.physics.material import Material, cell_means, sorted_mass_matrices
from wgstokes.support.parallel import anywhere, shared_errors


class VelocityOperator:
    """u ↦ (μ∇_w u, ∇_w v) + (σu, v) + ⟨βu_t, v⟩, with no degree of freedom constrained.

    Straight cells with constant coefficients go through nodal.c, and otherwise through kernels.c.
    What that cannot do either is stored as dense cell matrices: curved cells, friction, and
    resistance that varies inside cells.

    Args:
        nodal: The cells of the velocity space.
        material: The coefficients.
        share: (sides,), the factor from the jump to v̂ − v at a uniform viscosity.
        slip: The sides that `material.friction` is given on.

    Attributes:
        means: The coefficients' means over cells and sides.
    """

    def __init__(
        self, nodal: NodalCells, material: Material, share: np.ndarray, slip: np.ndarray
    ) -> None:
        self.jumps, self.material, self._slip, self._nodal = nodal.jumps, material, slip, nodal
        spaces, cells = self.jumps.spaces, self.jumps.spaces.cells
        self.share = _lean_to_stiffer_side(spaces, material, share)
        drag = np.zeros(share.size)
        drag[slip] = material.friction[:, 0] * math.sqrt(math.factorial(spaces.dim - 1))
        self.means = Coefficients(
            viscosity=cell_means(spaces, material.viscosity),
            resistance=cell_means(spaces, material.resistance),
            wind=np.zeros((cells.count, spaces.dim)),
            share=self.share,
            drag=drag,
            symmetric=material.symmetric,
        )
        varying = material.viscosity.shape[1] > 1 or material.resistance.shape[1] > 1
        general = varying or cells.curved.any() or material.friction.any()
        self._packed = None if anywhere(spaces.comm, general) else nodal.pack(self.means)
        self._prepare_general_kernel()

    def _prepare_general_kernel(self) -> None:
        spaces, cells, material = self.jumps.spaces, self.jumps.spaces.cells, self.material
        scale = np.abs(cells.determinant) * ~cells.curved
        varying_viscosity = material.viscosity.shape[1] > 1
        varying_resistance = material.resistance.shape[1] > 1
        self._weights = None
        if varying_viscosity:
            self._weights = interleave(sorted_mass_matrices(spaces, material.viscosity))
        self._coefficients = structs(
            scale if varying_viscosity else scale * material.viscosity[:, 0],
            0 * scale if varying_resistance else scale * material.resistance[:, 0],
            self.share[spaces.sorted_sides],
        )
        curved = np.flatnonzero(cells.curved)
        with shared_errors(spaces.comm):
            self._dense = self._cell_matrices(curved, cells.all if varying_resistance else curved)

    def cell_matrices(self) -> list[CellMatrices]:
        """The whole operator as condensed from the UFL forms, for assembly."""
        spaces = self.jumps.spaces
        with shared_errors(spaces.comm):
            return self._cell_matrices(spaces.cells.all, spaces.cells.all)

    def _cell_matrices(self, viscous: np.ndarray, resistant: np.ndarray) -> list[CellMatrices]:
        spaces, material, terms = self.jumps.spaces, self.material, []
        if viscous.size:
            terms.append(condense.viscous_matrices(spaces, material, self.share, viscous))
        if material.resistance[resistant].any():
            terms.append(condense.resistance_matrices(spaces, material.resistance, resistant))
        if material.friction.any():
            terms.append(condense.friction_matrices(spaces, material.friction, self._slip))
        return terms

    def apply(self, x: np.ndarray, y: np.ndarray, further: Sequence[CellMatrices] = ()) -> None:
        """Add (A + further) x to y. Both include ghosts; those of x must be current."""
        if self._packed and not further:
            self._nodal.apply(self._packed, True, x, y)
            return
        jumps, spaces = self.jumps, self.jumps.spaces
        jumps.load(x)
        jumps.kernels.call(
            "stresses",
            *(jumps.count, jumps.frame.tables, jumps.batches, self._coefficients),
            *(self.material.symmetric, self._weights, jumps.modes, jumps.traces, jumps.fluxes),
        )
        dofs = spaces.velocity_dofs.shape[1]
        for term in (*self._dense, *further):
            count, rows, columns = term.matrices.shape
            sides, z = spaces.sides_of(term.cells), x[spaces.velocity_dofs[term.cells]]
            if columns > dofs:
                z = np.hstack([z, jumps.on(sides).reshape(count, columns - dofs)])
            forces = (term.matrices @ z[:, :, None])[:, :, 0]
            spaces.add_to_velocity(y, term.cells, forces[:, :dofs])
            if rows > dofs:
                jumps.push(sides, forces[:, dofs:].reshape(*sides.shape, jumps.size))
        jumps.unload(y)


def _lean_to_stiffer_side(spaces: Spaces, material: Material, share: np.ndarray) -> np.ndarray:
    """Weight the average v̂ where the viscosity jumps by more than a factor of 10.

    With equal weights, a stiff cell would impose its own viscosity on a soft neighbour's trace,
    and no smoother that works cell by cell could follow. Any single-valued v̂ is consistent.
    """
    own = np.repeat(cell_means(spaces, material.viscosity), spaces.dim + 1)
    other = spaces.facets.across(own)
    soft, stiff = np.minimum(own, other), np.maximum(own, other)
    steep = stiff > 10 * soft
    weighted = share.copy()
    weighted[steep] = 5 * soft[steep] / stiff[steep]
    weighted[steep & (own < other)] = 1 - weighted[steep & (own < other)]
    return weighted
