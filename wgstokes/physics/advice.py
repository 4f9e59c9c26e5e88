"""Warnings about choices that give a valid answer, but hardly the one that was meant."""

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from wgstokes.geometry.cells import Cells
from wgstokes.geometry.quality import NEARLY_SINGULAR, worst_cell
from wgstokes.geometry.turns import Turns
from wgstokes.physics.boundary import Boundary
from wgstokes.support.arguments import warn
from wgstokes.support.parallel import anywhere, largest, total

_FEWEST_KINKS = 4  # fewer are bends that the wall really has
_SMALL_SLAB = 10_000  # velocity unknowns, up to which a solve is quick in any case
_SAME_VISCOSITY = 1e-9
_CONTINUOUS = "if those matter, project the function on a continuous or an H(div) space first"


class Advice:
    """Gives each warning once."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def warn(self, message: str) -> None:
        """Warn at the user's line."""
        if message not in self._given:
            self._given.add(message)
            warn(message)

    def check_cells(self, cells: Cells) -> None:
        """Collective."""
        quality, where = worst_cell(cells)
        if quality < NEARLY_SINGULAR:
            self.warn(
                f"the cell at ({', '.join(f'{x:.4g}' for x in where)}) is curved so far that it is "
                f"nearly singular, with a scaled Jacobian of {quality:.2g}; the flow near it will "
                "be inaccurate, so mend the mesh (gmsh -optimize_ho)"
            )

    def check_derivatives(self, name: str, value: object) -> None:
        """For a force: look for derivatives of discontinuous functions, which lack their jumps."""
        parts = value if isinstance(value, tuple | list) else [value]
        expressions = [part for part in parts if isinstance(part, Expr)]
        if isinstance(value, ufl.classes.Zero):
            self.warn(
                f"{name} is UFL that has simplified to zero, as a derivative of a DG0 function "
                f"does, with its jumps between cells; {_CONTINUOUS}"
            )
        elif any(map(_differentiates_a_jump, expressions)):
            self.warn(
                f"{name} holds a derivative of a discontinuous function, which leaves out its "
                f"jumps between cells; {_CONTINUOUS}"
            )

    def check_viscosity(self, comm: MPI.Comm, viscosity: np.ndarray) -> None:
        """For a problem that leaves out `stress`. Collective."""
        if largest(comm, viscosity) * largest(comm, 1 / viscosity) > 1 + _SAME_VISCOSITY:
            self.warn(
                "the viscosity varies, and the default stress μ∇u then differs from a real "
                'fluid\'s; pass stress="symmetric", or stress="gradient" if you mean it'
            )

    def check_slip(self, boundary: Boundary, default_stress: bool) -> None:
        """Look for slip on walls that are not flat. Collective."""
        if not anywhere(boundary.spaces.comm, boundary.slip.size > 0):
            return
        if boundary.is_slab and boundary.spaces.V.dofmap.index_map.size_global > _SMALL_SLAB:
            self.warn(
                "the mesh is one cell thick between slip planes, so it is a 2D case; "
                "read_mesh(..., flatten=True) solves that many times faster"
            )
        faceted, curved = _shape_of_slip_walls(boundary)
        if default_stress and (faceted or curved):
            self.warn(
                "a slip wall is curved, where the default stress μ∇u is not the fluid's true "
                'one; pass stress="symmetric", or stress="gradient" if you mean it'
            )
        if faceted:
            self.warn(
                "a slip wall is made of flat facets at small angles, whose corners brake the flow "
                "like friction; if it stands for a smooth wall, use curved cells (gmsh -order 2)"
            )


def _differentiates_a_jump(expression: Expr) -> bool:
    return any(
        function.ufl_element().sobolev_space == ufl.L2
        for part in unique_pre_traversal(expression)
        if isinstance(part, ufl.differentiation.CompoundDerivative)
        for function in extract_coefficients(part)
    )


def _shape_of_slip_walls(boundary: Boundary) -> tuple[bool, bool]:
    """Whether flat slip facets meet at small angles, and whether any slip facet is curved."""
    spaces = boundary.spaces
    turns = Turns(spaces, boundary.slip)
    kinks = total(spaces.comm, turns.kinks[: spaces.cells.vertex_map.size_local])
    return bool(kinks >= _FEWEST_KINKS), anywhere(spaces.comm, turns.curved)
