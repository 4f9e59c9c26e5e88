"""A solution together with the equations that it solves."""

from functools import cached_property

import numpy as np

from wgstokes.lift import gradient, revolved
from wgstokes.lift.condense import solve_mass
from wgstokes.physics.material import Material
from wgstokes.support.parallel import total
from wgstokes.system.block_system import BlockSystem
from wgstokes.system.nonlinear import Iterate


class Flow:
    """Every method is collective.

    Attributes:
        u: The local velocity dofs.
        p: (cells, dofs), the pressure.
    """

    def __init__(self, iterate: Iterate) -> None:
        self.iterate = iterate
        self.discrete = iterate.discrete
        self.loads = iterate.discrete.loads
        self.discretisation = discretisation = iterate.discrete.discretisation
        self.spaces = discretisation.spaces
        self.boundary = discretisation.boundary
        self._owned, self._pressures = discretisation.split(iterate.x.array_r.copy())
        self.u = discretisation.velocity.spread(self._owned).copy()
        self.p = self._pressures[self.spaces.pressure_dofs] + self.loads.potential_pressure

    @property
    def system(self) -> BlockSystem:
        """The linear part of the equations."""
        return self.iterate.system

    def gradient(self, cells: np.ndarray) -> np.ndarray:
        """∇_w u on ascending cells, (cells, modes · d²)."""
        operator = self.system.operator
        return gradient.weak_gradient(
            operator.jumps, operator.gaps, self.u, cells, self.loads.given
        )

    def gradient_beside(self, sides: np.ndarray) -> np.ndarray:
        """∇_w u on the cell of each side."""
        cells, row = np.unique(self.spaces.split(sides)[0], return_inverse=True)
        return self.gradient(cells)[row]

    def stress_beside(self, sides: np.ndarray, material: Material) -> np.ndarray:
        """That in the cell of each side, with what the user's terms add, (sides, modes · d²)."""
        spaces = self.spaces
        cells = spaces.split(sides)[0]
        stress = gradient.stress(spaces, material, cells, self.gradient_beside(sides))
        if material.is_revolved:
            moments = revolved.hoop_moments(spaces, material, cells, self.u)
            stress += solve_mass(spaces, cells, moments)
        forces = self.iterate.term_forces
        return stress if not forces or forces.stress is None else stress + forces.stress[cells]

    def refuse_terms(self, result: str, advice: str) -> None:
        """Raise if there are terms of the user's, which a result would miss."""
        if self.discrete.user_terms:
            raise ValueError(f"{result} cannot account for problem.terms; {advice}")

    def port_pressures(self) -> np.ndarray:
        """The pressure P of each port that has one to solve for."""
        law = self.loads.circuits
        coupled = law.from_others(self.discretisation.port_fluxes(self._owned))
        return law.pressure + coupled + self.discretisation.ports.unknowns(self._pressures)

    def driving_force(self) -> np.ndarray:
        """The uniform force that gives the periods their flow rates."""
        if not self.boundary.driven:
            raise ValueError("no force drives this flow; give a Periodic condition a flow_rate")
        return self.port_pressures() @ np.array([port.slope for port in self.boundary.ports])

    @cached_property
    def reactions(self) -> np.ndarray:
        """The momentum residual at each local dof, zero unless it is fixed."""
        layout = self.discretisation.velocity
        residual = -self.iterate.work()
        self.system.operator.apply(self.u, residual)
        self.discretisation.add_gradient(self._pressures, residual)
        if self.boundary.driven:  # on walls, the ports' rows differ from the force they stand for
            self.discretisation.ports.push(-self.port_pressures(), residual)
            integrals = self.discretisation.velocity_integrals
            self.spaces.add_to_velocity(
                residual, self.spaces.cells.all, -self.driving_force() @ integrals
            )
        return layout.spread(layout.collect(residual) + self.iterate.right_side.lifted).copy()

    def dissipation(self) -> float:
        """(stress, ∇_w u) + (σu, u) + friction."""
        iterate = self.iterate
        inertia = iterate.discrete.inertial_power(self._owned)
        if restoring := self.system.material.restoring:
            restoring.add(self.u, stored := np.zeros_like(self.u))
            inertia += float(total(self.spaces.comm, stored @ self.u))
        return max(self.system.power(iterate.x, iterate.right_side) - inertia, 0.0)
