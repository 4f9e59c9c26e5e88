"""The block-triangular preconditioner [[A, Bᵀ], [0, −S]] for the matrix-free system."""

import functools
from typing import Any

from petsc4py import PETSc

import numpy as np

from wgstokes.geometry.quality import is_distorted
from wgstokes.lift import single
from wgstokes.lift.nodal import Coefficients
from wgstokes.physics.coordinates import ON_AXIS
from wgstokes.preconditioner import algebraic, darcy, velocity
from wgstokes.preconditioner.clusters import Clusters
from wgstokes.preconditioner.coefficients import is_windy, mean_coefficients
from wgstokes.preconditioner.columns import Columns
from wgstokes.preconditioner.mobility import Mobilities, measure_mobility, measure_ports
from wgstokes.preconditioner.schur import Schur
from wgstokes.preconditioner.singular import with_singular_cells
from wgstokes.preconditioner.smoother import NodalSmoother
from wgstokes.support.parallel import anywhere
from wgstokes.system.block_system import BlockSystem
from wgstokes.system.discretisation import Discretisation


def preset(system: BlockSystem, given: list[str]) -> dict[str, Any]:
    """The default PETSc options, beside those whose names are `given`."""
    spaces = system.discretisation.spaces
    windy = is_windy(system)
    return {
        # Round-off in single precision would cost plain GMRES a restart.
        **(
            {"ksp_type": "fgmres"}
            if single.suffices(spaces, mean_coefficients(system, windy))
            else {}
        ),
        **{f"velocity_{name}": v for name, v in velocity.preset(spaces.cells, windy).items()},
        **algebraic.preset("velocity_mg_coarse_", windy, given),
        **algebraic.preset("pressure_", False, given),
        **darcy.preset(system),
    }


class PreconditionerParts:
    """All that preconditioners on one discretisation share. Its parts are built on first use.

    Args:
        discretisation: The discretisation.
        given: The names of the user's PETSc options.
    """

    def __init__(self, discretisation: Discretisation, given: list[str]) -> None:
        self.discretisation = discretisation
        degree = discretisation.spaces.degree
        addressed = any(name.startswith("velocity_mg_levels_1_") for name in given)
        self._columns: tuple[np.ndarray, Columns] | None = None
        self._middle = degree > 2 or (degree == 2 and addressed)

    @functools.cached_property
    def clusters(self) -> Clusters:
        """The velocity's clusters of vertices."""
        return Clusters(self.discretisation.spaces.cells, sheets=False)

    @functools.cached_property
    def smoother(self) -> NodalSmoother:
        """The patches of the velocity's nodal dofs."""
        clusters = self.clusters
        if self.discretisation.boundary.coordinates.is_revolved:
            # The values on the axis are held so firmly that they can only be solved together.
            cells = self.discretisation.spaces.cells
            on_axis = cells.straight.corners[:, :, 0] <= ON_AXIS * cells.length
            clusters = Clusters(cells, on_axis=on_axis)
        return NodalSmoother(self.discretisation, clusters)

    @functools.cached_property
    def to_moments(self) -> velocity.BasisChange:
        """From those dofs to DOLFINx's."""
        return velocity.BasisChange(self.discretisation)

    @functools.cached_property
    def hierarchy(self) -> velocity.Hierarchy:
        """The levels of the velocity's cycle."""
        return velocity.Hierarchy(self.discretisation, self.clusters, self.smoother, self._middle)

    def columns(self, c: Coefficients) -> Columns | None:
        """The columns of cells, unless the pressure can do without them. Collective."""
        spaces = self.discretisation.spaces
        resists = c.resistance.any() or (c.tensor is not None and c.tensor.any())
        if not anywhere(spaces.comm, resists) and not self.clusters.found:
            return None
        resistant = c.resistance > c.viscosity * spaces.stiffness
        if self._columns is None or anywhere(spaces.comm, resistant != self._columns[0]):
            other = self.clusters.clipped or anywhere(spaces.comm, resistant)
            clusters = Clusters(spaces.cells, resistant) if other else self.clusters
            self._columns = resistant, Columns(self.discretisation, clusters)
        return self._columns[1]


class Triangular:
    """An approximate inverse of a block system. PETSc's options must hold `preset` meanwhile."""

    def __init__(self, system: BlockSystem, pc_parts: PreconditionerParts, prefix: str) -> None:
        self._discretisation = discretisation = system.discretisation
        windy = is_windy(system)
        c = mean_coefficients(system, windy)
        distorted = not windy and is_distorted(discretisation.spaces.cells)
        exact = system.operator.apply if distorted else None
        if system.material.is_revolved and not (system.material.tangent or system.exact):
            # The kernel of the cycle lacks the hoop part, which cancels much of the rest.
            convection = system.convection.frozen() if windy and system.convection else None
            exact = functools.partial(system.operator.apply, further=convection)
        change = pc_parts.to_moments.matrix()
        flexible = PETSc.Options(prefix).getString("ksp_type") == "fgmres"
        rounded = flexible and single.suffices(discretisation.spaces, c)
        operator = pc_parts.hierarchy.operator(c, exact, rounded)
        multigrid = pc_parts.hierarchy.multigrid(c, operator, windy, f"{prefix}velocity_")
        nodal_force, nodal_velocity = change.createVecs()
        self._u, self._r_u = change.createVecs()
        self._p, self._r_p = (discretisation.pressure_vector() for _ in range(2))

        def cycle(force: PETSc.Vec, u: PETSc.Vec) -> None:
            change.multTranspose(force, nodal_force)
            multigrid(nodal_force, nodal_velocity)
            change.mult(nodal_velocity, u)

        self._respond = with_singular_cells(system, cycle)
        mobility = measure_mobility(discretisation, c, self._respond)
        self._schur: Schur | darcy.Darcy
        if darcy.serves(system, c):
            self._schur = darcy.Darcy(system, c, mobility, f"{prefix}darcy_")
            return
        columns = pc_parts.columns(c)
        response = Mobilities(
            mobility, measure_ports(discretisation, self._respond), system.scaling.conductance
        )
        self._schur = Schur(discretisation, c, response, columns, windy, f"{prefix}pressure_")

    def apply(self, scale: np.ndarray, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = S P⁻¹ S x, for the diagonal S of `scale`."""
        split = self._discretisation.split
        fixed = self._discretisation.velocity.owned_fixed
        (x_u, x_p), (y_u, y_p), (scale_u, scale_p) = map(split, (x.array_r, y.array_w, scale))
        p, u, r_p, r_u = self._p, self._u, self._r_p, self._r_u
        np.multiply(x_p, scale_p, out=r_p.array_w)
        self._schur.apply(r_p, p)
        self._discretisation.gradient(p.array_r, r_u.array_w)
        r_u.array_w[:] += np.multiply(x_u, scale_u, out=u.array_w)
        self._respond(r_u, u)
        p.scale(-1.0)
        u.array_w[fixed] = r_u.array_r[fixed]
        np.multiply(u.array_r, scale_u, out=y_u)
        np.multiply(p.array_r, scale_p, out=y_p)
