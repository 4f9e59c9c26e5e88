"""What the user has stated, and the discrete equations that it makes at any moment."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.advice import Advice
from wgstokes.physics.body_terms import TERMS
from wgstokes.physics.boundary import Boundary
from wgstokes.physics.conditions import Region
from wgstokes.physics.coordinates import Coordinates, Cylindrical
from wgstokes.physics.density import Density
from wgstokes.physics.field import Field
from wgstokes.physics.material import Material, cell_means, sample
from wgstokes.physics.places import PortValues
from wgstokes.physics.regions import Regions
from wgstokes.physics.rheology import Law, Rheology
from wgstokes.physics.term import DensityValues, Drag, Term
from wgstokes.physics.user_forms import FlowSymbols
from wgstokes.preconditioner.triangular import PreconditionerParts
from wgstokes.solvers.linear import LinearSolver
from wgstokes.support.arguments import is_symmetric
from wgstokes.support.options import Options
from wgstokes.support.parallel import anywhere
from wgstokes.system.convection import ConvectiveTerm
from wgstokes.system.discretisation import Discretisation
from wgstokes.system.loads import read_loads
from wgstokes.system.motion import Motion, earlier_momentum
from wgstokes.system.nonlinear import DiscreteEquations
from wgstokes.system.potential import Potential, as_load, quadratic_potential
from wgstokes.system.restoring import Restoring
from wgstokes.system.user_terms import UserTerms
from wgstokes.system.views import FlowViews

_WALL_RATE = 7.0  # Poiseuille flow's, times a port's size over its mean speed


@dataclass(frozen=True)
class Setting:
    """What no assignment to a problem changes."""

    spaces: Spaces
    regions: Regions
    method: str
    options: Options
    convects: bool
    advice: Advice
    coordinates: Coordinates

    @property
    def symbols(self) -> FlowSymbols:
        """What stands for the solvers' unknowns in UFL."""
        return self.coordinates.symbols

    def check_mesh(self) -> None:
        """Raise if the mesh is no longer the one that everything was computed on. Collective."""
        cells = self.spaces.cells
        if cells.have_moved() or cells.version != self.coordinates.version:
            raise ValueError("the mesh has moved since this problem was made; create a new problem")


class Equations:
    """One set of data. The methods read their current values, and are collective.

    Args:
        setting: The mesh and the solver's settings.
        given: The values of the problem's data, by name.
        like: Other equations on the mesh. What depends on the same data is taken from them.
        in_time: Whether compliant walls move.
    """

    def __init__(
        self,
        setting: Setting,
        given: Mapping[str, Any],
        like: "Equations | None" = None,
        in_time: bool = False,
    ) -> None:
        self.setting = setting
        self.in_time = in_time
        self.given = {name: _frozen(v) for name, v in given.items()}
        self.pc_parts: PreconditionerParts = like.pc_parts if like else self._discretise()
        self.discretisation = self.pc_parts.discretisation
        self.views: FlowViews = like.views if like else FlowViews(self.discretisation)
        spaces = self.discretisation.spaces
        coordinates = setting.coordinates
        law = given["viscosity"]
        stress = given["stress"]
        self.rheology = Rheology(law, coordinates) if isinstance(law, Law) else None
        self._f = coordinates.vector(0 if given["f"] is None else given["f"], "f")
        self._viscosity_itself = Field(1 if self.rheology else law, "viscosity", spaces.cells)
        self._density_itself = Field(given["density"], "density", spaces.cells)
        self.terms = {kind.name: kind(given[kind.name], spaces) for kind in TERMS}
        is_free = bool(self.discretisation.boundary.free_surfaces)
        self.symmetric = bool(self.rheology or is_free) if stress is None else is_symmetric(stress)
        self.own_terms = self._revolve(coordinates) if isinstance(coordinates, Cylindrical) else []
        self._viscosity = coordinates.weighted(self._viscosity_itself, -1)
        self._density = coordinates.weighted(self._density_itself, -1)
        same_terms = like and like.given["terms"] is given["terms"] and not self.own_terms
        self.user_terms: UserTerms | None = (
            like.user_terms if like and same_terms else self._read_terms()
        )
        self._convective = functools.lru_cache(1)(
            functools.partial(ConvectiveTerm, self.discretisation)
        )

        self._potential = np.zeros((spaces.dim, spaces.dim)), Potential()

        self._potential_matrix()  # for its checks of the terms
        if self._density_itself.uniform is not None:
            self._density_of(self._density_itself)
        if self._viscosity.is_fixed:
            self._sampled(self._viscosity_itself)
        fixed = [term for term in self.terms.values() if term.field.is_fixed]
        _with_terms(self._plain_material(np.ones((1, 1))), fixed, 1.0)
        setting.advice.check_derivatives("f", given["f"])
        setting.advice.check_slip(
            self.discretisation.boundary, stress is None and not self.symmetric
        )

    def _discretise(self) -> PreconditionerParts:
        setting = self.setting
        boundary = Boundary(setting.coordinates, setting.regions, self.given["bcs"], self.in_time)
        if (pieces := boundary.spaces.facets.count_pieces()) != 1:
            raise ValueError(
                f"the mesh{setting.regions.origin} has {pieces} disconnected pieces; "
                "solve on each alone (read_mesh(..., cells=...)), or merge its duplicate nodes"
            )
        return PreconditionerParts(Discretisation(boundary), setting.options.names())

    def _revolve(self, coordinates: Cylindrical) -> list[ufl.Form]:
        """Weight the terms, and give those that any swirl adds."""
        absent = {name for name, t in self.terms.items() if t.field.is_fixed and t.field.is_zero}
        if "rotation" not in absent:
            coordinates.refuse("rotation", "let its walls turn, with swirl=True")
        for name in self.terms.keys() - {"rotation"}:
            self.terms[name].field = coordinates.weighted(self.terms[name].field, -1)
        if coordinates.swirl is None:
            return []
        for is_given, what in [
            (self.rheology, "shear law"),
            (self.discretisation.boundary.moves, "boundary that moves"),
            (self.given["terms"], "terms"),
            ("forchheimer" not in absent, "Forchheimer drag"),
            (self.terms["resistance"].field.shape, "tensor resistance"),
            (len(self.discretisation.boundary.periods), "Periodic condition"),
        ]:
            if is_given:
                coordinates.refuse(f"{what} together with swirl", "leave out one of them")
        return [coordinates.centrifugal_term(self._density_itself)] * self.setting.convects

    def _read_terms(self) -> UserTerms | None:
        forms = self.given["terms"]
        if not isinstance(forms, tuple):
            raise TypeError("terms must be a list of UFL forms, such as [inner(..., v) * dx]")
        resolved = self.setting.coordinates.resolved
        forms = tuple(resolved(form) if isinstance(form, ufl.Form) else form for form in forms)
        forms += tuple(self.own_terms)
        if not forms:
            return None
        return UserTerms(forms, self.setting.symbols, self.discretisation, self.views)

    def with_datum(self, name: str, value: Any) -> "Equations":
        """These equations with one datum replaced."""
        self.setting.check_mesh()
        like = None if name == "bcs" else self
        return Equations(self.setting, self.given | {name: value}, like, self.in_time)

    def for_use(self, in_time: bool) -> "Equations":
        """These equations for a run, or for a steady solve."""
        if in_time == self.in_time or not self.discretisation.boundary.depends_on_time:
            self.in_time = in_time
            return self
        self.setting.check_mesh()
        return Equations(self.setting, self.given, None, in_time)

    def move_mesh(self, x: np.ndarray) -> None:
        """Give the mesh other coordinates."""
        self.setting.coordinates.move(x)
        self.discretisation.follow_mesh()
        self.views.follow_mesh()
        self._convective.cache_clear()
        self._potential = 0 * self._potential[0], Potential()

    def wall(self, on: Region | None) -> np.ndarray:
        """The sides of a region, or else those without slip."""
        if on is not None:
            return self.setting.regions.select(on)
        sides = self.discretisation.boundary.without_slip()
        if not anywhere(self.discretisation.comm, sides.size > 0):
            raise ValueError("no wall is without slip; say in `on` which boundary you mean")
        return sides

    def new_solver(self, task: str) -> LinearSolver:
        """A linear solver for a kind of task, as `LinearSolver` names them."""
        setting = self.setting
        return LinearSolver(
            self.pc_parts, setting.method, setting.options, task, setting.advice.warn
        )

    @property
    def data(self) -> dict[str, Field]:
        """The data that hold inside the domain."""
        terms = (term.field for term in self.terms.values())
        return {field.name: field for field in (self._f, self._viscosity, self._density, *terms)}

    def fields(self) -> list[Field]:
        """All the data."""
        return [
            *self.stated_fields(),
            *(self.rheology.data() if self.rheology else ()),
        ]

    def readers(self) -> list[Field | UserTerms]:
        """All that may hold a function of the user's."""
        return [*self.fields(), *filter(None, [self.user_terms])]

    def stated_fields(self) -> list[Field]:
        """Those that are not part of a shear law."""
        return [*self.data.values(), *self.discretisation.boundary.fields()]

    def density(self) -> Density:
        """ρ, or in a body of revolution ρ/R."""
        return self._density_of(self._density)

    def _density_of(self, field: Field) -> Density:
        return field.remember("values", lambda: Density(self.discretisation.spaces, field))

    def discrete(
        self,
        rate: float = 0.0,
        past: np.ndarray | None = None,
        past_states: np.ndarray | float = 0.0,
        held_states: np.ndarray | None = None,
        motion: Motion | None = None,
    ) -> DiscreteEquations:
        """The steady equations, or those in which ∂u/∂t = rate · u − past.

        The circuits' states follow the same formula, unless they are held. With a `motion`, the
        derivative follows the mesh.
        """
        self.setting.check_mesh()
        discretisation = self.discretisation
        density = self.density()
        circuits = discretisation.circuits.law(rate, past_states, held_states)
        material = replace(
            self._plain_material(self._sampled(self._viscosity)),
            friction=discretisation.boundary.friction(),
            port_resistance=circuits.resistance,
            port_coupling=circuits.coupling,
        )
        material, drags = _with_terms(material, self.terms.values(), density.values)
        if self.user_terms:
            material = self.user_terms.noted_in(material)
        rheology = self.rheology.now() if self.rheology else None
        viscosity = self._viscosity_itself
        if not self.symmetric and self.given["stress"] is None and viscosity.uniform is None:
            self.setting.advice.check_viscosity(discretisation.comm, self._sampled(viscosity))
        restoring = None
        if motion and past is not None and discretisation.surfaces:
            local = discretisation.velocity.spread(past).copy()
            restoring = Restoring(discretisation, motion, self._force_on_surfaces(density), local)
            material = replace(material, restoring=restoring)
        loads = read_loads(
            *(discretisation, self._f, circuits, self._slip_friction(material, rheology)),
            motion,
            restoring.known if restoring else 0.0,
        )
        if (potential := self.potential(density)).work is not None:
            loads = replace(
                loads, work=loads.work + potential.work, potential_pressure=potential.pressure
            )
        applied = loads.work
        if past is not None:
            material = material.with_more_resistance(density.values * rate)
            loads = replace(loads, work=loads.work + self._momentum(past, motion))
        return DiscreteEquations(
            discretisation,
            material,
            loads,
            applied,
            density,
            self._convective_term(motion if past is not None else None),
            rheology,
            drags,
            self.user_terms,
            rate,
            past,
        )

    def _momentum(self, past: np.ndarray, motion: Motion | None) -> np.ndarray:
        """(ρ past, v). On a moving mesh the earlier velocities have moved with their cells."""
        if not motion:
            return self.discretisation.momentum(past, self.density().values)
        density = self._density_of(self._density_itself).values
        spaces = self.discretisation.spaces
        return earlier_momentum(spaces, self.setting.coordinates, motion.past, density)

    def _convective_term(self, motion: Motion | None) -> ConvectiveTerm | None:
        convects = self.setting.convects
        if not (convects or motion):
            return None
        density = self._density_of(self._density_itself)
        return self._convective(density, motion.velocity if motion else None, convects)

    def _force_on_surfaces(self, density: Density) -> np.ndarray:
        """f and the terms' force at rest, at the corners of the free sides."""
        assert self.discretisation.surfaces is not None
        surfaces = self.discretisation.surfaces
        spaces = self.discretisation.spaces
        sides = surfaces.sides[surfaces.free]
        force = surfaces.on_corners(self._f, sides)
        if not (matrix := self._potential_matrix()).any():
            return force
        cell, facet = spaces.split(sides)
        x = spaces.cells.facet_positions(simplex.vertices(spaces.dim - 1), cell, facet)
        return force + density.means[cell, None, None] * x @ (matrix + matrix.T)

    def instantaneous(self, motion: Motion | None = None) -> DiscreteEquations:
        """The steady equations, for a use in which the circuits play no part."""
        states = self.discretisation.circuits.starting_states(PortValues(), new_run=True)
        return self.discrete(held_states=states, motion=motion)

    def set_time(self, t: float | None) -> None:
        """That of waveforms and circuits; None for a steady solve."""
        self.discretisation.circuits.time = t or 0.0
        for field in self.fields():
            field.waveforms.set_time(t)

    def given_velocities(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """`Loads.given`; None for a fluid at rest, whose data may not have been set yet."""
        return self.instantaneous().loads.given if anywhere(self.discretisation.comm, x) else None

    def _slip_friction(self, material: Material, rheology: Rheology | None) -> np.ndarray:
        """Friction over viscosity on each slip side, which shapes developed profiles."""
        boundary, spaces = self.discretisation.boundary, self.discretisation.spaces
        developed = [port for port in boundary.inlets if port.profile == "developed"]
        if not developed or not anywhere(spaces.comm, material.friction):
            return np.zeros(len(boundary.slip))
        viscosity = self._sampled(self._viscosity_itself)
        if rheology:  # at about the shear rate on the wall of the fastest inlet
            rates = [
                abs(p.inflow.mean_on(p.sides)) / p.place[0] ** spaces.dim
                for p in developed
                if p.inflow
            ]
            viscosity = rheology.viscosity(
                np.full(rheology.volumes.shape, _WALL_RATE * max(rates) or 1)
            )
        friction = material.friction[:, 0] * math.sqrt(math.factorial(spaces.dim - 1))
        friction *= boundary.coordinates.side_weights(boundary.slip)
        return friction / cell_means(spaces, viscosity)[spaces.split(boundary.slip)[0]]

    def _plain_material(self, viscosity: np.ndarray) -> Material:
        nothing = np.zeros((self.discretisation.spaces.cells.count, 1))
        is_revolved = self.setting.coordinates.is_revolved
        return Material(
            *(viscosity, nothing, nothing[:0], self.symmetric),
            smooth=bool(self.rheology) or is_revolved,
            is_revolved=is_revolved,
            mesh_version=self.setting.coordinates.version,
        )

    def _sampled(self, field: Field) -> np.ndarray:
        return field.remember("values", lambda: sample(self.discretisation.spaces, field))

    def potential(self, density: Density) -> Potential:
        """That of the terms, with their present data."""
        if isinstance(density.values, np.ndarray):
            return as_load(self.discretisation, self._potential_matrix(), density.values)
        matrix = density.values * self._potential_matrix()
        if not np.array_equal(matrix, self._potential[0]):
            self._potential = matrix, quadratic_potential(self.discretisation, matrix)
        return self._potential[1]

    def _potential_matrix(self) -> np.ndarray:
        return np.sum([term.potential() for term in self.terms.values()], axis=0)


def _with_terms(
    material: Material, terms: Iterable[Term], density: DensityValues
) -> tuple[Material, tuple[Drag, ...]]:
    """A material with the linear terms; and the others."""
    drags = []
    for term in terms:
        if term.field.is_zero:
            continue
        if term.is_linear:
            material = term.resistance(term.values(), density, None).added_to(material)
        else:
            drags.append(Drag(term, term.values(), density))
    return material, tuple(drags)


def _frozen(value: Any) -> Any:
    """A list or an array as one that refuses the changes which would otherwise be ignored."""
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return tuple(value) if isinstance(value, list) else value
