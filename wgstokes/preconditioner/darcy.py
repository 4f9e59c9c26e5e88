"""Darcy's law solved exactly, for the pressure in a strongly anisotropic medium.

There neither P_1 nor single cells can follow the waves that vary slowly along the layers and fast
across them. Without viscosity, cells meet only through their common fluxes, so this factorisation
costs a small part of the direct solver's.
"""

from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import numpy as np

from wgstokes.lift.condense import tensor_matrices
from wgstokes.lift.nodal import Coefficients
from wgstokes.preconditioner.schur import inverse_mass
from wgstokes.support.mumps import mumps_options
from wgstokes.support.operators import assemble_blocks, fill_empty_rows, preconditioner_for
from wgstokes.support.parallel import anywhere, global_indices
from wgstokes.system.block_system import BlockSystem

_MOST_UNKNOWNS = 3_000_000, 600_000  # of the velocity, in 2D and 3D
_ANISOTROPIC = 30.0  # a tensor over the other terms, for a wave some cells long
_CELL_WAVE = 0.01  # that wave's stiffness over a basis function's
_LEAK = 1e-6  # a mass term, over the domain's length squared, stands in for the nullspace


def serves(system: BlockSystem, c: Coefficients) -> bool:
    """Whether it pays. Collective."""
    spaces = system.discretisation.spaces
    if c.tensor is None or spaces.V.dofmap.index_map.size_global > _MOST_UNKNOWNS[spaces.dim - 2]:
        return False
    others = c.resistance + _CELL_WAVE * c.viscosity * spaces.stiffness
    return anywhere(spaces.comm, np.einsum("caa->c", c.tensor) > _ANISOTROPIC * others)


def preset(system: BlockSystem) -> dict[str, Any]:
    """The default PETSc options."""
    options = {"pc_type": "cholesky", **mumps_options(system.discretisation.comm)}
    return {f"darcy_{name}": value for name, value in options.items()}


class Darcy:
    """S⁻¹ ≈ μM⁻¹ + (B W Bᵀ)⁻¹, for W the inverse mass matrix of the tensor and of 1 / mobility."""

    def __init__(
        self, system: BlockSystem, c: Coefficients, mobility: np.ndarray, prefix: str
    ) -> None:
        self._discretisation = discretisation = system.discretisation
        spaces = discretisation.spaces
        size = discretisation.sizes[0]
        assert c.tensor is not None
        resistance = 1 / mobility
        material = replace(
            system.material, resistance=resistance[:, None], tensor=c.tensor[:, None]
        )
        numbers = global_indices(spaces.V.dofmap.index_map)
        numbers[discretisation.boundary.fixed] = -1
        rows = numbers[spaces.velocity_dofs]
        blocks = tensor_matrices(spaces, material, spaces.cells.all).matrices
        mass = assemble_blocks(spaces.comm, (size, size), rows, rows, blocks)
        fill_empty_rows(mass)
        leak = _LEAK / spaces.cells.length**2 / material.greatest_resistance(spaces)
        corner = system.pressure_matrix(leak[:, None] * discretisation.pressure_mass)
        B, gradient = discretisation.divergence_matrices
        matrix = PETSc.Mat().createNest([[mass, gradient], [B, corner]], comm=spaces.comm)
        matrix = matrix.convert(PETSc.Mat.Type.AIJ)
        self._weights = discretisation.vector_of(system.scaling.weights)
        matrix.diagonalScale(self._weights, self._weights)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._viscous = inverse_mass(discretisation, c)
        self._b, self._x = matrix.createVecs()
        self._factors = preconditioner_for(matrix, prefix)

    def apply(self, r: PETSc.Vec, p: PETSc.Vec) -> None:
        """p ≈ S⁻¹r."""
        self._viscous.mult(r, p)
        split = self._discretisation.split
        weights = split(self._weights.array_r)[1]
        split(self._b.array_w)[1][:] = weights * r.array_r
        self._factors.apply(self._b, self._x)
        p.array_w[:] -= weights * split(self._x.array_r)[1]
