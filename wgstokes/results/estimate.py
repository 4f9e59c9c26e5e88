"""An indicator of the velocity's energy error ‖∇u − ∇_w u_h‖ that the pressure cannot pollute.

With the viscous stress S = μ∇_w u_h, and h a cell's size over its degree, it has three parts:

    ‖∇_w u_h − ∇u_h‖²  +  h ‖jump of Sn‖² / μ²  +  h² ‖Π r‖² / μ²,

for the residual r = f + div S − σu − ρ(∂u/∂t + u·∇u). Π projects on the cell's divergence-free
polynomials that have no flux through its facets. They are blind to every gradient, so Π acts like
a curl, yet needs no derivative of f. On the boundary, the jump is the misfit of the tangential
traction. With resistance, μ + σh² stands for μ.
"""

import functools

import basix
import basix.ufl
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Elements, broken_function
from wgstokes.lift import gradient
from wgstokes.lift.local_form import LocalForm
from wgstokes.lift.symbols import Symbols
from wgstokes.physics.material import at_points, cell_means
from wgstokes.results.flow import Flow
from wgstokes.results.forces import stated_traction
from wgstokes.results.surface import Surface
from wgstokes.system.loads import force_rule

# With these weights the estimate is near the error on smooth flows, for k = 1 to 3.
_JUMP_WEIGHT, _CELL_WEIGHT = 0.5, 1.0
_CELLS_AT_ONCE = 1024


@functools.cache
def _bubbles(elements: Elements) -> ufl.AbstractFiniteElement:
    """The divergence-free polynomials of degree k + 1 with no flux through any facet."""
    d = elements.dim
    degree = elements.degree + 1
    cell = simplex.SIMPLEX[elements.dim]
    bdm = basix.ufl.element("BDM", cell, degree).basix_element
    points, weights = simplex.quadrature(d, 2 * degree)
    table = bdm.tabulate(1, points)[:, :, bdm.entity_dofs[d][0]]
    solenoidal = scipy.linalg.null_space(np.einsum("aqia->qi", table[1:]), 1e-10)
    values = np.einsum("qia,iz->zaq", table[0], solenoidal)
    values = np.linalg.qr((values * np.sqrt(weights)).reshape(len(values), -1).T)[0].T
    values = np.ascontiguousarray(values.reshape(-1, d, len(weights)) * np.sqrt(weights))
    nowhere = [[np.zeros((0, d))] * len(some) for some in basix.topology(cell)[:d]]
    nothing = [[np.zeros((0, d, 0, 1))] * len(some) for some in nowhere]
    return basix.ufl.custom_element(
        cell,
        [d],
        (values @ simplex.modes(degree, points)).reshape(len(values), -1),
        [*nowhere, [points]],
        [*nothing, [values[..., None]]],
        0,
        basix.MapType.contravariantPiola,
        basix.SobolevSpace.L2,
        True,
        -1,
        degree,
    )


def _bubble(s: Symbols, kind: type = ufl.TestFunction) -> ufl.Argument:
    return kind(ufl.FunctionSpace(s.cell, _bubbles(s.elements)))


_force = LocalForm(lambda s: ufl.inner(s.vector, _bubble(s)) * s.dx)
_viscous = LocalForm(lambda s: ufl.inner(ufl.div(s.tensor), _bubble(s)) * s.dx)
_resisted = LocalForm(lambda s: s.material * ufl.inner(s.u, _bubble(s)) * s.dx)
_turned = LocalForm(lambda s: ufl.inner(s.direction * s.u, _bubble(s)) * s.dx)
_convected = LocalForm(lambda s: s.material * ufl.inner(ufl.grad(s.u) * s.u, _bubble(s)) * s.dx)
_mass = LocalForm(lambda s: ufl.inner(_bubble(s, ufl.TrialFunction), _bubble(s)) * s.dx)


@LocalForm
def _broken(s: Symbols) -> ufl.Form:
    return ufl.inner(s.tensor - ufl.grad(s.u), s.tensor - ufl.grad(s.u)) * s.dx


def estimate(flow: Flow) -> fem.Function:
    """Each cell's indicator; the root of the sum of their squares estimates the error."""
    spaces = flow.spaces
    material = flow.system.material
    cells = flow.spaces.cells.all
    G = flow.gradient(cells)
    u = flow.u[spaces.velocity_dofs]
    stress = gradient.stress(spaces, material, cells, G)
    h = spaces.stiffness**-0.5
    firmness = (1 + material.symmetric / 2) * cell_means(spaces, material.viscosity)
    firmness += cell_means(spaces, material.resistance) * h**2
    residuals = _JUMP_WEIGHT * h * _traction_jumps(flow, stress)
    residuals += _CELL_WEIGHT * h**2 * _cell_residuals(flow, u, stress)
    squares = np.abs(_broken.on_cells(spaces, cells, u=u, tensor=G)) + residuals / firmness**2
    return broken_function(spaces.unjoined.constants, np.sqrt(squares), "estimate")


def _cell_residuals(flow: Flow, u: np.ndarray, stress: np.ndarray) -> np.ndarray:
    """‖Π r‖² on each cell."""
    spaces = flow.spaces
    discrete = flow.discrete
    cells = flow.spaces.cells.all
    moments = _viscous.on_cells(spaces, cells, tensor=stress)
    if (f := discrete.loads.f) is not None:
        table = force_rule(spaces.elements)[1]
        for some in np.array_split(cells, 1 + len(cells) // _CELLS_AT_ONCE):
            moments[some] += _force.on_cells(spaces, some, vector=table @ f[some])
    if (material := flow.system.material).resistance.any():
        resistance = at_points(spaces, material.resistance)
        moments -= _resisted.on_cells(spaces, cells, u=u, material=resistance)
    if material.tensor is not None:
        moments -= _turned.on_cells(
            spaces, cells, u=u, direction=at_points(spaces, material.tensor)
        )
    density = at_points(spaces, discrete.density.values * np.ones((len(cells), 1)))
    if discrete.past is not None:
        past = flow.discretisation.velocity.spread(discrete.past)[spaces.velocity_dofs]
        moments += _resisted.on_cells(spaces, cells, u=past, material=density)
    if discrete.convective:
        moments -= _convected.on_cells(spaces, cells, u=u, material=density)
    projection = np.linalg.solve(_mass.on_cells(spaces, cells), moments[:, :, None])[:, :, 0]
    return np.abs((projection * moments).sum(axis=1))


def _traction_jumps(flow: Flow, stress: np.ndarray) -> np.ndarray:
    """‖jump of Sn‖² on each cell's facets."""
    spaces = flow.spaces
    d = flow.spaces.dim
    sides = spaces.sides_of(spaces.cells.all)
    moments = np.stack([gradient.traction_moments(spaces, s, stress) for s in sides.T], axis=1)
    moments = moments.reshape(sides.size, moments.shape[2])
    scale = spaces.side_areas(sides.ravel()) * np.prod(np.arange(1, d))  # over the reference's
    squares = ((moments + spaces.facets.across(moments)) ** 2).sum(axis=1) / scale
    squares[spaces.facets.exterior] = 0

    sliding = Surface(flow, np.sort(np.concatenate([flow.boundary.slip, flow.boundary.free])))
    modes = moments.shape[1] // d
    u = sliding.table @ sliding.velocity()
    misfit = sliding.table @ moments[sliding.sides].reshape(-1, modes, d)
    misfit *= (sliding.weights / sliding.ds)[:, :, None]
    misfit -= stated_traction(flow, sliding, u)
    misfit -= sliding.n * (misfit * sliding.n).sum(axis=2, keepdims=True)
    squares[sliding.sides] = (sliding.ds * (misfit**2).sum(axis=2)).sum(axis=1)
    return squares.reshape(-1, d + 1).sum(axis=1)
