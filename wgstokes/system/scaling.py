"""Weights that make the block system, and so its stopping rule, free of the user's units."""

import numpy as np

from wgstokes.physics.material import Material, cell_means
from wgstokes.support.parallel import accumulate
from wgstokes.system.discretisation import Discretisation


class Scaling:
    """Estimates of the block system's diagonal.

    Attributes:
        pressure_mass: (cells, dofs), the diagonal of the pressure's mass matrix.
        weights: For a block vector. A residual times these is the root of a power.
        noise: For a block vector. A solution times these is the size of the terms that cancel in
            its weighted residual, and so sets that residual's round-off.
    """

    def __init__(self, discretisation: Discretisation, material: Material) -> None:
        spaces, frame = discretisation.spaces, discretisation.jumps.frame
        cells, d = spaces.cells, spaces.dim
        viscosity = cell_means(spaces, material.viscosity)
        resistance = cell_means(spaces, material.resistance)

        size = np.abs(cells.determinant)
        stretch = np.einsum("cij,cij->c", cells.jacobian, cells.jacobian) / (d * size)
        reference_mass = (frame.to_modes**2).sum(axis=0)
        self.pressure_mass = size[:, None] * (spaces.elements.pressure_modes**2).sum(axis=0)

        def diagonal(coefficient: np.ndarray) -> np.ndarray:
            values = (coefficient * stretch)[:, None] * reference_mass
            index_map = spaces.V.dofmap.index_map
            return accumulate(index_map, spaces.velocity_dofs, values)[: index_map.size_local]

        # With resistance, div u is weighed against u over the domain's length, not a cell's.
        local = viscosity + resistance / spaces.stiffness
        bulk = local + resistance * (cells.length / 10) ** 2
        compliance = discretisation.pressure_array(self.pressure_mass / bulk[:, None])
        self.weights = np.concatenate([diagonal(local * spaces.stiffness), compliance]) ** -0.5
        compliance = discretisation.pressure_array(self.pressure_mass / local[:, None])
        self.noise = np.concatenate([diagonal(bulk * spaces.stiffness), compliance]) ** 0.5
