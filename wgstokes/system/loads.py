"""The data on the right-hand side: body force, tractions and given velocities."""

import math
from dataclasses import dataclass

import numpy as np
import ufl
from ufl import TestFunction, TrialFunction

from wgstokes import forms
from wgstokes.geometry.spaces import Spaces
from wgstokes.lift.local_form import LocalForm
from wgstokes.lift.symbols import Symbols
from wgstokes.physics.boundary import Pieces, sides_in
from wgstokes.physics.field import Field
from wgstokes.support.parallel import total
from wgstokes.system.discretisation import Discretisation


@LocalForm
def _body_force(s: Symbols) -> ufl.Form:
    return forms.load(s.vector, TestFunction(s.V))


@LocalForm
def _traction(s: Symbols) -> ufl.Form:
    return forms.traction(s.boundary_vector, TestFunction(s.V), s.ds)


@LocalForm
def _normal_moments_of_basis(s: Symbols) -> ufl.Form:
    return ufl.dot(TrialFunction(s.V), s.n) * TestFunction(s.N) * s.ds


@LocalForm
def _normal_moments(s: Symbols) -> ufl.Form:
    return ufl.dot(s.boundary_vector, s.n) * TestFunction(s.N) * s.ds


@dataclass(frozen=True)
class Loads:
    """The data at one moment.

    Attributes:
        work: (f, v) + ⟨t, v⟩, for each local velocity dof, before ranks add theirs up.
        normal: A local velocity with the given normal dofs, and zero elsewhere.
        given: The sides with a non-zero given velocity, and its facet polynomials.
        tractions: The same for tractions.
    """

    work: np.ndarray
    normal: np.ndarray
    given: tuple[np.ndarray, np.ndarray]
    tractions: tuple[np.ndarray, np.ndarray]


def read_loads(discretisation: Discretisation, f: Field) -> Loads:
    """Evaluate the data now. Collective."""
    spaces, boundary = discretisation.spaces, discretisation.boundary
    velocities, tractions = (
        [(sides, field) for sides, field in pieces if not field.is_zero]
        for pieces in (boundary.velocities, boundary.tractions)
    )
    work = f.remember("work", lambda: body_force(spaces, f)).copy()
    pulled, t = sides_in(tractions), boundary.project(tractions, spaces.dim)
    if tractions:
        on_dofs = _traction.on_sides(spaces, pulled, boundary_vector=t)
        spaces.add_to_velocity(work, spaces.split(pulled)[0], on_dofs)

    normal = np.zeros_like(work)
    moving, g = sides_in(velocities), boundary.project(velocities, spaces.dim)
    if velocities:
        moments = normal_moments(spaces, moving, g)
        if boundary.closed:
            _balance(discretisation, velocities, g, moments)
        normal[spaces.normal_dofs(moving)] = dofs_with_moments(spaces, moving, moments)
        normal = discretisation.velocity.spread(discretisation.velocity.collect(normal)).copy()
    return Loads(work, normal, (moving, g), (pulled, t))


def body_force(spaces: Spaces, f: Field) -> np.ndarray:
    """(f, v) over this rank's cells, for each local velocity dof."""
    index_map = spaces.V.dofmap.index_map
    work = np.zeros(index_map.size_local + index_map.num_ghosts)

    def add(cells: np.ndarray, values: np.ndarray) -> None:
        spaces.add_to_velocity(work, cells, _body_force.on_cells(spaces, cells, vector=values))

    if not f.is_zero:
        f.in_cells(spaces.elements.data_rule[0], add)
    return work


def normal_moments(spaces: Spaces, sides: np.ndarray, g: np.ndarray) -> np.ndarray:
    """⟨g·n, ψ⟩ for the facet modes ψ of degree k, (sides, modes)."""
    return _normal_moments.on_sides(spaces, sides, boundary_vector=g)


def dofs_with_moments(spaces: Spaces, sides: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The normal dofs of the velocity with these `normal_moments`."""
    columns = spaces.facet_columns[spaces.split(sides)[1]]
    matrices = _normal_moments_of_basis.on_sides(spaces, sides)
    matrices = np.take_along_axis(matrices, columns[:, None], axis=2)
    return np.linalg.solve(matrices, moments[:, :, None])[:, :, 0]


def _balance(
    discretisation: Discretisation, velocities: Pieces, g: np.ndarray, moments: np.ndarray
) -> None:
    """Make the net flux zero, or raise if it is more than the error of integrating the data."""
    spaces, comm, sides = discretisation.spaces, discretisation.comm, sides_in(velocities)
    constant_mode = math.sqrt(math.factorial(spaces.dim - 1))
    fluxes = moments[:, 0]
    net, gross = total(comm, fluxes), total(comm, np.abs(fluxes))
    # What would flow if the velocity were normal everywhere sets the scale of round-off.
    speeds = np.linalg.norm(g, axis=(1, 2)) * constant_mode
    scale = total(comm, speeds * spaces.side_areas(sides)) * constant_mode
    interpolated = any(field.is_interpolated for _, field in velocities)
    allowed = max(1e-7 * scale, 1e-3 * gross * interpolated)
    for more in (2, 5):
        if abs(net) > allowed:
            again = discretisation.boundary.project(velocities, spaces.dim, more_degrees=more)
            error = total(comm, np.abs(normal_moments(spaces, sides, again)[:, 0] - fluxes))
            allowed = max(allowed, min(10 * error, 0.05 * gross))
    if abs(net) > allowed:
        raise ValueError(
            f"the given velocities carry a net {'inflow' if net < 0 else 'outflow'} of "
            f"{abs(net) / constant_mode:.6g}, but the domain is closed and the fluid "
            "incompressible; balance them, or open a boundary with Traction"
        )
    if gross > 0:  # In proportion, so that walls stay impermeable.
        moments[:, 0] -= net * np.abs(fluxes) / gross
