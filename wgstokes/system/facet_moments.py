"""A velocity's normal dofs on sides, and its moments ⟨u·n, ψ⟩ for the facet modes ψ.

Under the Piola map, no motion of the mesh changes the matrices between them.
"""

import numpy as np
import ufl
from ufl import TestFunction, TrialFunction

from wgstokes.geometry.spaces import Spaces
from wgstokes.lift.local_form import LocalForm
from wgstokes.lift.symbols import Symbols
from wgstokes.support.memo import remembered_while_moving


@LocalForm
def _normal_moments_of_basis(s: Symbols) -> ufl.Form:
    return ufl.dot(TrialFunction(s.V), s.n) * TestFunction(s.N) * s.ds


@remembered_while_moving
def to_moments(spaces: Spaces, sides: np.ndarray) -> np.ndarray:
    """(sides, modes, dofs)."""
    columns = spaces.facet_columns[spaces.split(sides)[1]]
    matrices = _normal_moments_of_basis.on_sides(spaces, sides)
    return np.take_along_axis(matrices, columns[:, None], axis=2)


@remembered_while_moving
def from_moments(spaces: Spaces, sides: np.ndarray) -> np.ndarray:
    """(sides, dofs, modes)."""
    return np.linalg.inv(to_moments(spaces, sides))
