"""The pressure preconditioner, an approximate inverse of the Schur complement S = B A⁻¹ Bᵀ.

    S⁻¹ ≈ μM⁻¹ + H⁻¹ + (−div w∇)⁻¹

The first term serves Stokes flow at short wavelengths. The last, on continuous P_1, serves long
ones: there the flow follows Darcy's law with the mobility w, whether a resistance or the walls of a
long channel hold it back. H is the same law on each column of cells, for the waves that P_1 lacks.
With w = 1/σ the last two terms are the inverse Laplacian of Cahouet and Chabard. Convection turns
the last term into (−div w∇)⁻¹(1 + div wu), the pressure convection–diffusion preconditioner.
A port's pressure is one unknown of P_1, shared by its vertices, with a diagonal term of its own.
"""

from petsc4py import PETSc

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces
from wgstokes.lift.condense import resistance_matrices, viscous_matrices
from wgstokes.lift.jumps import trace_matrices
from wgstokes.lift.nodal import Coefficients
from wgstokes.physics.coordinates import ON_AXIS
from wgstokes.physics.material import Material, cell_means
from wgstokes.preconditioner.auxiliary import linear_blocks
from wgstokes.preconditioner.clusters import needle_share
from wgstokes.preconditioner.coefficients import hindered, upwinded
from wgstokes.preconditioner.columns import Columns
from wgstokes.preconditioner.level import LinearLevel
from wgstokes.preconditioner.mobility import Mobilities
from wgstokes.preconditioner.walls import add_compliance
from wgstokes.support.operators import assemble_blocks, fill_empty_rows, preconditioner_for
from wgstokes.support.parallel import accumulate, global_indices
from wgstokes.system.discretisation import Discretisation

# μM⁻¹S has its spectrum between the inf-sup constant squared and 1; this centres it.
_MASS_FACTOR = 1.4
# A mesh of needles has a smaller constant, so this factor grows. It follows the needles' share of
# all cells, as a few cells with a larger one only do harm.
_NEEDLE_FACTOR = 6.0
_UPWINDING = 0.07  # times speed · h: the viscosity that upwinding adds to short waves
_LEAK = 1e-4  # a mass term, over the domain's length squared, stands in for the nullspace


class Schur:
    """Applies the approximation of S⁻¹.

    Args:
        discretisation: The discretisation.
        c: The coefficients.
        response: It gives w.
        columns: The columns, if H is needed.
        windy: Whether there is convection.
        prefix: The options prefix of the solver on P_1.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        c: Coefficients,
        response: Mobilities,
        columns: Columns | None,
        windy: bool,
        prefix: str,
    ) -> None:
        self._discretisation = discretisation
        spaces = discretisation.spaces
        self._corners, self._port_vertices = _coarse_numbers(discretisation)
        self._at_ports = (1 / (response.ports + response.conductance))[: discretisation.ports.owned]
        mobility = response.mobility
        needles = needle_share(spaces.cells)
        self._mass = inverse_mass(discretisation, c)
        self._columns = columns and columns.factorise(c, mobility, needles)
        self._in_columns = np.zeros(discretisation.sizes[1])

        cells = spaces.cells.straight
        restriction = inclusion = self._from_vertices(np.zeros(self._corners.shape))
        if windy:
            drift = np.einsum("c,cva,ca->cv", mobility, cells.barycentric_gradients, c.wind)
            restriction = self._from_vertices(-drift)
        blocks = linear_blocks(
            cells, hindered(c, mobility), _LEAK * mobility / spaces.cells.length**2
        )
        if c.impedance is not None:
            add_compliance(discretisation, c.impedance, blocks)
        count = inclusion.local_size[1]
        darcy = assemble_blocks(spaces.comm, (count, count), self._corners, self._corners, blocks)
        darcy.axpy(1.0, self._for_ports((count, count), self._port_vertices, response.conductance))
        fill_empty_rows(darcy)
        darcy.setOption(PETSc.Mat.Option.SPD, True)
        self._darcy = LinearLevel(inclusion, preconditioner_for(darcy, prefix).apply, restriction)

    def apply(self, r: PETSc.Vec, p: PETSc.Vec) -> None:
        """p ≈ S⁻¹r."""
        self._mass.mult(r, p)
        p.array_w[:] += self._darcy.correction(r.array_r)
        ports = self._discretisation.ports
        ports.tail(p.array_w)[:] += self._at_ports * ports.tail(r.array_r)
        if self._columns:
            self._columns.solve(r.array_r, self._in_columns)
            p.array_w[:] += self._in_columns

    def _from_vertices(self, constants: np.ndarray) -> PETSc.Mat:
        """The inclusion of P_1, with `constants` (cells, d + 1) added to its basis functions."""
        spaces = self._discretisation.spaces
        matrix = pressure_inclusion(self._discretisation, self._corners, constants)
        rows = spaces.Q.dofmap.index_map.size_global + np.arange(len(self._port_vertices))
        matrix.axpy(1.0, self._for_ports(matrix.local_size, rows, np.ones(len(rows))))
        return matrix

    def _for_ports(self, sizes: tuple[int, int], rows: np.ndarray, values: np.ndarray) -> PETSc.Mat:
        """A matrix with one entry in the column of each port's vertex."""
        mine = slice(self._discretisation.ports.owned)
        entries = rows[mine, None], self._port_vertices[mine, None], values[mine, None, None]
        return assemble_blocks(self._discretisation.comm, sizes, *entries)


def inverse_mass(discretisation: Discretisation, c: Coefficients) -> PETSc.Mat:
    """μM⁻¹."""
    spaces = discretisation.spaces
    size = discretisation.sizes[1]
    values = np.linalg.inv(spaces.elements.pressure_modes)
    viscosity = upwinded(c, spaces.cells, _UPWINDING).viscosity
    factors = _MASS_FACTOR + needle_share(spaces.cells) * (_NEEDLE_FACTOR - _MASS_FACTOR)
    factors *= (1 + c.symmetric) * viscosity / np.abs(spaces.cells.determinant)
    blocks = factors[:, None, None] * (values @ values.T)
    rows = _pressure_numbers(spaces)
    if discretisation.boundary.coordinates.is_revolved:
        # Beside the axis the flux density is held so firmly that no mass matrix is near to S.
        r = spaces.cells.straight.corners[:, :, 0]
        near = np.flatnonzero(r.min(axis=1) <= ON_AXIS * spaces.cells.length)
        rows[near] = global_indices(spaces.Q.dofmap.index_map)[spaces.pressure_dofs[near]]
        complements = _own_complements(discretisation, c, viscosity, near)
        blocks[near] = _MASS_FACTOR * np.linalg.inv(complements)
    return assemble_blocks(spaces.comm, (size, size), rows, rows, blocks)


def _own_complements(
    discretisation: Discretisation, c: Coefficients, viscosity: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """B A⁻¹ Bᵀ of single cells in a body of revolution, with their neighbours at rest."""
    spaces = discretisation.spaces
    over_R = 1 / np.asarray(discretisation.boundary.coordinates.point_weights)
    shape = over_R / cell_means(spaces, over_R)[:, None]
    material = Material(viscosity[:, None] * shape, shape, shape[:0], c.symmetric, is_revolved=True)
    matrices = viscous_matrices(spaces, material, c.gaps, cells).matrices
    size = spaces.velocity_dofs.shape[1]
    resistance = c.resistance[:, None] * shape
    matrices[:, :size, :size] += resistance_matrices(spaces, resistance, cells).matrices
    traces = trace_matrices(spaces, cells).reshape(len(cells), matrices.shape[1] - size, size)
    extension = np.hstack([np.tile(np.eye(size), (len(cells), 1, 1)), -traces])
    B = discretisation.divergence_blocks(cells)
    return B @ np.linalg.solve(extension.mT @ matrices @ extension, B.mT)


def pressure_inclusion(
    discretisation: Discretisation, corners: np.ndarray, constants: np.ndarray
) -> PETSc.Mat:
    """The inclusion of P_1 in the cells' pressures.

    `corners` number its basis functions, and `constants` are added to them; both (cells, d + 1).
    """
    spaces = discretisation.spaces
    sizes = discretisation.sizes[1], spaces.cells.vertex_map.size_local
    weights = simplex.barycentric(spaces.elements.pressure.basix_element.points).round(14)
    blocks = weights + constants[:, None]
    return assemble_blocks(spaces.comm, sizes, _pressure_numbers(spaces), corners, blocks)


def _pressure_numbers(spaces: Spaces) -> np.ndarray:
    return global_indices(spaces.Q.dofmap.index_map)[spaces.sorted_pressure_dofs]


def _coarse_numbers(discretisation: Discretisation) -> tuple[np.ndarray, np.ndarray]:
    """The unknown of P_1 at each cell's vertices, (cells, d + 1), and at each port.

    All the vertices of a port share one. Where the pressure is given there is none, and so −1.
    """
    spaces, boundary = discretisation.spaces, discretisation.boundary
    vertex_map, vertices = spaces.cells.vertex_map, spaces.cells.vertices

    def touching(sides: np.ndarray) -> np.ndarray:
        return accumulate(vertex_map, spaces.side_vertices(sides), 1.0) > 0

    numbers = global_indices(vertex_map)
    shared = []
    given = np.setdiff1d(boundary.open, boundary.compliant)
    taken = np.zeros(len(numbers), dtype=bool)
    for port in boundary.ports:
        on_port = touching(port.sides) & ~taken & (not boundary.driven)
        shared.append(max(spaces.comm.allgather(numbers[on_port].max(initial=-1))))
        numbers[on_port], given = shared[-1], np.setdiff1d(given, port.sides)
        taken |= on_port
    numbers[touching(given) & ~taken] = -1
    return numbers[vertices], np.array(shared, dtype=np.int64)
