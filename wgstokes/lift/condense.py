"""Cell matrices from the UFL forms, with the weak gradient eliminated."""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl import TestFunction, TrialFunction

from wgstokes import forms
from wgstokes.geometry.spaces import Spaces, legendre_element
from wgstokes.lift import revolved
from wgstokes.lift.gaps import Gaps
from wgstokes.lift.local_form import LocalForm
from wgstokes.lift.symbols import Symbols
from wgstokes.physics.material import Material, at_points
from wgstokes.support.compiler import load_kernels

_ENTRIES_AT_ONCE = 1 << 18  # so that the temporaries stay in cache


@dataclass(frozen=True)
class CellMatrices:
    """Dense matrices on distinct cells.

    Rows and columns stand for the cell's velocity dofs. If there are more, the rest stand for the
    jumps on its sides.
    """

    cells: np.ndarray
    matrices: np.ndarray
    is_symmetric: bool = False


@LocalForm
def _lift(s: Symbols) -> ufl.Form:
    return forms.lift(TrialFunction(s.V), TrialFunction(s.T), TestFunction(s.G), s.ds)


def _mass_of_modes(s: Symbols, weight: ufl.core.expr.Expr | float = 1.0) -> ufl.Form:
    """The mass matrix that all the components of a weak gradient share."""
    space = ufl.FunctionSpace(s.cell, legendre_element(s.elements.dim, s.elements.degree + 1))
    return forms.mass(TrialFunction(space), TestFunction(space), weight)


_scalar_mass = LocalForm(_mass_of_modes)
_weighted_mass = LocalForm(lambda s: _mass_of_modes(s, s.material))


@LocalForm
def _tangent(s: Symbols) -> ufl.Form:
    trial, test = (ufl.inner(s.direction, G) for G in (TrialFunction(s.G), TestFunction(s.G)))
    return 2 * s.material * trial * test * s.dx


@LocalForm
def _resistance(s: Symbols) -> ufl.Form:
    return forms.mass(TrialFunction(s.V), TestFunction(s.V), s.material)


@LocalForm
def _tensor(s: Symbols) -> ufl.Form:
    return forms.mass(s.direction * TrialFunction(s.V), TestFunction(s.V))


@LocalForm
def _friction(s: Symbols) -> ufl.Form:
    return forms.friction(TrialFunction(s.V), TestFunction(s.V), s.boundary_scalar, s.ds)


def join_sides(on_dofs: np.ndarray, on_sides: np.ndarray) -> np.ndarray:
    """Put columns (cells, rows, dofs) and (sides, rows, jump size) side by side."""
    cells, rows, _ = on_dofs.shape
    _, _, size = on_sides.shape
    blocks = on_sides.reshape(cells, len(on_sides) // max(cells, 1), rows, size)
    return np.concatenate([on_dofs, *blocks.swapaxes(0, 1)], axis=2)


def _lift_matrices(spaces: Spaces, gaps: Gaps, cells: np.ndarray) -> np.ndarray:
    """From each cell's dofs and jumps to the moments of its weak gradient."""
    sides = spaces.sides_of(cells).ravel()
    on_jumps = gaps.of(sides, _lift.on_sides(spaces, sides))
    return join_sides(_lift.on_cells(spaces, cells), on_jumps)


def gradient_matrices(spaces: Spaces, gaps: Gaps, cells: np.ndarray) -> np.ndarray:
    """From each cell's dofs and jumps to its weak gradient, (cells, modes · d², size)."""
    lift = _lift_matrices(spaces, gaps, cells)
    mass = _scalar_mass.on_cells(spaces, cells)
    moments = lift.reshape(*mass.shape[:2], spaces.dim**2 * lift.shape[2])
    return np.linalg.solve(mass, moments).reshape(lift.shape)


def viscous_matrices(
    spaces: Spaces, material: Material, gaps: Gaps, cells: np.ndarray
) -> CellMatrices:
    """(μ∇_w u, ∇_w v) on cells."""
    d = spaces.dim
    size = spaces.velocity_dofs.shape[1] + d * spaces.facet_columns.size
    matrices = np.zeros((len(cells), size, size))
    step = 1 + _ENTRIES_AT_ONCE // (size * spaces.elements.gradient.dim)
    for start in range(0, len(cells), step):
        group = cells[start : start + step]
        if material.is_revolved:
            plane = gradient_matrices(spaces, gaps, group)
            matrices[start : start + step] = revolved.viscous_matrices(
                spaces, material, group, plane
            )
            continue
        lift = _lift_matrices(spaces, gaps, group)
        mass = _scalar_mass.on_cells(spaces, group)
        moments = lift.reshape(*mass.shape[:2], -1)  # (cells, modes, d² · size)
        gradients = np.linalg.inv(mass) @ moments
        if (viscosity := material.viscosity[group]).shape[1] == 1:
            stress = viscosity[:, :, None] * moments
        else:
            stress = _weighted_mass.on_cells(spaces, group, material=viscosity) @ gradients
        stress = stress.reshape(len(group), -1, d, d, size)
        gradients = gradients.reshape(lift.shape)
        stress = (stress + stress.swapaxes(2, 3) if material.symmetric else stress).reshape(
            lift.shape
        )
        if tangent := material.tangent:
            values = {"material": tangent.factor[group], "direction": tangent.direction[group]}
            stress += _tangent.on_cells(spaces, group, **values) @ gradients
        np.matmul(gradients.mT, stress, out=matrices[start : start + step])
    return CellMatrices(cells, matrices, is_symmetric=True)


def resistance_matrices(spaces: Spaces, resistance: np.ndarray, cells: np.ndarray) -> CellMatrices:
    """(σu, v) on cells."""
    values = at_points(spaces, resistance[cells])
    matrices = _resistance.on_cells(spaces, cells, material=values)
    return CellMatrices(cells, matrices, is_symmetric=True)


def tensor_matrices(spaces: Spaces, material: Material, cells: np.ndarray) -> CellMatrices:
    """The same for a material's whole resistance, its tensor included."""
    assert material.tensor is not None
    whole = material.tensor[cells] + material.resistance[cells, :, None, None] * np.eye(spaces.dim)
    return CellMatrices(cells, _tensor.on_cells(spaces, cells, direction=at_points(spaces, whole)))


def friction_matrices(spaces: Spaces, friction: np.ndarray, sides: np.ndarray) -> CellMatrices:
    """⟨βu_t, v⟩ on the cells of slip sides."""
    cells, row = np.unique(spaces.split(sides)[0], return_inverse=True)
    on_sides = _friction.on_sides(spaces, sides, boundary_scalar=friction)
    matrices = np.zeros((len(cells), *on_sides.shape[1:]))
    np.add.at(matrices, row, on_sides)
    return CellMatrices(cells, matrices)


def solve_mass(spaces: Spaces, cells: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The tensors with the given moments against P_{k+1}, both (cells, modes · d²)."""
    tensors = moments / np.abs(spaces.cells.determinant[cells, None])
    if (curved := spaces.cells.curved[cells]).any():
        mass = _scalar_mass.on_cells(spaces, cells[curved])
        rows = moments[curved]
        kernels = load_kernels("lift/condense.c")
        kernels.call("solve_mass", len(rows), mass.shape[1], spaces.dim**2, mass, rows)
        tensors[curved] = rows
    return tensors
