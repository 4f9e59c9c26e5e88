"""MUMPS on the block system, made slightly compressible.

A small negative pressure block makes the matrix quasi-definite. It then has no nullspace and needs
no pivoting, which halves the work. Two or three outer iterations remove the perturbation.
"""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from wgstokes.lift.condense import resistance_matrices
from wgstokes.physics.material import cell_means
from wgstokes.preconditioner.coefficients import steadying_resistance
from wgstokes.preconditioner.triangular import Structure
from wgstokes.solvers.options import Options
from wgstokes.support.operators import diagonal_matrix
from wgstokes.system.block_system import BlockSystem

ADVICE = "check the mesh for degenerate cells, and that MUMPS has enough memory"
DRIFT = 1.05  # a factorisation serves while no coefficient has changed by a greater factor


def preset(system: BlockSystem, options: Options) -> dict[str, Any]:
    """The default PETSc options."""
    return {
        # GMRES would solve once more for its answer, with round-off that calls for a restart.
        "ksp_type": "fgmres",
        "pc_type": "lu" if system.convection else "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_cntl_1": 0.0,
        "ksp_rtol": 1e-13,
        "ksp_max_it": 200,
    }


def configure(
    ksp: PETSc.KSP, operator: PETSc.Mat, system: BlockSystem, weights: np.ndarray, _: Structure
) -> None:
    """Give the KSP the weighted operator, and the matrix to factorise."""
    discretisation, spaces = system.discretisation, system.discretisation.spaces
    velocity = system.velocity_matrix()
    if system.nullspace.motions:
        resistance = np.full((spaces.cells.count, 1), steadying_resistance(system))
        velocity = velocity + system.assemble(
            [resistance_matrices(spaces, resistance, spaces.cells.all)]
        )

    # The bulk viscosity balances the perturbation against the round-off that it amplifies.
    stiffness = cell_means(spaces, system.material.viscosity)
    stiffness = (
        stiffness + cell_means(spaces, system.material.resistance) * (spaces.cells.length / 10) ** 2
    )
    least = spaces.comm.allreduce(stiffness.min(initial=np.inf), MPI.MIN)
    bulk = np.maximum(1e7 * least, 1e3 * stiffness)
    compliance = discretisation.pressure_vector()
    compliance.array_w[:] = discretisation.pressure_array(
        -system.scaling.pressure_mass / bulk[:, None]
    )

    B, gradient = discretisation.divergence_matrices
    blocks = [[velocity, gradient], [B, diagonal_matrix(compliance)]]
    matrix = PETSc.Mat().createNest(blocks, comm=spaces.comm).convert(PETSc.Mat.Type.AIJ)
    scale = discretisation.vector(*discretisation.split(weights))
    matrix.diagonalScale(scale, scale)
    # A fixed dof's row of the identity has no units; give it the size of the others.
    diagonal = matrix.getDiagonal()
    diagonal.array_w[discretisation.velocity.owned_fixed] = 1
    matrix.setDiagonal(diagonal)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, not system.convection)
    ksp.setOperators(operator, matrix)
