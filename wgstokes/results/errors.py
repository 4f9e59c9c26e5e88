"""Norms of the error against a known solution."""

import math
from typing import NamedTuple

import numpy as np
import ufl

from wgstokes.lift.condense import solve_mass
from wgstokes.lift.gradient import facet_moments
from wgstokes.lift.local_form import LocalForm
from wgstokes.physics.field import Field
from wgstokes.results.flow import Flow
from wgstokes.support.parallel import total

_velocity = LocalForm(lambda s: ufl.inner(s.u - s.vector, s.u - s.vector) * s.dx)
_pressure = LocalForm(lambda s: (s.p - s.scalar) ** 2 * s.dx)
_pressure_offset = LocalForm(lambda s: (s.p - s.scalar) * s.dx)
_divergence = LocalForm(lambda s: ufl.div(s.u) ** 2 * s.dx)
_tensor = LocalForm(lambda s: ufl.inner(s.tensor, s.tensor) * s.dx)
_by_parts = LocalForm(lambda s: -ufl.inner(s.vector, ufl.div(ufl.TestFunction(s.G))) * s.dx)

_CELLS_AT_ONCE = 2048


class Errors(NamedTuple):
    """L² norms.

    Attributes:
        velocity_l2: ‖u − u_h‖.
        energy: ‖Q_h∇u − ∇_w u_h‖, with Q_h the projection on P_{k+1} tensors.
        pressure_l2: ‖p − p_h‖.
        divergence_l2: ‖div u_h‖.
    """

    velocity_l2: float
    energy: float
    pressure_l2: float
    divergence_l2: float


def measure(flow: Flow, u_exact: Field, p_exact: Field) -> Errors:
    """The errors of a flow."""
    spaces, discretisation = flow.spaces, flow.discretisation
    points = spaces.elements.data_rule[0]
    everywhere = spaces.cells.all
    u = flow.u[spaces.velocity_dofs]
    p = flow.p.copy()

    def integral(form: LocalForm, exact: Field) -> float:
        def on(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
            return form.on_cells(
                spaces, cells, u=u[cells], p=p[cells], vector=values, scalar=values
            )

        return float(total(spaces.comm, np.concatenate(exact.in_cells(points, on))))

    if discretisation.boundary.closed:
        p -= integral(_pressure_offset, p_exact) / total(
            spaces.comm, discretisation.pressure_integrals
        )
    difference = _projected_gradient(flow, u_exact) - flow.gradient(everywhere)
    return Errors(
        math.sqrt(integral(_velocity, u_exact)),
        math.sqrt(abs(total(spaces.comm, _tensor.on_cells(spaces, everywhere, tensor=difference)))),
        math.sqrt(integral(_pressure, p_exact)),
        math.sqrt(abs(total(spaces.comm, _divergence.on_cells(spaces, everywhere, u=u)))),
    )


def _projected_gradient(flow: Flow, u: Field) -> np.ndarray:
    """Q_h∇u. Integration by parts needs only values of u, so u may be a callable."""
    spaces = flow.spaces
    elements = flow.spaces.elements
    parts = u.in_cells(
        elements.data_rule[0], lambda c, values: _by_parts.on_cells(spaces, c, vector=values)
    )
    moments = np.concatenate(parts)
    groups = 1 + spaces.cells.greatest_count // _CELLS_AT_ONCE
    for cells in np.array_split(spaces.cells.all, groups):
        sides = spaces.sides_of(cells).ravel()
        traces = u.project(sides, elements.boundary_degree, elements.facet_degree)
        moments[cells] += facet_moments(spaces, cells, sides, traces)
    return solve_mass(spaces, spaces.cells.all, moments)
