"""Forces, torques, fluxes and pressures on the boundary."""

import numpy as np
import ufl

from wgstokes.geometry.spaces import Spaces
from wgstokes.lift import gradient
from wgstokes.lift.local_form import LocalForm
from wgstokes.physics.coordinates import Coordinates
from wgstokes.results.flow import Flow
from wgstokes.results.surface import Surface
from wgstokes.results.transposed import transposed_work
from wgstokes.support.memo import remembered
from wgstokes.support.parallel import anywhere, total
from wgstokes.system.backflow import backflow_traction
from wgstokes.system.loads import dofs_with_moments, normal_moments
from wgstokes.system.rigid_motions import rigid_motions

_flux = LocalForm(lambda s: ufl.dot(s.u, s.n) * s.ds)
_pressure = LocalForm(lambda s: s.p * s.ds)
_revolved_pressure = LocalForm(lambda s: s.p * s.x[0] * s.ds)


def flux(flow: Flow, sides: np.ndarray) -> float:
    """∫u·n over sides."""
    spaces = flow.spaces
    u = flow.u[spaces.velocity_dofs[spaces.split(sides)[0]]]
    return float(total(spaces.comm, _flux.on_sides(spaces, sides, u=u)))


def area(coordinates: Coordinates, sides: np.ndarray) -> float:
    """That of sides, or of their surface of revolution."""
    spaces = coordinates.spaces
    sides = np.setdiff1d(sides, coordinates.axis)
    sizes, moments = spaces.cells.facet_moments(*spaces.split(sides))
    return float(total(spaces.comm, sizes * coordinates.weight(moments[:, 0] / sizes)))


def mean_pressure(flow: Flow, sides: np.ndarray) -> float:
    """∫p over sides, divided by their area."""
    spaces = flow.spaces
    p = flow.p[flow.spaces.split(sides)[0]]
    form = _revolved_pressure if flow.boundary.coordinates.is_revolved else _pressure
    force, area = (
        total(spaces.comm, form.on_sides(spaces, sides, p=v)) for v in (p, np.ones_like(p))
    )
    if not area:
        raise ValueError("the axis has no area, and so no mean pressure; use wg.evaluate")
    return float(force / area)


def resultants(flow: Flow, sides: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The force of the fluid on ascending sides, followed by its torque about a centre.

    Each is the work on a rigid motion r of those sides.
    """
    surface = _surface(flow, sides)
    r, motions = _motions(flow.spaces, surface.x - centre, surface.weights[:, None] * surface.table)
    work = _work(flow, surface, r, motions)
    if not flow.system.material.symmetric:
        work += transposed_work(surface, centre)
    return -flow.spaces.comm.allreduce(work)


def axial_force(flow: Flow, sides: np.ndarray) -> float:
    """That of the fluid on the surface of revolution of ascending sides."""
    boundary = flow.boundary
    sides = np.setdiff1d(sides, boundary.coordinates.axis)
    # On a wall or a flat port, ∇uᵀn does no work.
    if not flow.system.material.symmetric and anywhere(
        flow.spaces.comm, np.isin(sides, np.concatenate([boundary.slip, boundary.free]))
    ):
        boundary.coordinates.refuse(
            'force on Slip or Traction with stress="gradient"', 'give stress="symmetric"'
        )
    surface = _surface(flow, sides)
    r = boundary.coordinates.weight(surface.x[:, :, None, :1]) * [0, 1]
    motion = np.einsum("qi,sqma->msia", surface.weights[:, None] * surface.table, r)
    return -float(flow.spaces.comm.allreduce(_work(flow, surface, r, motion))[0])


def _surface(flow: Flow, sides: np.ndarray) -> Surface:
    if anywhere(flow.spaces.comm, ~flow.spaces.among(sides, flow.spaces.facets.exterior)):
        raise ValueError("a periodic boundary is no wall, and bears no force; choose another")
    return Surface(flow, sides)


def _work(flow: Flow, surface: Surface, r: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """That of the traction on the fluid, on motions as `_motions` gives them."""
    traction = stated_traction(flow, surface, surface.table @ surface.velocity())
    return _reactions(flow, surface, motions) + np.einsum("sq,sqa,sqma->m", surface.ds, traction, r)


@remembered
def _motions(_: Spaces, x: np.ndarray, project: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rigid motions at points (sides, q, d), and as facet polynomials (m, sides, modes, d)."""
    r = rigid_motions(x)
    return r, np.einsum("qi,sqma->msia", project, r)


@remembered
def _normal_dofs(spaces: Spaces, sides: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """(m, sides, moments)."""
    return np.array(
        [dofs_with_moments(spaces, sides, normal_moments(spaces, sides, r)) for r in motions]
    )


def _reactions(flow: Flow, surface: Surface, motions: np.ndarray) -> np.ndarray:
    """The work, on motions (m, sides, modes, d), of what holds the given parts of the velocity.

    It is the residual tested with them, which converges much faster than an integral of the stress.
    """
    spaces = flow.spaces
    sides = surface.sides
    walls = ~spaces.among(sides, flow.boundary.open)
    held = flow.boundary.share[sides] > 0
    on_dofs = flow.reactions[spaces.normal_dofs(sides[walls])]
    stress = flow.stress_beside(sides[held], flow.system.material)
    viscous = flow.system.operator.gaps.of(
        sides[held], gradient.traction_moments(spaces, sides[held], stress)
    )
    work = np.tensordot(_normal_dofs(spaces, sides[walls], motions[:, walls]), on_dofs, 2)
    return work + motions[:, held].reshape(len(motions), viscous.size) @ viscous.ravel()


def stated_traction(flow: Flow, surface: Surface, u: np.ndarray) -> np.ndarray:
    """t − Pn − βu_t and the tractions against backflow, as conditions and terms state them."""
    loads = flow.loads
    n = surface.n
    P = surface.pick(*loads.pressures) @ surface.table.T
    if (restoring := flow.system.material.restoring) and (moved := flow.discretisation.surfaces):
        implicit = surface.pick(moved.sides, restoring.pressures(flow.u))
        P += implicit @ surface.table[:, : implicit.shape[1]].T
    for port, pressure in zip(flow.boundary.ports, flow.port_pressures(), strict=True):
        P[np.isin(surface.sides, port.sides)] = pressure
    friction = surface.pick(flow.boundary.slip, flow.system.material.friction) @ surface.table.T
    tangential = u - n * (u * n).sum(axis=2, keepdims=True)
    traction = surface.table @ surface.pick(*loads.tractions) - P[:, :, None] * n
    if (convective := flow.discrete.convective) and convective.by_the_flow:
        traction += convective.density[surface.cell, None, None] * backflow_traction(
            flow.boundary, loads, surface.sides, u, n
        )
    if flow.discrete.user_terms:
        traction += flow.iterate.load_terms().tractions(surface.sides, surface.points)
    return traction - friction[:, :, None] * tangential
