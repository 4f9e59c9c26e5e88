"""How far curved cells are from straight ones."""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import Cells, adjugates
from wgstokes.support.memo import remembered
from wgstokes.support.parallel import anywhere, first_row, total

NEARLY_SINGULAR = 0.05  # a scaled Jacobian below which a cell spoils the solution around it
_DISTORTED, _MANY = 0.5, 0.01  # a scaled Jacobian, and a share of the cells
_CRUSHED = 1e-3  # of a cell's first volume
_SAMPLES = 4  # along each edge


@remembered
def scaled_jacobians(cells: Cells) -> np.ndarray:
    """(cells,), the least |det J| over the greatest: 1 if straight, and 0 if the cell folds."""
    points = simplex.lattice(cells.dim, _SAMPLES)[:, 1:] / _SAMPLES
    curved = np.flatnonzero(cells.curved)
    determinants = np.linalg.det(cells.jacobians(points, curved))
    determinants *= np.sign(determinants.sum(axis=1, keepdims=True))
    result = np.ones(cells.count)
    result[curved] = np.maximum(determinants.min(axis=1), 0) / determinants.max(axis=1)
    return result


def worst_cell(cells: Cells) -> tuple[float, list[float]]:
    """The least scaled Jacobian, and the centre of its cell. Collective."""
    quality = scaled_jacobians(cells)
    mine = (np.inf, list[float]())
    if cells.count:
        centre = cells.nodes[quality.argmin(), : cells.dim + 1, : cells.dim].mean(axis=0)
        mine = float(quality.min()), centre.tolist()
    return min(cells.comm.allgather(mine))


def _determinants(cells: Cells, nodes: np.ndarray) -> np.ndarray:
    d = cells.dim
    element = cells.element.basix_element
    points = simplex.even_points(d, _SAMPLES * (element.degree > 1))
    slopes = element.tabulate(1, points)[1:, :, :, 0]
    jacobians = np.tensordot(nodes, slopes, (1, 2)).transpose(0, 3, 1, 2).reshape(-1, d, d)
    return adjugates(jacobians)[1].reshape(cells.count, len(points))


@remembered
def _first_determinants(cells: Cells) -> np.ndarray:
    return _determinants(cells, cells.nodes[:, :, : cells.dim])


def first_fold(cells: Cells, x: np.ndarray, is_revolved: bool) -> np.ndarray | None:
    """Where a cell would be crushed, or cross an axis, at other coordinates. Collective."""
    d = cells.dim
    nodes = x[cells.node_numbers, :d]
    first = _first_determinants(cells.at_start)
    # A point that was nearly singular from the start says nothing.
    counts = first / cells.at_start.own_frame[1][:, None] > NEARLY_SINGULAR
    is_bad = (counts & ~(_determinants(cells, nodes) * first > _CRUSHED * first**2)).any(axis=1)
    if is_revolved:
        is_bad |= nodes[:, :, 0].min(axis=1) < -_CRUSHED * np.ptp(nodes[:, :, 0], axis=1)
    if not anywhere(cells.comm, is_bad):
        return None
    return first_row(cells.comm, cells.nodes[is_bad, :, :d].mean(axis=1))[0]


def is_distorted(cells: Cells) -> bool:
    """Whether many cells are far from straight, as those cut from curved hexahedra. Collective.

    Nearly singular cells rule that out, as a smoother on the exact operator could not bear them.
    """
    quality = scaled_jacobians(cells)
    if total(cells.comm, quality < NEARLY_SINGULAR):
        return False
    return bool(total(cells.comm, quality < _DISTORTED) > _MANY * total(cells.comm, cells.count))
