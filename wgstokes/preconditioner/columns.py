"""Darcy's law on each column of cells: the short waves of the pressure in a layer or a time step.

A column is the cells whose vertices lie in the same clusters; on even cells, it is one cell. Two
kinds of flow relieve a pressure there:

- Any velocity that the cells can hold, with their own small mobility w₀. That is B W Bᵀ, for W the
  inverse mass matrix times w₀. Giving the pressure a value p̂ on each facet makes it local, as the
  least Σ_T (w₀∇_w p, ∇_w p) over all p̂.
- A flow that is smooth across the column, with the far greater mobility w. It sees the gradient
  along the short edges, which gives w₀ the value w in those directions. It also sees p̄, the part
  of the pressure that is the same all through the column, and adds (γp̄, p̄) with γ ~ w/h².

With w for all waves, those that the second flow misses would be left with tiny eigenvalues.
"""

import functools

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Elements
from wgstokes.lift.frame import Frame
from wgstokes.lift.nodal import Coefficients
from wgstokes.preconditioner.clusters import Clusters, scramble
from wgstokes.preconditioner.coefficients import hindered
from wgstokes.preconditioner.diffusion import diffusion_factors, diffusion_tables, jump_matrices
from wgstokes.preconditioner.patches import PRIVATE, Patches, PatchSolver, Slots
from wgstokes.support.parallel import global_indices
from wgstokes.system.discretisation import Discretisation

# These four took the fewest iterations on films, layers and pipes; a factor of 2 matters little.
_SHARE_BETWEEN_COLUMNS = 0.55  # of the jump to a neighbouring column, which is held at zero
_SMOOTH_FLOW = 0.6  # γ over (k + 1)(k + d) w / h²
_OWN_FLOW = 2.5  # w₀ over the mobility of a single basis function
_LIMIT = 10.0  # a wave as short as h has a mobility of at most h² / μ, over this
# In viscous cells other than needles, μM⁻¹ relieves the same waves, so this term takes them less.
_OVERLAP = 3.0
_CELL_WAVE = 0.01  # the stiffness of a wave some cells long, over that of a basis function
_NEEDLE_GAIN = 2.2  # on H⁻¹ in a mesh of needles, whose inf-sup constant is smaller
_LEAK = 1e-3  # a mass term, over the domain's length squared, for a column that fills the domain


@functools.cache
def _tables(frame: Frame, elements: Elements) -> np.ndarray:
    """(terms, slots, slots) for diffusion, for mass and for γ. The slots hold p, p̂ and p̄."""
    low = frame.low
    to_modes = elements.pressure_modes
    lifts = frame.lift[:, : frame.modes]
    jumps = jump_matrices(lifts[:, :low].swapaxes(1, 2) @ to_modes)
    diffusion = diffusion_tables(frame.derivative[:, :, :low] @ to_modes, lifts, jumps)
    tables = np.pad(diffusion, [(0, 2), (0, low), (0, low)])
    tables[-2, :low, :low] = to_modes.T @ to_modes
    # (γp̄, p̄) is the greatest 2(γp, z) − (γz, z) over the z that are the same all through.
    degree = frame.degree - 1
    points = simplex.lattice(frame.dim, degree)[:, 1:] / max(degree, 1)
    even = np.linalg.inv(simplex.modes(degree, points))
    tables[-1, :low, -low:], tables[-1, -low:, :low] = to_modes.T @ even, even.T @ to_modes
    tables[-1, -low:, -low:] = -even.T @ even
    return tables


def _projectors(corners: np.ndarray, together: np.ndarray) -> np.ndarray:
    """(cells, d, d), onto the edges whose ends are `together`, (cells, d + 1, d + 1)."""
    edges = corners - np.take_along_axis(corners, together.argmax(axis=2)[:, :, None], axis=1)
    projectors = np.zeros((len(corners), corners.shape[2], corners.shape[2]))
    for edge in edges.swapaxes(0, 1)[1:]:  # Gram–Schmidt
        edge = edge - np.einsum("cab,cb->ca", projectors, edge)
        square = np.einsum("ca,ca->c", edge, edge)
        projectors += np.einsum("ca,cb,c->cab", edge, edge, 1 / np.where(square > 0, square, 1))
    return projectors


class Columns:
    """The columns as patches. Making them is collective."""

    def __init__(self, discretisation: Discretisation, clusters: Clusters) -> None:
        self._discretisation = discretisation
        spaces = discretisation.spaces
        facets, sides, d = spaces.facets, spaces.sorted_sides, spaces.dim
        column = scramble(clusters.key(slice(None)))
        # Σ|∇Λ|², for Λ the sum of the barycentric coordinates in one cluster, is about 1/h².
        together = clusters.names[:, :, None] == clusters.names[:, None]
        self._stacked = together.sum(axis=(1, 2)) > d + 1
        slopes = together @ spaces.cells.straight.barycentric_gradients
        self._steepness = ((slopes**2).sum(axis=2) / together.sum(axis=2)).sum(axis=1)

        self._across = _projectors(spaces.cells.straight.corners, together)

        own = np.repeat(column, d + 1)
        inside = facets.across(own) == own
        self._share = np.where(inside, 1, _SHARE_BETWEEN_COLUMNS)[sides]
        boundary = discretisation.boundary
        inside[np.setdiff1d(boundary.open, boundary.compliant)] = False

        # Each kind of slot: its numbers, its sites, and the keys of its private unknowns.
        p = global_indices(spaces.Q.dofmap.index_map)[spaces.sorted_pressure_dofs]
        pressure = p, np.broadcast_to(scramble(2 * p[:, :1]), p.shape), 0 * p
        modes = discretisation.jumps.frame.facet_modes
        facet = np.repeat(global_indices(facets.index_map)[facets.index[sides]], modes, axis=1)
        on_facets = (
            np.repeat(np.where(inside[sides], PRIVATE, -1), modes, axis=1),
            scramble(2 * facet + 1),
            scramble(facet * modes + np.arange(facet.shape[1]) % modes),
        )
        lattice = simplex.lattice(d, spaces.degree - 1).astype(np.uint64)
        nodes = column[:, None] + scramble(clusters.names) @ lattice.T
        smooth = (
            np.broadcast_to(np.where(self._stacked, PRIVATE, -1)[:, None], p.shape),
            nodes,
            nodes,
        )

        numbers, sites, keys = (
            np.concatenate(parts, axis=1, dtype=dtype, casting="unsafe")
            for *parts, dtype in zip(
                pressure, on_facets, smooth, (np.int64, np.uint64, np.uint64), strict=True
            )
        )
        patch, rank = (
            np.broadcast_to(a[:, None], sites.shape) for a in (column, clusters.ranks.max(axis=1))
        )
        slots = Slots(numbers[:, :, None], patch, sites, rank)
        self._patches = Patches(spaces.comm, discretisation.sizes[1], slots, keys, hubs=p.shape[1])

    def factorise(self, c: Coefficients, mobility: np.ndarray, needles: float) -> PatchSolver:
        """The solver for coefficients, their mobility w, (cells,), and the share of needles."""
        spaces = self._discretisation.spaces
        frame = self._discretisation.jumps.frame
        cells = spaces.cells.straight
        d = spaces.dim
        k = spaces.degree
        limited = 1 / (1 / mobility + _LIMIT * c.viscosity * self._steepness)
        mobility = np.where(self._stacked, limited, mobility)
        own = 1 / (c.viscosity * spaces.stiffness / _OWN_FLOW + c.resistance)
        own = np.where(self._stacked, np.minimum(own, mobility), mobility)
        leak = _LEAK * own / spaces.cells.length**2
        gamma = _SMOOTH_FLOW * (k + 1) * (k + d) * (mobility - own) * self._steepness + leak
        masses = np.abs(cells.determinant)[:, None] * np.column_stack([leak, gamma])
        tensor = own[:, None, None] * np.eye(d) + (mobility - own)[:, None, None] * self._across
        tensor = hindered(c, tensor)
        viscous = c.viscosity * spaces.stiffness * _CELL_WAVE
        viscous /= viscous + c.resistance
        tensor *= (1 + (_OVERLAP - 1) * viscous * (1 - needles))[:, None, None]
        factors = np.hstack([diffusion_factors(cells, tensor, self._share), masses])
        factors /= 1 + needles * (_NEEDLE_GAIN - 1)
        return PatchSolver(self._patches, _tables(frame, spaces.elements), factors)
