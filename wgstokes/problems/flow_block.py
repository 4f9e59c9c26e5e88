"""The flow, as a block of a system that is solved as a whole."""

from collections.abc import Callable, Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from wgstokes import forms
from wgstokes.physics import user_forms
from wgstokes.physics.coordinates import Cylindrical
from wgstokes.physics.field import Field
from wgstokes.physics.material import point_function, put_at_points
from wgstokes.problems.blocks import Block, Inverse, Request, Tested
from wgstokes.problems.state import Solution, State
from wgstokes.solvers.direct import compressible_matrix
from wgstokes.solvers.linear import LinearSolver
from wgstokes.solvers.stopping import ConvergenceCheck
from wgstokes.support.parallel import total
from wgstokes.system.loads import impose
from wgstokes.system.nonlinear import DiscreteEquations, Iterate
from wgstokes.system.views import View, put

_RESPONSE = 1e-2  # the accuracy of the flow's solver, inside a preconditioner
_ROUND_OFF = 1e-14  # of the forces that cancel

type Discretise = Callable[[np.ndarray], DiscreteEquations]
"""Gives the equations near a block vector's array, with the data's current values."""


class FlowBlock(Block):
    """Arrays are those of block vectors. It serves one set of `Equations`.

    Attributes:
        discretise: For the present solve.
        discrete, system: The equations of the last residual, and their linearisation.
        solution: That of the last solve.
    """

    label = "the flow"
    has_own_operator = True
    discretise: Discretise
    solution: Solution

    def __init__(self, state: State, linear: LinearSolver) -> None:
        self._state = state
        self._equations = state.equations
        self._symbols = state.equations.setting.symbols
        self._discretisation = state.equations.discretisation
        self._views = state.equations.views
        self.linear = linear
        self.free = self._views.free
        self._rate = fem.Constant(state.u.function_space.mesh, 0.0)
        self._past = state.u.copy()

    def functions(self) -> list[tuple[fem.Function, View]]:
        return [
            (function, self._views[name]) for name, function in self._symbols.functions().items()
        ]

    def forms(self, others: Sequence[fem.Function]) -> Tested:
        terms = self._equations.user_terms
        if terms:
            terms.check_whole(others)
        found = [(self._views[name], part) for name, part in (terms.parts if terms else {}).items()]
        spaces = self._equations.setting.spaces
        for name, form in self._of_data(others):
            form = user_forms.with_degrees(form, spaces, [*self._symbols.functions().values()])
            found.append((self._views[name], form))
        return found

    def _of_data(self, others: Sequence[fem.Function]) -> list[tuple[str, ufl.Form]]:
        """The built-in terms whose data hold some functions, but for the jumps of convection."""
        equations = self._equations
        data = equations.data
        u = self._symbols.u
        v = ufl.TestFunction(u.function_space)

        def depend(*fields: Field) -> bool:
            stated = [field.expression for field in fields if field.expression is not None]
            is_ufl = not any(field.is_python for field in fields)
            return is_ufl and any(user_forms.holds(expression, others) for expression in stated)

        found = []
        if depend(data["f"]):
            found.append(("u", -forms.load(data["f"].as_ufl(), v)))
        if depend(data["density"]):
            change = self._rate * u - self._past
            change += (
                ufl.grad(u / equations.setting.coordinates.R) * u
                if equations.setting.convects
                else 0 * u
            )
            found.append(("u", forms.mass(change, v, data["density"].as_ufl())))
        for term in equations.terms.values():
            is_absent = term.field.is_fixed and term.field.is_zero
            if not is_absent and depend(term.field, data["density"]):
                force = term.force(u, term.field.as_ufl(), data["density"].as_ufl())
                found.append(("u", forms.load(force, v)))
        if depend(*(equations.rheology.data() if equations.rheology else [data["viscosity"]])):
            G = self._state.update_gradient()
            coordinates = equations.setting.coordinates
            if isinstance(coordinates, Cylindrical):
                viscosity = self._viscosity(coordinates.grad_u(), coordinates.R)
                form = coordinates.viscous_term(viscosity, equations.symmetric)
                found += user_forms.parts(form, self._symbols.tests()).items()
            else:
                test = ufl.TestFunction(G.function_space)
                form = forms.viscous(G, test, self._viscosity(G, 1), equations.symmetric)
                found.append(("gradient", form))
        return found

    def _viscosity(self, G: Expr, R: Expr | int) -> Expr:
        if not (rheology := self._equations.rheology):
            return self._equations.data["viscosity"].as_ufl() * R
        return rheology.as_ufl(ufl.sqrt(2 * ufl.inner(ufl.sym(G), ufl.sym(G)) + user_forms.TINY))

    def mass_forms(self) -> Tested:
        spaces = self._equations.setting.spaces
        density = point_function(spaces)
        put_at_points(spaces, density, self._equations.density().values)
        u = self._symbols.u
        return [(self._views.u, forms.mass(u, ufl.TestFunction(u.function_space), density))]

    def fields(self) -> list[Field]:
        return self._equations.fields()

    def lagging_data(self) -> list[Field]:
        fields = self._equations.fields()
        in_python = any(field.is_python for field in self._equations.data.values())
        stated = self._discretisation.boundary.fields()
        stated += [self._equations.data["density"]] * in_python
        return stated + [field for field in fields if field.is_python]

    def begin(self, request: Request | None) -> np.ndarray:
        x = request.guess.copy() if request else self._state.vector().array_r.copy()
        self.discrete = self.discretise(x)
        impose(self._discretisation, self.discrete.loads, x)
        self._rate.value = self.discrete.rate
        past = np.zeros_like(x)
        self._discretisation.split(past)[0][:] = (
            0 if self.discrete.past is None else self.discrete.past
        )
        put(self._past, self._views.u.forward(past))
        self._iterate = self._at(x)
        return x

    def _at(self, x: np.ndarray) -> Iterate:
        return Iterate(self.discrete, self._discretisation.vector_of(x), self.linear.system_for)

    def put(self, x: np.ndarray) -> None:
        self._state.show(x, self.discrete)

    def residual(self, x: np.ndarray) -> np.ndarray:
        self.discrete = self.discretise(x)
        self._iterate = self._at(x)
        return self._iterate.residual()

    def linearise(self, exact: bool) -> None:
        iterate = self._iterate
        self.system = iterate.linearised(exact, iterate.tangent(None) if exact else None)

    def multiply(self, x: np.ndarray) -> np.ndarray:
        image = np.empty_like(x)
        self.system.multiply(x, image)
        return image

    def matrix(self, exact: bool) -> PETSc.Mat:
        return self.system.matrix() if exact else compressible_matrix(self.system)

    def inverse(self, matrix: Callable[[], PETSc.Mat]) -> Inverse:
        def respond(forces: np.ndarray) -> np.ndarray:
            residual = self._discretisation.vector_of(forces)
            step = self._discretisation.vector()
            self.system.nullspace.project_residual(residual.array_w)
            if residual.norm():
                self.linear.reduce(self.system, residual, step, _RESPONSE)
            return step.array_r.copy()

        return respond

    def weights(self, x: np.ndarray, terms: np.ndarray) -> np.ndarray:
        system, right_side = self._iterate.gauge
        vector = self._discretisation.vector_of(x)
        tolerances = self.linear.tolerances(system)
        needed = ConvergenceCheck(system, right_side, vector, 0 * x, tolerances).needed
        return system.scaling.weights / (max(needed, _ROUND_OFF * system.norm(terms)) or 1)

    def project(self, x: np.ndarray) -> None:
        self.system.nullspace.project_solution(x)

    def project_residual(self, r: np.ndarray) -> None:
        self.system.nullspace.project_residual(r)

    def change(self, x: np.ndarray, step: np.ndarray) -> float:
        if not self.discrete.convective and not self.discrete.rheology:
            return 0.0
        squares = [self._discretisation.split(v)[0] ** 2 for v in (step, x)]
        moved, size = (float(total(self._discretisation.comm, v)) for v in squares)
        return (moved / size) ** 0.5 if size else np.inf

    def finish(self, x: np.ndarray) -> None:
        if not self.linear.is_direct:
            self.linear.invariants.remove_divergence(x)
            self._iterate = self._at(x)
        iterate = self._iterate
        if not self.discrete.rate:
            iterate.system.check_balance(iterate.x, iterate.work())
        iterate.check_sources()
        self.solution = Solution(
            self.discrete,
            self.linear,
            iterate.system,
            iterate.right_side,
            iterate,
            relinearise=True,
        )
        u = self._discretisation.split(x)[0]
        self._state.store(x, self.discrete.circuit_states(u), self.solution)
