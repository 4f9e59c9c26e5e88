"""The parts of a problem that no change of its data touches."""

import functools
import math
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from scipy.sparse import csc_array
from ufl import TestFunction, TrialFunction

from wgstokes import forms
from wgstokes.geometry.spaces import legendre_element
from wgstokes.lift.assemble import Assembler
from wgstokes.lift.divergence import Divergence
from wgstokes.lift.jumps import Jumps
from wgstokes.lift.local_form import LocalForm
from wgstokes.lift.mass import Mass
from wgstokes.lift.nodal import NodalCells
from wgstokes.lift.symbols import Symbols
from wgstokes.physics.boundary import Boundary
from wgstokes.physics.material import at_points
from wgstokes.physics.term import DensityValues
from wgstokes.support.memo import forget
from wgstokes.support.operators import Layout, assemble_blocks
from wgstokes.support.parallel import anywhere, global_indices, total
from wgstokes.system.circuits import Circuits
from wgstokes.system.ports import Ports
from wgstokes.system.profiles import inflow_shape
from wgstokes.system.surfaces import Surfaces

_ROUND_OFF = 1e-13  # entries of the divergence are of order one, or else exactly zero


@LocalForm
def _divergence(s: Symbols) -> ufl.Form:
    return forms.divergence(TrialFunction(s.V), TestFunction(s.Q))


@LocalForm
def _momentum(s: Symbols) -> ufl.Form:
    return forms.mass(s.u, TestFunction(s.V), s.material)


@LocalForm
def _pressure_integral(s: Symbols) -> ufl.Form:
    return TestFunction(s.Q) * s.dx


@LocalForm
def _velocity_integral(s: Symbols) -> ufl.Form:
    axes = ufl.FunctionSpace(s.cell, legendre_element(s.elements.dim, 0, (s.elements.dim,)))
    constant_mode = math.sqrt(math.factorial(s.elements.dim))
    return forms.mass(TrialFunction(s.V), TestFunction(axes), 1 / constant_mode)


class _Profiles(NamedTuple):
    """The inlets' shapes, with what they were found for."""

    slip_friction: np.ndarray
    version: int
    shapes: list[np.ndarray]
    normals: list[np.ndarray]


class Discretisation:
    """Spaces, conditions and the divergence. A block vector is each rank's owned u, then its p.

    The pressure part ends with the unknowns of any `ports`.

    Attributes:
        velocity: The layout of velocity vectors.
        sizes: The numbers of velocity and pressure unknowns that this rank owns.
        surfaces: The boundaries that the fluid moves, if there are any.
    """

    def __init__(self, boundary: Boundary) -> None:
        spaces = boundary.spaces
        self.spaces = spaces
        self.boundary = boundary
        self.comm = spaces.comm
        self.jumps = Jumps(spaces)
        self.assemble = Assembler(spaces)
        self.nodal = NodalCells(self.jumps)
        self.velocity = Layout(self.comm, spaces.V.dofmap.index_map, boundary.fixed)
        self.divergence = Divergence(self.jumps)
        self.ports = Ports(boundary, len(self.velocity.zeros()), self.divergence.add_transposed)
        self.circuits = Circuits(boundary)
        self.sizes = (self.velocity.size, spaces.Q.dofmap.index_map.size_local + self.ports.owned)
        self._profiles: _Profiles | None = None
        self._version = boundary.coordinates.version
        has_surfaces = boundary.free_surfaces or boundary.compliant_walls
        self.surfaces = Surfaces(boundary) if has_surfaces else None

    def follow_mesh(self) -> None:
        """Take up the mesh's present coordinates, unless it has. Collective."""
        version = self.boundary.coordinates.version
        if version == self._version:
            return
        self._version = version
        self.spaces.follow_mesh(version)
        self.jumps.follow_mesh()
        self.nodal.follow_mesh()
        masses = "_mass", "pressure_mass", "velocity_mass"
        forget(self, *masses, "pressure_integrals", "velocity_integrals")

    def constrain(self, u: np.ndarray, y: np.ndarray) -> None:
        """Set y to Bu, for a local velocity: −(div u, q), and the ports' fluxes. Collective."""
        y[:] = 0
        self.divergence.add(u, y)
        if self.ports.count:
            self.ports.tail(y)[:] = self.ports.flux(u)[: self.ports.owned]

    def port_fluxes(self, x: np.ndarray) -> np.ndarray:
        """Each port's Q, for a block vector's array or its velocity part. Collective."""
        if not self.ports.count:
            return np.zeros(0)
        return self.ports.flux(self.velocity.spread(x[: self.sizes[0]]))

    def add_gradient(self, p: np.ndarray, y: np.ndarray) -> None:
        """Add Bᵀp to a local vector. Collective."""
        self.divergence.add_transposed(p, y)
        if self.ports.count:
            self.ports.push(self.ports.unknowns(p), y)

    def gradient(self, p: np.ndarray, y: np.ndarray) -> None:
        """Set the owned velocity entries y to Bᵀp, with zero for the fixed ones. Collective."""
        self.velocity.sum(functools.partial(self.add_gradient, p), y)

    @functools.cached_property
    def _mass(self) -> Mass:
        return Mass(self.jumps)

    def momentum(self, u: np.ndarray, density: DensityValues = 1.0) -> np.ndarray:
        """(ρu, v) over this rank's cells, for owned dofs u and each local dof. Collective."""
        spaces = self.spaces
        local = self.velocity.spread(u)
        work = self.velocity.zeros()
        if isinstance(density, np.ndarray):
            values = {"u": local[spaces.velocity_dofs], "material": at_points(spaces, density)}
            moments = _momentum.on_cells(spaces, spaces.cells.all, **values)
            spaces.add_to_velocity(work, spaces.cells.all, moments)
            return work
        self._mass.add(local, work)
        work *= density
        return work

    def norm(self, u: np.ndarray) -> float:
        """The L² norm of owned velocity dofs. Collective."""
        self._mass.add(local := self.velocity.spread(u), work := self.velocity.zeros())
        return math.sqrt(abs(total(self.comm, local @ work)))

    def inflow_shapes(self, slip_friction: np.ndarray, in_motion: bool) -> list[np.ndarray]:
        """`inflow_shape` for each of the boundary's `inlets`. Collective.

        While the mesh is `in_motion` they stretch with their ports, and are not found anew.
        """
        inlets = self.boundary.inlets
        if not inlets:
            return []
        last = self._profiles
        is_same = last and np.array_equal(last.slip_friction, slip_friction)
        is_same = is_same and last and (in_motion or last.version == self._version)
        normals = [self.spaces.unit_normals(port.sides)[:, None] for port in inlets]
        if anywhere(self.comm, not is_same) or not last:
            shapes = [inflow_shape(self.boundary, port, slip_friction) for port in inlets]
            self._profiles = last = _Profiles(slip_friction, self._version, shapes, normals)
        if last.version == self._version:
            return last.shapes
        triples = zip(last.shapes, last.normals, normals, strict=True)
        return [(shape @ old.mT) * new for shape, old, new in triples]

    @functools.cached_property
    def divergence_matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """B and Bᵀ as sparse matrices, with the fixed dofs left out. Collective."""
        spaces = self.spaces
        columns = global_indices(spaces.V.dofmap.index_map)
        columns[self.boundary.fixed] = -1
        rows = global_indices(spaces.Q.dofmap.index_map)[spaces.pressure_dofs]
        blocks = self.divergence_blocks(spaces.cells.all)
        B = assemble_blocks(
            self.comm, self.sizes[::-1], rows, columns[spaces.velocity_dofs], blocks
        )
        if self.ports.count:
            first_row = spaces.Q.dofmap.index_map.size_global
            B.axpy(1.0, self.ports.matrix(self.sizes[::-1], first_row, columns))
        return B, B.transpose(PETSc.Mat())

    @functools.cached_property
    def flux_matrix(self) -> PETSc.Mat:
        """From a block vector to the ports' fluxes, which the last rank owns. Collective."""
        size = sum(self.sizes)
        first = self.comm.exscan(size) or 0
        columns = self.velocity.spread(first + np.arange(self.sizes[0])).astype(np.int64)
        columns[self.boundary.fixed] = -1
        return self.ports.matrix((self.ports.owned, size), 0, columns)

    def divergence_blocks(self, cells: np.ndarray) -> np.ndarray:
        """−(div v, q) on cells. Under the Piola map it does not depend on their size."""
        blocks = _divergence.on_cells(self.spaces, cells)
        blocks[np.abs(blocks) < _ROUND_OFF] = 0
        return blocks

    @functools.cached_property
    def pressure_mass(self) -> np.ndarray:
        """(cells, dofs), the diagonal of the pressure's mass matrix."""
        reference = (self.spaces.elements.pressure_modes**2).sum(axis=0)
        return np.abs(self.spaces.cells.determinant)[:, None] * reference

    @functools.cached_property
    def velocity_mass(self) -> csc_array:
        """(local dofs, cells), about each cell's part of the diagonal of the mass matrix."""
        spaces = self.spaces
        cells = self.spaces.cells
        squares = np.einsum("cij,cij->c", cells.jacobian, cells.jacobian)
        stretch = squares / (spaces.dim * np.abs(cells.determinant))
        values = stretch[:, None] * (self.jumps.frame.to_modes**2).sum(axis=0)
        columns = (
            values.ravel(),
            spaces.velocity_dofs.ravel(),
            values.shape[1] * np.arange(cells.count + 1),
        )
        return csc_array(columns, (len(self.velocity.zeros()), cells.count))

    @functools.cached_property
    def pressure_integrals(self) -> np.ndarray:
        """∫q for each owned pressure basis function."""
        return self.pressure_array(_pressure_integral.on_cells(self.spaces, self.spaces.cells.all))

    @functools.cached_property
    def velocity_integrals(self) -> np.ndarray:
        """∫v over each cell for its basis functions, (cells, d, dofs)."""
        return _velocity_integral.on_cells(self.spaces, self.spaces.cells.all)

    def uniform_pressure(self) -> np.ndarray:
        """The array of p = 1, in the cells and at the ports."""
        return self.pressure_array(1.0, not self.boundary.driven)

    def pressure_array(
        self, values: np.ndarray | float, at_ports: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The owned entries of a pressure vector, from values (cells, dofs) and (ports,)."""
        array = np.empty(self.sizes[1])
        self.ports.tail(array)[:] = np.broadcast_to(at_ports, self.ports.count)[: self.ports.owned]
        array[self.spaces.pressure_dofs] = values
        return array

    def vector(self, u: np.ndarray | float = 0.0, p: np.ndarray | float = 0.0) -> PETSc.Vec:
        """A new block vector."""
        vector = PETSc.Vec().createMPI((sum(self.sizes), PETSc.DETERMINE), comm=self.comm)
        for part, values in zip(self.split(vector.array_w), (u, p), strict=True):
            part[:] = values
        return vector

    def vector_of(self, array: np.ndarray) -> PETSc.Vec:
        """A new block vector with a copy of an array."""
        return self.vector(*self.split(array))

    def pressure_vector(self) -> PETSc.Vec:
        """A new vector of the owned pressure dofs."""
        return PETSc.Vec().createMPI((self.sizes[1], PETSc.DETERMINE), comm=self.comm)

    def split(self, array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the velocity and the pressure in a block vector's array."""
        return array[: self.sizes[0]], array[self.sizes[0] :]
