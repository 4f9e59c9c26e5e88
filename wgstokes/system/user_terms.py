"""`problem.terms`: their forces on a block vector, and their part in a linearisation."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from wgstokes.physics import user_forms
from wgstokes.physics.field import Field
from wgstokes.physics.material import Material
from wgstokes.physics.user_forms import FlowSymbols
from wgstokes.support.operators import sum_of
from wgstokes.support.parallel import anywhere
from wgstokes.system.block_system import BlockSystem
from wgstokes.system.discretisation import Discretisation
from wgstokes.system.likeness import Fit, Likeness
from wgstokes.system.loads import Loads
from wgstokes.system.views import Derivative, FlowViews, GradientView, LinearForm, put

_TESTS = "problem.v, problem.grad(problem.v) and problem.q"


@dataclass(frozen=True)
class TermForces:
    """The terms at one flow.

    Attributes:
        work: Their value for each local velocity dof, before ranks add theirs up.
        sources: The same for each owned pressure dof.
        stress: (cells, modes · d²), the tensor that works on the weak gradient, if there is one.
    """

    work: np.ndarray
    sources: np.ndarray
    stress: np.ndarray | None


class UserTerms:
    """The terms on one discretisation. Every method is collective.

    They are evaluated in copies of the flow's functions, so no trial value reaches the user's.

    Attributes:
        parts: Their sum, by the name of each test function, in the problem's own functions.
    """

    def __init__(
        self,
        forms: Sequence[object],
        symbols: FlowSymbols,
        discretisation: Discretisation,
        views: FlowViews,
    ) -> None:
        self._discretisation = discretisation
        self._views = views
        self._spaces = spaces = discretisation.spaces.unjoined
        tests = symbols.tests()
        theirs = symbols.functions()
        velocity = [function for name, function in theirs.items() if name != "p"]
        integrals = []
        for number, form in enumerate(forms):
            form = user_forms.checked(
                form, f"terms[{number}]", spaces.mesh, [*tests.values()], _TESTS
            )
            integrals += user_forms.with_degrees(form, spaces, velocity).integrals()
        whole = ufl.Form(integrals)
        self.parts = user_forms.parts(whole, tests)
        self._coefficients = extract_type(whole, ufl.Coefficient)
        self._functions = {n: f.copy() for n, f in theirs.items() if f in self._coefficients}
        copies = {theirs[name]: function for name, function in self._functions.items()}
        self._parts = {name: ufl.replace(part, copies) for name, part in self.parts.items()}
        self._forms = {n: LinearForm(part, views[n].space) for n, part in self._parts.items()}
        pairs = {
            (row, column): Derivative.of(views[row], part, function, views[column])
            for row, part in self._parts.items()
            for column, function in self._functions.items()
        }
        self._derivatives = {pair: found for pair, found in pairs.items() if found}
        # In a body of revolution a gradient has a part in u itself, which is no resistance.
        self._is_revolved = discretisation.boundary.coordinates.is_revolved
        fitted = {n: part for n, part in self._parts.items() if n != "u" or not self._is_revolved}
        self._likeness = Likeness(spaces, fitted, self._functions)
        self._loaded: object = None
        self._fitted: BlockSystem | None = None
        self._last_fit: tuple[Material, list[np.ndarray], Fit] | None = None

    def holds(self, array: np.ndarray) -> bool:
        """Whether they have a function with this array. Not collective."""
        return any(np.may_share_memory(array, other.x.array) for other in self._coefficients)

    def check_whole(self, functions: Sequence[fem.Function]) -> None:
        """As `user_forms.check_whole`."""
        user_forms.check_whole(self._spaces.comm, self._coefficients, functions, "problem.terms")

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether their derivative is the same for all flows."""
        functions = list(self._functions.values())
        return not any(user_forms.holds(d.bilinear, functions) for d in self._derivatives.values())

    def noted_in(self, material: Material) -> Material:
        """A material that knows which free modes the terms hold."""
        resisting = self._derivatives.get(("u", "u"))
        return replace(
            material,
            holds_motions=bool(resisting and _has_bare_trial_function(resisting.bilinear)),
            sets_pressure=("p", "p") in self._derivatives
            and _has_bare_trial_function(self._derivatives["p", "p"].bilinear),
        )

    def load(self, x: PETSc.Vec, loads: Loads) -> None:
        """Take a block vector, which must never change, for the flow."""
        if self._loaded is x:
            return
        views = self._views
        for name, function in self._functions.items():
            if name == "gradient":
                dofs = views.gradient.forward(x.array_r, loads.given)
            else:
                dofs = views[name].forward(x.array_r)
            if name == "p":
                dofs[self._spaces.pressure_dofs] += loads.potential_pressure
            put(function, dofs)
        self._loaded = x

    def forces(self) -> TermForces:
        """Those of the flow that is loaded."""
        discretisation = self._discretisation
        values = {name: form.assemble() for name, form in self._forms.items()}
        if anywhere(discretisation.comm, not all(np.isfinite(v).all() for v in values.values())):
            raise ValueError(
                "problem.terms give NaN or infinity; look for a division by zero, or a root or a "
                "logarithm of a negative number"
            )
        whole = np.zeros(sum(discretisation.sizes))
        for name, value in values.items():
            whole += self._views[name].backward(value)
        work = discretisation.velocity.zeros()
        work[: discretisation.sizes[0]], sources = discretisation.split(whole)
        stress = self._views.gradient.stress(values["gradient"]) if "gradient" in values else None
        return TermForces(work, sources, stress)

    def tractions(self, sides: np.ndarray, points: np.ndarray) -> np.ndarray:
        """What their `ds` integrals put on the fluid, at points of sides, (sides, q, d)."""
        spaces = self._spaces
        result = np.zeros((len(sides), len(points), spaces.dim))
        for integral, field in self._on_boundary:
            chosen = np.ones(len(sides), dtype=bool)
            if integral.subdomain_id() != "everywhere":
                tags = integral.subdomain_data()
                facets = tags.indices[np.isin(tags.values, integral.subdomain_id())]
                chosen = np.isin(spaces.facets.index[sides], facets)
            result[chosen] -= field.on_sides(sides[chosen], points)
        return result

    @functools.cached_property
    def _on_boundary(self) -> list[tuple[ufl.Integral, Field]]:
        form = self._parts.get("u", ufl.Form([]))
        cells = self._discretisation.spaces.cells
        v = ufl.variable(fem.Constant(cells.mesh, np.zeros(cells.dim)))
        found = []
        for integral in form.integrals_by_type("exterior_facet"):
            force = ufl.diff(ufl.replace(integral.integrand(), {form.arguments()[0]: v}), v)
            found.append((integral, Field(force, "problem.terms", cells, vector=True)))
        return found

    def linearised(
        self,
        plain: BlockSystem,
        load: Callable[[], None],
        strain_rates: Callable[[], np.ndarray],
        transposed: bool,
    ) -> BlockSystem:
        """A system with their derivative added, at the flow that `load` loads."""
        if not self._derivatives:
            return plain
        load()
        fit = self._fit(plain.material, strain_rates)
        material = fit.material
        if transposed and material.tensor is not None:  # that of `plain` is transposed already
            own = 0 if plain.material.tensor is None else plain.material.tensor
            material = replace(material, tensor=own + (material.tensor - own).mT)
        last = self._fitted
        comm = self._discretisation.comm
        is_stale = not last or last.assembled != plain.assembled or material.differs(last.material)
        if anywhere(comm, is_stale) or not last:
            self._fitted = last = BlockSystem(self._discretisation, material, plain.assembled)
        fitted = last.with_convection(plain.convection) if plain.convection else last
        if fit.is_exact and self._is_pointwise and not self._is_revolved:
            return fitted
        derivatives = self._transposes if transposed else list(self._derivatives.values())
        system = copy.copy(fitted)
        vars(system).pop("A", None)
        system.exact = _Jacobian(plain, derivatives, load, self._views.free)
        return system

    def _fit(self, material: Material, strain_rates: Callable[[], np.ndarray]) -> Fit:
        """The last one, if neither the material nor anything that the derivative holds is new."""
        last = self._last_fit
        same = last and last[0] is material and all(map(np.array_equal, last[1], self._inputs))
        if anywhere(self._discretisation.comm, not same) or not last:
            fit = self._likeness.fit(material, strain_rates)
            self._last_fit = last = material, [array.copy() for array in self._inputs], fit
        return last[2]

    @functools.cached_property
    def _inputs(self) -> list[np.ndarray]:
        forms = [derivative.bilinear for derivative in self._derivatives.values()]
        arrays = [function.x.array for form in forms for function in form.coefficients()]
        return arrays + [constant.value for form in forms for constant in form.constants()]

    @functools.cached_property
    def _transposes(self) -> list[Derivative]:
        return [derivative.transposed() for derivative in self._derivatives.values()]

    @functools.cached_property
    def _is_pointwise(self) -> bool:
        """Whether the derivative is of the kinds that `Likeness` reads, and integrated as those."""
        elements = self._spaces.elements
        for (row, column), derivative in self._derivatives.items():
            if row != column or row == "p":
                return False
            slopes = extract_type(derivative.bilinear, ufl.classes.Grad)
            if any(extract_type(slope, ufl.Argument) for slope in slopes):
                return False
            for integral in derivative.bilinear.integrals():
                needed = ufl.algorithms.estimate_total_polynomial_degree(integral)
                if integral.metadata()["quadrature_degree"] < min(needed, elements.material_degree):
                    return False
        return True


def _has_bare_trial_function(form: ufl.Form) -> bool:
    """Whether a bilinear form holds its trial function's value, and not only its gradient."""
    stand_in = fem.Constant(form.ufl_domain(), np.ones(form.arguments()[1].ufl_shape))
    uniform = ufl.replace(form, {form.arguments()[1]: stand_in})
    return not ufl.algorithms.expand_derivatives(uniform).empty()


class _Jacobian:
    """A system plus the terms' derivative, as `BlockSystem.exact`."""

    def __init__(
        self,
        plain: BlockSystem,
        derivatives: list[Derivative],
        load: Callable[[], None],
        free: np.ndarray,
    ) -> None:
        self.plain = plain
        self._derivatives = derivatives
        self._load = load
        self._free = free

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        self.plain.multiply(x, y)
        y += self._free * self.of_terms(self._free * x)

    def of_terms(self, x: np.ndarray) -> np.ndarray:
        self._load()
        return np.sum([derivative.apply(x) for derivative in self._derivatives], axis=0)

    def stress(self, x: np.ndarray) -> np.ndarray:
        self._load()
        spaces = self.plain.discretisation.spaces
        stress = np.zeros((spaces.cells.count, spaces.elements.gradient.dim))
        for derivative in self._derivatives:
            if isinstance(derivative.rows, GradientView):
                stress += derivative.rows.stress(derivative.tested(x))
        return stress

    def matrix(self) -> PETSc.Mat:
        self._load()
        for derivative in self._derivatives:
            derivative.assemble()
        matrix = sum_of([derivative.matrix() for derivative in self._derivatives])
        free = self.plain.discretisation.vector_of(self._free)
        matrix.diagonalScale(free, free)
        return matrix
