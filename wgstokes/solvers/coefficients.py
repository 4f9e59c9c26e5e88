"""The coefficients as preconditioners see them: one value for each cell."""

import math
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from wgstokes.cells import Cells
from wgstokes.material import cell_means
from wgstokes.system import BlockSystem


@dataclass(frozen=True)
class Coefficients:
    """Cell means, (cells,) or (cells, d), the mean friction of each slip side, and the shares."""

    viscosity: np.ndarray
    resistance: np.ndarray
    wind: np.ndarray
    friction: np.ndarray
    symmetric: bool
    share: np.ndarray

    def upwinded(self, cells: Cells, amount: float) -> "Coefficients":
        """With `amount` · speed · cell size added to the viscosity, to steady convection."""
        speed = np.linalg.norm(self.wind, axis=1)
        size = np.abs(cells.determinant) ** (1 / cells.dim)
        return replace(self, viscosity=np.hypot(self.viscosity, amount * speed * size))


def mean_coefficients(system: BlockSystem) -> Coefficients:
    """The coefficients of a system, with a little resistance if it has free rigid motions."""
    spaces, material = system.discretisation.spaces, system.material
    steadying = steadying_resistance(system) if system.nullspace.motions else 0.0
    return Coefficients(
        cell_means(spaces, material.viscosity),
        cell_means(spaces, material.resistance) + steadying,
        np.zeros((spaces.cells.count, spaces.dim)) if system.wind is None else system.wind,
        material.friction[:, 0] * math.sqrt(math.factorial(spaces.dim - 1)),
        material.symmetric,
        system.operator.share,
    )


def steadying_resistance(system: BlockSystem) -> float:
    """A resistance that holds rigid motions but hardly touches any other flow."""
    spaces = system.discretisation.spaces
    least = spaces.comm.allreduce(system.material.viscosity.min(initial=np.inf), MPI.MIN)
    return 0.1 * least / spaces.cells.length**2
