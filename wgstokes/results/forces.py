"""Forces, torques and fluxes on the boundary."""

import numpy as np
import ufl

from wgstokes.geometry import simplex
from wgstokes.lift import gradient
from wgstokes.lift.local_form import LocalForm
from wgstokes.lift.symbols import Symbols
from wgstokes.physics.material import cell_means
from wgstokes.results.flow import Flow
from wgstokes.support.parallel import total
from wgstokes.system.loads import dofs_with_moments, normal_moments
from wgstokes.system.rigid_motions import rigid_motions


@LocalForm
def _flux(s: Symbols) -> ufl.Form:
    return ufl.dot(s.u, s.n) * s.ds


def flux(flow: Flow, sides: np.ndarray) -> float:
    """∫u·n over sides."""
    spaces = flow.spaces
    u = flow.u.x.array[spaces.velocity_dofs[spaces.split(sides)[0]]]
    return float(total(spaces.comm, _flux.on_sides(spaces, sides, u=u)))


def resultants(flow: Flow, sides: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The force of the fluid on ascending sides, followed by its torque about a centre.

    Each is the work on a rigid motion of those sides. Where the velocity is given, that is the
    residual tested with the motion, which converges much faster than an integral of the stress.
    """
    spaces, boundary = flow.spaces, flow.system.discretisation.boundary
    elements = spaces.elements
    points, weights = simplex.quadrature(spaces.dim - 1, 2 * elements.boundary_degree + 2)
    table = simplex.modes(elements.boundary_degree, points)
    x = spaces.cells.facet_positions(points, *spaces.split(sides))
    motions = np.einsum("q,qi,sqma->msia", weights, table, rigid_motions(x - centre))

    walls, held = ~np.isin(sides, boundary.open), np.isin(sides, boundary.held)
    reactions = flow.reactions()[spaces.normal_dofs(sides[walls])]
    cells = spaces.split(sides[held])[0]
    stress = gradient.stress(spaces, flow.system.material, cells, flow.gradient_beside(sides[held]))
    viscous = gradient.traction_moments(spaces, sides[held], stress)
    work = np.zeros(len(motions))
    for m, motion in enumerate(motions):
        moments = normal_moments(spaces, sides[walls], motion[walls])
        work[m] -= np.vdot(reactions, dofs_with_moments(spaces, sides[walls], moments))
        work[m] -= np.vdot(viscous, motion[held])

    # What the conditions themselves state: tractions, and friction.
    normals = spaces.cells.facet_normals(points, *spaces.split(sides))
    areas = np.linalg.norm(normals, axis=2, keepdims=True)
    u = table @ _boundary_velocity(flow, sides)
    friction = _on(sides, boundary.slip, flow.system.material.friction) @ table.T
    tangential = u - normals * (u * normals).sum(axis=2, keepdims=True) / areas**2
    stated = friction[:, :, None] * tangential - table @ _on(
        sides, *flow.right_side.loads.tractions
    )
    work += np.einsum("q,sqa,sqma->m", weights, areas * stated, rigid_motions(x - centre))

    if not flow.system.material.symmetric:
        # The gradient form lacks μ∇uᵀn. Over a closed body that has no force, but this torque.
        viscosity = cell_means(spaces, flow.system.material.viscosity[spaces.split(sides)[0]])
        turned = rigid_motions(u)[:, :, spaces.dim :]
        work[spaces.dim :] -= np.einsum("q,s,sqa,sqma->m", weights, viscosity, normals, turned)
    return spaces.comm.allreduce(work)


def _boundary_velocity(flow: Flow, sides: np.ndarray) -> np.ndarray:
    """û on sides, (sides, modes, d)."""
    discretisation, d = flow.system.discretisation, flow.spaces.dim
    jumps = discretisation.jumps
    jumps.load(flow.u.x.array)
    velocity = _on(sides, *flow.right_side.loads.given)
    free = ~np.isin(sides, discretisation.boundary.held)
    velocity[free, : jumps.size // d] = -jumps.on(sides[free]).reshape(-1, jumps.size // d, d)
    return velocity


def _on(sides: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Values on the ascending `sides`, given those on the `known` ones; zero elsewhere."""
    result, wanted = np.zeros((len(sides), *values.shape[1:])), np.isin(known, sides)
    result[np.searchsorted(sides, known[wanted])] = values[wanted]
    return result
