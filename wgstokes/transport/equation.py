"""What the user has stated of a scalar, and the linear equation that it makes at any moment."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.physics.boundary import Boundary, claim, joined, label
from wgstokes.physics.field import Field
from wgstokes.physics.material import check_sign, sample
from wgstokes.physics.regions import Regions
from wgstokes.results.transfer import interpolated
from wgstokes.support.parallel import anywhere, first_row, largest, total
from wgstokes.transport.conditions import Influx, ScalarCondition, Transfer, Value
from wgstokes.transport.operator import Diffusion, Drift, Operator, Walls
from wgstokes.transport.space import ScalarSpace
from wgstokes.transport.stretch import Stretch
from wgstokes.transport.wind import Wind

_ROUND_OFF = 1e-9  # of the bounds' size, by which data may exceed them


type _Piece = tuple[type, np.ndarray, dict[str, Field]]
"""A condition's kind, its sides and its data."""


class _OnBoundary(NamedTuple):
    """On exterior sides: `Walls.transfer`, `ScalarSystem.outside`, and two fluxes' moments."""

    transfer: np.ndarray
    outside: np.ndarray
    influx: np.ndarray
    ambient: np.ndarray


@dataclass(frozen=True)
class ScalarSystem:
    """A c = b. Every method is collective.

    Attributes:
        load: (cells, modes), the part of b from sources, given fluxes and earlier steps.
        outside: (exterior sides, facet modes), the given values.
        influx: (sides,), the flux into the domain through each that does not depend on c.
        supply: (cells,), the sources and given fluxes of each.
        rate: The part of the operator's absorption that stands for ∂c/∂t.
    """

    operator: Operator
    load: np.ndarray
    outside: np.ndarray
    influx: np.ndarray
    supply: np.ndarray
    rate: float | np.ndarray
    stretch: Stretch | None = None

    def absorption(self) -> np.ndarray:
        """The operator's, without what a moving mesh adds."""
        more = self.stretch.rate * self.operator.space.R if self.stretch else 0.0
        return self.operator.absorption - more

    def conserved(self) -> np.ndarray | None:
        """The weights, (cells, modes), of the sum that a step balances; None if that is ∫c."""
        space = self.operator.space
        absorption = self.absorption()
        if np.all(self.rate == 0) or not anywhere(space.comm, absorption != self.rate * space.R):
            return None
        return space.moments(space.reference.rule, space.spaces.cells.all, absorption / self.rate)

    def residual(self, c: np.ndarray) -> np.ndarray:
        """b − A c."""
        image = np.empty_like(c)
        self.operator.apply(c, image, self.outside)
        return np.subtract(self.load, image, out=image)

    def flux(self, c: np.ndarray, sides: np.ndarray) -> float:
        """What leaves through the sides of all ranks in unit time."""
        outflows = self.operator.outflows(c, self.outside, sides) - self.influx[sides]
        return float(total(self.operator.space.comm, outflows.sum()))


class Equation:
    """One set of a scalar's data. The methods read their current values, and are collective.

    Args:
        space: The scalar's space.
        regions: The named parts of the boundary.
        name: The scalar's name.
        given: The values of `diffusivity`, `source`, `decay`, `drift`, `bcs` and `bounds`.
    """

    def __init__(
        self, space: ScalarSpace, regions: Regions, name: str, given: Mapping[str, Any]
    ) -> None:
        self.space = space
        self.name = name
        self.given = dict(given)
        cells = space.spaces.cells
        self.bounds = _as_bounds(given["bounds"])
        self._diffusivity, self.source, self.decay = (
            Field(given[key], f"the {key} of {name}", cells)
            for key in ("diffusivity", "source", "decay")
        )
        self._drift = Field(given["drift"], f"the drift of {name}", cells, vector=True)
        self._diffusivity = space.coordinates.weighted(self._diffusivity, 1)
        self._drift = space.coordinates.weighted(self._drift, 1)
        self._conditions = self._place(regions, given["bcs"])
        self._held = joined([sides for kind, sides, _ in self._conditions if kind is Value])
        self._loose = np.setdiff1d(space.spaces.facets.exterior, self._held)
        self._last: Operator | None = None
        for field in (self._diffusivity, self.decay):
            if field.is_fixed:
                self._sample(field)
        self._read_conditions(
            [c for c in self._conditions if all(f.is_fixed for f in c[2].values())]
        )

    def _place(self, regions: Regions, bcs: Any) -> list[_Piece]:
        spaces = self.space.spaces
        found = list[_Piece]()
        if not isinstance(bcs, list | tuple) or not all(
            isinstance(c, ScalarCondition) for c in bcs
        ):
            raise TypeError(f"the bcs of {self.name} must be a list of Value, Influx and Transfer")
        self.given["bcs"], (named, _, rest) = tuple(bcs), claim(spaces.unjoined, regions, bcs, {})
        for number, condition in enumerate(bcs):
            sides = named.get(number, rest)
            sides = sides[~np.isin(sides, self.space.coordinates.axis)]  # which has no area
            inside = ~spaces.among(sides, spaces.facets.exterior)
            if number in named and anywhere(spaces.comm, inside):
                raise ValueError(
                    f"{label(condition)} lies on a periodic boundary, where {self.name} is "
                    "periodic too; leave it out"
                )
            data = {
                key: Field(value, f"the {key} of {label(condition)}", spaces.cells)
                for key, value in vars(condition).items()
                if key != "on"
            }
            if not isinstance(condition, Value):
                flux = "value" if isinstance(condition, Influx) else "coefficient"
                data[flux] = self.space.coordinates.weighted(data[flux], 1)
            found.append(
                (
                    next(k for k in (Value, Influx, Transfer) if isinstance(condition, k)),
                    sides[~inside],
                    data,
                )
            )
        return found

    def fields(self) -> list[Field]:
        """All the data."""
        return [
            self._diffusivity,
            self.source,
            self.decay,
            self._drift,
            *(f for *_, data in self._conditions for f in data.values()),
        ]

    def system(
        self,
        wind: Wind,
        boundary: Boundary,
        rate: float | np.ndarray = 0.0,
        past: np.ndarray | None = None,
        source: Field | None = None,
        decays: bool = True,
        losses: float | np.ndarray = 0.0,
        stretch: Stretch | None = None,
    ) -> ScalarSystem:
        """The steady equation, or that in which ∂c/∂t = rate · c − past.

        Another `source` may take the place of its own, and unless it `decays`, of the decay too.
        `losses` are a further decay.
        """
        space = self.space
        reference = self.space.reference
        sides = self.space.spaces.facets.exterior
        read = self._read_conditions(self._conditions)
        decay = self._sample(self.decay) if decays else np.zeros((space.shape[0], 1))
        absorption = (rate + decay + losses + (stretch.rate if stretch else 0.0)) * space.R
        transfer = read.transfer[np.searchsorted(sides, self._loose)]
        operator = self._operator(wind, absorption, transfer, self._read_drift(boundary))
        source = source or self.source
        load = source.remember("moments", lambda: self._moments(source)).copy()
        constant = reference.facet_values[0, 0]
        supply = load[:, 0] * reference.one[0]
        np.add.at(supply, space.spaces.split(sides)[0], read.influx[:, 0] / constant)
        influx = read.influx + read.ambient
        totals = np.zeros(len(space.kinds))
        if influx.any():
            moments = np.einsum("sij,sj->si", reference.trace[space.kinds[sides]], influx)
            np.add.at(load, space.spaces.split(sides)[0], moments)
            totals[sides] = influx[:, 0] / constant
        if past is not None:
            load += space.stored(past) + (stretch.load if stretch else 0.0)
        return ScalarSystem(operator, load, read.outside, totals, supply, rate, stretch)

    def diffusivity(self) -> np.ndarray:
        """κ at the rule's points, (cells, q or 1)."""
        return self._sample(self._diffusivity)

    def diffusion(self) -> Diffusion:
        """That term."""
        return self._diffusivity.remember(
            "term", lambda: Diffusion(self.space, self.diffusivity(), self._held)
        )

    def _read_drift(self, boundary: Boundary) -> Drift | None:
        """It passes only where the scalar has a value, or the flow a port or a traction."""
        if self._drift.is_zero:
            return None
        spaces = self.space.spaces
        wind = self._drift.remember(
            "wind", lambda: Wind(spaces, interpolated(spaces.unjoined, self._drift))
        )
        passing = joined([boundary.open, *(inlet.sides for inlet in boundary.inlets)])
        passing = np.setdiff1d(passing, boundary.moving)
        return Drift(wind, np.setdiff1d(self._loose, passing))

    def _operator(
        self, wind: Wind, absorption: np.ndarray, transfer: np.ndarray, drift: Drift | None
    ) -> Operator:
        """The last one, if nothing in it has changed."""
        space, last = self.space, self._last
        diffusion = self.diffusion()
        same = (
            last
            and last.flow is wind
            and _is_same(last.drift, drift)
            and last.diffusion is diffusion
            and np.array_equal(last.absorption, absorption)
            and np.array_equal(last.walls.transfer, transfer)
        )
        if anywhere(space.comm, not same) or not last:
            walls = Walls(self._held, self._loose, transfer)
            self._last = last = Operator(space, diffusion, walls, wind, absorption, drift)
        return last

    def why_undetermined(self, operator: Operator) -> str:
        """The reason, if a steady operator is singular; else nothing."""
        space = self.space
        spaces = self.space.spaces
        diffusive = operator.diffusion.means > 0
        inflows = operator.upwind.sum(axis=1)
        stirred = inflows > _ROUND_OFF * largest(space.comm, inflows)
        absorbs = operator.absorption.any(axis=1)
        idle = ~(diffusive | absorbs | stirred.reshape(-1, spaces.dim + 1).any(axis=1))
        if anywhere(space.comm, idle):
            where = first_row(space.comm, spaces.cells.nodes[idle].mean(axis=1))[0, : spaces.dim]
            return (
                f"nothing determines a steady {self.name} near {where}, where no flow, diffusion "
                "or decay acts; solve for the flow first, or give it some diffusivity"
            )
        held = stirred[self._held] | diffusive[spaces.split(self._held)[0]]
        if anywhere(space.comm, absorbs.any() or held.any() or operator.walls.transfer.any()):
            return ""
        return (
            f"nothing determines the level of a steady {self.name}; give it a Value where it "
            "enters or diffuses, a Transfer or a decay, or follow it with wg.TimeStepper"
        )

    @property
    def is_held(self) -> bool:
        """Whether it has a given value anywhere."""
        return any(kind is Value for kind, *_ in self._conditions)

    def project(self, datum: Field) -> np.ndarray:
        """The coefficients nearest to a datum, which must lie within the bounds."""
        space = self.space
        rule = simplex.quadrature(
            self.space.spaces.dim,
            max(self.space.spaces.elements.data_degree, 2 * self.space.reference.degree + 2),
        )
        if (uniform := datum.uniform) is not None:
            self.check_bounds(datum.name, uniform)
            return np.tile(uniform * space.reference.one, (space.shape[0], 1))
        parts = datum.in_cells(
            rule[0],
            lambda cells, v: (space.moments(rule, cells, v), [v.min(), v.max()] if v.size else []),
        )
        self.check_bounds(datum.name, np.concatenate([ends for _, ends in parts]))
        return space.from_moments(np.concatenate([moments for moments, _ in parts]))

    def check_bounds(self, name: str, values: np.ndarray) -> None:
        """Raise if any rank has values outside the bounds."""
        if self.bounds:
            low, high = self.bounds
            comm = self.space.comm
            slack = _ROUND_OFF * max(
                *(abs(b) for b in self.bounds if math.isfinite(b)), largest(comm, np.abs(values))
            )
            if anywhere(comm, (values < low - slack) | (values > high + slack)):
                least, most = np.array(
                    comm.allgather([values.min(initial=np.inf), values.max(initial=-np.inf)])
                ).T
                raise ValueError(
                    f"{name} ranges from {least.min():.6g} to {most.max():.6g}, outside the bounds "
                    f"({low:g}, {high:g}) of {self.name}; correct it, or widen them"
                )

    def _sample(self, field: Field) -> np.ndarray:
        return field.remember(
            "values", lambda: sample(self.space.spaces, field, True, self.space.reference.rule[0])
        )

    def _moments(self, source: Field) -> np.ndarray:
        space = self.space
        rule = self.space.reference.rule
        if (uniform := source.uniform) is not None:
            return uniform * space.stored(np.broadcast_to(space.reference.one, space.shape))

        def moments(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
            return space.moments(rule, cells, values * space.R[cells])

        return np.concatenate(source.in_cells(rule[0], moments))

    def _read_conditions(self, conditions: list[_Piece]) -> _OnBoundary:
        space = self.space
        exterior = self.space.spaces.facets.exterior
        points, weights = space.reference.facet_rule
        tested = weights[:, None] * space.reference.facet_values
        read = _OnBoundary(
            np.zeros((len(exterior), len(points))), *np.zeros((3, len(exterior), tested.shape[1]))
        )
        for kind, sides, data in conditions:
            rows = np.searchsorted(exterior, sides)
            values = {key: field.on_sides(sides, points) for key, field in data.items()}
            if kind is Value:
                self.check_bounds(data["value"].name, values["value"])
                read.outside[rows] = values["value"] @ tested
            elif kind is Influx:
                read.influx[rows] = (values["value"] * space.side_measure(sides)) @ tested
            else:
                self.check_bounds(data["ambient"].name, values["ambient"])
                check_sign(space.spaces, data["coefficient"].name, values["coefficient"], True)
                read.transfer[rows] = values["coefficient"] * space.side_measure(sides)
                read.ambient[rows] = (read.transfer[rows] * values["ambient"]) @ tested
        return read


def _is_same(first: Drift | None, second: Drift | None) -> bool:
    if not first or not second:
        return first is second
    return first.wind is second.wind and np.array_equal(first.walls, second.walls)


def _as_bounds(bounds: Any) -> tuple[float, float] | None:
    if bounds is None:
        return None
    try:
        low, high = (
            limit if b is None else float(b)
            for b, limit in zip(bounds, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise TypeError(
            f"bounds must be two numbers (low, high), or None for either; got {bounds!r}"
        ) from None
    if not low < high:
        raise ValueError(f"the lower bound must lie below the upper one, but they are {bounds!r}")
    return None if math.isinf(low) and math.isinf(high) else (low, high)
