"""A user's UFL forms: their checks, their quadrature, their parts and their derivatives."""

import functools
from collections.abc import Collection, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal

from wgstokes.geometry.spaces import Spaces, legendre_element
from wgstokes.support.parallel import anywhere

TINY = 1e-200
"""Added under a root, it gives the root of zero a finite slope, and changes no other value."""

_ROUGH = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Conditional,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
)


class FlowSymbols:
    """What stands for the flow in a user's forms.

    The test functions are parts of one UFL argument, so that a form may hold several.
    """

    def __init__(self, spaces: Spaces) -> None:
        self._spaces = spaces
        self.u, self.p = spaces.new_functions()
        self.v = ufl.TestFunction(spaces.V, 0)
        self.q = ufl.TestFunction(spaces.Q, 1)

    @functools.cached_property
    def grad_u(self) -> fem.Function:
        """∇_w u. Making it is collective."""
        return fem.Function(self._spaces.gradient_space, name="weak_gradient")

    @functools.cached_property
    def grad_v(self) -> ufl.Argument:
        """∇_w v. Making it is collective."""
        return ufl.TestFunction(self._spaces.gradient_space, 2)

    def functions(self) -> dict[str, fem.Function]:
        """Those that have been made, by the name of their `View`."""
        made = {"u": self.u, "p": self.p, "gradient": vars(self).get("grad_u")}
        return {name: function for name, function in made.items() if function is not None}

    def tests(self) -> dict[str, ufl.Argument]:
        """The same for the test functions."""
        made = {"u": self.v, "p": self.q, "gradient": vars(self).get("grad_v")}
        return {name: test for name, test in made.items() if test is not None}


def checked(
    form: object, name: str, mesh: Mesh, tests: Sequence[ufl.Argument], wanted: str
) -> ufl.Form:
    """The form, if it is linear in the test functions and fits the mesh. Collective.

    Any other test function of one of their spaces is replaced by that one. `wanted` names them.
    """
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a UFL form that is linear in {wanted}, such as inner(..., v) * dx; "
            f"got {type(form).__name__}"
        )
    terminals = set().union(*(extract_type(i, classes.Terminal) for i in form.integrals()))
    domains = {integral.ufl_domain() for integral in form.integrals()}
    domains |= {domain for part in terminals for domain in ufl.domain.extract_domains(part)}
    if domains - {mesh.ufl_domain()}:
        raise ValueError(
            f"{name} is on another mesh, or holds a function that is; write it on the problem's "
            "mesh, and interpolate such functions to that"
        )
    by_element = {test.ufl_element(): test for test in tests}
    arguments = [part for part in terminals if isinstance(part, ufl.Argument)]
    if any(argument.number() for argument in arguments):
        raise ValueError(
            f"{name} holds a trial function, so it is bilinear; write the function itself in its "
            "place, such as problem.u, and Newton's method will differentiate it"
        )
    if any(argument.ufl_element() not in by_element for argument in arguments):
        raise ValueError(f"{name} holds a test function of another space; test it with {wanted}")
    own = {argument: by_element[argument.ufl_element()] for argument in arguments}
    result = replaced(form, own)
    _check_linear(result, name, tests, mesh, wanted)
    if result.integrals_by_type("interior_facet") and _lacks_ghost_cells(mesh):
        raise ValueError(
            f"{name} integrates over dS, which needs ghost cells; create or read the mesh with "
            "ghost_mode=GhostMode.shared_facet"
        )
    return result


def replaced(form: ufl.Form, replacements: dict) -> ufl.Form:
    """As `ufl.replace`, for a form whose arguments UFL may not be able to list."""
    return ufl.Form(
        [i.reconstruct(ufl.replace(i.integrand(), replacements)) for i in form.integrals()]
    )


def _check_linear(
    form: ufl.Form, name: str, tests: Sequence[ufl.Argument], mesh: Mesh, wanted: str
) -> None:
    scalars = ufl.FunctionSpace(mesh.ufl_domain(), legendre_element(mesh.topology.dim, 0))
    one = ufl.TestFunction(scalars)
    multiples = {test: one * ufl.Coefficient(test.ufl_function_space()) for test in tests}
    try:
        check_form_arity(_expanded(replaced(form, multiples)), (one,))
    except ArityMismatch:
        raise ValueError(
            f"{name} must be linear in {wanted}; let each of its summands hold one, once"
        ) from None


def _lacks_ghost_cells(mesh: Mesh) -> bool:
    """Whether ranks share vertices, but no cells."""
    vertices, cells = (mesh.topology.index_map(dim).num_ghosts for dim in (0, mesh.topology.dim))
    return anywhere(mesh.comm, vertices > 0) and not anywhere(mesh.comm, cells > 0)


def check_whole(
    comm: MPI.Comm, held: Collection[fem.Function], functions: Sequence[fem.Function], name: str
) -> None:
    """Raise if forms hold a part of one of some functions, which UFL takes for another."""
    for function in functions:
        others = [other.x.array for other in held if other is not function]
        if anywhere(comm, any(np.may_share_memory(function.x.array, x) for x in others)):
            raise ValueError(
                f"the forms of {name} hold a part of {function.name} from .sub() or .split(), "
                "which has no derivative; take the parts with ufl.split"
            )


def _expanded(form: ufl.Form) -> ufl.Form:
    return remove_complex_nodes(expand_derivatives(form))


def with_degrees(form: ufl.Form, spaces: Spaces, velocity: Sequence[fem.Function]) -> ufl.Form:
    """The form with a degree of quadrature in each integral, so that its derivatives share it.

    Where the user gives none, a polynomial is integrated exactly, and anything else as data are: a
    gradient force must be integrated to round-off. With the `velocity` in it, the viscosity's rule
    is the most that it gets.
    """
    elements = spaces.elements
    integrals = []
    for integral in _expanded(form).integrals():
        integrand = integral.integrand()
        degree = elements.data_degree
        if _is_polynomial(integrand):
            degree = estimate_total_polynomial_degree(integrand) + spaces.dim * elements.bend
        if holds(integrand, velocity):
            degree = min(degree, elements.material_degree)
        rule: dict[str, object] = {"quadrature_degree": degree}
        if integral.integral_type() == "cell" and degree == elements.material_degree:
            points, weights = elements.material_rule  # FFCx's own may be another
            rule |= {"quadrature_rule": "custom", "quadrature_points": points}
            rule |= {"quadrature_weights": weights}
        is_chosen = integral.metadata().keys() & {"quadrature_degree", "quadrature_rule"}
        metadata = ({"quadrature_degree": degree} if is_chosen else rule) | integral.metadata()
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def _is_polynomial(expression: Expr) -> bool:
    def is_rough(node: Expr) -> bool:
        is_constant = ufl.checks.is_cellwise_constant
        if isinstance(node, classes.Division):
            return not is_constant(node.ufl_operands[1])
        if isinstance(node, classes.Power):
            base, power = node.ufl_operands
            return not is_constant(base) and not (
                isinstance(power, classes.IntValue) and int(power) > 0
            )
        return isinstance(node, _ROUGH) and not is_constant(node)

    return not any(map(is_rough, unique_pre_traversal(expression)))


def holds(item: ufl.Form | Expr, functions: Sequence[fem.Function]) -> bool:
    """Whether a form or an expression has any of some functions in it."""
    return not extract_type(item, ufl.Coefficient).isdisjoint(functions)


def parts(form: ufl.Form, tests: dict[str, ufl.Argument]) -> dict[str, ufl.Form]:
    """For each test function that it holds, that part, in its space's plain test function."""
    stand_ins = {test: ufl.Coefficient(test.ufl_function_space()) for test in tests.values()}
    functional = replaced(form, stand_ins)
    found = {
        name: _varied(functional, stand_ins[test], ufl.TestFunction(test.ufl_function_space()))
        for name, test in tests.items()
    }
    return {name: part for name, part in found.items() if not part.empty()}


def jacobian(form: ufl.Form, function: fem.Function) -> ufl.Form:
    """A linear form's derivative, which may be empty. That of |u|u, for one, is finite at rest."""
    return _varied(with_smooth_roots(form), function, ufl.TrialFunction(function.function_space))


def _varied(form: ufl.Form, function: ufl.Coefficient, direction: Expr) -> ufl.Form:
    if form.empty() or not holds(form, [function]):
        return ufl.Form([])
    return _expanded(ufl.derivative(form, function, direction))


class _SmoothRoots(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def sqrt(self, _: Expr, square: Expr) -> Expr:
        return ufl.sqrt(square + TINY)

    def power(self, node: Expr, base: Expr, exponent: Expr) -> Expr:
        if isinstance(exponent, classes.IntValue):
            return self.reuse_if_untouched(node, base, exponent)
        return (base + TINY) ** exponent


def with_smooth_roots(form: ufl.Form) -> ufl.Form:
    """The form with `TINY` under each root."""
    return map_integrand_dags(_SmoothRoots(), form)
