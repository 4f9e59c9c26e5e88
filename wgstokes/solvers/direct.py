"""MUMPS on the block system, made slightly compressible.

A small negative pressure block makes the matrix quasi-definite. It then has no nullspace and needs
no pivoting, which halves the work. Two or three outer iterations remove the perturbation.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np

from wgstokes.lift.condense import resistance_matrices
from wgstokes.preconditioner.coefficients import steadying_resistance
from wgstokes.preconditioner.triangular import PreconditionerParts
from wgstokes.support.mumps import mumps_options
from wgstokes.support.options import Options
from wgstokes.support.parallel import smallest
from wgstokes.support.reuse import Drift
from wgstokes.system.block_system import BlockSystem
from wgstokes.system.scaling import REACH

ADVICE = "check the mesh for degenerate cells, and that MUMPS has enough memory"
DRIFT = Drift(factor=1.3, share=0.03)
RTOL_IN_TIME = 1e-12
SET_UP = 60  # the cost of a new factorisation, with its assembly, in iterations

# The bulk viscosity, over the least stiffness and over each cell's own. It balances the
# perturbation against the round-off that it amplifies.
_BULK, _LOCAL_BULK = 1e7, 1e3


def preset(system: BlockSystem, options: Options) -> dict[str, Any]:
    """The default PETSc options."""
    return {
        # GMRES would solve once more for its answer, with round-off that calls for a restart.
        "ksp_type": "fgmres",
        "pc_type": "cholesky" if _is_symmetric(system) else "lu",
        **mumps_options(system.discretisation.comm),
        "mat_mumps_cntl_1": 0.0,
        "ksp_rtol": 1e-13,
        "ksp_max_it": 200,
    }


def configure(
    ksp: PETSc.KSP,
    operator: PETSc.Mat,
    system: BlockSystem,
    weights: np.ndarray,
    _: PreconditionerParts,
) -> None:
    """Give the KSP the weighted operator, and the matrix to factorise."""
    discretisation = system.discretisation
    matrix = compressible_matrix(system)
    scale = discretisation.vector_of(weights)
    matrix.diagonalScale(scale, scale)
    # A fixed dof's row of the identity has no units; give it the size of the others.
    diagonal = matrix.getDiagonal()
    diagonal.array_w[discretisation.velocity.owned_fixed] = 1
    matrix.setDiagonal(diagonal)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, _is_symmetric(system))
    ksp.setOperators(operator, matrix)


def _is_symmetric(system: BlockSystem) -> bool:
    return system.is_symmetric and not system.exact


def compressible_matrix(system: BlockSystem) -> PETSc.Mat:
    """A matrix near to the system's, without a nullspace. Collective."""
    discretisation = system.discretisation
    spaces = system.discretisation.spaces
    steadying = None
    if system.nullspace.needs_steadying:
        resistance = np.full((spaces.cells.count, 1), steadying_resistance(system))
        steadying = system.assemble([resistance_matrices(spaces, resistance, spaces.cells.all)])

    viscosity = system.operator.means.viscosity
    resistance = system.material.greatest_resistance(spaces)
    stiffness = viscosity + resistance * (REACH * spaces.cells.length) ** 2
    least = smallest(spaces.comm, stiffness)
    bulk = np.maximum(_BULK * least, _LOCAL_BULK * stiffness)
    compliance = system.pressure_matrix(
        system.scaling.pressure_mass / bulk[:, None], discretisation.ports.volumes / (_BULK * least)
    )
    return system.matrix(steadying, compliance)
