"""The tractions that keep fluid which enters through an open boundary from feeding on itself.

Convection brings in kinetic energy there. Most conditions remove it all, by their `backflow` share
of the upwind term (see `forms.convection`). That would distort the profile at a free flow rate. So
there only jets are braked: inflow beyond a speed c meets the traction −ρ(|u·n| − c)(u·n)n. No
developed profile reaches c, and no jet can gain energy beyond 2c.
"""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.lift.condense import CellMatrices
from wgstokes.physics.boundary import Boundary, Port
from wgstokes.system.loads import Loads, normal_velocities

_JET = 3.0  # c over the port's mean speed; Poiseuille flow peaks at 2, and at 2.2 in a triangle


def _limit(boundary: Boundary, port: Port, flux: float) -> float:
    """c."""
    return _JET * abs(flux) / port.place[0] ** (boundary.spaces.dim - 1)


def backflow_traction(
    boundary: Boundary, loads: Loads, sides: np.ndarray, u: np.ndarray, n: np.ndarray
) -> np.ndarray:
    """Both tractions over ρ, for û and the normals at points of sides, (sides, q, d)."""
    among = boundary.spaces.among
    entering = -(u * n).sum(axis=2, keepdims=True)
    shares = boundary.upwind[sides, 1] * among(sides, boundary.open)
    traction = -shares[:, None, None] * np.maximum(entering, 0) * u
    for port, flux in zip(boundary.ports, loads.circuits.flux, strict=True):
        excess = np.maximum(entering - _limit(boundary, port, flux), 0) * bool(port.inflow)
        traction += among(sides, port.sides)[:, None, None] * excess * entering * n
    return traction


class JetBrake:
    """The term of the jets at free flow rates, for a local velocity, on this rank's sides.

    Attributes:
        active: Whether there is a jet on any of them.
    """

    def __init__(
        self, boundary: Boundary, loads: Loads, density: np.ndarray, u: np.ndarray
    ) -> None:
        spaces = boundary.spaces
        ports = list(zip(boundary.ports, loads.circuits.flux, strict=True))
        self._spaces = spaces
        self._flux = loads.circuits.flux
        counts = [len(port.sides) * bool(port.inflow) for port, _ in ports]
        self._sides = np.concatenate(
            [port.sides[:n] for (port, _), n in zip(ports, counts, strict=True)]
        )
        self._port = np.repeat(np.arange(len(ports)), counts)
        self._limits = np.array([_limit(boundary, *pair) for pair in ports])
        points, weights = simplex.quadrature(spaces.dim - 1, 3 * spaces.degree + 2)
        self._basis, areas = normal_velocities(spaces, self._sides, points)
        self._dofs = spaces.normal_dofs(self._sides)
        self._masses = density[spaces.split(self._sides)[0], None] * weights * areas
        self._u = np.einsum("sqi,si->sq", self._basis, u[self._dofs])
        self._excess = np.maximum(-self._u - self._limits[self._port, None], 0)
        self.active = bool(self._excess.any())

    def add_forces(self, y: np.ndarray) -> None:
        """Add the term to a local vector."""
        np.add.at(
            y,
            self._dofs,
            np.einsum("sq,sqi->si", self._masses * self._excess * self._u, self._basis),
        )

    def matrices(self, exact: bool) -> CellMatrices:
        """Its derivative, or else the term with the excess frozen. Both are symmetric."""
        factors = self._masses * (self._excess - exact * self._u * (self._excess > 0))
        blocks = np.einsum("sq,sqi,sqj->sij", factors, self._basis, self._basis)
        cell, facet = self._spaces.split(self._sides)
        cells, row = np.unique(cell, return_inverse=True)
        columns = self._spaces.facet_columns[facet]
        matrices = np.zeros((len(cells), *self._spaces.velocity_dofs.shape[1:] * 2))
        matrices[row[:, None, None], columns[:, :, None], columns[:, None]] = blocks
        return CellMatrices(cells, matrices)

    def flux_slopes(self, w: np.ndarray) -> np.ndarray:
        """The term's derivative in each port's given flux, tested with a local w."""
        tested = np.einsum("sqi,si->sq", self._basis, w[self._dofs])
        in_limit = -(self._masses * self._u * tested * (self._excess > 0)).sum(axis=1)
        slopes = np.bincount(self._port, in_limit, len(self._flux))
        return slopes * self._limits / np.where(self._flux == 0, 1, self._flux)
