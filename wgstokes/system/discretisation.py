"""The parts of a problem that no change of its data touches."""

import functools
import math

from petsc4py import PETSc

import numpy as np
import ufl
from ufl import TestFunction, TrialFunction

from wgstokes import forms
from wgstokes.geometry.spaces import Spaces, legendre_element
from wgstokes.lift.assemble import Assembler
from wgstokes.lift.divergence import Divergence
from wgstokes.lift.jumps import Jumps
from wgstokes.lift.local_form import LocalForm
from wgstokes.lift.nodal import NodalCells
from wgstokes.lift.symbols import Symbols
from wgstokes.physics.boundary import Boundary
from wgstokes.support.operators import Layout, assemble_blocks
from wgstokes.support.parallel import global_indices


@LocalForm
def _divergence(s: Symbols) -> ufl.Form:
    return forms.divergence(TrialFunction(s.V), TestFunction(s.Q))


@LocalForm
def _pressure_integral(s: Symbols) -> ufl.Form:
    return TestFunction(s.Q) * s.dx


@LocalForm
def _velocity_integral(s: Symbols) -> ufl.Form:
    axes = ufl.FunctionSpace(s.cell, legendre_element(s.elements.dim, 0, (s.elements.dim,)))
    constant_mode = math.sqrt(math.factorial(s.elements.dim))
    return forms.mass(TrialFunction(s.V), TestFunction(axes), 1 / constant_mode)


class Discretisation:
    """Spaces, conditions and the divergence. A block vector is each rank's owned u, then its p.

    Attributes:
        velocity: The layout of velocity vectors.
        sizes: The numbers of velocity and pressure unknowns that this rank owns.
    """

    def __init__(self, spaces: Spaces, boundary: Boundary) -> None:
        self.spaces, self.boundary, self.comm = spaces, boundary, spaces.comm
        self.jumps, self.assemble = Jumps(spaces), Assembler(spaces)
        self.nodal = NodalCells(self.jumps)
        self.velocity = Layout(self.comm, spaces.V.dofmap.index_map, boundary.fixed)
        self.sizes = (self.velocity.size, spaces.Q.dofmap.index_map.size_local)
        self.divergence = Divergence(self.jumps, self.velocity)

    @functools.cached_property
    def divergence_matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """B and Bᵀ as sparse matrices, with the fixed dofs left out. Collective."""
        spaces = self.spaces
        columns = global_indices(spaces.V.dofmap.index_map)
        columns[self.boundary.fixed] = -1
        rows = global_indices(spaces.Q.dofmap.index_map)[spaces.pressure_dofs]
        blocks = self.divergence_blocks(spaces.cells.all)
        columns = columns[spaces.velocity_dofs]
        B = assemble_blocks(self.comm, self.sizes[::-1], rows, columns, blocks)
        return B, B.transpose(PETSc.Mat())

    def divergence_blocks(self, cells: np.ndarray) -> np.ndarray:
        """−(div v, q) on cells. Under the Piola map it does not depend on their size."""
        blocks = _divergence.on_cells(self.spaces, cells)
        blocks[np.abs(blocks) < 1e-13] = 0
        return blocks

    @functools.cached_property
    def pressure_integrals(self) -> np.ndarray:
        """∫q for each owned pressure basis function."""
        return self.pressure_array(_pressure_integral.on_cells(self.spaces, self.spaces.cells.all))

    @functools.cached_property
    def velocity_integrals(self) -> np.ndarray:
        """∫v over each cell for its basis functions, (cells, d, dofs)."""
        return _velocity_integral.on_cells(self.spaces, self.spaces.cells.all)

    def pressure_array(self, values: np.ndarray) -> np.ndarray:
        """The owned entries of a pressure vector, from values (cells, dofs)."""
        array = np.empty(self.sizes[1])
        array[self.spaces.pressure_dofs] = values
        return array

    def vector(self, u: np.ndarray | float = 0.0, p: np.ndarray | float = 0.0) -> PETSc.Vec:
        """A new block vector."""
        vector = PETSc.Vec().createMPI((sum(self.sizes), PETSc.DETERMINE), comm=self.comm)
        for part, values in zip(self.split(vector.array_w), (u, p), strict=True):
            part[:] = values
        return vector

    def pressure_vector(self) -> PETSc.Vec:
        """A new vector of the owned pressure dofs."""
        return PETSc.Vec().createMPI((self.sizes[1], PETSc.DETERMINE), comm=self.comm)

    def split(self, array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the velocity and the pressure in a block vector's array."""
        return array[: self.sizes[0]], array[self.sizes[0] :]
