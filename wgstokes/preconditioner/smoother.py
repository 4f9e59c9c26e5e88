"""Smoothers that ignore stretching: exact solves on the unknowns at lines of nodes.

A node lies inside a vertex, an edge, a face or a cell, and its patch is named by the clusters at
its corners. So on even cells each such entity is a patch, and in a boundary layer so are all those
that lie above one another.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from wgstokes.geometry.spaces import Spaces
from wgstokes.lift.nodal import Coefficients, NodalBasis
from wgstokes.lift.pointwise import sorted_modes
from wgstokes.lift.revolved import radii
from wgstokes.physics.material import cell_means
from wgstokes.preconditioner.clusters import Clusters, scramble
from wgstokes.preconditioner.diffusion import (
    diffusion_factors,
    diffusion_tables,
    gradient_terms,
    gradient_vectors,
    jump_matrices,
)
from wgstokes.preconditioner.patches import Patches, PatchSolver, Slots
from wgstokes.preconditioner.walls import wall_nodes
from wgstokes.support.parallel import global_indices
from wgstokes.system.discretisation import Discretisation


def node_slots(clusters: Clusters, lattice: np.ndarray, numbers: np.ndarray) -> Slots:
    """Slots at the nodes `lattice` (slots, d + 1) of each cell, with the unknowns `numbers`."""
    supports, kind = np.unique(lattice > 0, axis=0, return_inverse=True)
    patch = np.column_stack([clusters.key(corners) for corners in supports])
    rank = np.column_stack([clusters.ranks[:, corners].max(axis=1) for corners in supports])
    site = scramble(clusters.vertices) @ lattice.T.astype(np.uint64)
    return Slots(numbers, patch[:, kind], site, rank[:, kind])


@functools.cache
def _tables(basis: NodalBasis) -> np.ndarray:
    """(terms, slots, slots), for diffusion, mass, drag on each facet, and wind along each X_j."""
    nodes = len(basis.lattice)
    traces = np.eye(nodes)[basis.node]
    jumps = jump_matrices(traces)
    diffusion = diffusion_tables(basis.gradient, basis.lift, jumps)
    mass = basis.modes.T @ basis.modes
    drag = -traces.swapaxes(1, 2) @ (basis.facet_modes.T @ basis.facet_modes) @ jumps
    wind = basis.modes[: basis.gradient.shape[1]].T @ basis.gradient
    others = np.zeros((1 + len(drag) + len(wind), *diffusion.shape[1:]))
    others[0, :nodes, :nodes], others[-len(wind) :, :nodes, :nodes] = mass, wind
    others[1 : -len(wind), :nodes] = drag
    return np.concatenate([diffusion, others])


def _factors(spaces: Spaces, c: Coefficients) -> np.ndarray:
    """(cells, terms), the factors on `_tables`."""
    cells = spaces.cells.straight
    sides = spaces.sorted_sides
    drag = c.drag[sides] * cells.steepness
    wind = np.einsum("cja,ca->cj", cells.barycentric_gradients[:, 1:], c.wind)
    others = np.abs(cells.determinant)[:, None] * np.column_stack([c.resistance, drag, wind])
    return np.hstack([diffusion_factors(cells, c.viscosity, c.gaps.share[sides]), others])


def _revolved_matrices(discretisation: Discretisation, c: Coefficients) -> np.ndarray:
    """(cells, slots, slots) for u_z in a body of revolution.

    No means would do, as a value on the axis is thousands of times as stiff as the others.
    """
    spaces = discretisation.spaces
    cells = spaces.cells
    basis = discretisation.nodal.basis
    nodes = len(basis.lattice)
    modes = sorted_modes(spaces.elements)[cells.order_index]
    terms = gradient_terms(basis.gradient, basis.lift, jump_matrices(np.eye(nodes)[basis.node]))
    vectors = gradient_vectors(cells.straight, c.gaps.share[spaces.sorted_sides])
    along_r, along_z = (modes @ np.tensordot(vectors[:, :, a], terms, 1) for a in range(2))
    values = modes[:, :, :nodes] @ basis.modes
    over_r = 1 / radii(spaces, cells.all)
    along_r[:, :, :nodes] -= values * over_r[:, :, None]
    weights = over_r / cell_means(spaces, over_r)[:, None] * spaces.elements.material_rule[1]
    weights = (weights * np.abs(cells.straight.determinant)[:, None])[:, :, None]
    matrices = c.viscosity[:, None, None] * sum(G.mT @ (weights * G) for G in (along_r, along_z))
    matrices[:, :nodes, :nodes] += c.resistance[:, None, None] * values.mT @ (weights * values)
    rest = replace(c, viscosity=0 * c.viscosity, resistance=0 * c.resistance)
    return matrices + np.tensordot(_factors(spaces, rest), _tables(basis), 1)


class NodalSmoother:
    """Patches of BDM's nodal dofs."""

    def __init__(self, discretisation: Discretisation, clusters: Clusters) -> None:
        self._spaces = spaces = discretisation.spaces
        self._discretisation = discretisation
        self._nodal = discretisation.nodal
        basis = discretisation.nodal.basis
        self._basis = basis
        numbers = global_indices(spaces.V.dofmap.index_map)
        numbers[discretisation.boundary.fixed] = -1
        numbers = self._with_neighbours(numbers[spaces.sorted_dofs[:, basis.dof]], -1)
        lattice = np.vstack([basis.lattice, basis.lattice[basis.node.ravel()]])
        slots = node_slots(clusters, lattice, numbers)
        self._patches = Patches(spaces.comm, discretisation.velocity.size, slots)

    def _with_neighbours(self, values: np.ndarray, outside: float) -> np.ndarray:
        """From values at each cell's nodes, (cells, nodes, ...), those at all its slots."""
        spaces = self._spaces
        node = self._basis.node
        cell, facet = spaces.sorted_facets(np.arange(spaces.facets.index.size))
        result = np.empty(
            (len(values), values.shape[1] + node.size, *values.shape[2:]), values.dtype
        )
        result[:, : values.shape[1]] = values
        for place, nodes in enumerate(node.T):  # one at a time, which saves much memory
            across = spaces.facets.across(values[cell, nodes[facet]])
            across[spaces.facets.exterior] = outside
            result[:, values.shape[1] + place :: node.shape[1]] = across[spaces.sorted_sides]
        return result

    def factorise(self, c: Coefficients, symmetric: bool, plane: bool = False) -> PatchSolver:
        """The smoother for these coefficients. It takes the stress as μ∇u in any case.

        If `plane`, it is for the operator of nodal.c, even in a body of revolution.
        """
        tables = _tables(self._basis)
        factors = _factors(self._spaces, c)
        vectors = self._with_neighbours(self._nodal.vectors(), 0)
        tensors = None
        is_revolved = self._discretisation.boundary.coordinates.is_revolved and not plane
        if is_revolved:  # u_r has the hoop strain too
            over_r = cell_means(self._spaces, 1 / radii(self._spaces, self._spaces.cells.all))
            hoop = np.multiply.outer(c.viscosity * over_r**2, np.diag([1, 0]))
            c = replace(c, tensor=hoop if c.tensor is None else hoop + c.tensor)
        if c.tensor is not None:
            sizes = np.abs(self._spaces.cells.straight.determinant)[:, None, None]
            tensors = tables[-2 * self._spaces.dim - 2].copy(), sizes * c.tensor  # that of the mass
        discretisation = self._discretisation
        diagonal = None
        if c.impedance is not None:
            diagonal = wall_nodes(discretisation).diagonal(discretisation, c.impedance)
        further: dict[str, Any] = {"tensors": tensors, "diagonal": diagonal}
        if is_revolved:
            matrices = _revolved_matrices(discretisation, c)
            return PatchSolver(self._patches, None, matrices, vectors, symmetric, **further)
        return PatchSolver(self._patches, tables, factors, vectors, symmetric, **further)

    def revolved_diagonal(self, c: Coefficients) -> np.ndarray:
        """About that of a body of revolution without convection, on the owned dofs. Collective."""
        layout = self._discretisation.velocity
        matrices = _revolved_matrices(self._discretisation, replace(c, wind=0 * c.wind))
        squares = (self._nodal.vectors() ** 2).sum(axis=3)
        entries = np.einsum("cii->ci", matrices)[:, : squares.shape[1], None] * squares
        dofs = self._spaces.sorted_dofs[:, self._basis.dof]
        return layout.collect(np.bincount(dofs.ravel(), entries.ravel(), len(layout.zeros())))

    def lumped_mass(self, weights: np.ndarray) -> PatchSolver:
        """The inverse of Σ weight |det J| u · v over the nodes, with a weight for each cell."""
        own = np.pad(np.eye(len(self._basis.lattice)), (0, self._basis.node.size))
        factors = weights * np.abs(self._spaces.cells.straight.determinant)
        vectors = self._with_neighbours(self._basis.vectors(self._spaces.cells.straight), 0)
        return PatchSolver(self._patches, own[None], factors[:, None], vectors)


class ContinuousSmoother:
    """Patches of the nodes of continuous P_k, whose d components share one matrix.

    Args:
        discretisation: The discretisation.
        clusters: Its clusters.
        numbers: (cells, nodes), global node numbers, or −1 where the velocity is given.
        size: The number of nodes that this rank owns.
    """

    def __init__(
        self, discretisation: Discretisation, clusters: Clusters, numbers: np.ndarray, size: int
    ) -> None:
        self._spaces = discretisation.spaces
        self._basis = discretisation.nodal.basis
        slots = node_slots(clusters, self._basis.lattice, numbers[:, :, None])
        self._patches = Patches(self._spaces.comm, size, slots)

    def factorise(self, c: Coefficients, symmetric: bool) -> PatchSolver:
        """The smoother for coefficients whose shares are zero, as nothing jumps."""
        nodes = len(self._basis.lattice)
        tables = _tables(self._basis)[:, :nodes, :nodes]
        factors = _factors(self._spaces, c)
        return PatchSolver(self._patches, tables, factors, None, symmetric, self._spaces.dim)
