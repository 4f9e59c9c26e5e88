"""Upwinded convection: its residual, and its linearisations.

Straight cells go through lift/convection.c. Curved cells and their neighbours go through the UFL
form, and so does the matrix that the direct solver factorises. Both take each cell's mean density.
Where that varies inside a cell, the rest of ρ(u·∇)u is a further term, which needs no upwinding.
"""

import functools
from collections.abc import Callable

import basix
import numpy as np
import ufl
from ufl import TestFunction, TrialFunction
from ufl.core.expr import Expr

from wgstokes import forms
from wgstokes.geometry import simplex
from wgstokes.lift.batches import aligned_zeros, deinterleave, interleave, structs
from wgstokes.lift.condense import CellMatrices, join_sides
from wgstokes.lift.frame import LANES, lanes_of
from wgstokes.lift.gaps import scale_parts
from wgstokes.lift.local_form import LocalForm
from wgstokes.lift.nodal import NodalBasis
from wgstokes.lift.single import SingleCells
from wgstokes.lift.symbols import Symbols
from wgstokes.physics.density import Density
from wgstokes.support.compiler import Library
from wgstokes.support.operators import LocalMap
from wgstokes.support.parallel import anywhere, shared_errors
from wgstokes.system.backflow import JetBrake
from wgstokes.system.discretisation import Discretisation
from wgstokes.system.loads import Loads
from wgstokes.system.motion import MeshVelocity

_ON_AXIS = 1e-6  # of a cell's size


class _Forms:
    """The term on one cell; in a body of revolution, for the unknown w = Ru.

    The wind is `u` plus `other`, which a moving mesh makes; for `picard` it is `u` itself.
    """

    def __init__(self, is_revolved: bool) -> None:
        self._is_revolved = is_revolved

        def whole(s: Symbols) -> ufl.Form:
            return self._upwinded(s, s.u + s.other, s.u, s.jump)

        def whole_inside(s: Symbols) -> ufl.Form:
            return self._inside(s, s.u + s.other, s.u)

        def frozen(s: Symbols) -> ufl.Form:
            return self._upwinded(s, s.u, TrialFunction(s.V), TrialFunction(s.T))

        self.residual = LocalForm(whole)
        self.newton = LocalForm(lambda s: ufl.derivative(whole(s), s.u, TrialFunction(s.V)))
        self.picard = LocalForm(frozen)
        self.residual_inside = LocalForm(whole_inside)
        self.newton_inside = LocalForm(
            lambda s: ufl.derivative(whole_inside(s), s.u, TrialFunction(s.V))
        )
        self.picard_inside = LocalForm(lambda s: self._inside(s, s.u + s.other, TrialFunction(s.V)))

    def _over_R(self, s: Symbols) -> Expr | int:
        """It is zero on the axis, which nothing crosses."""
        if not self._is_revolved:
            return 1
        slack = _ON_AXIS * ufl.sqrt(abs(ufl.JacobianDeterminant(s.cell)))
        return ufl.conditional(s.x[0] > slack, 1 / (2 * np.pi * ufl.max_value(s.x[0], slack)), 0)

    def _upwinded(self, s: Symbols, wind: Expr, u: Expr, jump: Expr) -> ufl.Form:
        v = TestFunction(s.V) * self._over_R(s) ** 2
        form = forms.convection(wind, u, jump, v, s.ds)
        if not self._is_revolved:
            return form
        # It is no polynomial, so it takes the rules of the kernel.
        k = s.elements.degree
        integrals = (form - forms.mass(u, v, wind[0] / s.x[0])).integrals()
        degrees = {"cell": 3 * k - 1, "exterior_facet": 3 * k}
        return ufl.Form(
            [
                part.reconstruct(metadata={"quadrature_degree": degrees[part.integral_type()]})
                for part in integrals
            ]
        )

    def _inside(self, s: Symbols, wind: Expr, u: Expr) -> ufl.Form:
        change = ufl.grad(u) * wind
        if self._is_revolved:
            change = (change - wind[0] / s.x[0] * u) * self._over_R(s) ** 2
        return forms.mass(change, TestFunction(s.V), s.material)


_forms = functools.cache(_Forms)


@functools.cache
def _rules(basis: NodalBasis) -> tuple[np.ndarray, dict[str, int]]:
    """`Rules` in convection.c, and their sizes."""
    d = basis.lattice.shape[1] - 1
    k = basis.lagrange.degree
    points, weights = simplex.quadrature(d, 3 * k - 1)
    # Upwinding is no polynomial, so this must be the rule that FFCx takes for the form.
    on_facet, areas = map(np.asarray, basix.make_quadrature(simplex.SIMPLEX[d - 1], 3 * k))
    values = simplex.modes(k, points) @ basis.modes
    facet_values = simplex.modes(k, on_facet) @ basis.facet_modes
    tables = [values, simplex.modes(k - 1, points), weights[:, None] * values]
    tables += [facet_values, areas[:, None] * facet_values]
    sizes = {"POINTS": len(points), "FACET_POINTS": len(on_facet)}
    return np.concatenate([table.ravel() for table in tables]), sizes


class ConvectiveTerm:
    """What the convective terms at all velocities share.

    Attributes:
        by_the_flow, mesh_flux: The wind is the velocity, if the first is true, less any local dofs
            of the second. So Stokes flow on a moving mesh has a wind too.
        means, variation: Those of `Density`.
        density: `means`; in a body of revolution, over R² at each cell's centre.
        slow: The cells that the kernel leaves out.
        streams, all_streams: The array of `Stream`; and one that leaves out no cell.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        density: Density,
        mesh_velocity: MeshVelocity | None = None,
        by_the_flow: bool = True,
    ) -> None:
        self.discretisation = discretisation
        self.by_the_flow = by_the_flow
        self.mesh_flux = mesh_velocity and discretisation.spaces.scattered(mesh_velocity.flux)
        spaces = discretisation.spaces
        coordinates = discretisation.boundary.coordinates
        self.forms = _forms(coordinates.is_revolved)
        self.means = density.means
        self.density = density.means / coordinates.cell_weights**2
        self.variation = density.variation
        curved = np.repeat(spaces.cells.curved, spaces.dim + 1)
        slow = (curved | spaces.facets.across(curved)).reshape(-1, spaces.dim + 1).any(axis=1)
        self.slow = np.flatnonzero(slow)
        self.any_slow = anywhere(spaces.comm, slow)
        self.streams = self.all_streams = self.streams_of(~slow, float)
        if self.slow.size:
            self.all_streams = self.streams_of(1.0, float)
        self.kernels, self.rules = self._kernels_in(float)

    def streams_of(self, factors: np.ndarray | float, real: type) -> np.ndarray:
        """The array of `Stream`, with factors on the cells' densities."""
        spaces = self.discretisation.spaces
        masses = factors * self.means * np.abs(spaces.cells.determinant)
        upwind = self.discretisation.boundary.upwind[spaces.sorted_sides].transpose(2, 0, 1)
        return structs(masses, *upwind, spaces.cells.straight.corners[:, :, 0], real=real)

    @functools.cached_property
    def single_kernels(self) -> tuple[Library, np.ndarray]:
        """`kernels` and `rules` in single precision. Collective."""
        return self._kernels_in(np.float32)

    def _kernels_in(self, real: type) -> tuple[Library, np.ndarray]:
        discretisation = self.discretisation
        rules, sizes = _rules(discretisation.nodal.basis)
        sizes = sizes | {"REVOLVED": int(discretisation.boundary.coordinates.is_revolved)}
        with shared_errors(discretisation.comm):
            kernels = discretisation.jumps.frame.compile("lift/convection.c", real, **sizes)
        return kernels, rules.astype(real)


class Convection:
    """ρ(u·∇)u at one velocity. Every method is collective.

    Args:
        convective: The cells and the density.
        u: The owned velocity dofs.
        loads: They give the velocity that flows in.

    Attributes:
        brake: The term of jets, if there are free flow rates.
    """

    def __init__(self, convective: ConvectiveTerm, u: np.ndarray, loads: Loads) -> None:
        self._convective = convective
        self._discretisation = convective.discretisation
        self._spaces = self._discretisation.spaces
        self._forms = convective.forms
        nodal = self._discretisation.nodal
        self._u = self._discretisation.velocity.spread(u).copy()
        d = self._spaces.dim
        self.brake = None
        has_jets = np.isinf(loads.circuits.resistance).any() and convective.by_the_flow
        if has_jets and not self._discretisation.boundary.driven:
            self.brake = JetBrake(self._discretisation.boundary, loads, convective.density, self._u)
        entering = self._discretisation.boundary.upwind[loads.given[0], 0] > 0
        sides, velocity = (part[entering] for part in loads.given)
        self._given = sides, velocity[:, : nodal.jumps.frame.facet_modes]

        self._nodes = len(nodal.basis.lattice)
        on_facets = nodal.basis.node
        self._summary = aligned_zeros((nodal.jumps.count, d + 2, LANES))
        self._flow = self._wind = self._frozen(self._u)
        cell, facet = (a[:, None] for a in self._spaces.sorted_facets(sides))
        rows = self._nodes + facet * on_facets.shape[1] + np.arange(on_facets.shape[1])
        self._flow[cell // LANES, rows, :, cell % LANES] += (
            np.linalg.inv(nodal.basis.facet_modes) @ self._given[1]
        )
        self._wind_dofs = self._u
        if convective.mesh_flux is not None:
            self._wind_dofs = convective.by_the_flow * self._u - convective.mesh_flux
            self._wind = self._frozen(self._wind_dofs)

    def _frozen(self, u: np.ndarray) -> np.ndarray:
        """The array of `Wind` for a local velocity, which the summary then describes."""
        nodal = self._discretisation.nodal
        count = nodal.jumps.count
        wind = aligned_zeros((count, self._nodes + nodal.basis.node.size, self._spaces.dim, LANES))
        nodal.load(u, moments=True)
        tables = nodal.basis.tables, nodal.shapes, self._convective.streams
        self._convective.kernels.call("freeze", count, *tables, nodal.values, wind, self._summary)
        return wind

    def _on_cells(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """The values of `u` and `other` for the forms."""
        dofs = self._spaces.velocity_dofs[cells]
        return {"u": self._u[dofs], "other": self._wind_dofs[dofs] - self._u[dofs]}

    def forces(self) -> np.ndarray:
        """The term, over this rank's cells, for each local dof."""
        result = np.zeros_like(self._u)
        nodal = self._discretisation.nodal
        slow = self._convective.slow
        self._convect(False, None)
        nodal.unload(result, moments=True)
        if self.brake:
            self.brake.add_forces(result)
        if self._convective.any_slow:
            self._spaces.add_to_velocity(result, slow, self._whole(self._forms.residual, slow))
        if (uneven := self._convective.variation[0]).size:
            self._spaces.add_to_velocity(
                result, uneven, self._of_variation(self._forms.residual_inside)
            )
        return result

    def _of_variation(self, form: LocalForm) -> np.ndarray:
        cells, variation = self._convective.variation
        return form.on_cells(self._spaces, cells, **self._on_cells(cells), material=variation)

    def further_matrices(self, exact: bool) -> list[CellMatrices]:
        """A linearisation of the brake and of the density's variation, which see no jumps."""
        terms = [self.brake.matrices(exact)] if self.brake and self.brake.active else []
        if (uneven := self._convective.variation[0]).size:
            form = self._forms.newton_inside if exact else self._forms.picard_inside
            terms.append(CellMatrices(uneven, self._of_variation(form)))
        return terms

    def wind(self) -> np.ndarray:
        """(cells, d), ρ times the uniform velocity that has the same flux through each facet."""
        return self._convective.density[:, None] * deinterleave(
            self._summary[:, 2:], self._spaces.cells.count
        )

    def peaks(self) -> np.ndarray:
        """(2, cells), the greatest |u · ∇λ| and |u|² at the nodes; approximate on curved cells."""
        return deinterleave(self._summary[:, :2], self._spaces.cells.count).T

    def linearised(self, exact: bool, transposed: bool = False) -> "Linearised":
        """The derivative (Newton) or its transpose, or else the operator with the wind frozen."""
        return Linearised(
            self, exact and self._convective.by_the_flow, transposed, self._convective
        )

    def inflow_slopes(self, sides: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The derivative of the term, tested with a local w, in the velocity given on sides."""
        cells = self._spaces.split(sides)[0]
        dofs = self._spaces.velocity_dofs[cells]
        matrices = self._forms.picard.on_sides(self._spaces, sides, u=self._u[dofs])
        return np.einsum("s,si,sij->sj", self._convective.density[cells], w[dofs], matrices)

    def add_transposed(self) -> None:
        """As `add_to_forces`, for the transposed derivative."""
        nodal = self._discretisation.nodal
        convective = self._convective
        tables = nodal.basis.tables, convective.rules, nodal.shapes, convective.streams
        convective.kernels.call(
            "convect_transposed", nodal.jumps.count, *tables, self._wind, nodal.values, nodal.forces
        )
        nodal.return_forces()

    def add_to_forces(self, exact: bool, everywhere: bool = False) -> None:
        """Apply a linearisation to the nodal values that are loaded."""
        self._convect(exact, self._discretisation.nodal.values, everywhere)

    def rounded(self, cells: SingleCells, divisor: float) -> Callable[[], None]:
        """As `Linearised.add_roughly`, in single precision, and over a divisor."""
        convective = self._convective
        nodal = cells.nodal
        count, _, tables, _, shapes = nodal.cells
        speed = np.abs(self._wind).max(initial=0) or 1.0
        streams = convective.streams_of(speed / divisor / cells.unit, np.float32)
        kernels, rules = convective.single_kernels
        by_cell = deinterleave(self._wind / speed, self._spaces.cells.count)
        wind = interleave(by_cell.astype(np.float32), lanes=lanes_of(np.float32))
        arguments = count, tables, rules, shapes, streams, wind, wind, False
        return kernels.bind("convect", *arguments, nodal.values, nodal.forces)

    def _convect(self, exact: bool, u: np.ndarray | None, everywhere: bool = False) -> None:
        nodal = self._discretisation.nodal
        convective = self._convective
        streams = convective.all_streams if everywhere else convective.streams
        tables = nodal.basis.tables, convective.rules, nodal.shapes, streams
        convective.kernels.call(
            "convect", nodal.jumps.count, *tables, self._wind, self._flow, exact, u, nodal.forces
        )

    def matrices(self, exact: bool, cells: np.ndarray) -> CellMatrices:
        """A linearisation on some cells."""
        spaces = self._spaces
        density = self._convective.means[cells, None, None]
        sides = spaces.sides_of(cells).ravel()
        dofs = self._wind_dofs[spaces.velocity_dofs[cells]]
        on_dofs = (
            self._whole(self._forms.newton, cells)
            if exact
            else density * self._forms.picard.on_cells(spaces, cells, u=dofs)
        )
        on_jumps = self._forms.picard.on_sides(
            spaces, sides, u=np.repeat(dofs, spaces.dim + 1, axis=0)
        )
        on_jumps *= np.repeat(density, spaces.dim + 1, axis=0)
        return CellMatrices(cells, join_sides(on_dofs, self._upwind(sides, on_jumps)))

    def _upwind(self, sides: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        return scale_parts(
            self._spaces, sides, jumps, *self._discretisation.boundary.upwind[sides].T
        )

    def _whole(self, form: LocalForm, cells: np.ndarray) -> np.ndarray:
        """ρ times a form's integral over each of some cells and all its sides."""
        spaces = self._spaces
        jumps = self._discretisation.jumps
        sides = spaces.sides_of(cells).ravel()
        jumps.load(self._u)
        upstream = self._upwind(sides, jumps.on(sides))
        given, velocity = self._given
        wanted = spaces.among(given, sides)
        upstream[np.searchsorted(sides, given[wanted])] += velocity[wanted].reshape(-1, jumps.size)
        inside = form.on_cells(spaces, cells, **self._on_cells(cells))
        beside = self._on_cells(np.repeat(cells, spaces.dim + 1))
        around = form.on_sides(spaces, sides, **beside, jump=upstream)
        around = around.reshape(len(inside), spaces.dim + 1, *inside.shape[1:]).sum(axis=1)
        return np.einsum("c,c...->c...", self._convective.means[cells], inside + around)


class Linearised:
    """A linearisation of convection, as a further term of the velocity operator.

    Attributes:
        dense: Applies its matrices on the slow cells, if any rank has some.
        on_dofs: Applies `Convection.further_matrices`.
        exact, transposed: As for `Convection.linearised`.
        wind: As `Convection.wind`; reversed if `transposed`.
    """

    def __init__(
        self, convection: Convection, exact: bool, transposed: bool, convective: ConvectiveTerm
    ) -> None:
        self._convection = convection
        self.exact = exact
        self.transposed = transposed
        self._cells = convective.discretisation.spaces.cells
        jumps = convective.discretisation.jumps
        self._further = [self._oriented(term) for term in convection.further_matrices(exact)]
        self.on_dofs = [jumps.dense_term(term) for term in self._further]
        self.dense: list[LocalMap] = []
        if convective.any_slow:
            term = self.matrices_on(convective.slow)
            self.dense.append(jumps.dense_term(term))
        self.wind = (-1 if transposed else 1) * convection.wind()

    def frozen(self) -> "Linearised":
        """The one with the wind frozen."""
        return self._convection.linearised(False) if self.exact else self

    def add_roughly(self) -> None:
        """As `add_to_forces`, with the wind frozen, and with the slow cells taken as straight."""
        self._convection.add_to_forces(False, everywhere=True)

    def rounded(self, cells: SingleCells, divisor: float) -> Callable[[], None]:
        """As `Convection.rounded`."""
        return self._convection.rounded(cells, divisor)

    def add_to_forces(self) -> None:
        """Apply it, on the fast cells, to the nodal values that are loaded. Collective."""
        if self.transposed:
            self._convection.add_transposed()
        else:
            self._convection.add_to_forces(self.exact)

    def cell_matrices(self) -> list[CellMatrices]:
        """Its matrices on all cells. Collective."""
        return [self.matrices_on(self._cells.all), *self._further]

    def matrices_on(self, cells: np.ndarray) -> CellMatrices:
        """Those of the upwinded term on some cells. Collective."""
        return self._oriented(self._convection.matrices(self.exact, cells))

    def _oriented(self, term: CellMatrices) -> CellMatrices:
        return CellMatrices(term.cells, term.matrices.mT) if self.transposed else term
