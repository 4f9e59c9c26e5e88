"""The velocity that carries a unit flux in through a port."""

import math

from petsc4py import PETSc

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from wgstokes.geometry import simplex
from wgstokes.geometry.ridges import ridge_points
from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.boundary import Boundary, Port
from wgstokes.support.operators import assemble_blocks
from wgstokes.support.parallel import Router, accumulate, anywhere, owners

_ROUND_OFF = 1e-10  # of a basis function's value


def inflow_shape(boundary: Boundary, port: Port, slip_friction: np.ndarray) -> np.ndarray:
    """The profile times −n, as facet polynomials (sides, modes, d), with any scale. Collective.

    `slip_friction` is friction over viscosity, on each of the slip sides.
    """
    spaces = boundary.spaces
    elements = boundary.spaces.elements
    points, weights = simplex.quadrature(spaces.dim - 1, 2 * elements.boundary_degree + 2)
    normals = spaces.cells.facet_normals(points, *spaces.split(port.sides))
    areas = np.linalg.norm(normals, axis=2)
    x = spaces.cells.facet_positions(points, *spaces.split(port.sides))
    speed = boundary.coordinates.weight(x[:, :, 0])
    if port.profile == "developed":
        speed *= _developed(boundary, port.sides, points, weights * areas * speed, slip_friction)
    project = weights * simplex.modes(elements.boundary_degree, points).T
    return project @ (-normals * (speed / areas)[:, :, None])


def _developed(
    boundary: Boundary,
    sides: np.ndarray,
    points: np.ndarray,
    ds: np.ndarray,
    slip_friction: np.ndarray,
) -> np.ndarray:
    """The w with −Δw = 1 on the sides and w = 0 beside walls, at points with weights (sides, q).

    Beside a slip wall, its outward slope is −slip_friction · w.
    """
    spaces = boundary.spaces
    comm = boundary.spaces.comm
    variant = basix.LagrangeVariant.equispaced
    degree = max(spaces.degree, 2)
    element = basix.ufl.element("P", simplex.SIMPLEX[spaces.dim], degree, variant)
    dofmap = fem.functionspace(spaces.cells.skeleton, element).dofmap
    on_facets = np.array(element.entity_closure_dofs[spaces.dim - 1])

    def nodes_on(some: np.ndarray) -> np.ndarray:
        cell, facet = spaces.split(some)
        return dofmap.list[spaces.cells.rows[cell, None], on_facets[facet]]

    walls = np.concatenate([boundary.held, boundary.straight])
    walls = np.setdiff1d(walls, np.concatenate([sides, boundary.coordinates.axis]))
    inside, held = (
        accumulate(dofmap.index_map, nodes_on(some), 1.0) > 0 for some in (sides, walls)
    )
    rubbing = boundary.slip[slip_friction > 0]
    rims = inside[nodes_on(boundary.slip[slip_friction > 0])]
    rubs = _rim_masses(spaces, rubbing, rims, element.basix_element, on_facets)
    rubs *= boundary.coordinates.side_weights(rubbing)[:, None, None]
    if not anywhere(comm, (inside & held).any() or rubs.any()):
        return np.ones(ds.shape)
    free = np.flatnonzero((inside & ~held)[: dofmap.index_map.size_local])
    numbers = accumulate(
        dofmap.index_map, free, 1.0 + (comm.exscan(len(free)) or 0) + np.arange(len(free))
    )
    numbers = numbers.astype(np.int64)[nodes_on(np.concatenate([sides, rubbing]))] - 1

    values, slopes = _surface_basis(spaces, sides, points, element.basix_element, on_facets)
    stiffness = np.einsum("sq,sqia,sqja->sij", ds, slopes, slopes)
    blocks = np.concatenate([stiffness, slip_friction[slip_friction > 0, None, None] * rubs])
    loads = np.pad(np.einsum("sq,sqi->si", ds, values), [(0, len(rubbing)), (0, 0)])
    return np.einsum(
        "sqi,si->sq", values, _solve(spaces, len(free), numbers, blocks, loads)[: len(sides)]
    )


def _rim_masses(
    spaces: Spaces,
    sides: np.ndarray,
    on_rim: np.ndarray,
    element: basix.finite_element.FiniteElement,
    on_facets: np.ndarray,
) -> np.ndarray:
    """∫φ_i φ_j over those ridges of sides whose nodes are all `on_rim`, (sides, nodes, nodes)."""
    d = spaces.dim
    along = np.zeros((1, 0))
    weights = np.ones(1)
    if d == 3:
        along, weights = simplex.quadrature(1, 2 * element.degree)
    values = _surface_basis(spaces, sides, ridge_points(along), element, on_facets)[0]
    values = values.reshape(len(sides), d, len(weights), on_facets.shape[1])
    chosen = (on_rim[:, None] | (np.abs(values).max(axis=2) < _ROUND_OFF)).all(axis=2)
    lengths = np.ones(chosen.shape)
    if d == 3:
        x = spaces.cells.facet_positions(simplex.vertices(2), *spaces.split(sides))
        lengths = np.linalg.norm(x[:, [1, 0, 0]] - x[:, [2, 2, 1]], axis=2)
    return np.einsum("sr,q,srqi,srqj->sij", chosen * lengths, weights, values, values)


def _surface_basis(
    spaces: Spaces,
    sides: np.ndarray,
    points: np.ndarray,
    element: basix.finite_element.FiniteElement,
    on_facets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each side's basis functions (sides, q, nodes), and their surface gradients (..., d)."""
    cells = spaces.cells
    cell, facet = spaces.split(sides)
    d = spaces.dim
    X = cells.facet_points(points, cell, facet)
    table = element.tabulate(1, np.ascontiguousarray(X.reshape(-1, d))).reshape(
        d + 1, *X.shape[:2], element.dim
    )
    table = np.take_along_axis(table, on_facets[None, facet, None], axis=3)
    slopes = np.einsum("jsqi,sqja->sqia", table[1:], np.linalg.inv(cells.map(X, cell)[1]))
    n = cells.normals(X, cell, facet)
    n /= np.linalg.norm(n, axis=2, keepdims=True)
    return table[0], slopes - np.einsum("sqib,sqb,sqa->sqia", slopes, n, n)


def _solve(
    spaces: Spaces, size: int, numbers: np.ndarray, blocks: np.ndarray, loads: np.ndarray
) -> np.ndarray:
    """Assemble and solve; return the solution at `numbers`, with zero for −1."""
    comm = spaces.comm
    used = numbers >= 0
    scale = comm.allreduce(np.abs(blocks).sum()) / comm.allreduce(math.prod(blocks.shape[:2]))
    matrix = assemble_blocks(comm, (size, size), numbers, numbers, blocks / scale)
    ranks, first = owners(comm, size, numbers[used])
    router = Router(comm, ranks)
    x, b = matrix.createVecs()
    rows = router.send(numbers[used]) - first
    np.add.at(b.array_w, rows, router.send(loads[used]))
    factors = PETSc.PC().create(comm)
    factors.setOperators(matrix)
    factors.setType(PETSc.PC.Type.CHOLESKY)
    factors.setFactorSolverType(PETSc.Mat.SolverType.MUMPS)
    factors.apply(b, x)
    factors.destroy()
    result = np.zeros(numbers.shape)
    result[used] = router.reply(x.array_r[rows])
    return result
