"""Cartesian coordinates, or those of a body of revolution: x = (r, z).

In a body of revolution the solvers' unknown is the flux density w = Ru, for R = 2πr, in one degree
more than u. Its plane divergence is R div u. So the divergence, the pressure, loads and ports are
the plane ones, and the axis is a wall for w. Each coefficient takes a power of R, and
lift/revolved.py has the viscous term.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from wgstokes import forms
from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces
from wgstokes.physics import user_forms
from wgstokes.physics.field import Data, Field
from wgstokes.physics.user_forms import FlowSymbols
from wgstokes.support.memo import forget
from wgstokes.support.parallel import largest

ON_AXIS = 1e-9  # of the mesh's size


class Coordinates:
    """Cartesian ones. Making them is collective.

    Attributes:
        degree: That of `u`.
        u, v: The velocity and its test function, as users see them.
        axis: The sides on the axis, ascending.
        R: The weight of integrals.
        version: Counts the calls of `move`.
    """

    is_revolved = False
    swirl: fem.Function | None = None

    def __init__(self, spaces: Spaces) -> None:
        self.spaces = spaces
        self.symbols = FlowSymbols(spaces)
        self.degree = spaces.degree
        self.u = self.symbols.u
        self.v: Expr = self.symbols.v
        self.axis = np.zeros(0, dtype=int)
        self.R: Expr | int = 1
        self.version = spaces.cells.version

    def move(self, x: np.ndarray) -> None:
        """Give the mesh other coordinates. Collective."""
        self.spaces.mesh.geometry.x[:] = x
        self.version += 1
        self.spaces.follow_mesh(self.version)
        forget(self, "cell_weights", "point_weights")

    def weight(self, r: np.ndarray) -> np.ndarray:
        """R at points with the first coordinates r."""
        return np.ones_like(r)

    @functools.cached_property
    def cell_weights(self) -> np.ndarray:
        """R at the centre of each cell."""
        return self.weight(self.spaces.cells.nodes[:, :, 0].mean(axis=1))

    @functools.cached_property
    def point_weights(self) -> np.ndarray | float:
        """R at the material rule's points."""
        if not self.is_revolved:
            return 1.0
        return self.weight(self.spaces.cells.positions(self.spaces.elements.material_rule[0])[0])

    def side_weights(self, sides: np.ndarray) -> np.ndarray:
        """R at the centre of each of some sides."""
        corners = simplex.vertices(self.spaces.dim - 1)
        x = self.spaces.cells.facet_positions(corners, *self.spaces.split(sides))
        return self.weight(x[:, :, 0].mean(axis=1))

    def weighted(self, field: Field, power: int) -> Field:
        """A datum times a power of R."""
        return field

    def vector(self, value: Data, name: str, power: int = 0) -> Field:
        """The same for a vector of the user's, without any swirl."""
        return Field(value, name, self.spaces.cells, vector=True)

    def resolved(self, form: ufl.Form) -> ufl.Form:
        """A user's form, with `u` written in the solvers' unknowns."""
        return form

    def refuse(self, what: str, advice: str) -> None:
        """Raise if this is a body of revolution."""
        if self.is_revolved:
            raise ValueError(f"an axisymmetric problem has no {what}; {advice}")


class Cylindrical(Coordinates):
    """Those of a body of revolution. Tensors have the rows and columns (r, z, θ).

    Attributes:
        swirl: u_θ, which is continuous and an unknown of its own.
        velocity: `u` in the solvers' unknowns. That function holds its projection on P_k.
    """

    is_revolved = True

    def __init__(self, spaces: Spaces, swirl: bool) -> None:
        super().__init__(spaces)
        self.axis = _axis(spaces)
        self.degree = spaces.degree - 1
        self.r = ufl.SpatialCoordinate(spaces.mesh)[0]
        self.R = 2 * np.pi * self.r
        self.v = self.symbols.v / self.R
        self.velocity = self.symbols.u / self.R
        if swirl:
            space = fem.functionspace(spaces.mesh, ("Lagrange", spaces.degree))
            self.swirl = fem.Function(space, name="swirl")
            self.velocity = ufl.as_vector([*self.velocity, self.swirl])
        space = fem.functionspace(spaces.mesh, ("DG", self.degree, self.velocity.ufl_shape))
        self.u = fem.Function(space, name=self.symbols.u.name)

    def weight(self, r: np.ndarray) -> np.ndarray:
        return 2 * np.pi * r

    def weighted(self, field: Field, power: int) -> Field:
        return Weighted(field, self, power)

    def whole_vector(self, value: Data, name: str) -> Field:
        """A vector of the user's, with as many components as `u`."""
        return Field(value, name, self.spaces.cells, vector=True, size=self.u.ufl_shape[0])

    def vector(self, value: Data, name: str, power: int = 0) -> Field:
        return Weighted(self.whole_vector(value, name), self, power)

    def resolved(self, form: ufl.Form) -> ufl.Form:
        return user_forms.replaced(form, {self.u: self.velocity})

    def _meridional_gradient(self, w: Expr, G: Expr) -> Expr:
        """R times the gradient of w/R, given the plane weak gradient G of w."""
        r = self.r
        rows = [[G[i, 0] - w[i] / r, G[i, 1], 0] for i in (0, 1)]
        return ufl.as_matrix([*rows, [0, 0, w[0] / r]])

    def grad_u(self) -> Expr:
        """∇_w u."""
        gradient = self._meridional_gradient(self.symbols.u, self.symbols.grad_u) / self.R
        if (s := self.swirl) is None:
            return gradient
        return gradient + ufl.as_matrix([[0, 0, -s / self.r], [0, 0, 0], [s.dx(0), s.dx(1), 0]])

    def grad_v(self) -> Expr:
        """∇_w v."""
        return self._meridional_gradient(self.symbols.v, self.symbols.grad_v) / self.R

    def shear_rate(self) -> Expr:
        """γ̇."""
        D = ufl.sym(self.grad_u())
        return ufl.sqrt(2 * ufl.inner(D, D))

    def viscous_term(self, viscosity: Expr, symmetric: bool) -> ufl.Form:
        """That of the body, which lift/revolved.py evaluates."""
        return forms.viscous(self.grad_u(), self.grad_v(), viscosity * self.R, symmetric)

    def centrifugal_term(self, density: Field) -> ufl.Form:
        """That of the swirl."""
        assert self.swirl is not None
        return -self.as_ufl(density) * self.swirl**2 / self.r * self.symbols.v[0] * ufl.dx

    def as_ufl(self, field: Field) -> Expr:
        """A datum. A number becomes a `Constant`, so that the next needs no compiling."""
        if field.is_python:
            self.refuse(f"{field.name} that is a Python function", "write it in UFL")
        if field.is_fixed:
            return fem.Constant(self.spaces.mesh, field.uniform)
        return field.as_ufl()


def _axis(spaces: Spaces) -> np.ndarray:
    cells = spaces.cells
    if spaces.dim != 2:
        raise ValueError(
            "an axisymmetric problem takes a 2D mesh of (r, z), but this one is 3D; mesh a "
            "half-section, or leave axisymmetric out"
        )
    slack = ON_AXIS * cells.length
    if (beyond := largest(spaces.comm, -cells.nodes[:, :, 0])) > slack:
        raise ValueError(
            f"x[0] is the radius, but this mesh reaches x[0] = {-beyond:g}; mesh only r ≥ 0, "
            "with the axis along x[1]"
        )
    sides = spaces.facets.exterior
    r = cells.facet_positions(np.array([[0.0], [0.5], [1.0]]), *spaces.split(sides))[:, :, 0]
    return sides[(r <= slack).all(axis=1)]


class Weighted(Field):
    """A datum times a power of R. Of a vector it keeps the components r and z.

    Attributes:
        plain: The datum itself.
    """

    def __init__(self, plain: Field, coordinates: Cylindrical, power: int) -> None:
        vars(self).update(vars(plain))
        self._results = {}
        self.plain = plain
        self.shape = (2,) * len(plain.shape)
        self._coordinates = coordinates
        self._power = power

    def _scaled(self, values: np.ndarray, r: np.ndarray) -> np.ndarray:
        factors = self._coordinates.weight(r) ** self._power
        values = values[..., :2] if self.shape else values
        return values * factors.reshape(r.shape + (1,) * len(self.shape))

    @property
    def uniform(self) -> np.ndarray | None:
        value = self.plain.uniform
        if value is None or (self._power and value.any()):
            return None
        return value[(slice(2),) * len(self.shape)]

    def in_cells[T](
        self, points: np.ndarray, use: Callable[[np.ndarray, np.ndarray], T]
    ) -> list[T]:
        def use_scaled(cells: np.ndarray, values: np.ndarray) -> T:
            return use(cells, self._scaled(values, self._cells.positions(points, cells)[0]))

        return self.plain.in_cells(points, use_scaled)

    def on_sides(self, sides: np.ndarray, points: np.ndarray) -> np.ndarray:
        x = self._cells.facet_positions(points, *self._coordinates.spaces.split(sides))
        return self._scaled(self.plain.on_sides(sides, points), x[:, :, 0])

    @property
    def expression(self) -> Expr | None:
        return None if self.plain.expression is None else self.as_ufl()

    def as_ufl(self) -> Expr:
        value: Any = self.plain.as_ufl()
        value = ufl.as_vector([value[0], value[1]]) if len(self.shape) == 1 else value
        return value * self._coordinates.R**self._power

    def has_changed(self) -> bool:
        return self.plain.has_changed()
