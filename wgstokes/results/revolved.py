"""The results of a body of revolution, and the velocity that its users see."""

import functools
import math

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from wgstokes.geometry.spaces import broken_function
from wgstokes.physics.coordinates import ON_AXIS, Cylindrical
from wgstokes.physics.field import Data, Field
from wgstokes.results.errors import Errors
from wgstokes.results.flow import Flow
from wgstokes.results.transfer import interpolated, on_this_mesh
from wgstokes.support.parallel import anywhere
from wgstokes.system.views import FFCX_OPTIONS

_EXACT_DEGREES = 4  # more than the velocity's, for the interpolant of an exact solution


class Revolved:
    """Fields are r-weighted projections on discontinuous polynomials. Every method is collective.

    They are taken from the problem's present functions.
    """

    def __init__(self, coordinates: Cylindrical) -> None:
        self.coordinates = coordinates
        self._spaces = coordinates.spaces
        self._points = self._spaces.elements.material_rule[0]
        self._shown = coordinates.u.x.array.copy()
        self._expressions: dict[Expr, fem.Expression] = {}
        self._projection = functools.cache(self._projection_on)

    def follow_mesh(self) -> None:
        """Take up the cells' present shapes."""
        self._projection.cache_clear()

    def _projection_on(self, degree: int) -> np.ndarray:
        """From values at the points to those at the nodes, (cells, nodes, q)."""
        cells = self._spaces.cells
        element = basix.ufl.element("DG", "triangle", degree).basix_element
        table = element.tabulate(0, self._points)[0, :, :, 0]
        r = cells.positions(self._points, cells.all)[0]
        sizes = np.abs(cells.determinants(self._points, cells.all))
        tested = table.T * (self._spaces.elements.material_rule[1] * r * sizes)[:, None]
        return np.linalg.solve(tested @ table, tested)

    def _projected(self, expression: Expr, degree: int) -> np.ndarray:
        spaces = self._spaces
        if expression not in self._expressions:
            self._expressions[expression] = fem.Expression(
                expression, self._points, spaces.comm, form_compiler_options=FFCX_OPTIONS
            )
        values = self._expressions[expression].eval(spaces.mesh, spaces.cells.all.astype(np.int32))
        shape = spaces.cells.count, len(self._points), math.prod(expression.ufl_shape)
        return self._projection(degree) @ values.reshape(shape)

    def _put_velocity(self, values: np.ndarray) -> None:
        u = self.coordinates.u
        dofs = u.function_space.dofmap.list[: self._spaces.cells.count]
        u.x.array.reshape(-1, *u.ufl_shape)[dofs] = values
        u.x.scatter_forward()

    def show(self) -> None:
        """Bring the user's `u` up to the solvers' unknowns."""
        self._put_velocity(self._projected(self.coordinates.velocity, self.coordinates.degree))
        self._shown = self.coordinates.u.x.array.copy()

    def edit(self, velocity: Data) -> None:
        """Put a datum in the user's `u`."""
        field = self.coordinates.whole_vector(on_this_mesh(velocity, self._spaces), "initial")
        values = np.concatenate(field.in_cells(self._points, lambda _, values: values))
        self._put_velocity(self._projection(self.coordinates.degree) @ values)
        self.adopt_edits()

    def adopt_edits(self) -> None:
        """Bring the solvers' unknowns up to the user's `u`, if that has been changed."""
        coordinates = self.coordinates
        u = coordinates.u
        if not anywhere(self._spaces.comm, u.x.array != self._shown):
            return
        flux = coordinates.vector(u, "the problem's u", power=1)
        coordinates.symbols.u.x.array[:] = interpolated(self._spaces, flux)
        if coordinates.swirl is not None:
            coordinates.swirl.interpolate(u.sub(2))
            coordinates.swirl.x.scatter_forward()
        self._shown = u.x.array.copy()

    def meridional(self) -> np.ndarray:
        """The local dofs of the interpolant of (u_r, u_z), which crosses no wall and no axis."""
        return interpolated(self._spaces, self._meridional)

    @functools.cached_property
    def _meridional(self) -> Field:
        coordinates = self.coordinates
        w, cells = coordinates.symbols.u, self._spaces.cells
        is_off_axis = ufl.gt(coordinates.r, ON_AXIS * cells.length)
        return Field(ufl.conditional(is_off_axis, w / coordinates.R, 0 * w), "u", cells, True)

    def field(self, name: str, _: Flow) -> fem.Function:
        """The result of the problem's method of that name, in P_k."""
        G = self.coordinates.grad_u()
        curl = [G[1, 2] - G[2, 1], G[2, 0] - G[0, 2], G[0, 1] - G[1, 0]]
        expression = {
            "weak_gradient": G,
            "vorticity": curl[2] if self.coordinates.swirl is None else ufl.as_vector(curl),
            "q_criterion": -ufl.inner(G, G.T) / 2,
            "shear_rate": self.coordinates.shear_rate(),
        }[name]
        degree = self.coordinates.degree
        space = fem.functionspace(self._spaces.mesh, ("DG", degree, expression.ufl_shape or None))
        return broken_function(space, self._projected(expression, degree), name)

    def integral(self, integrand: Expr) -> float:
        """Over the body."""
        form = integrand * self.coordinates.R * ufl.dx(degree=self._spaces.elements.data_degree)
        return self._sum(form)

    def _sum(self, form: ufl.Form) -> float:
        compiled = fem.form(form, form_compiler_options=FFCX_OPTIONS)
        return self._spaces.comm.allreduce(fem.assemble_scalar(compiled))

    def errors(self, u_exact: Data, p_exact: Data, is_closed: bool) -> Errors:
        """Those of the user's `u`, in the norms of the body."""
        coordinates = self.coordinates
        u = self._interpolant(coordinates.whole_vector(u_exact, "u_exact"))
        p = self._interpolant(Field(p_exact, "p_exact", self._spaces.cells))
        pressure = p - coordinates.symbols.p
        if is_closed:
            level = self.integral(pressure) / self.integral(ufl.as_ufl(1.0))
            pressure -= fem.Constant(self._spaces.mesh, level)
        r = coordinates.r
        swirl = [u[2], u[2].dx(0), u[2].dx(1)] if len(u) > 2 else [0, 0, 0]
        gradient = [[*ufl.grad(u[0]), -swirl[0] / r], [*ufl.grad(u[1]), 0], [*swirl[1:], u[0] / r]]
        misses = [
            u - coordinates.u,
            ufl.as_matrix(gradient) - coordinates.grad_u(),
            pressure,
            ufl.div(coordinates.symbols.u) / coordinates.R,
        ]
        return Errors(*(math.sqrt(self.integral(ufl.inner(miss, miss))) for miss in misses))

    def _interpolant(self, field: Field) -> fem.Function:
        element = "DG", self.coordinates.degree + _EXACT_DEGREES, field.shape or None
        space = fem.functionspace(self._spaces.mesh, element)
        parts = field.in_cells(space.element.interpolation_points, lambda _, values: values)
        return broken_function(space, np.concatenate(parts), field.name)
