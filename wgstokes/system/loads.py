"""The data on the right-hand side: body force, tractions and given velocities."""

import functools
import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from ufl import TestFunction, TrialFunction

from wgstokes import forms
from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Elements, Spaces
from wgstokes.lift.local_form import LocalForm
from wgstokes.lift.symbols import Symbols
from wgstokes.physics.boundary import Pieces, sides_in
from wgstokes.physics.field import Field
from wgstokes.support.memo import remembered
from wgstokes.support.parallel import summed, total
from wgstokes.system.circuits import PortLaw
from wgstokes.system.discretisation import Discretisation
from wgstokes.system.facet_moments import from_moments, to_moments
from wgstokes.system.motion import Motion
from wgstokes.system.surfaces import Surfaces

# The share of the flux by which given data may miss a balance, and still count as balanced:
_EXACT = 1e-13  # numbers that are used as they are
_ROUNDED = 1e-7  # formulas, with constants typed to seven digits
_INTERPOLATED = 1e-3  # finite element functions
_MOST_INTEGRATED = 0.05  # rough formulas, if finer quadrature changes their flux as much
_FINER_RULES, _SAFETY = (2, 5), 10  # its further degrees, and the factor on that change

_ROUND_OFF = 1e-14  # of a side's speed times its area


@LocalForm
def _body_force(s: Symbols) -> ufl.Form:
    return forms.load(s.vector, TestFunction(s.V))


@LocalForm
def _traction(s: Symbols) -> ufl.Form:
    return forms.traction(s.boundary_vector, TestFunction(s.V), s.ds)


@LocalForm
def _pressure(s: Symbols) -> ufl.Form:
    return forms.traction(-s.boundary_scalar * s.n, TestFunction(s.V), s.ds)


@LocalForm
def _normal_moments(s: Symbols) -> ufl.Form:
    return ufl.dot(s.boundary_vector, s.n) * TestFunction(s.N) * s.ds


@LocalForm
def _normal_moments_of_data(s: Symbols) -> ufl.Form:
    return ufl.dot(TrialFunction(s.D), s.n) * TestFunction(s.N) * s.ds


@dataclass(frozen=True)
class Loads:
    """The data at one moment.

    Attributes:
        work: (f, v) + ⟨t, v⟩, for each local velocity dof, before ranks add theirs up.
        normal: A local velocity with the given normal dofs, and zero elsewhere.
        given: The sides with a non-zero given velocity, and its facet polynomials.
        tractions: The same for tractions.
        pressures: The same for the given pressures of ports.
        circuits: The data of the other ports.
        f: The body force as polynomials, (cells, modes, d), unless it is zero; see `force_rule`.
        unit_inflows: Each inlet's velocity at a unit flow rate.
        potential_pressure: (cells, dofs), that of a `Potential`, which block vectors leave out.
    """

    work: np.ndarray
    normal: np.ndarray
    given: tuple[np.ndarray, np.ndarray]
    tractions: tuple[np.ndarray, np.ndarray]
    pressures: tuple[np.ndarray, np.ndarray]
    circuits: PortLaw
    f: np.ndarray | None
    unit_inflows: list[np.ndarray]
    potential_pressure: np.ndarray | float = 0.0


def read_loads(
    discretisation: Discretisation,
    f: Field,
    circuits: PortLaw,
    slip_friction: np.ndarray,
    motion: Motion | None = None,
    restoring: np.ndarray | float = 0.0,
) -> Loads:
    """Evaluate the data now. Collective.

    `slip_friction` is as for `inflow_shape`, and `restoring` is `Restoring.known`.
    """
    spaces, boundary = discretisation.spaces, discretisation.boundary
    velocities, tractions, pressures = (
        [(sides, field) for sides, field in pieces if not field.is_zero]
        for pieces in (boundary.velocities, boundary.tractions, boundary.pressures)
    )
    work, polynomials = f.remember("work", lambda: _read_force(spaces, f))
    work = work.copy()
    pulled = sides_in(tractions)
    t = boundary.project(tractions, spaces.dim)
    if tractions:
        spaces.add_to_velocity(
            work, spaces.split(pulled)[0], _traction.on_sides(spaces, pulled, boundary_vector=t)
        )
    pushed = sides_in(pressures)
    P = boundary.project(pressures)
    if discretisation.surfaces:
        pushed, P = _with_surfaces(discretisation.surfaces, pushed, P, restoring)
    if pressures or discretisation.surfaces:
        add_pressure(spaces, pushed, P, work)
    discretisation.ports.push(-circuits.pressure, work)

    moving = np.concatenate([sides_in(velocities), *(port.sides for port in boundary.inlets)])
    units = _unit_inflows(discretisation, discretisation.inflow_shapes(slip_friction, bool(motion)))
    inflows = [
        unit * port.inflow.mean_on(port.sides)  # type: ignore[union-attr]
        for port, unit in zip(boundary.inlets, units, strict=True)
    ]
    g = np.concatenate([boundary.project(velocities, spaces.dim), *inflows])
    normal = np.zeros_like(work)
    drives = motion if boundary.displacements else None
    if velocities or boundary.inlets or circuits.flux.any() or drives:
        moments = normal_moments(spaces, moving, g)
        # The round-off in a tangential velocity would otherwise be solved for as a flow of its own.
        sizes = np.linalg.norm(g, axis=(1, 2)) * spaces.side_areas(moving)
        moments[np.linalg.norm(moments, axis=1) < _ROUND_OFF * sizes] = 0
        if drives:
            walls = sides_in(boundary.displacements)
            swept = spaces.scattered(drives.velocity.flux)[spaces.normal_dofs(walls), None]
            moving = np.concatenate([moving, walls])
            g = np.concatenate([g, drives.velocity.on_sides(spaces, walls)])
            moments = np.concatenate([moments, (to_moments(spaces, walls) @ swept)[:, :, 0]])
        if boundary.closed:
            _balance(
                discretisation,
                velocities,
                (moving, g),
                moments,
                circuits.flux * (not boundary.driven),
                drives.roughness if drives else 0.0,
            )
        normal[spaces.normal_dofs(moving)] = dofs_with_moments(spaces, moving, moments)
        normal = discretisation.velocity.spread(discretisation.velocity.collect(normal)).copy()
    return Loads(work, normal, (moving, g), (pulled, t), (pushed, P), circuits, polynomials, units)


def _with_surfaces(
    surfaces: Surfaces, sides: np.ndarray, P: np.ndarray, restoring: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Given pressures, with those of the boundaries that the fluid moves."""
    own = np.zeros(surfaces.to_moments.shape[:2]) + restoring
    own[surfaces.free] += surfaces.capillary_pressure()
    own = np.pad(own, [(0, 0), (0, P.shape[1] - own.shape[1])])
    sides, rows = np.unique(np.concatenate([sides, surfaces.sides]), return_inverse=True)
    sums = np.zeros((len(sides), P.shape[1]))
    np.add.at(sums, rows, np.concatenate([P, own]))
    return sides, sums


def add_pressure(spaces: Spaces, sides: np.ndarray, P: np.ndarray, work: np.ndarray) -> None:
    """Add −⟨P, v·n⟩ to a local vector, for facet polynomials P."""
    values = _pressure.on_sides(spaces, sides, boundary_scalar=P)
    spaces.add_to_velocity(work, spaces.split(sides)[0], values)


def multiple_of(comm: MPI.Comm, loads: Loads, other: Loads) -> float | None:
    """The factor from other loads' given velocities to these, if there is one. Collective."""
    same_sides = np.array_equal(loads.given[0], other.given[0])
    new = loads.given[1].ravel()
    old = other.given[1].ravel() if same_sides else new
    product, square, unlike = summed(comm, np.array([new @ old, old @ old, not same_sides]))
    if unlike:
        return None
    factor = product / square if square > 0 else 0.0
    rest = new - factor * old
    miss, size = summed(comm, np.array([rest @ rest, new @ new]))
    # Given flow rates may have changed the normal dofs, to balance a closed domain.
    alike = (
        np.abs(loads.circuits.flux - factor * other.circuits.flux)
        <= _ROUND_OFF * np.abs(loads.circuits.flux)
    ).all()
    return factor if alike and miss < _ROUND_OFF**2 * size else None


def impose(discretisation: Discretisation, loads: Loads, x: np.ndarray) -> None:
    """Give a block vector's array the fixed dofs and the given flow rates. Collective."""
    layout, ports = discretisation.velocity, discretisation.ports
    x[layout.owned_fixed] = loads.normal[layout.owned_fixed]
    if (given := np.isinf(loads.circuits.resistance)).any():
        plug = ports.plug(layout.spread(x[: layout.size]), loads.circuits.flux, given)
        x[: layout.size] += layout.collect(plug)


def _unit_inflows(discretisation: Discretisation, shapes: list[np.ndarray]) -> list[np.ndarray]:
    """The velocities of the inlets, scaled so that their own quadrature gives a unit flow rate."""
    spaces = discretisation.spaces
    inlets = discretisation.boundary.inlets
    return [
        shape
        * (
            -_constant_mode(spaces)
            / total(spaces.comm, normal_moments(spaces, port.sides, shape)[:, 0])
        )
        for port, shape in zip(inlets, shapes, strict=True)
    ]


def _constant_mode(spaces: Spaces) -> float:
    return math.sqrt(math.factorial(spaces.dim - 1))


def body_force(spaces: Spaces, f: Field) -> np.ndarray:
    """(f, v) over this rank's cells, for each local velocity dof."""
    return _read_force(spaces, f)[0]


@functools.cache
def force_rule(elements: Elements) -> tuple[np.ndarray, np.ndarray]:
    """From the data rule's points to the modes that the error estimate tests f with, and back."""
    points, weights = elements.data_rule
    degree = elements.degree + 1 + elements.bend
    table = simplex.modes(degree, points)
    roots = np.sqrt(weights)
    return np.linalg.pinv(roots[:, None] * table) * roots, table


def _read_force(spaces: Spaces, f: Field) -> tuple[np.ndarray, np.ndarray | None]:
    index_map = spaces.V.dofmap.index_map
    project = force_rule(spaces.elements)[0]
    work = np.zeros(index_map.size_local + index_map.num_ghosts)
    if (uniform := f.uniform) is not None and uniform.any():  # gravity needs no rich rule
        rule = simplex.quadrature(spaces.dim, spaces.degree + spaces.elements.bend)
        values = np.broadcast_to(uniform, (spaces.cells.count, len(rule[1]), spaces.dim))
        modes = np.outer(project.sum(axis=1), uniform)
        return spaces.work_of(values, rule), np.broadcast_to(modes, (len(values), *modes.shape))

    def add(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        spaces.add_to_velocity(work, cells, _body_force.on_cells(spaces, cells, vector=values))
        return project @ values

    return work, None if f.is_zero else np.concatenate(
        f.in_cells(spaces.elements.data_rule[0], add)
    )


def normal_moments(spaces: Spaces, sides: np.ndarray, g: np.ndarray) -> np.ndarray:
    """⟨g·n, ψ⟩ for the facet modes ψ of degree k, (sides, modes)."""
    return _normal_moments.on_sides(spaces, sides, boundary_vector=g)


def dofs_with_moments(spaces: Spaces, sides: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The normal dofs of the velocity with these `normal_moments`."""
    return (from_moments(spaces, sides) @ moments[:, :, None])[:, :, 0]


@remembered
def normal_velocities(
    spaces: Spaces, sides: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """v·n of the normal dofs at facet points, (sides, q, dofs); and area over reference area."""
    areas = np.linalg.norm(spaces.cells.facet_normals(points, *spaces.split(sides)), axis=2)
    fluxes = simplex.modes(spaces.degree, points) @ np.linalg.inv(from_moments(spaces, sides))
    return fluxes / areas[:, :, None], areas


def normal_dofs_transposed(
    discretisation: Discretisation, loads: Loads, sides: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """From slopes in the local dofs, those in the velocity given on sides, (sides, modes · d)."""
    spaces = discretisation.spaces
    moments = _moment_slopes(spaces, sides, slopes)
    moments[:, 0] -= balance_slope(discretisation, loads, slopes) / _constant_mode(spaces)
    return np.einsum("si,sij->sj", moments, _normal_moments_of_data.on_sides(spaces, sides))


def balance_slope(discretisation: Discretisation, loads: Loads, slopes: np.ndarray) -> float:
    """From slopes in the local dofs, that in the net outflow which `_balance` takes back."""
    spaces = discretisation.spaces
    if not discretisation.boundary.closed:
        return 0.0
    fluxes = np.abs(normal_moments(spaces, *loads.given)[:, 0])
    taken = total(spaces.comm, fluxes * _moment_slopes(spaces, loads.given[0], slopes)[:, 0])
    return float(_constant_mode(spaces) * taken / (total(spaces.comm, fluxes) or 1))


def _moment_slopes(spaces: Spaces, sides: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return (from_moments(spaces, sides).mT @ slopes[spaces.normal_dofs(sides), None])[:, :, 0]


def _balance(
    discretisation: Discretisation,
    velocities: Pieces,
    given: tuple[np.ndarray, np.ndarray],
    moments: np.ndarray,
    port_fluxes: np.ndarray,
    roughness: float,
) -> None:
    """Make the net flux zero, or raise if it is more than the error of integrating the data."""
    spaces = discretisation.spaces
    comm = discretisation.comm
    sides, g = given
    fluxes = moments[:, 0] / _constant_mode(spaces)
    # What would flow if the velocity were normal everywhere sets the scale of round-off.
    most = np.linalg.norm(g, axis=(1, 2)) * _constant_mode(spaces) * spaces.side_areas(sides)
    net, gross, scale = summed(comm, np.array([fluxes.sum(), np.abs(fluxes).sum(), most.sum()]))
    net += port_fluxes.sum()
    allowed = _ROUNDED * scale
    allowed += _EXACT * np.abs(port_fluxes).sum() + roughness * gross
    if any(field.is_interpolated for _, field in velocities):
        allowed = max(allowed, _INTERPOLATED * gross)
    for more in _FINER_RULES:
        if abs(net) > allowed:
            again = discretisation.boundary.project(velocities, spaces.dim, more_degrees=more)
            changes = (
                normal_moments(spaces, sides_in(velocities), again)[:, 0] - moments[: len(again), 0]
            )
            error = total(comm, np.abs(changes)) / _constant_mode(spaces)
            allowed = max(allowed, min(_SAFETY * error, _MOST_INTEGRATED * gross))
    if abs(net) > allowed:
        raise ValueError(
            f"the given velocities{', moving walls' * bool(roughness)} and flow rates carry a net "
            f"{'inflow' if net < 0 else 'outflow'} "
            f"of {abs(net):.6g}, but the domain is closed and the fluid incompressible; balance "
            "them, or open a boundary with Pressure or Traction"
        )
    if gross > 0:  # In proportion, so that walls stay impermeable.
        moments[:, 0] -= net * np.abs(moments[:, 0]) / gross
