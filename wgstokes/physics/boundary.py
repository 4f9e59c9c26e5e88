"""Give every side on the boundary exactly one rule, and sort the sides by what the rules ask."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.periodic import glue
from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.conditions import Condition, NoSlip, Placed, Region, Rule, Slip
from wgstokes.physics.coordinates import Coordinates
from wgstokes.physics.field import Data, Field
from wgstokes.physics.material import check_sign
from wgstokes.physics.networks import (
    CoronaryNetwork,
    LinearNetwork,
    Lumped,
    OwnNetwork,
    WindkesselNetwork,
)
from wgstokes.physics.places import as_places, marked, place_of
from wgstokes.physics.regions import Regions
from wgstokes.support.parallel import accumulate, anywhere, total

_SQUARE = 1e-4  # the cosine of a right angle in a mesh file
_KINDS: list[type] = [
    WindkesselNetwork,
    CoronaryNetwork,
    OwnNetwork,
]  # checkpoints rely on the order

type _Pair = tuple[str, np.ndarray, np.ndarray]
type Pieces = list[tuple[np.ndarray, Field]]
"""Sides, and the datum that holds on them."""


@dataclass(frozen=True, eq=False)
class Port:
    """Sides with one flux, which is either given as `inflow` or drives a circuit.

    Its `place` tells it from other ports, whatever their order or the mesh's numbering. For the
    flow rate of a period, the sides are where the fluid enters, and `slope` is the gradient of the
    linear function that rises by 1 along that period, and by nothing along any other.
    """

    sides: np.ndarray
    inflow: Field | None
    profile: str
    place: np.ndarray
    slope: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Network:
    """A circuit, with the numbers of its ports, which follow one another, and with its data."""

    kind: Lumped | OwnNetwork
    ports: list[int]
    data: dict[str, Field]


class Boundary:
    """The conditions of a problem, resolved to sides. Without any, all the boundary is a wall.

    Attributes:
        spaces: The spaces to solve in; glued together, if a condition joins boundaries.
        periods: (n, d), the translations between the joined boundaries.
        held, slip, straight, free: The sides on which the whole velocity is given, only its normal
            part, only its tangential part, and neither.
        open: The sides with a free normal velocity: `straight` and `free`.
        closed: Whether nothing sets the level of the pressure.
        driven: Whether periods have flow rates. They are then the only `ports`.
        fixed: The local velocity dofs that conditions fix, ghosts included.
        share: (sides,), the factor from the jump to v̂ − v, or on `straight` sides from its
            tangential part.
        upwind: (sides, 2), the factors from the jump's tangential and normal parts to what
            convection sees.
        velocities, tractions, pressures, frictions: The rules' data.
        inlets, ports: The ports whose normal velocity is given, and those with a pressure to find.
        networks: The circuits behind `ports`.
        displacements, free_surfaces, compliant_walls: The sides and data of the boundaries that
            move. The last are plain walls unless it is `in_time`, and so it `depends_on_time`.
        moves, moving, compliant: Whether there are any; all their sides; and those of the last.
        labels: (sides,), a number for each pair of a condition and a tag.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        regions: Regions,
        conditions: Sequence[Condition] | None,
        in_time: bool = False,
    ) -> None:
        self.coordinates = coordinates
        unjoined = coordinates.spaces
        claims, pairs, rates = _rules(
            coordinates, regions, [NoSlip()] if conditions is None else conditions
        )
        self.spaces, self.periods = glue(unjoined, pairs)
        self.spaces.cells.version = unjoined.cells.version
        self.depends_on_time = any(rule.surface and rule.holds_tangent for _, rule, _ in claims)
        if not in_time:
            claims = [(condition, _at_rest(rule), sides) for condition, rule, sides in claims]
        self.displacements: Pieces = []
        self.free_surfaces: list[tuple[np.ndarray, dict[str, Field]]] = []
        self.compliant_walls: list[tuple[np.ndarray, dict[str, Field]]] = []
        self.labels = regions.tags_of_sides() * (len(claims) + 1)
        self.velocities: Pieces = []
        self.tractions: Pieces = []
        self.pressures: Pieces = []
        self.frictions: Pieces = []
        self.inlets: list[Port] = []
        self.ports: list[Port] = []
        self.networks: list[Network] = []
        self.share = np.full(unjoined.facets.index.size, 0.5)
        self.upwind = np.ones((self.share.size, 2))
        for number, (condition, rule, sides) in enumerate(claims):
            self.labels[sides] += number
            self._take_data(label(condition), rule, sides)
            if rule.circuit:
                self._add_network(regions, condition, rule.circuit, sides)
            self.share[sides] = rule.holds_tangent
            holds = rule.holds_tangent, rule.holds_normal
            self.upwind[sides] = np.where(holds, rule.holds_tangent, rule.backflow)

            self.upwind[sides] *= rule.displacement is None  # which nothing crosses
        self.held, self.slip, self.straight, self.free = (
            joined([sides for _, r, sides in claims if (r.holds_normal, r.holds_tangent) == kind])
            for kind in [(True, True), (True, False), (False, True), (False, False)]
        )
        self.open = np.concatenate([self.straight, self.free])
        self.compliant = joined([sides for sides, _ in self.compliant_walls])
        parts = self.displacements, self.free_surfaces, self.compliant_walls
        self.moving = joined([sides for part in parts for sides, _ in part])
        self.moves = any(parts)
        levelled = [s for _, rule, s in claims if not rule.holds_normal and rule.inflow is None]
        self.closed = not anywhere(unjoined.comm, joined(levelled).size > 0)
        self.driven = any(rate is not None for rate in rates)
        if self.driven:
            self._drive(pairs, rates)
        normal = self.spaces.normal_dofs(np.concatenate([self.held, self.slip]))
        self.fixed = np.flatnonzero(accumulate(self.spaces.V.dofmap.index_map, normal, 1.0))

    def without_slip(self) -> np.ndarray:
        """The sides of walls with no slip, ascending."""
        moving = [sides for sides, _ in self.velocities] + [inlet.sides for inlet in self.inlets]
        walls = np.concatenate([self.held, self.compliant])
        return np.setdiff1d(walls, joined([*moving, self.coordinates.axis]))

    @functools.cached_property
    def is_slab(self) -> bool:
        """Whether the mesh is one cell thick, between two slip planes. Collective."""
        spaces = self.spaces
        if spaces.dim == 2 or not anywhere(spaces.comm, self.slip.size > 0):
            return False
        is_flat = np.abs(spaces.unit_normals(self.slip)) > 1 - _SQUARE**2
        on_planes = total(spaces.comm, is_flat.astype(int))
        # Three tetrahedra make a prism, which has a facet on each plane.
        return bool((3 * on_planes >= 2 * spaces.comm.allreduce(spaces.cells.count)).sum() == 1)

    def _drive(self, pairs: list[_Pair], rates: list[Data | None]) -> None:
        cells = self.spaces.cells
        given = np.array([rate is not None for rate in rates])
        if anywhere(cells.comm, self.open.size > 0):
            raise ValueError(
                "a periodic flow_rate needs the same flux through every cross-section, but fluid "
                "may leave through an open boundary here; close that, or drive the flow with f"
            )
        directions = self.periods / np.linalg.norm(self.periods, axis=1, keepdims=True)
        if np.abs(directions[given] @ directions[~given].T).max(initial=0) > _SQUARE:
            raise ValueError(
                "a period with a flow_rate is not at right angles to one without; give that a "
                "flow_rate too, such as 0"
            )
        for (name, sides, _), rate, slope in zip(
            pairs, rates, np.linalg.pinv(self.periods).T, strict=True
        ):
            if rate is not None:
                inflow = Field(rate, f"the flow_rate of {name}", cells)
                self.ports.append(Port(sides, inflow, "free", self._place(name, sides), slope))

    def _take_data(self, name: str, rule: Rule, sides: np.ndarray) -> None:
        cells = self.spaces.cells
        coordinates = self.coordinates
        if rule.velocity is not None:
            velocity = coordinates.vector(rule.velocity, f"the value of {name}", power=1)
            self.velocities.append((sides, velocity))
        if rule.traction is not None:
            traction = coordinates.vector(rule.traction, f"the value of {name}")
            self.tractions.append((sides, traction))
        if rule.pressure is not None:
            self.pressures.append((sides, Field(rule.pressure, f"the value of {name}", cells)))
        if rule.friction is not None:
            friction = Field(rule.friction, f"the friction of {name}", cells)
            self.frictions.append((sides, coordinates.weighted(friction, -1)))
        if rule.displacement is not None:
            start = self.spaces.unjoined.cells.at_start
            field = Field(rule.displacement, f"the displacement of {name}", start, vector=True)
            self.displacements.append((sides, field))
        if rule.surface is not None:
            data = {key: Field(v, f"the {key} of {name}", cells) for key, v in rule.surface.items()}
            (self.compliant_walls if rule.holds_tangent else self.free_surfaces).append(
                (sides, data)
            )
        if rule.inflow is not None:
            inflow = Field(rule.inflow, f"the value of {name}", cells)
            port = Port(sides, inflow, rule.profile, self._place(name, sides))
            (self.inlets if rule.holds_normal else self.ports).append(port)

    def _place(self, name: str, sides: np.ndarray) -> np.ndarray:
        if not anywhere(self.spaces.comm, sides.size > 0):
            raise ValueError(f"other conditions leave no boundary for {name}; say where it is")
        return place_of(self.spaces.unjoined.cells.at_start, sides)

    def _add_network(
        self, regions: Regions, condition: Placed, kind: Lumped | OwnNetwork, sides: np.ndarray
    ) -> None:
        name = label(condition)
        parts = [sides]
        if isinstance(kind, OwnNetwork) and isinstance(condition.on, list | tuple):
            parts = [regions.select(region) for region in condition.on]
            if anywhere(self.spaces.comm, sum(map(len, parts)) > len(sides)):
                raise ValueError(f"the ports of {name} overlap; give each facet one")
        first = len(self.ports)
        self.ports += [Port(part, None, "plug", self._place(name, part)) for part in parts]
        given = kind.data if isinstance(kind, Lumped) else {}
        data = {
            key: Field(v, f"the {key} of {name}", self.spaces.cells) for key, v in given.items()
        }
        self.networks.append(Network(kind, list(range(first, len(self.ports))), data))

    def read(self, network: Network) -> LinearNetwork:
        """The equations of a built-in circuit, with its data's current values. Collective."""
        assert isinstance(network.kind, Lumped)
        return network.kind.read(network.data, self.ports[network.ports[0]].sides)

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Those of `ports`, by rows."""
        return as_places([port.place for port in self.ports], self.spaces.dim)

    def state_places(self) -> np.ndarray:
        """One for each state of the circuits. That of a Windkessel is its port's."""
        rows = []
        for network in self.networks:
            kind = _KINDS.index(type(network.kind))
            place = self.ports[network.ports[0]].place
            rows += [marked(place, kind + len(_KINDS) * n) for n in range(network.kind.size)]
        return as_places(rows, self.spaces.dim)

    def fields(self) -> list[Field]:
        """All the data."""
        found = [f for _, f in self.velocities + self.tractions + self.pressures + self.frictions]
        found += [field for _, field in self.displacements]
        found += [f for _, data in self.free_surfaces + self.compliant_walls for f in data.values()]
        found += filter(None, [port.inflow for port in self.inlets + self.ports])
        return found + [field for network in self.networks for field in network.data.values()]

    def project(self, pieces: Pieces, *shape: int, more_degrees: int = 0) -> np.ndarray:
        """The current data of pieces as facet polynomials, (sides, modes, *shape)."""
        elements = self.spaces.elements
        degree = elements.boundary_degree
        quadrature_degree = elements.facet_degree + more_degrees
        nothing = np.zeros((0, simplex.count_modes(elements.dim - 1, degree), *shape))
        parts = [field.project(sides, degree, quadrature_degree) for sides, field in pieces]
        return np.concatenate([nothing, *parts])

    def friction(self) -> np.ndarray:
        """The current friction on the slip sides."""
        points, _ = simplex.quadrature(self.spaces.dim - 1, self.spaces.elements.facet_degree)
        for sides, field in self.frictions:
            check_sign(self.spaces, field.name, field.on_sides(sides, points), zero_allowed=True)
        return self.project(self.frictions)


def sides_in(pieces: Pieces) -> np.ndarray:
    """The sides of all pieces, one piece after another."""
    return joined([sides for sides, _ in pieces])


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """Lists of sides as one."""
    return np.concatenate([np.zeros(0, dtype=int), *parts])


def _rules(
    coordinates: Coordinates, regions: Regions, conditions: Sequence[Condition]
) -> tuple[list[tuple[Condition, Rule, np.ndarray]], list[_Pair], list[Data | None]]:
    """Each condition, with its rule and sides; apart from those, the pairs and their flow rates."""
    if not isinstance(conditions, Sequence) or not all(
        isinstance(c, Condition) for c in conditions
    ):
        raise TypeError("bcs must be a list of conditions, such as Velocity, NoSlip and Pressure")
    rules = [condition.rule() for condition in conditions]
    joins = {n: rule.image for n, rule in enumerate(rules) if rule.image is not None}
    spaces = coordinates.spaces
    named, images, rest = claim(spaces, regions, conditions, joins)
    if coordinates.is_revolved:
        rest = np.setdiff1d(rest, coordinates.axis)
        named = {n: _off_axis(coordinates, conditions[n], sides) for n, sides in named.items()}
    if len(named) == len(conditions) and anywhere(spaces.comm, rest.size > 0):
        raise ValueError(
            f"{regions.describe(rest)}, have no condition; add one, such as NoSlip() for the rest"
        )
    claims = [(c, rules[n], named.get(n, rest)) for n, c in enumerate(conditions)]
    if coordinates.is_revolved:
        claims.append((NoSlip(), NoSlip().rule(), coordinates.axis))
    pairs = [(label(conditions[n]), claims[n][2], image) for n, image in images.items()]
    return (
        [one for n, one in enumerate(claims) if n not in images],
        pairs,
        [rules[n].inflow for n in images],
    )


def _at_rest(rule: Rule) -> Rule:
    """A rule for a steady flow, which no compliant wall lets through."""
    return NoSlip().rule() if rule.surface and rule.holds_tangent else rule


def _off_axis(coordinates: Coordinates, condition: Condition, sides: np.ndarray) -> np.ndarray:
    """A condition's sides. Only a symmetry plane's may include the axis."""
    rest = sides[~np.isin(sides, coordinates.axis)]
    if anywhere(coordinates.spaces.comm, len(rest) < len(sides)) and type(condition) is not Slip:
        raise ValueError(
            f"{label(condition)} includes the axis, where the flow is symmetric by itself; "
            "leave the axis out of `on`"
        )
    return rest


def claim(
    spaces: Spaces, regions: Regions, conditions: Sequence[Placed], joins: Mapping[int, Region]
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray], np.ndarray]:
    """By number, the sides that conditions name and those that they join; then the rest."""
    defaults = [label(condition) for condition in conditions if condition.on is None]
    if len(defaults) > 1:
        raise ValueError(
            f"the rest of the boundary is claimed twice, by {' and '.join(defaults)}; "
            "only one condition may leave out `on`"
        )
    owner = np.full(spaces.facets.index.size, -1)

    def take(number: int, region: Region) -> np.ndarray:
        sides = regions.select(region)
        taken = sides[owner[sides] >= 0]
        if anywhere(spaces.comm, taken.size > 0):
            rival = conditions[max(spaces.comm.allgather(owner[taken].max(initial=0)))]
            raise ValueError(
                f"{regions.describe(taken)}, are claimed twice, by {label(rival)} and "
                f"{label(conditions[number])}; give each facet one condition"
            )
        owner[sides] = number
        return sides

    named = {n: take(n, c.on) for n, c in enumerate(conditions) if c.on is not None}
    images = {n: take(n, region) for n, region in joins.items()}
    return named, images, spaces.facets.exterior[owner[spaces.facets.exterior] < 0]


def label(condition: Placed) -> str:
    """A condition as error messages name it."""
    where = getattr(condition.on, "__name__", None) or repr(condition.on)
    return f"{type(condition).__name__}({'' if condition.on is None else f'on={where}'})"
