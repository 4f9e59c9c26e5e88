"""How a goal changes with each datum, once the adjoint flow (w, q) is known.

The change is that of the goal less that of the equations tested with (w, q). Dissipation is the
velocity operator tested with u, so it enters as a further test function.
"""

import functools
import math
from collections.abc import Iterable

import numpy as np
import ufl

from wgstokes import forms
from wgstokes.geometry import simplex
from wgstokes.lift import gradient
from wgstokes.lift.condense import solve_mass
from wgstokes.lift.local_form import LocalForm
from wgstokes.lift.operator import share_slopes
from wgstokes.physics.boundary import sides_in
from wgstokes.physics.chain_rule import Control
from wgstokes.physics.field import Field
from wgstokes.physics.material import Material, cell_means
from wgstokes.physics.networks import OwnNetwork
from wgstokes.physics.term import DensityValues, Term, TestedFlow
from wgstokes.results.flow import Flow
from wgstokes.support.parallel import anywhere
from wgstokes.system.block_system import BlockSystem
from wgstokes.system.loads import balance_slope, normal_dofs_transposed

_pull = LocalForm(lambda s: ufl.inner(ufl.TestFunction(s.D), s.u) * s.ds)
_push = LocalForm(lambda s: -ufl.TestFunction(s.S) * ufl.dot(s.u, s.n) * s.ds)
_rub = LocalForm(lambda s: forms.friction(s.u, s.other, ufl.TestFunction(s.S), s.ds))


def linearised_stress(
    flow: Flow, material: Material, cells: np.ndarray, G: np.ndarray
) -> np.ndarray:
    """The change of the stress with a change G of the weak gradient, under any shear law."""
    spaces = flow.spaces
    stress = gradient.stress(flow.spaces, material, cells, G)
    if tangent := material.tangent:
        points, weights = spaces.elements.material_rule
        direction = tangent.direction[cells]
        along = np.einsum("cqab,cqab->cq", direction, gradient.strain_rates(spaces, G, points))
        along *= 2 * tangent.factor[cells] * spaces.cells.determinants(points, cells) * weights
        table = simplex.modes(spaces.degree + 1, points)
        moments = table.T @ (along[:, :, None] * direction.reshape(*along.shape, spaces.dim**2))
        stress += solve_mass(spaces, cells, moments.reshape(stress.shape))
    return stress


class Sensitivity:
    """Adds each datum's part to a control's derivative. Every method is collective.

    Args:
        flow: The solution.
        system: The transposed linearisation there.
        adjoint: The block array of (w, q).
        slope: The goal's derivative with respect to the owned velocity dofs.
        dissipation: Whether the goal is the dissipation.
    """

    def __init__(
        self,
        flow: Flow,
        system: BlockSystem,
        adjoint: np.ndarray,
        slope: np.ndarray,
        dissipation: bool,
    ) -> None:
        self._flow = flow
        self._system = system
        self._slope = slope
        self._adjoint = adjoint
        self._spaces = flow.spaces
        self._dissipation = dissipation
        w, self._q = flow.discretisation.split(adjoint)
        self._w = flow.discretisation.velocity.spread(w).copy()
        self._test = dissipation * flow.u - self._w

    def add_to(self, control: Control, data: dict[str, Field], terms: Iterable[Term]) -> None:
        """Add all parts, given the fields that hold inside the domain."""
        flow = self._flow
        spaces = self._spaces
        elements = self._spaces.elements
        self._check_profiles(control, data)
        if control.enters(data["f"]):
            points, volumes = self._volumes(elements.data_rule)
            control.add_in_cells(
                data["f"], points, volumes[:, :, None] * spaces.values(self._w, points)
            )
        points, volumes = self._volumes(elements.material_rule)
        density = flow.discrete.density
        if density.uniform is None and control.enters(data["density"]):
            raise ValueError("a density that varies has no derivative; leave the control out of it")
        self._add_body_terms(control, data["density"], terms, density.values)
        if control.enters(data["viscosity"]):
            weights = volumes * self._strain_products() + self._through_averages()
            control.add_in_cells(data["viscosity"], points, weights)
        if (rheology := flow.discrete.rheology) and flow.iterate.shear:
            rheology.add_derivative(
                control, flow.iterate.shear.rate, lambda: volumes * self._strain_products()
            )
        if control.enters(data["density"]) and flow.iterate.convection:
            control.add_number(-self._w @ flow.iterate.convection.forces() / density.mean)
        self._add_loads_on_the_boundary(control)
        self._add_given_velocities(control)
        self._add_ports(control)

    def _add_body_terms(
        self, control: Control, density: Field, terms: Iterable[Term], rho: DensityValues
    ) -> None:
        points, volumes = self._volumes(self._spaces.elements.material_rule)
        in_density = control.enters(density)
        for term in terms:
            in_datum = control.enters(term.field)
            if in_datum or (in_density and not term.field.is_zero):
                u, w, test = (
                    self._spaces.values(v, points) for v in (self._flow.u, self._w, self._test)
                )
                at = TestedFlow(u, -volumes[:, :, None] * w, volumes[:, :, None] * test)
                slopes, for_density = term.sensitivities(at, rho)
                if in_datum:
                    control.add_in_cells(term.field, points, slopes)
                if in_density:
                    control.add_number(for_density)

    def _volumes(self, rule: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        return rule[0], self._spaces.cells.determinants(rule[0], self._spaces.cells.all) * rule[1]

    def _gradients(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weak gradients of u, and of the test function."""
        operator = self._flow.system.operator
        sides, g = self._flow.loads.given
        of_u = self._flow.gradient(cells)
        of_w = gradient.weak_gradient(
            operator.jumps, operator.gaps, self._w, cells, (sides[:0], g[:0])
        )
        return of_u, self._dissipation * of_u - of_w

    def _strain_products(self) -> np.ndarray:
        """The integrand of the viscous form for μ = 1, (cells, q)."""
        spaces = self._spaces
        d = self._spaces.dim
        table = simplex.modes(spaces.degree + 1, spaces.elements.material_rule[0])
        A, B = (G.reshape(-1, table.shape[1], d, d) for G in self._gradients(spaces.cells.all))
        A = A + A.mT if self._system.material.symmetric else A
        values = (table @ G.reshape(-1, table.shape[1], d * d) for G in (A, B))
        return np.einsum("cqi,cqi->cq", *values)

    def _through_averages(self) -> np.ndarray:
        """Where the viscosity jumps steeply, the weights of the average v̂ depend on it too."""
        flow = self._flow
        spaces = self._spaces
        material = flow.system.material
        viscosity = cell_means(spaces, material.viscosity)
        cells = spaces.cells.all
        slopes = share_slopes(spaces, viscosity)
        weights = spaces.elements.material_rule[1]
        jumps = flow.discretisation.jumps
        change = np.zeros((len(cells), spaces.dim + 1))
        if spaces.comm.allreduce(np.count_nonzero(slopes)):
            for G, other in zip(self._gradients(cells), (self._test, flow.u), strict=True):
                stress = gradient.stress(spaces, material, cells, G)
                jumps.load(other)
                for facet, sides in enumerate(spaces.sides_of(cells).T):
                    traction = gradient.traction_moments(spaces, sides, stress)[:, : jumps.size]
                    change[:, facet] += (traction * jumps.on(sides)).sum(axis=1)
        change = change.ravel() - spaces.facets.across(change.ravel())  # the shares add up to 1
        return (
            (slopes * change).reshape(-1, spaces.dim + 1).sum(axis=1)[:, None]
            * weights
            / weights.sum()
        )

    def _on_sides(
        self, control: Control, field: Field, sides: np.ndarray, modes: np.ndarray
    ) -> None:
        """Add the part of a field, given the slope in each of its facet polynomials."""
        elements = self._spaces.elements
        points, weights = simplex.quadrature(elements.dim - 1, elements.facet_degree)
        table = weights[:, None] * simplex.modes(elements.boundary_degree, points)
        modes = modes.reshape(len(sides), table.shape[1], math.prod(field.shape))
        control.add_on_sides(field, sides, points, table @ modes)

    def _add_loads_on_the_boundary(self, control: Control) -> None:
        spaces = self._spaces
        boundary = self._flow.boundary
        for pieces, form, u in [
            (boundary.tractions, _pull, self._w),
            (boundary.pressures, _push, self._w),
            (boundary.frictions, _rub, self._flow.u),
        ]:
            for sides, field in pieces:
                if control.enters(field):
                    dofs = spaces.velocity_dofs[spaces.split(sides)[0]]
                    modes = form.on_sides(spaces, sides, u=u[dofs], other=self._test[dofs])
                    self._on_sides(control, field, sides, modes)

    def _add_given_velocities(self, control: Control) -> None:
        flow = self._flow
        boundary = self._flow.boundary
        start = 0
        pieces = [*boundary.velocities, *((port.sides, port.inflow) for port in boundary.inlets)]
        units = [None] * len(boundary.velocities) + flow.loads.unit_inflows
        slopes = functools.cache(lambda: self._velocity_slopes(sides_in(pieces)))  # type: ignore[arg-type]
        for (sides, field), unit in zip(pieces, units, strict=True):
            if field and control.enters(field):
                modes = slopes()[start : start + len(sides)]
                if unit is None:
                    self._on_sides(control, field, sides, modes)
                else:
                    control.add_to_mean(
                        field, sides, flow.spaces.comm.allreduce(np.vdot(modes, unit))
                    )
            start += len(sides)

    def _normal_slopes(self) -> np.ndarray:
        """The slope in each local velocity dof; only those of the fixed ones are not zero."""
        layout = self._flow.discretisation.velocity
        reactions = np.zeros_like(self._w)
        system = self._system.exact.plain if self._system.exact else self._system
        system.operator.apply(self._w, reactions, system.convection)
        self._flow.discretisation.add_gradient(self._q, reactions)
        if self._system.exact:
            reactions[: layout.size] += self._system.exact.of_terms(self._adjoint)[: layout.size]
        return layout.spread(self._slope - layout.collect(reactions)).copy()

    def _velocity_slopes(self, sides: np.ndarray) -> np.ndarray:
        """A given velocity acts through the normal dofs, the lift, and what flows in."""
        flow, spaces = self._flow, self._spaces
        slopes = normal_dofs_transposed(
            flow.discretisation, flow.loads, sides, self._normal_slopes()
        )
        cells, row = np.unique(spaces.split(sides)[0], return_inverse=True)
        of_u, of_test = self._gradients(cells)
        exact = self._system.exact
        material = (exact.plain if exact else self._system).material
        stress = linearised_stress(flow, material, cells, of_test)
        if exact:
            stress -= exact.stress(self._adjoint)[cells]
        if self._dissipation:
            stress += gradient.stress(spaces, self._system.material, cells, of_u)
        slopes += gradient.traction_moments(spaces, sides, stress[row])
        if flow.iterate.convection:
            inflow = flow.iterate.convection.inflow_slopes(sides, self._w)
            slopes[:, : inflow.shape[1]] -= inflow
        return slopes

    def _add_ports(self, control: Control) -> None:
        flow = self._flow
        ports = self._flow.discretisation.ports
        if not ports.count:
            return
        # A given flux also acts through a closed domain's balance, and through the jets' brake.
        in_flux = ports.unknowns(self._q)
        if not flow.boundary.driven:
            in_flux = in_flux - balance_slope(
                flow.discretisation, flow.loads, self._normal_slopes()
            )
        if (convection := flow.iterate.convection) and convection.brake:
            in_flux = in_flux - flow.spaces.comm.allreduce(convection.brake.flux_slopes(self._w))
        for port, slope in zip(flow.boundary.ports, in_flux, strict=True):
            if port.inflow and control.enters(port.inflow):
                control.add_to_mean(port.inflow, port.sides, -slope)
        fluxes, adjoint_fluxes = ports.flux(flow.u), ports.flux(self._w)
        for network in flow.boundary.networks:
            if isinstance(network.kind, OwnNetwork):
                control.refuse_in("a Circuit", [network.kind.rates, network.kind.pressures])
                continue
            number = network.ports[0]
            slopes = network.kind.steady_slopes(fluxes[number])
            for name, field in network.data.items():
                if control.enters(field):
                    slope = -slopes.get(name, 0) * adjoint_fluxes[number]
                    control.add_to_mean(field, flow.boundary.ports[number].sides, slope)

    def _check_profiles(self, control: Control, data: dict[str, Field]) -> None:
        """Raise if the control shapes a developed profile, through the friction beside it."""
        boundary = self._flow.boundary
        rheology = self._flow.discrete.rheology
        developed = [port for port in boundary.inlets if port.profile == "developed"]
        fields = [field for _, field in boundary.frictions]
        if anywhere(self._spaces.comm, self._system.material.friction):
            fields += (
                [*rheology.data(), *(port.inflow for port in developed if port.inflow)]
                if rheology
                else [data["viscosity"]]
            )
        for field in fields * bool(developed):
            if control.enters(field):
                raise ValueError(
                    f"{field.name} holds the control, and with friction it shapes a developed "
                    'profile, which has no derivative; use profile="free" or "plug", or a Velocity'
                )
