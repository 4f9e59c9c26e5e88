"""The full equations, with their nonlinear terms, and their linearisation at one velocity."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

from petsc4py import PETSc

import numpy as np

from wgstokes.lift import gradient, revolved
from wgstokes.lift.gaps import Gaps
from wgstokes.physics.density import Density
from wgstokes.physics.material import Material, Tangent
from wgstokes.physics.rheology import Rheology
from wgstokes.physics.term import Drag
from wgstokes.support.parallel import anywhere, total
from wgstokes.system.block_system import BlockSystem, RightSide
from wgstokes.system.convection import Convection, ConvectiveTerm
from wgstokes.system.discretisation import Discretisation
from wgstokes.system.loads import Loads
from wgstokes.system.user_terms import TermForces, UserTerms

type SystemFor = Callable[[Material], BlockSystem]

_BALANCED = 1e-6  # the share of the terms' sources that may be unbalanced through quadrature
_MOST_SOFTENING = 0.98  # keeps the operator definite where a stress hardly rises with the rate


@dataclass(frozen=True)
class DiscreteEquations:
    """The equations of one solve. In a time step, inertia is part of the resistance and the work.

    Attributes:
        material: With `rheology`, its viscosity is only a placeholder.
        applied: The loads' work without that of inertia.
        convective, rheology, drags: The nonlinear terms, where there are any. A moving mesh brings
            the first to Stokes flow too.
        user_terms: `problem.terms`, if there are any.
        rate, past: ∂u/∂t = rate · u − past, for owned dofs.
    """

    discretisation: Discretisation
    material: Material
    loads: Loads
    applied: np.ndarray
    density: Density
    convective: ConvectiveTerm | None = None
    rheology: Rheology | None = None
    drags: tuple[Drag, ...] = ()
    user_terms: UserTerms | None = None
    rate: float = 0.0
    past: np.ndarray | None = None

    def inertial_power(self, u: np.ndarray) -> float:
        """rate · (ρu, u), the part of `BlockSystem.power` that is no loss. Collective."""
        if not self.rate:
            return 0.0
        momentum = self.discretisation.momentum(u, self.density.values)
        local = self.discretisation.velocity.spread(u)
        return self.rate * float(total(self.discretisation.comm, local @ momentum))

    @property
    def has_laws(self) -> bool:
        """Whether the viscosity or the resistance depends on the flow."""
        return bool(self.rheology or self.drags)

    @property
    def holds_data(self) -> bool:
        """Whether they read functions of the user's whenever they are evaluated."""
        return bool(self.user_terms or (self.rheology and self.rheology.holds_data))

    @property
    def has_nonlinear_terms(self) -> bool:
        """Whether it has those of the user's."""
        return bool(self.user_terms and not self.user_terms.is_linear)

    def drives_flow(self) -> bool:
        """Whether any load or given velocity is not zero. Collective."""
        loads = self.loads
        driven = loads.work.any() or loads.given[1].any() or loads.circuits.flux.any()
        if self.user_terms:
            self.user_terms.load(self.discretisation.vector(), loads)
            at_rest = self.user_terms.forces()
            driven = driven or at_rest.work.any() or at_rest.sources.any()
        return anywhere(self.discretisation.comm, driven)

    def velocities(self, u: np.ndarray) -> np.ndarray:
        """Those of owned dofs at the material rule's points, (cells, q, d). Collective."""
        spaces = self.discretisation.spaces
        return spaces.values(
            self.discretisation.velocity.spread(u), spaces.elements.material_rule[0]
        )

    def circuit_states(self, u: np.ndarray) -> np.ndarray:
        """Those that go with the owned dofs of a solution. Collective."""
        return self.loads.circuits.states_for(self.discretisation.port_fluxes(u))

    def strain_rates(self, u: np.ndarray, given: bool = True) -> np.ndarray:
        """D of owned dofs, (cells, q, d, d); for a change of u, without the `given` velocities."""
        spaces, boundary = self.discretisation.spaces, self.discretisation.boundary
        gaps = Gaps(spaces, boundary.share, boundary.straight)
        local = self.discretisation.velocity.spread(u)
        values = self.loads.given if given else (self.loads.given[0][:0], self.loads.given[1][:0])
        D = gradient.strain_rates_at_rule(self.discretisation.jumps, gaps, local, values)
        if boundary.coordinates.is_revolved:
            return revolved.strain_rates(spaces, D, self.velocities(u))
        return D


def contract(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a : b at each point."""
    return np.einsum("cqab,cqab->cq", a, b)


class Shear:
    """A shear law at one velocity; values are (cells, q).

    Newton's method overshoots where a thinning fluid is sheared far more than its stress allows.
    So the stress is carried along as a variable of its own, as in the primal-dual method of Chan,
    Golub and Mulet. Where it falls short of the law's, the step becomes one of Picard's.
    """

    def __init__(self, rheology: Rheology, D: np.ndarray) -> None:
        self._rheology = rheology
        self.D = D
        self._squares = contract(D, D)
        self.rate = rheology.regularised(2 * self._squares)
        self.viscosity = rheology.viscosity(self.rate)

    def tangent(self, stress: np.ndarray | None) -> Tangent:
        """The derivative's further term, given half the stress of the last step, if any."""
        squares = np.where(self._squares > 0, self._squares, 1)
        factor = self._rheology.slope(self.rate) * 2 * self._squares / self.rate
        if stress is not None:
            agreement = contract(stress, self.D) / (self.viscosity * squares)
            factor *= np.where(factor < 0, np.clip(agreement, 0, 1), 1)
        factor = np.maximum(factor, -_MOST_SOFTENING * self.viscosity)
        return Tangent(factor, self.D / np.sqrt(squares)[:, :, None, None])

    def stress_after(self, tangent: Tangent | None, change: np.ndarray) -> np.ndarray:
        """Half the stress that the linearisation gives for a change of D."""
        stress = self.viscosity[:, :, None, None] * (self.D + change)
        if tangent:
            along = tangent.factor * contract(tangent.direction, change)
            stress += along[:, :, None, None] * tangent.direction
        return stress


class Iterate:
    """The equations at one block vector x. Each part is made on first use, which is collective."""

    def __init__(self, discrete: DiscreteEquations, x: PETSc.Vec, system_for: SystemFor) -> None:
        self.discrete = discrete
        self.x = x.copy()
        self._system_for = system_for
        self._u = discrete.discretisation.split(self.x.array_r)[0]

    @cached_property
    def shear(self) -> Shear | None:
        """The shear law at this velocity, if there is one."""
        discrete = self.discrete
        return (
            Shear(discrete.rheology, discrete.strain_rates(self._u)) if discrete.rheology else None
        )

    @cached_property
    def convection(self) -> Convection | None:
        """The same for convection."""
        discrete = self.discrete
        return (
            Convection(discrete.convective, self._u, discrete.loads)
            if discrete.convective
            else None
        )

    @cached_property
    def _velocities(self) -> np.ndarray:
        return self.discrete.velocities(self._u)

    @cached_property
    def system(self) -> BlockSystem:
        """The linear part, with the viscosity and the resistance of this velocity."""
        material = self.discrete.material
        shear = self.shear
        for drag in self.discrete.drags:
            material = drag.resistance(self._velocities).added_to(material)
        if shear:
            material = replace(material, viscosity=shear.viscosity / self._point_weights)
        return self._system_for(material)

    @property
    def _point_weights(self) -> np.ndarray | float:
        return self.discrete.discretisation.boundary.coordinates.point_weights

    @cached_property
    def right_side(self) -> RightSide:
        """That of `system`."""
        return self.system.right_side(self.discrete.loads)

    @cached_property
    def _convective_forces(self) -> np.ndarray | float:
        return self.convection.forces() if self.convection else 0.0

    def load_terms(self) -> UserTerms:
        """The user's terms, at this flow."""
        assert self.discrete.user_terms is not None
        self.discrete.user_terms.load(self.x, self.discrete.loads)
        return self.discrete.user_terms

    @cached_property
    def term_forces(self) -> TermForces | None:
        """Those of the user's terms, if there are any."""
        return self.load_terms().forces() if self.discrete.user_terms else None

    @cached_property
    def _further_forces(self) -> np.ndarray | float:
        """Those that `system` lacks, for each local dof."""
        return self._convective_forces + (self.term_forces.work if self.term_forces else 0.0)

    @cached_property
    def gauge(self) -> tuple[BlockSystem, RightSide]:
        """What measures a residual: `system` and `right_side`, with the stiffness of any terms."""
        system = self._with_terms(self.system, transposed=False)
        if system is self.system:
            return system, self.right_side
        return system, system.right_side(self.discrete.loads)

    def work(self) -> np.ndarray:
        """The loads' work less that of convection and of the user's terms, for each local dof."""
        return self.discrete.loads.work - self._further_forces

    def forcing(self) -> np.ndarray:
        """b, less the convection and the user's terms at x."""
        layout = self.discrete.discretisation.velocity
        forcing = self.right_side.b.array_r.copy()
        if isinstance(self._further_forces, np.ndarray):
            forces = layout.collect(self._further_forces)
            forces[layout.owned_fixed] = 0
            forcing[: layout.size] -= forces
        if self.term_forces:
            forcing[layout.size :] -= self.term_forces.sources
        return forcing

    def check_sources(self) -> None:
        """Raise if the user's terms put a net source in a closed domain."""
        if not self.term_forces or not self.system.nullspace.has_pressure:
            return
        discretisation = self.discrete.discretisation
        sources = self.term_forces.sources * discretisation.uniform_pressure()
        net = total(discretisation.comm, sources)
        if abs(net) > _BALANCED * total(discretisation.comm, np.abs(sources)):
            raise ValueError(
                f"the terms in problem.q add a net volume of {net:.6g} in unit time, but the "
                "domain is closed; balance them, or open a boundary with Pressure or Traction"
            )

    @cached_property
    def _residual(self) -> np.ndarray:
        residual = np.empty(self.x.local_size)
        self.system.residual(self.x, self.forcing(), residual)
        return residual

    def residual(self) -> np.ndarray:
        """b − A(x) x."""
        return self._residual.copy()

    def linearised(self, exact: bool | None, tangent: Tangent | None) -> BlockSystem:
        """The operator of a step: with the wind frozen unless `exact`, or for None without any."""
        system = self._with_derivatives(tangent, transposed=False)
        if self.convection and exact is not None:
            system = system.with_convection(self.convection.linearised(exact))
        return self._with_terms(system, transposed=False)

    def _with_terms(self, system: BlockSystem, transposed: bool) -> BlockSystem:
        if not (terms := self.discrete.user_terms):
            return system
        # It holds no reference to this iterate, which would then wait for Python's collector.
        load = partial(terms.load, self.x, self.discrete.loads)
        strain_rates = partial(self.discrete.strain_rates, self._u)
        return terms.linearised(system, load, strain_rates, transposed)

    def linear_problem(
        self, exact: bool | None, tangent: Tangent | None
    ) -> tuple[BlockSystem, RightSide]:
        """`linearised`, with the right side that gives the next iterate."""
        system = self.linearised(exact, tangent)
        b = self.x.duplicate()
        if system is self.system:
            b.array_w[:] = self.forcing()
        else:
            system.multiply(self.x.array_r, b.array_w)
            b.array_w[:] += self._residual
        return system, replace(self.gauge[1], b=b)

    def tangent(self, stress: np.ndarray | None) -> Tangent | None:
        """That of a shear law. Under the gradient stress it is not symmetric, and is left out."""
        if self.shear and self.discrete.material.symmetric:
            return self.shear.tangent(stress)
        return None

    def transposed(self) -> BlockSystem:
        """The transpose of the equations' derivative."""
        system = self._with_derivatives(self.shear.tangent(None) if self.shear else None, True)
        if self.convection:
            system = system.with_convection(self.convection.linearised(True, True))
        return self._with_terms(system, transposed=True)

    def _with_derivatives(self, tangent: Tangent | None, transposed: bool) -> BlockSystem:
        """`system`, with what the laws' derivatives add to it."""
        material = self.system.material
        if tangent:
            weighted = replace(tangent, factor=tangent.factor / self._point_weights)
            material = replace(material, tangent=weighted)
        for drag in self.discrete.drags:
            material = drag.derivative(self._velocities).added_to(material)
        if transposed and material.tensor is not None:
            material = replace(material, tensor=material.tensor.mT)
        if transposed and material.port_coupling is not None:
            material = replace(material, port_coupling=material.port_coupling.T)
        return self.system if material is self.system.material else self._system_for(material)
