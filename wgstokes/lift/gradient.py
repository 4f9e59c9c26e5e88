"""The weak gradient and the stress as fields, and the lift of boundary data."""

import functools

import numpy as np
import ufl
from ufl import TestFunction

from wgstokes import forms
from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces
from wgstokes.lift.condense import solve_mass
from wgstokes.lift.jumps import Jumps
from wgstokes.lift.local_form import LocalForm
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
    cell, facet = spaces.split(sides)
    for f in range(spaces.dim + 1):
        chosen = (facet == f) & np.isin(cell, cells)
        lifted = _lift.on_sides(spaces, sides[chosen], boundary_vector=gaps[chosen])
        moments[np.searchsorted(cells, cell[chosen])] += lifted
    return moments


def weak_gradient(
    jumps: Jumps,
    share: np.ndarray,
    x: np.ndarray,
    cells: np.ndarray,
    given: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """∇_w of a velocity on ascending cells, (cells, modes · d²). Collective.

    Args:
        jumps: The jumps of the velocity space.
        share: (sides,), the factor from the jump to v̂ − v.
        x: The velocity's local dofs.
        cells: Where to evaluate.
        given: The sides with a given velocity, and its coefficients (sides, modes, d).
    """
    spaces = jumps.spaces
    jumps.load(x)
    sides = spaces.sides_of(cells).ravel()
    modes = simplex.count_modes(spaces.dim - 1, spaces.elements.boundary_degree)
    gaps = np.zeros((len(sides), modes * spaces.dim))
    gaps[:, : jumps.size] = share[sides, None] * jumps.on(sides)
    moments = _lift.on_cells(spaces, cells, u=x[spaces.velocity_dofs[cells]])
    moments += facet_moments(spaces, cells, sides, gaps) + facet_moments(spaces, cells, *given)
    return solve_mass(spaces, cells, moments)


def stress(
    spaces: Spaces, material: Material, cells: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """The viscous stress of a weak gradient, projected on the same tensors."""
    viscosity = at_points(spaces, material.viscosity[cells])
    moments = _viscous(material.symmetric).on_cells(
        spaces, cells, tensor=gradient, material=viscosity
    )
    return solve_mass(spaces, cells, moments)


def traction_moments(spaces: Spaces, sides: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """⟨τn, ψ⟩ for each side's tensor τ and the basis ψ of boundary data, (sides, modes · d)."""
    return _lift_transposed.on_sides(spaces, sides, tensor=tensors)


def add_stress_work(
    jumps: Jumps, share: np.ndarray, cells: np.ndarray, tensors: np.ndarray, y: np.ndarray
) -> None:
    """Add (τ, ∇_w v) to the local vector y, for τ given on cells. Collective."""
    spaces = jumps.spaces
    spaces.add_to_velocity(y, cells, _lift_transposed.on_cells(spaces, cells, tensor=tensors))
    jumps.clear_forces()
    for sides in spaces.sides_of(cells).T:
        jumps.push(
            sides, share[sides, None] * traction_moments(spaces, sides, tensors)[:, : jumps.size]
        )
    jumps.unload(y)
