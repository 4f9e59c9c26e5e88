"""The azimuthal velocity s of a body of revolution, as an unknown that the problem carries itself.

ρ(∂s/∂t + u·∇s + u_r s/r) + σs = div(stress)_θ + f_θ, with the symmetric stress. It is continuous,
and held wherever the tangential velocity is given.
"""

import math
from collections.abc import Callable

import numpy as np
import ufl
from ufl.core.expr import Expr

from wgstokes.geometry import simplex
from wgstokes.physics.coordinates import Weighted
from wgstokes.physics.field import Field
from wgstokes.physics.material import point_function, put_at_points, sampled
from wgstokes.problems.blocks import Request
from wgstokes.problems.state import State
from wgstokes.results.revolved import Revolved
from wgstokes.support.parallel import accumulate, anywhere, largest, total
from wgstokes.transport.unknown import FieldState

_DATA = "viscosity", "density", "resistance", "f"


def _plain(field: Field) -> Field:
    assert isinstance(field, Weighted)
    return field.plain


class Swirl(FieldState):
    """Its data are read at the material rule, so that they may be assigned during a run."""

    def __init__(self, state: State, revolved: Revolved) -> None:
        self._problem = state
        self._revolved = revolved
        coordinates = revolved.coordinates
        self._spaces = spaces = coordinates.spaces
        self._data = {name: point_function(spaces) for name in _DATA}
        mu, rho, sigma, f = self._data.values()
        s, w, r, R = coordinates.swirl, coordinates.symbols.u, coordinates.r, coordinates.R
        assert s is not None
        test = ufl.TestFunction(s.function_space)
        points, weights = spaces.elements.material_rule
        rule = {"quadrature_points": points, "quadrature_weights": weights}
        dx = ufl.dx(metadata={"quadrature_rule": "custom", **rule})

        residual = (mu * ufl.dot(self._shear(s), self._shear(test)) + (sigma * s - f) * test) * R
        if state.equations.setting.convects:
            residual += rho * (ufl.dot(w, ufl.grad(s)) + w[0] * s / r) * test
        super().__init__(s, residual * dx, rho * s * test * R * dx, ())
        self.label = "the swirl"
        self._reactions: np.ndarray | None = None
        self._radii = s.function_space.tabulate_dof_coordinates()[:, 0]
        self.join(state)
        self._read_data()

    def _shear(self, s: Expr) -> Expr:
        return ufl.as_vector([s.dx(0) - s / self._revolved.coordinates.r, s.dx(1)])

    def _read_data(self) -> None:
        for name, function in self._data.items():
            field = _plain(self._problem.equations.data[name])
            values = field.remember("for the swirl", lambda: sampled(self._spaces, field))  # noqa: B023
            put_at_points(self._spaces, function, values[:, :, 2] if field.shape else values)

    def lagging_data(self) -> list[Field]:
        return [self._problem.equations.data[name] for name in _DATA]

    def _nodes(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes of the reference facet, and their dofs on some sides, (sides, nodes)."""
        spaces = self._spaces
        nodes = self.space.element.interpolation_points
        points = nodes[np.abs(nodes[:, 1]) < 1e-12, :1]
        cell, facet = spaces.split(sides)
        in_cells = spaces.cells.facet_points(points, cell, facet)
        local = np.linalg.norm(in_cells[:, :, None] - nodes, axis=3).argmin(axis=2)
        return points, self.space.dofmap.list[cell[:, None], local]

    def _sums(self, sides: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """For each owned dof, the sum of values at the nodes of sides."""
        sums = accumulate(self.space.dofmap.index_map, self._nodes(sides)[1], values)
        return sums[: len(self.free)]

    def begin(self, request: Request | None) -> np.ndarray:
        boundary = self._problem.equations.discretisation.boundary
        self._check_free_sides()
        points = self._nodes(boundary.held)[0]
        given = np.zeros(len(self.free))
        for sides, field in boundary.velocities:
            given += self._sums(sides, _plain(field).on_sides(sides, points)[:, :, 2])
        counts = self._sums(np.concatenate([boundary.held, boundary.straight]), 1.0)
        given[self._sums(self._revolved.coordinates.axis, 1.0) > 0] = 0
        self.free[:] = counts == 0
        return np.where(counts > 0, given / np.maximum(counts, 1), super().begin(request))

    def _check_free_sides(self) -> None:
        boundary = self._problem.equations.discretisation.boundary
        points = simplex.quadrature(1, self._spaces.elements.facet_degree)[0]
        for sides, field in boundary.tractions + boundary.frictions:
            values = _plain(field).on_sides(sides, points)
            if anywhere(self.comm, values[:, :, 2] if field.shape else values):
                raise ValueError(
                    f"{field.name} acts on the swirl, which is not supported; give that boundary "
                    "a Velocity, or leave the datum out"
                )

    def put(self, x: np.ndarray) -> None:
        super().put(x)
        self._revolved.show()

    def snapshot(self) -> Callable[[], None]:
        kept = self.values()
        return lambda: self.put(kept)

    def equations(self) -> np.ndarray:
        self._read_data()
        return super().equations()

    def finish(self, x: np.ndarray) -> None:
        self._reactions = (1 - self.free) * self.equations()

    def frequency(self) -> float:
        """About the highest at which it exchanges energy with the flow. Collective.

        That is the epicyclic frequency, whose square is 2Ω times the swirl's vorticity.
        """
        cells = self._spaces.cells
        dofs = self.space.dofmap.list[cells.all]
        s = self.function.x.array[dofs]
        angular = np.abs(s).max(axis=1) / self._radii[dofs].max(axis=1)
        slope = np.ptp(s, axis=1) * cells.straight.steepness.max(axis=1)
        return math.sqrt(largest(self.comm, 2 * angular * (angular + slope)))

    def torque(self, sides: np.ndarray) -> float:
        """That of the fluid on sides: minus the residual, tested with their rotation."""
        if self._reactions is None:
            raise RuntimeError("there is no torque yet; call solve(), or take a time step, first")
        boundary = self._problem.equations.discretisation.boundary
        held = np.concatenate([boundary.held, boundary.straight])
        counts = np.maximum(self._sums(held, 1.0), 1)
        shares = self._sums(np.intersect1d(sides, held), 1.0) / counts
        return -float(total(self.comm, shares * self._radii[: len(shares)] * self._reactions))
