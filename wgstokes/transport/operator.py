"""The operator of a scalar: (κ∇_w c, ∇_w φ) + (u·∇c + σc, φ) + upwinding and transfer on facets.

The weak gradient is lifted in reference coordinates, and mapped as a gradient is. So a cell's shape
enters only through the *metric* κ |det J| J⁻¹J⁻ᵀ.
"""

import functools
from dataclasses import dataclass

import numpy as np

from wgstokes.geometry.cells import adjugates
from wgstokes.lift.frame import LANES
from wgstokes.support.parallel import total
from wgstokes.transport.space import ScalarSpace, padded
from wgstokes.transport.wind import Wind


class Diffusion:
    """The diffusive term, for κ at the rule's points, (cells, q or 1). Making one is collective.

    Attributes:
        means, metric: Each cell's mean κ, and its metric for that at the centroid.
        share: (sides,), the factor from the jump to the gap. The facet's value leans to the side
            that conducts better, so that nothing diffuses into a cell with κ = 0.
    """

    def __init__(self, space: ScalarSpace, diffusivity: np.ndarray, held: np.ndarray) -> None:
        spaces = space.spaces
        cells = space.spaces.cells
        points, weights = space.reference.rule
        varies = (diffusivity != diffusivity[:, :1]).any(axis=1)
        self.means = np.where(
            varies, (diffusivity * weights).sum(axis=1) / weights.sum(), diffusivity[:, 0]
        )
        self.metric = self.means[:, None, None] * _metric(*cells.own_frame)

        own = np.repeat(self.means, spaces.dim + 1)
        other = spaces.facets.across(own)
        self.share = other / np.where(own + other > 0, own + other, 1)
        self.share[spaces.facets.exterior], self.share[held] = 0, 1

        uneven = np.flatnonzero(varies | cells.curved)
        place = np.full(cells.count, -1, dtype=np.intc)
        place[uneven] = np.arange(len(uneven))
        jacobians = cells.jacobians(points, uneven)
        metrics = _metric(*adjugates(jacobians.reshape(-1, cells.dim, cells.dim))).reshape(
            jacobians.shape
        )
        metrics *= (diffusivity[uneven] * weights)[:, :, None, None]
        self.arguments = self.share, self.metric, place, padded(np.moveaxis(metrics, 1, 3))


def _metric(adjugate: np.ndarray, determinant: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(adjugate @ adjugate.mT / np.abs(determinant)[:, None, None])


@dataclass(frozen=True, eq=False)
class Walls:
    """What the conditions add to the operator.

    Attributes:
        held: The sides with a given value.
        loose: All other exterior sides.
        transfer: (loose sides, q), the coefficient times area over reference area.
    """

    held: np.ndarray
    loose: np.ndarray
    transfer: np.ndarray


@dataclass(frozen=True, eq=False)
class Drift:
    """A velocity of the scalar's own, in the velocity's space, and the sides that stop it."""

    wind: Wind
    walls: np.ndarray


class Operator:
    """The operator at one moment, with σ at the rule's points, (cells, q or 1).

    A drift d adds div(dc). That is d·∇c + c div d, and on walls the flux d·n c is taken back.

    Attributes:
        flow, wind: The velocity of the fluid, and that with any drift.
        local: (cells, modes, modes), the transposed matrices of all that stays inside a cell.
        upwind: (sides, q), the quadrature's weights on minus the jump.
    """

    def __init__(
        self,
        space: ScalarSpace,
        diffusion: Diffusion,
        walls: Walls,
        flow: Wind,
        absorption: np.ndarray,
        drift: Drift | None,
    ) -> None:
        self.space = space
        self.diffusion = diffusion
        self.walls = walls
        self.flow = flow
        self.drift = drift
        self.wind = wind = Wind(space.spaces, flow.source + drift.wind.source) if drift else flow
        self.absorption = absorption
        reference = space.reference
        count, modes = space.shape
        points, weights = space.reference.facet_rule
        self.local = _with_tail(count, modes, modes)
        self.upwind = _with_tail(len(space.kinds), len(weights))
        np.matmul(
            wind.modes.reshape(count, len(reference.convection)),
            reference.convection,
            out=self.local.reshape(count, modes**2),
        )
        space.add_masses(self.local, absorption)
        np.minimum(wind.fluxes(points), 0, out=self.upwind)
        if drift:
            space.add_masses(self.local, drift.wind.divergence(reference.rule[0]))
            self.upwind[drift.walls] = np.minimum(flow.fluxes(points)[drift.walls], 0)
        self.upwind *= -weights
        self._backflow = self._steady_backflow()
        np.add.at(self.local, space.spaces.split(self._backflow[0])[0], self._backflow[1].mT)
        self.upwind[walls.loose] = walls.transfer * weights
        if drift:
            self.upwind[drift.walls] -= drift.wind.fluxes(points)[drift.walls] * weights

        shared = count, reference.packed, space.kinds
        self._passes = (
            space.kernels.bind("traces", *shared, space.traces),
            space.kernels.bind(
                "cell_terms",
                *shared,
                space.across,
                space.traces,
                space.push,
                space.pull,
                *diffusion.arguments,
                self.local,
                self.upwind,
            ),
            space.kernels.bind("facet_terms", *shared, space.across, space.push, space.pull),
        )

    def _steady_backflow(self) -> tuple[np.ndarray, np.ndarray]:
        """The loose sides where fluid enters faster than diffusion can follow, and their matrices.

        It brings the cell's mean there. The trace itself would extrapolate the polynomial upstream,
        which grows without bound; any given value would spoil a uniform c.
        """
        space = self.space
        reference = self.space.reference
        spaces = self.space.spaces
        sides = self.walls.loose
        cells = spaces.split(self.walls.loose)[0]
        heights = 1 / np.linalg.norm(spaces.side_gradients(sides), axis=1)
        conductance = (
            (reference.degree + 1) ** 2
            * self.diffusion.means[cells]
            * spaces.side_areas(sides)
            / heights
        )
        inflow = self.upwind[sides].sum(axis=1)
        excess = inflow - conductance
        sides = sides[excess > 0]
        cells = cells[excess > 0]
        shares = excess[excess > 0] / inflow[excess > 0]
        values = reference.facet_values @ reference.trace[space.kinds[sides]].mT
        means = space.integrals[cells] / space.volumes[cells, None]
        return sides, (values * (shares[:, None] * self.upwind[sides])[:, :, None]).mT @ (
            values - means[:, None]
        )

    def apply(self, c: np.ndarray, y: np.ndarray, outside: np.ndarray | float = 0.0) -> None:
        """Set y to the image of c, given the facet modes outside each exterior side. Collective."""
        space = self.space
        first = len(self.space.traces) - len(self.space.spaces.facets.exterior)
        self._passes[0](c)
        space.traces[first:, : space.reference.lift.shape[2]] = outside
        space.exchange.fetch(space.traces, space.traces)
        self._passes[1](c, y)
        space.exchange.fetch(space.push, space.push)
        self._passes[2](y)

    @functools.cached_property
    def loss_of_one(self) -> float:
        """The rate at which a uniform c = 1 is lost, if all data are zero. Collective."""
        one = self.space.reference.one
        y = np.empty(self.space.shape)
        self.apply(np.tile(one, (self.space.shape[0], 1)), y)
        return float(total(self.space.comm, y @ one))

    def outflows(self, c: np.ndarray, outside: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """What is carried and diffuses out through each of some sides. Collective."""
        space = self.space
        self.apply(c, np.empty_like(c), outside)
        diffusing = space.push[space.across[sides], 0] - space.pull[sides, 0]
        return self.carried_out(c, sides) + diffusing / space.reference.facet_values[0, 0]

    def carried_out(self, c: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The part of `outflows` that the wind carries without any given value."""
        space = self.space
        reference = self.space.reference
        points, weights = self.space.reference.facet_rule
        own = c[space.spaces.split(sides)[0]]
        traces = np.einsum("si,sij->sj", own, reference.trace[space.kinds[sides]])
        result = (self.wind.fluxes(points)[sides] * (traces @ reference.facet_values.T)) @ weights
        entering, matrices = self._backflow
        further = np.zeros(len(space.kinds))
        further[entering] = np.einsum(
            "i,sij,sj->s", reference.one, matrices, c[space.spaces.split(entering)[0]]
        )
        return result + further[sides]


def _with_tail(*shape: int) -> np.ndarray:
    """An empty array beyond whose end a vector may be read."""
    memory = np.empty(int(np.prod(shape)) + LANES)
    memory[-LANES:] = 0
    return memory[:-LANES].reshape(shape)
