"""How far curved cells are from straight ones."""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import Cells
from wgstokes.support.memo import remembered
from wgstokes.support.parallel import total

NEARLY_SINGULAR = 0.05  # a scaled Jacobian below which a cell spoils the solution around it
_DISTORTED, _MANY = 0.5, 0.01  # a scaled Jacobian, and a share of the cells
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


def is_distorted(cells: Cells) -> bool:
    """Whether many cells are far from straight, as those cut from curved hexahedra. Collective.

    Nearly singular cells rule that out, as a smoother on the exact operator could not bear them.
    """
    quality = scaled_jacobians(cells)
    if total(cells.comm, quality < NEARLY_SINGULAR):
        return False
    return bool(total(cells.comm, quality < _DISTORTED) > _MANY * total(cells.comm, cells.count))
