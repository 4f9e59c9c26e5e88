"""The block system [[A, Bᵀ], [B, 0]] for one material, with its nullspace and right-hand side."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from petsc4py import PETSc

import numpy as np

from wgstokes.lift import gradient, revolved
from wgstokes.lift.condense import CellMatrices, solve_mass
from wgstokes.lift.operator import VelocityOperator
from wgstokes.physics.material import Material
from wgstokes.support.operators import (
    Shell,
    as_one_matrix,
    constrained_operator,
    diagonal_matrix,
    small_matrix,
)
from wgstokes.support.parallel import anywhere, summed, total
from wgstokes.system.convection import Linearised
from wgstokes.system.discretisation import Discretisation
from wgstokes.system.loads import Loads, impose, multiple_of
from wgstokes.system.rigid_motions import free_motions
from wgstokes.system.scaling import Scaling

_BALANCED = 1e-6  # the share of a load that may be unbalanced through quadrature
_BORNE = 1e-9  # and through the error of the pressure that bears the rest
_NEGLIGIBLE = 1e-120  # the root of a power, in any units


@dataclass(frozen=True)
class RightSide:
    """Loads, as one system sees them.

    Attributes:
        loads: The data.
        b: The block vector. Its fixed entries hold the given normal dofs.
        lifted: The owned entries of (μ G, ∇_w v), for G the lift of the given velocity.
        lifted_power: (μ G, G).
    """

    loads: Loads
    b: PETSc.Vec
    lifted: np.ndarray
    lifted_power: float


class Nullspace:
    """Vectors z that the system leaves free, and the functionals c that the solution zeroes.

    The projections solve the system with a Lagrange multiplier for each c, which is also well
    posed where z is only nearly free.

    Attributes:
        motions: The free rigid motions.
        has_pressure: Whether the uniform pressure is free.
        needs_steadying: Whether viscosity, friction and a scalar resistance alone leave any.
    """

    def __init__(self, discretisation: Discretisation, material: Material) -> None:
        self._comm = discretisation.comm
        self.motions, self.needs_steadying = free_motions(discretisation, material)
        self._first = 0 if self.motions else discretisation.sizes[0]  # no vector reaches before it
        no_velocity = np.zeros(discretisation.sizes[0] - self._first)
        no_pressure = np.zeros(discretisation.sizes[1])
        pairs = [((r.dofs, no_pressure), (r.moments, no_pressure)) for r in self.motions]
        self.has_pressure = discretisation.boundary.closed and not material.sets_pressure
        if self.has_pressure:
            integrals = discretisation.pressure_integrals
            pairs.append(
                ((no_velocity, discretisation.uniform_pressure()), (no_velocity, integrals))
            )
        shape = (len(pairs), len(no_velocity) + len(no_pressure))
        self._free = np.reshape([np.concatenate(z) for z, _ in pairs], shape)
        zeroed = np.reshape([np.concatenate(c) for _, c in pairs], shape)
        self._zeroed = np.linalg.inv(summed(self._comm, zeroed @ self._free.T)) @ zeroed

    def project_solution(self, x: np.ndarray) -> None:
        """Move x along the free vectors until the functionals vanish."""
        self._project(x, self._zeroed, self._free)

    def project_residual(self, r: np.ndarray) -> None:
        """The transpose of `project_solution`."""
        self._project(r, self._free, self._zeroed)

    def _project(self, x: np.ndarray, measure: np.ndarray, along: np.ndarray) -> None:
        if len(measure):
            x = x[self._first :]
            x -= np.dot(summed(self._comm, measure @ x), along)


class ExactOperator(Protocol):
    """A system with a user's terms, which no material can stand for."""

    plain: "BlockSystem"

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """As `BlockSystem.multiply`."""

    def of_terms(self, x: np.ndarray) -> np.ndarray:
        """The terms' part of that, with no degree of freedom constrained."""

    def stress(self, x: np.ndarray) -> np.ndarray:
        """The tensors in `of_terms` that work on the weak gradient, (cells, modes · d²)."""

    def matrix(self) -> PETSc.Mat:
        """What they add to the matrix of `plain`."""


class BlockSystem:
    """The Stokes operator. A fixed velocity dof has a row and a column of the identity.

    Attributes:
        operator: The velocity block, unconstrained and without `convection`.
        convection: What is added to the velocity block, if anything.
        exact: The true operator, if all the rest serves only to precondition that.
        compliance: The ports' diagonal entries in the pressure block, with their sign changed.
    """

    def __init__(self, discretisation: Discretisation, material: Material, assembled: bool) -> None:
        self.discretisation = discretisation
        self.material = material
        self.assembled = assembled
        self.operator = VelocityOperator(discretisation.nodal, material, discretisation.boundary)
        self.scaling = Scaling(discretisation, material)
        self.nullspace = Nullspace(discretisation, material)
        self.compliance = self.scaling.conductance[: discretisation.ports.owned]
        self.convection: Linearised | None = None
        self.exact: ExactOperator | None = None
        self._stokes_block: list[PETSc.Mat] = []  # once assembled; copies share it
        self._last_lift: tuple[Loads, np.ndarray, np.ndarray, float] | None = None

    @property
    def is_symmetric(self) -> bool:
        """Whether it has neither convection nor a Coriolis force; `exact` may still have."""
        return not (self.convection or self.material.is_skew)

    def with_convection(self, convection: Linearised | None) -> "BlockSystem":
        """The system with linearised convection added."""
        system = copy.copy(self)
        system.convection = convection
        vars(system).pop("A", None)
        return system

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = A x, for the arrays of block vectors, without a matrix. Collective."""
        if self.exact:
            return self.exact.multiply(x, y)
        discretisation = self.discretisation
        layout = self.discretisation.velocity
        u, p = discretisation.split(x)
        forces, sources = discretisation.split(y)
        local = layout.free(u)

        def add(sums: np.ndarray) -> None:
            self.operator.apply(local, sums, self.convection)
            discretisation.add_gradient(p, sums)
            if coupling is not None:
                discretisation.ports.push(pushed, sums)

        discretisation.constrain(local, sources)
        if (coupling := self.material.port_coupling) is not None:
            pushed = coupling @ discretisation.ports.unknowns(sources)
        discretisation.ports.tail(sources)[:] -= self.compliance * discretisation.ports.tail(p)
        layout.sum(add, forces)
        forces[layout.owned_fixed] = u[layout.owned_fixed]

    def assemble(self, terms: Sequence[CellMatrices]) -> PETSc.Mat:
        """A velocity matrix with zero rows and columns for the fixed dofs."""
        matrix = self.discretisation.assemble(terms)
        free = matrix.createVecLeft()
        free.set(1.0)
        free.array_w[self.discretisation.velocity.owned_fixed] = 0
        matrix.diagonalScale(free, free)
        return matrix

    def velocity_matrix(self) -> PETSc.Mat:
        """The velocity block, assembled."""
        if not self._stokes_block:
            self._stokes_block.append(self.assemble(self.operator.cell_matrices()))
        fixed = self._stokes_block[0].createVecLeft()
        fixed.array_w[self.discretisation.velocity.owned_fixed] = 1
        matrix = self._stokes_block[0] + diagonal_matrix(fixed)
        if self.material.restoring:
            matrix.axpy(1.0, self.material.restoring.matrix())
        if self.convection:
            matrix.axpy(1.0, self.assemble(self.convection.cell_matrices()))
        return matrix

    def pressure_matrix(
        self, in_cells: np.ndarray | float, at_ports: np.ndarray | float = 0.0
    ) -> PETSc.Mat:
        """The diagonal pressure block, with some compliance added."""
        diagonal = self.discretisation.pressure_vector()
        at_ports = at_ports + self.scaling.conductance
        diagonal.array_w[:] = -self.discretisation.pressure_array(in_cells, at_ports)
        return diagonal_matrix(diagonal)

    def matrix(
        self, velocity: PETSc.Mat | None = None, corner: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """All of it as one sparse matrix, perhaps with more in the first block.

        With another last block it is a preconditioner, and leaves out the ports' dense coupling.
        """
        is_whole = corner is None
        discretisation = self.discretisation
        first = (self.exact.plain if self.exact else self).velocity_matrix()
        first = first if velocity is None else first + velocity
        corner = self.pressure_matrix(0.0) if corner is None else corner
        B, gradient = discretisation.divergence_matrices
        matrix = as_one_matrix([[first, gradient], [B, corner]])
        if self.exact:
            matrix.axpy(1.0, self.exact.matrix())
        if self.material.port_coupling is not None and is_whole:
            fluxes = discretisation.flux_matrix
            coupling = small_matrix(discretisation.comm, self.material.port_coupling)
            matrix.axpy(1.0, fluxes.transposeMatMult(coupling @ fluxes))
        return matrix

    @functools.cached_property
    def A(self) -> PETSc.Mat:
        """The operator for users: a nest of sparse matrices if `assembled`, or else of shells.

        With an `exact` operator or coupled ports, it is one matrix or one shell.
        """
        discretisation = self.discretisation
        is_one = self.exact or self.material.port_coupling is not None
        if is_one and self.assembled:
            return self.matrix()
        if is_one:
            size = sum(discretisation.sizes)
            shell = Shell("WGTerms", lambda x, y: self.multiply(x.array_r, y.array_w))
            return shell.matrix(discretisation.comm, size, size)
        layout = self.discretisation.velocity
        if self.assembled:
            velocity = self.velocity_matrix()
            B, gradient = discretisation.divergence_matrices
        else:
            apply = functools.partial(self.operator.apply, further=self.convection)
            velocity = constrained_operator("WGViscous", layout, apply).matrix(
                layout.comm, layout.size, layout.size
            )
            products = [
                lambda x, y: discretisation.constrain(layout.free(x.array_r), y.array_w),
                lambda x, y: discretisation.gradient(x.array_r, y.array_w),
            ]
            B = Shell("WGDivergence", *products).matrix(layout.comm, *discretisation.sizes[::-1])
            gradient = Shell("WGGradient", *products[::-1]).matrix(
                layout.comm, *discretisation.sizes
            )
        corner = self.pressure_matrix(0.0) if discretisation.ports.count else None
        A = PETSc.Mat().createNest([[velocity, gradient], [B, corner]], comm=layout.comm)
        if self.nullspace.has_pressure:
            constant = discretisation.vector(p=discretisation.uniform_pressure())
            constant.normalize()
            nullspace = PETSc.NullSpace().create(vectors=[constant], comm=layout.comm)
            A.setNullSpace(nullspace)
            A.setTransposeNullSpace(nullspace)
        return A

    def right_side(self, loads: Loads) -> RightSide:
        """Move the given velocities to the right-hand side. Collective."""
        discretisation = self.discretisation
        layout = self.discretisation.velocity
        b = discretisation.vector(layout.collect(loads.work))
        forces, sources = discretisation.split(b.array_w)
        lifted = np.zeros(layout.size)
        power = 0.0
        if anywhere(layout.comm, loads.given[0].size > 0):
            # Most given velocities keep their shape in time, and so does their part of b.
            factor = self._last_lift and multiple_of(layout.comm, loads, self._last_lift[0])
            if factor is None or not self._last_lift:
                factor = 1.0
                self._last_lift = (loads, *self._lift(loads))
            _, part, lifted, power = self._last_lift
            b.array_w[:] += factor * part
            lifted = factor * lifted
            power = factor**2 * power
        discretisation.ports.tail(sources)[:] += loads.circuits.flux[: discretisation.ports.owned]
        forces[layout.owned_fixed] = loads.normal[layout.owned_fixed]
        return RightSide(loads, b, lifted, power)

    def _lift(self, loads: Loads) -> tuple[np.ndarray, np.ndarray, float]:
        """The given velocities' part of b, and `lifted` and `lifted_power` of `RightSide`."""
        discretisation = self.discretisation
        spaces = self.discretisation.spaces
        layout = discretisation.velocity
        part = np.empty(sum(discretisation.sizes))
        cells = np.unique(spaces.split(loads.given[0])[0])
        work = layout.zeros()
        lifted = layout.zeros()
        moments = gradient.facet_moments(spaces, cells, *loads.given)
        G = solve_mass(spaces, cells, moments)
        stress = gradient.stress(spaces, self.material, cells, G)
        if self.material.is_revolved:
            work_on_hoop = revolved.hoop_work(spaces, self.material, cells, G)
            spaces.add_to_velocity(lifted, cells, work_on_hoop)
        gradient.add_stress_work(discretisation.jumps, self.operator.gaps, cells, stress, lifted)
        self.operator.apply(-loads.normal, work)
        forces, sources = discretisation.split(part)
        discretisation.constrain(-loads.normal, sources)
        forces[:] = layout.collect(work - lifted)
        return part, layout.collect(lifted), float(total(spaces.comm, np.vdot(stress, moments)))

    def plain_right_side(self, like: RightSide, b: np.ndarray) -> RightSide:
        """The array b, with zero for all that is given."""
        circuits = like.loads.circuits
        vector = like.b.duplicate()
        vector.array_w[:] = b
        vector.array_w[self.discretisation.velocity.owned_fixed] = 0
        circuits = replace(circuits, flux=0 * circuits.flux)
        loads = replace(like.loads, normal=0 * like.loads.normal, circuits=circuits)
        return RightSide(loads, vector, 0 * like.lifted, 0.0)

    def check_balance(self, x: PETSc.Vec, work: np.ndarray) -> None:
        """Raise if the local `work`, less what the pressure in x bears, drives a free motion."""
        if not self.nullspace.motions:
            return
        discretisation = self.discretisation
        comm = self.discretisation.comm
        load = discretisation.velocity.collect(work)
        pressure_force = np.empty(discretisation.sizes[0])
        discretisation.gradient(discretisation.split(x.array_r)[1], pressure_force)
        for motion in self.nullspace.motions:
            terms = motion.dofs * (load - pressure_force)
            allowed = max(_BALANCED, motion.misfit) * total(comm, np.abs(terms))
            allowed += _BORNE * total(comm, np.abs(motion.dofs * load))
            if abs(power := total(comm, terms)) > allowed:
                raise ValueError(
                    f"the conditions leave a rigid motion free, and the load does work on it "
                    f"({abs(power):.3g} at unit speed), so there is no steady flow; balance the "
                    "load's force and torque, or add a no-slip wall, friction or resistance"
                )

    def power(self, x: PETSc.Vec, right_side: RightSide) -> float:
        """The power that the velocity in x dissipates, (μ∇_w u, ∇_w u) + (σu, u) + friction."""
        layout = self.discretisation.velocity
        owned = x.array_r[: layout.size]
        u = layout.spread(owned)
        forces = np.zeros_like(u)
        self.operator.apply(u, forces)
        mine = u @ forces + 2 * (owned @ right_side.lifted)
        return max(float(total(layout.comm, mine)) + right_side.lifted_power, 0.0)

    def norm(self, r: np.ndarray, pressure_only: bool = False) -> float:
        """The weighted norm of a residual's array, the root of a power."""
        weighted = (self.scaling.weights * r)[
            self.discretisation.sizes[0] if pressure_only else 0 :
        ]
        return float(np.sqrt(total(self.discretisation.comm, weighted @ weighted)))

    def is_negligible(self, right_side: RightSide) -> bool:
        """Whether it drives so little flow that squares would underflow in a solve. Collective."""
        with np.errstate(over="ignore"):
            return self.norm(right_side.b.array_r) < _NEGLIGIBLE

    def round_off(self, x: PETSc.Vec, velocity_only: bool = False) -> float:
        """The size that rounding alone gives to `norm` of the residual at x."""
        terms = (self.scaling.noise * x.array_r)[
            : self.discretisation.sizes[0] if velocity_only else None
        ]
        return np.finfo(float).eps * float(np.sqrt(total(self.discretisation.comm, terms @ terms)))

    def residual(self, x: PETSc.Vec, b: np.ndarray, out: np.ndarray) -> None:
        """Set `out` to b − A x, without its part along the nullspace. Collective."""
        self.multiply(x.array_r, out)
        np.subtract(b, out, out=out)
        self.nullspace.project_residual(out)

    def admit(self, x: PETSc.Vec, right_side: RightSide) -> None:
        """Give x what the loads fix, and remove its part in the nullspace. Collective."""
        impose(self.discretisation, right_side.loads, x.array_w)
        self.nullspace.project_solution(x.array_w)
