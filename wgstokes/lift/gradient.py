"""The weak gradient and the stress as fields, and the lift of boundary data."""

import functools

import numpy as np
import ufl
from ufl import TestFunction

from wgstokes import forms
from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Elements, Spaces
from wgstokes.lift.batches import aligned_zeros, interleave
from wgstokes.lift.condense import solve_mass
from wgstokes.lift.frame import LANES
from wgstokes.lift.gaps import Gaps
from wgstokes.lift.jumps import Jumps
from wgstokes.lift.local_form import LocalForm
from wgstokes.lift.pointwise import grouped_modes, sorted_modes
from wgstokes.lift.symbols import Symbols
from wgstokes.physics.material import Material, at_points


@LocalForm
def _lift(s: Symbols) -> ufl.Form:
    return forms.lift(s.u, s.boundary_vector, TestFunction(s.G), s.ds)


@LocalForm
def _lift_transposed(s: Symbols) -> ufl.Form:
    return forms.lift(TestFunction(s.V), TestFunction(s.D), s.tensor, s.ds)


@functools.cache
def _viscous(symmetric: bool) -> LocalForm:
    return LocalForm(lambda s: forms.viscous(s.tensor, TestFunction(s.G), s.material, symmetric))


def facet_moments(
    spaces: Spaces, cells: np.ndarray, sides: np.ndarray, gaps: np.ndarray
) -> np.ndarray:
    """Σ⟨gap, τn⟩ over the given sides of each of the ascending cells, (cells, modes · d²)."""
    moments = np.zeros((len(cells), spaces.elements.gradient.dim))
    cell = spaces.split(sides)[0]
    if len(cells) and len(sides):
        row = np.searchsorted(cells, cell).clip(max=len(cells) - 1)
        chosen = cells[row] == cell
        lifted = _lift.on_sides(spaces, sides[chosen], boundary_vector=gaps[chosen])
        np.add.at(moments, row[chosen], lifted)
    return moments


def weak_gradient(
    jumps: Jumps, gaps: Gaps, x: np.ndarray, cells: np.ndarray, given: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """∇_w of a velocity on ascending cells, (cells, modes · d²). Collective.

    Args:
        jumps: The jumps of the velocity space.
        gaps: How v̂ − v follows from them.
        x: The velocity's local dofs.
        cells: Where to evaluate.
        given: The sides with a given velocity, and its coefficients (sides, modes, d).
    """
    jumps.load(x)
    return _completed(jumps, gaps, x, _in_batches(jumps, gaps), cells, given)


def strain_rates_at_rule(
    jumps: Jumps, gaps: Gaps, x: np.ndarray, given: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """D = sym ∇_w u at the material rule of all cells, (cells, q, d, d). Collective."""
    spaces = jumps.spaces
    points = jumps.spaces.elements.material_rule[0]
    jumps.load(x)
    batches = _in_batches(jumps, gaps)
    D = np.empty((spaces.cells.count, len(points), *[spaces.dim] * 2))
    table = grouped_modes(spaces.elements)
    jumps.kernels.call("strains", len(D), jumps.batches, len(points), table, batches, D)
    special = np.union1d(np.flatnonzero(spaces.cells.curved), spaces.split(given[0])[0])
    D[special] = strain_rates(spaces, _completed(jumps, gaps, x, batches, special, given), points)
    return D


def _completed(
    jumps: Jumps,
    gaps: Gaps,
    x: np.ndarray,
    batches: np.ndarray,
    cells: np.ndarray,
    given: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """The kernel's gradients on some cells, with what it leaves out."""
    spaces = jumps.spaces
    result = _to_own_frames(spaces, batches, cells)
    if (curved := spaces.cells.curved[cells]).any():
        result[curved] = _by_the_form(jumps, gaps, x, cells[curved])
    if (moved := np.isin(cells, spaces.split(given[0])[0])).any():
        result[moved] += solve_mass(
            spaces, cells[moved], facet_moments(spaces, cells[moved], *given)
        )
    return result


def _in_batches(jumps: Jumps, gaps: Gaps) -> np.ndarray:
    """The kernel's gradients of the loaded velocity, in the sorted frame."""
    spaces, frame = jumps.spaces, jumps.frame
    batches = aligned_zeros((jumps.count, frame.high, spaces.dim**2, LANES))
    jumps.kernels.call(
        "gradients",
        *(jumps.count, frame.tables, jumps.batches, interleave(gaps.share[spaces.sorted_sides])),
        *(gaps.normals(), jumps.modes, jumps.traces, batches),
    )
    return batches


def _to_own_frames(spaces: Spaces, batches: np.ndarray, cells: np.ndarray) -> np.ndarray:
    turns = _to_own_modes(spaces.elements)[spaces.cells.order_index[cells]]
    tensors = turns @ batches[cells // LANES, :, :, cells % LANES]
    return tensors.reshape(len(cells), spaces.elements.gradient.dim)


@functools.cache
def _to_own_modes(elements: Elements) -> np.ndarray:
    """∫ φ_i φ'_j for a cell's own modes φ and the sorted frame's φ', (orders, modes, modes)."""
    tables = sorted_modes(elements)
    return (elements.material_rule[1] * tables[0].T) @ tables


def _by_the_form(jumps: Jumps, gaps: Gaps, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    spaces = jumps.spaces
    sides = spaces.sides_of(cells).ravel()
    modes = simplex.count_modes(spaces.dim - 1, spaces.elements.boundary_degree)
    values = np.zeros((len(sides), modes * spaces.dim))
    values[:, : jumps.size] = gaps.of(sides, jumps.on(sides))
    moments = _lift.on_cells(spaces, cells, u=x[spaces.velocity_dofs[cells]])
    return solve_mass(spaces, cells, moments + facet_moments(spaces, cells, sides, values))


def strain_rates(spaces: Spaces, gradients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """D = sym ∇_w u at reference points, (cells, q, d, d), from `weak_gradient`."""
    d = spaces.dim
    table = simplex.modes(spaces.degree + 1, points)
    G = gradients.reshape(len(gradients), table.shape[1], d, d)
    D = ((G + G.swapaxes(2, 3)) / 2).reshape(len(G), table.shape[1], d * d)
    return (table @ D).reshape(len(G), len(points), d, d)


def stress(
    spaces: Spaces, material: Material, cells: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """The viscous stress of a weak gradient, projected on the same tensors."""
    if material.viscosity.shape[1] == 1:
        G = gradient.reshape(len(cells), gradient.shape[1] // spaces.dim**2, spaces.dim, spaces.dim)
        G = G + G.mT if material.symmetric else G
        return material.viscosity[cells] * G.reshape(gradient.shape)
    viscosity = at_points(spaces, material.viscosity[cells])
    moments = _viscous(material.symmetric).on_cells(
        spaces, cells, tensor=gradient, material=viscosity
    )
    return solve_mass(spaces, cells, moments)


def traction_moments(spaces: Spaces, sides: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """⟨τn, ψ⟩ for each side's tensor τ and the basis ψ of boundary data, (sides, modes · d)."""
    return _lift_transposed.on_sides(spaces, sides, tensor=tensors)


def add_stress_work(
    jumps: Jumps, gaps: Gaps, cells: np.ndarray, tensors: np.ndarray, y: np.ndarray
) -> None:
    """Add (τ, ∇_w v) to the local vector y, for τ given on cells. Collective."""
    spaces = jumps.spaces
    spaces.add_to_velocity(y, cells, _lift_transposed.on_cells(spaces, cells, tensor=tensors))
    jumps.clear_forces()
    sides = spaces.sides_of(cells).ravel()
    around = np.repeat(tensors, spaces.dim + 1, axis=0)
    jumps.push(sides, gaps.of(sides, traction_moments(spaces, sides, around)[:, : jumps.size]))
    jumps.unload(y)
