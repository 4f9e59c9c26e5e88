"""A field of the user's, with its own equation in UFL."""

import functools
from collections.abc import Callable, Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from wgstokes.physics import user_forms
from wgstokes.problems.blocks import Block, Inverse, Request, Tested
from wgstokes.problems.carried import Carried, CarriedUnknown
from wgstokes.problems.state import State
from wgstokes.problems.steady import Steady
from wgstokes.solvers.factors import Factors
from wgstokes.support.attributes import WarnsOfTypos
from wgstokes.support.describe import describe
from wgstokes.support.operators import diagonal_matrix
from wgstokes.support.parallel import anywhere, summed
from wgstokes.system.views import Derivative, LinearForm, View, owned, put, unrolled
from wgstokes.transport import together

_ROUND_OFF = 1e-12  # of the terms that cancel in a field's equation
_TEST = "the TestFunction of its function's space"


class Unknown(WarnsOfTypos):
    """A field with d/dt `mass` + `residual` = 0, for any `carry`. It is solved with the flow.

    Args:
        function: In any space on the problem's mesh. Its values are the first guess, or the initial
            values, and each solve or step overwrites them.
        residual: A form that is linear in that space's `ufl.TestFunction`. It may hold the
            function, the problem's `u`, `p` and `grad(u)`, and any other function.
        mass: Another such form, without the flow's functions. Without it, the equation is a
            constraint.
        bcs: A list of DOLFINx's `DirichletBC`, on that space, or on its parts.
    """

    def __init__(
        self,
        function: fem.Function,
        residual: ufl.Form,
        *,
        mass: ufl.Form | None = None,
        bcs: Sequence[fem.DirichletBC] = (),
    ) -> None:
        if not isinstance(function, fem.Function) or len(function.function_space.component()):
            raise TypeError("function must be a whole dolfinx.fem.Function, and no part of one")
        if not isinstance(bcs, list | tuple) or not all(
            isinstance(bc, fem.DirichletBC) for bc in bcs
        ):
            raise TypeError("the bcs of an Unknown must be a list from dolfinx.fem.dirichletbc")
        self._carried = FieldState(function, residual, mass, tuple(bcs))

    def __repr__(self) -> str:
        state = self._carried
        return describe(self, function=state.function, **state.given, bcs=len(state.bcs))

    @property
    def function(self) -> fem.Function:
        """The function that was given."""
        return self._carried.function


class FieldState(CarriedUnknown, Block):
    """The state behind an `Unknown`. Arrays are its owned dofs.

    Attributes:
        field: For each, the number of its part of a mixed space. Each part has its own units.
        sizes: For each, the integral of its basis function's square.
    """

    def __init__(
        self,
        function: fem.Function,
        residual: ufl.Form,
        mass: ufl.Form | None,
        bcs: tuple[fem.DirichletBC, ...],
    ) -> None:
        self.function = function
        self.label = f"Unknown {function.name}"
        self.bcs = bcs
        self.space = space = function.function_space
        self.comm = space.mesh.comm
        for bc in bcs:
            if not space._cpp_object.contains(bc._cpp_object.function_space):
                raise ValueError(
                    f"a condition of {self.label} is on another space; create it on that of the "
                    "function, or on one of its parts"
                )
        self.given = {"residual": residual} | ({} if mass is None else {"mass": mass})
        self._checked = {
            key: user_forms.checked(
                form, f"the {key} of {self.label}", space.mesh, [ufl.TestFunction(space)], _TEST
            )
            for key, form in self.given.items()
        }
        self._note_functions()
        self._check_dependence()
        self.state: State | None = None

    def _note_functions(self) -> None:
        found = (extract_type(form, ufl.Coefficient) for form in self._checked.values())
        self._held = set().union(*found)

    def _check_dependence(self) -> None:
        user_forms.check_whole(self.comm, self._held, [self.function], self.label)
        if self.function not in self._held:
            raise ValueError(
                f"the forms of {self.label} do not hold its function, so they cannot determine "
                "it; write them in that function, or in ufl.split of it"
            )

    def belongs_to(self, state: State) -> bool:
        return self.space.mesh.ufl_domain() == state.u.function_space.mesh.ufl_domain()

    def join(self, state: State) -> None:
        coordinates = state.equations.setting.coordinates
        self._checked = {key: coordinates.resolved(form) for key, form in self._checked.items()}
        self._note_functions()
        flow = [*coordinates.symbols.functions().values()]
        if self.function in (*flow, coordinates.u):
            raise ValueError(f"{self.label} is the problem's own; give it a function of its own")
        if "mass" in self._checked and user_forms.holds(self._checked["mass"], flow):
            raise ValueError(
                f"the mass of {self.label} holds the flow's u or p; make that part an Unknown "
                "without a mass, and write the mass in that"
            )
        if self.state is None:
            self._set_up(state, flow)
        self.state = state

    def _set_up(self, state: State, flow: list[fem.Function]) -> None:
        spaces = state.equations.setting.spaces
        self.comm = spaces.comm
        self._forms = {
            key: user_forms.with_degrees(form, spaces, [self.function, *flow])
            for key, form in self._checked.items()
        }
        self._vectors = {key: LinearForm(form, self.space) for key, form in self._forms.items()}
        self._rate = fem.Constant(self.space.mesh, 0.0)
        size = len(owned(self.function))
        fixed = np.concatenate([np.zeros(0, dtype=int), *(bc.dof_indices()[0] for bc in self.bcs)])
        self.free = np.ones(size)
        self.free[fixed[fixed < size]] = 0
        self._view = View(self.space, diagonal_matrix(self._vector(1.0)))
        field = np.zeros(len(self.function.x.array), dtype=int)
        parts = _parts_of(self.space)
        for number, part in enumerate(parts):
            field[unrolled(part, len(part.dofmap.list))] = number
        self.field = field[:size]
        self.fields_count = len(parts)

    def _vector(self, values: np.ndarray | float) -> PETSc.Vec:
        vector = PETSc.Vec().createMPI((len(self.free), PETSc.DETERMINE), comm=self.comm)
        vector.array_w[:] = values
        return vector

    @functools.cached_property
    def gram(self) -> PETSc.Mat:
        """The matrix of the space's L² inner product."""
        form = ufl.inner(ufl.TrialFunction(self.space), ufl.TestFunction(self.space)) * ufl.dx
        derivative = Derivative(self._view, form, self._view)
        derivative.assemble()
        return derivative.matrix()

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """See the class."""
        return self.gram.getDiagonal().array_r.copy()

    def norms(self, moments: np.ndarray) -> np.ndarray:
        """For each part, about the L² norm of the function with these moments."""
        return np.sqrt(self.sums(moments**2 / self.sizes))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Those of values at the dofs, for each part."""
        return summed(self.comm, np.bincount(self.field, values, self.fields_count))

    @property
    def has_mass(self) -> bool:
        """Whether it is no mere constraint."""
        return "mass" in self.given

    def mass(self) -> np.ndarray:
        """That form's values, where the functions stand."""
        return self._vectors["mass"].assemble() if self.has_mass else np.zeros(len(self.free))

    def values(self) -> np.ndarray:
        """The function's present ones."""
        if anywhere(self.comm, ~np.isfinite(owned(self.function))):
            raise ValueError(f"{self.label} contains NaN or infinity; set it to finite values")
        return owned(self.function).copy()

    def readers(self) -> list["FieldState"]:
        """What may hold other functions."""
        return [self]

    def holds(self, array: np.ndarray) -> bool:
        """Whether its forms have a function with this array. Not collective."""
        return any(np.may_share_memory(array, other.x.array) for other in self._held)

    def snapshot(self) -> Callable[[], None]:
        """A function that brings the present values back, after trial ones."""
        return functools.partial(np.copyto, self.function.x.array, self.function.x.array.copy())

    def solve_with_flow(self, carried: Sequence[Carried], steady: Steady) -> None:
        together.solve_steady(carried, steady)

    def block(self) -> Block:
        return self

    def functions(self) -> list[tuple[fem.Function, View]]:
        return [(self.function, self._view)]

    def forms(self, others: Sequence[fem.Function]) -> Tested:
        user_forms.check_whole(self.comm, self._held, others, self.label)
        form = self._forms["residual"]
        return [(self._view, form + self._rate * self._forms["mass"] if self.has_mass else form)]

    def mass_forms(self) -> Tested:
        return [(self._view, self._forms["mass"])] if self.has_mass else []

    def begin(self, request: Request | None) -> np.ndarray:
        self._request = request or Request(self.values())
        self._rate.value = self._request.rate
        local = np.zeros(len(self.function.x.array))
        local[: len(self.free)] = self._request.guess
        for bc in self.bcs:
            bc.set(local)
        return local[: len(self.free)]

    def put(self, x: np.ndarray) -> None:
        put(self.function, x)

    def equations(self) -> np.ndarray:
        """Their value for each test function, fixed or not."""
        values = self._vectors["residual"].assemble()
        if self._request.rate and self.has_mass:
            values += self._request.rate * self.mass() - self._request.past
        return values

    def residual(self, x: np.ndarray) -> np.ndarray:
        values = self.equations()
        if anywhere(self.comm, ~np.isfinite(values)):
            raise ValueError(
                f"the forms of {self.label} give NaN or infinity; look for a division by zero, or "
                "a root or a logarithm of a negative number, and check its first values"
            )
        return -self.free * values

    def matrix(self, exact: bool) -> PETSc.Mat:
        return diagonal_matrix(self._vector(1 - self.free))

    def inverse(self, matrix: Callable[[], PETSc.Mat]) -> Inverse:
        assert self.state is not None
        advice = f'give {self.label} conditions that fix its level, or use method="direct"'
        return Factors(matrix(), self.state.equations.setting.options, "unknown_", advice)

    def weights(self, x: np.ndarray, terms: np.ndarray) -> np.ndarray:
        needed = _ROUND_OFF * self.norms(self.free * terms)
        return 1 / (np.sqrt(self.sizes) * np.where(needed > 0, needed, 1)[self.field])


def _parts_of(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    if not space.ufl_element().is_mixed:
        return [space]
    return [part for i in range(space.num_sub_spaces) for part in _parts_of(space.sub(i))]
