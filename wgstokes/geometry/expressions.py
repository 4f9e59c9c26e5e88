"""UFL expressions as functions, for files, pictures and probes."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr

_MOST_DEGREE = 4  # unless its functions have a higher one
_LONGEST_NAME = 40


def as_function(item: object) -> fem.Function:
    """A function itself, or an expression interpolated in discontinuous polynomials. Collective."""
    if isinstance(item, fem.Function):
        return item
    domains = list(ufl.domain.extract_domains(item)) if isinstance(item, Expr) else []
    if not isinstance(item, Expr) or len(domains) != 1:
        raise TypeError(
            "expected a dolfinx.fem.Function, or a UFL expression on one mesh, "
            f"not {type(item).__name__}"
        )
    parts = extract_coefficients(item)
    mesh = parts[0].function_space.mesh if parts else Mesh(domains[0].ufl_cargo(), domains[0])
    own = [part.ufl_element().embedded_superdegree for part in parts]
    estimate = estimate_total_polynomial_degree(apply_derivatives(apply_algebra_lowering(item)))
    degree = max(min(estimate, _MOST_DEGREE), 1, *own)
    space = fem.functionspace(mesh, ("DG", degree, item.ufl_shape or None))
    name = str(item)
    function = fem.Function(
        space, name=name if len(name) <= _LONGEST_NAME and name.isprintable() else "expression"
    )
    # DOLFINx refuses an expression that simplifies to a number.
    anchored = item + fem.Constant(mesh, np.zeros(item.ufl_shape))
    function.interpolate(fem.Expression(anchored, space.element.interpolation_points))
    return function
