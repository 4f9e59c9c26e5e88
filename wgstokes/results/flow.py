"""A solution together with the equations that it solves."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from wgstokes.geometry.spaces import Spaces
from wgstokes.lift import gradient
from wgstokes.system.block_system import BlockSystem, RightSide


@dataclass(frozen=True)
class Flow:
    """Any inertia is part of the system's resistance and of the right-hand side's work."""

    system: BlockSystem
    right_side: RightSide
    u: fem.Function
    p: fem.Function

    @property
    def spaces(self) -> Spaces:
        """The spaces of u and p."""
        return self.system.discretisation.spaces

    def gradient(self, cells: np.ndarray) -> np.ndarray:
        """∇_w u on ascending cells, (cells, modes · d²). Collective."""
        operator, given = self.system.operator, self.right_side.loads.given
        return gradient.weak_gradient(operator.jumps, operator.share, self.u.x.array, cells, given)

    def gradient_beside(self, sides: np.ndarray) -> np.ndarray:
        """∇_w u on the cell of each side. Collective."""
        cells, row = np.unique(self.spaces.split(sides)[0], return_inverse=True)
        return self.gradient(cells)[row]

    def reactions(self) -> np.ndarray:
        """The momentum residual at each local dof, zero unless it is fixed. Collective."""
        discretisation, spaces = self.system.discretisation, self.spaces
        layout, boundary = discretisation.velocity, discretisation.boundary
        residual = -self.right_side.loads.work
        self.system.operator.apply(self.u.x.array, residual)
        cells = np.unique(spaces.split(np.concatenate([boundary.held, boundary.slip]))[0])
        p = self.p.x.array[spaces.pressure_dofs[cells]]
        pressure = np.einsum("cij,ci->cj", discretisation.divergence_blocks(cells), p)
        spaces.add_to_velocity(residual, cells, pressure)
        return layout.spread(layout.collect(residual) + self.right_side.lifted).copy()
