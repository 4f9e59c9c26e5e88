"""Weights that make the block system, and so its stopping rule, free of the user's units."""

import functools

import numpy as np

from wgstokes.geometry.quality import NEARLY_SINGULAR, scaled_jacobians
from wgstokes.geometry.spaces import Spaces
from wgstokes.lift.revolved import radii
from wgstokes.physics.material import Material, cell_means
from wgstokes.support.parallel import total
from wgstokes.system.discretisation import Discretisation

REACH = 0.1  # the length over which a typical flow varies, as a share of the domain's
_NO_RESISTANCE = 1e-16  # of the domain's own
_FOLDED = 1e-4  # a smaller scaled Jacobian counts as this much


def _hoop_share(spaces: Spaces) -> np.ndarray:
    """(cells,), the stiffness of w/r over that of ∇w, where the cell comes nearest to the axis."""
    return 1 / (radii(spaces, spaces.cells.all).min(axis=1, initial=np.inf) ** 2 * spaces.stiffness)


class Scaling:
    """Estimates of the block system's diagonal.

    Attributes:
        pressure_mass: (cells, dofs), the diagonal of the pressure's mass matrix.
        conductance: (ports,), 1/R, which is kept finite.
    """

    def __init__(self, discretisation: Discretisation, material: Material) -> None:
        self._discretisation = discretisation
        spaces = discretisation.spaces
        cells = spaces.cells
        self.pressure_mass = discretisation.pressure_mass
        viscosity = cell_means(spaces, material.viscosity)
        resistance = material.greatest_resistance(spaces)

        # With resistance, div u is weighed against u over the domain's length, not a cell's.
        self._local = viscosity + resistance / spaces.stiffness
        self._bulk = self._local + resistance * (REACH * cells.length) ** 2
        self.conductance = self._at_ports = np.zeros(0)
        if discretisation.ports.count:  # each weighs as the cells beside it, in an average fluid
            typical = total(spaces.comm, cells.volumes * self._bulk) / cells.whole_volume
            least = _NO_RESISTANCE * typical / cells.length**spaces.dim
            self.conductance = 1 / np.maximum(material.port_resistance, least)
            self._at_ports = discretisation.ports.volumes / typical + self.conductance

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """For a block vector. A residual times these is the root of a power. Collective."""
        return 1 / self._roots(self._local, self._bulk)

    @functools.cached_property
    def noise(self) -> np.ndarray:
        """For a block vector. Collective.

        A solution times these is the size of the terms that cancel in its weighted residual, and so
        sets that residual's round-off.
        """
        return self._roots(self._bulk, self._local)

    def _roots(self, for_velocity: np.ndarray, for_pressure: np.ndarray) -> np.ndarray:
        """The roots of the diagonal, for two viscosities (cells,)."""
        discretisation = self._discretisation
        spaces = self._discretisation.spaces
        quality = scaled_jacobians(spaces.cells)
        # Where a cell nearly folds, the Piola map makes its basis functions that much steeper.
        steeper = np.where(quality < NEARLY_SINGULAR, 1 / np.maximum(quality, _FOLDED), 1)
        if discretisation.boundary.coordinates.is_revolved:  # and so does the hoop part, by an axis
            steeper *= np.sqrt(1 + _hoop_share(spaces))
        stiffness = discretisation.velocity_mass @ (for_velocity * spaces.stiffness * steeper**2)
        compliance = self.pressure_mass / for_pressure[:, None]
        parts = (
            discretisation.velocity.collect(stiffness),
            discretisation.pressure_array(compliance, self._at_ports),
        )
        return np.sqrt(np.concatenate(parts))
