"""A viscosity that varies inside cells, laid out for `weigh` in kernels.c.

The quadrature points belong to a cell's own vertex order, which no partition changes. So each order
has its own table of the sorted frame's modes.
"""

import functools

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Elements, Spaces
from wgstokes.lift import revolved
from wgstokes.lift.frame import LANES
from wgstokes.physics.material import Material


@functools.cache
def sorted_modes(elements: Elements) -> np.ndarray:
    """The modes of P_{k+1} at the material rule's points, (orders, q, modes)."""
    points = elements.material_rule[0]
    orders = simplex.vertex_orders(elements.dim)
    moved = [simplex.reorder(points, np.argsort(order)) for order in orders]
    return np.array([simplex.modes(elements.degree + 1, some) for some in moved])


@functools.cache
def grouped_modes(elements: Elements) -> np.ndarray:
    """The same as (orders, modes, q), with q padded to whole groups of lanes."""
    table = sorted_modes(elements).swapaxes(1, 2)
    return np.pad(table, [(0, 0), (0, 0), (0, -table.shape[2] % LANES)]).copy()


def pack(
    spaces: Spaces, material: Material
) -> tuple[int, np.ndarray | None, np.ndarray | None, bool, bool]:
    """The arguments of `stresses` from `groups` to `revolved`."""
    if material.viscosity.shape[1] == 1:
        return 0, None, None, False, False
    d = spaces.dim
    count = spaces.cells.count
    weights = spaces.elements.material_rule[1]
    groups = -(-len(weights) // LANES)
    tangent = material.tangent
    rows = (2 + d**2 if tangent else 1) + 2 * material.is_revolved
    points = np.zeros((count + -count % LANES, rows, groups * LANES))
    used = points[:count, :, : len(weights)]
    used[:, 0] = material.viscosity * weights
    if tangent:
        used[:, 1] = tangent.factor * weights
        direction = tangent.direction[:, :, :d, :d].reshape(count, len(weights), d**2)
        used[:, 2 : 2 + d**2] = direction.swapaxes(1, 2)
    if material.is_revolved:
        used[:, -2:] = revolved.kernel_rows(spaces, material)
    table = grouped_modes(spaces.elements)
    return groups, table, points, tangent is not None, material.is_revolved
