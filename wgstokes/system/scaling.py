"""Weights that make the block system, and so its stopping rule, free of the user's units."""

import numpy as np

from wgstokes.physics.material import Material, cell_means
from wgstokes.support.parallel import total
from wgstokes.system.discretisation import Discretisation

REACH = 0.1  # the length over which a typical flow varies, as a share of the domain's
_NO_RESISTANCE = 1e-16  # of the domain's own


class Scaling:
    """Estimates of the block system's diagonal.

    Attributes:
        pressure_mass: (cells, dofs), the diagonal of the pressure's mass matrix.
        conductance: (ports,), 1/R, which is kept finite.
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
            sums = discretisation.velocity.zeros()
            spaces.add_to_velocity(sums, cells.all, values)
            return discretisation.velocity.collect(sums)

        # With resistance, div u is weighed against u over the domain's length, not a cell's.
        local = viscosity + resistance / spaces.stiffness
        bulk = local + resistance * (REACH * cells.length) ** 2
        # A port weighs as much as the cells beside it, in an average fluid.
        typical = total(spaces.comm, cells.volumes * bulk) / total(spaces.comm, cells.volumes)
        least = _NO_RESISTANCE * typical / cells.length**d
        self.conductance = 1 / np.maximum(material.port_resistance, least)
        at_ports = discretisation.ports.volumes / typical + self.conductance

        def compliance(coefficient: np.ndarray) -> np.ndarray:
            return discretisation.pressure_array(
                self.pressure_mass / coefficient[:, None], at_ports
            )

        self.weights = (
            np.concatenate([diagonal(local * spaces.stiffness), compliance(bulk)]) ** -0.5
        )
        self.noise = np.concatenate([diagonal(bulk * spaces.stiffness), compliance(local)]) ** 0.5
