"""The block-triangular preconditioner [[A, Bᵀ], [0, −S]] for the matrix-free system."""

from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np

from wgstokes.preconditioner import coupled, triangular
from wgstokes.preconditioner.coefficients import is_windy
from wgstokes.support.operators import Shell
from wgstokes.support.options import Options
from wgstokes.support.parallel import largest
from wgstokes.support.reuse import Drift
from wgstokes.system.block_system import BlockSystem

ADVICE = 'raise ksp_max_it in petsc_options, or use method="direct"'
DRIFT = Drift(factor=1.9, share=0.03)
RTOL_IN_TIME = 1e-11
SET_UP = 20  # the cost of a new preconditioner, in iterations

# With convection, a solve that takes longer than this calls for `stronger_options`.
PATIENCE = 200
_SWEEPS, _LONGEST_RESTART, _BASIS_BYTES = 20, 1000, 2**31  # the last on each rank


def preset(system: BlockSystem, options: Options) -> dict[str, Any]:
    """The default PETSc options."""
    return {
        # High degrees reach smaller discretisation errors, which the solver's must stay below.
        "ksp_rtol": 2e-10 if system.discretisation.spaces.degree < 3 else 5e-11,
        **({"ksp_type": "fgmres", "ksp_gmres_restart": PATIENCE} if is_windy(system) else {}),
        # A slab's Schur complement has a tail of small eigenvalues, which a restart forgets.
        **(_long_basis(system) if system.discretisation.boundary.is_slab else {}),
        **triangular.preset(system, options.names()),
        **coupled.preset(system),
    }


def stronger_options(system: BlockSystem) -> dict[str, Any]:
    """Options for cell Péclet numbers near 100 in an eddy, where a restart stalls the iteration."""
    return _long_basis(system) | {"velocity_mg_levels_ksp_max_it": _SWEEPS}


def _long_basis(system: BlockSystem) -> dict[str, Any]:
    unknowns = largest(system.discretisation.comm, np.array([sum(system.discretisation.sizes)]))
    restart = np.clip(_BASIS_BYTES / (16 * unknowns), PATIENCE, _LONGEST_RESTART)
    return {"ksp_gmres_restart": int(restart), "ksp_max_it": 2 * _LONGEST_RESTART}


def configure(
    ksp: PETSc.KSP,
    operator: PETSc.Mat,
    system: BlockSystem,
    weights: np.ndarray,
    pc_parts: triangular.PreconditionerParts,
) -> None:
    """Give the KSP the weighted operator, and the preconditioner for it."""
    prefix = ksp.getOptionsPrefix() or ""
    scale = 1 / weights
    apply = partial(triangular.Triangular(system, pc_parts, prefix).apply, scale)
    if coupled.serves(system, pc_parts):
        apply = partial(coupled.CoupledLevel(system, pc_parts, prefix).apply, apply, scale)
    ksp.setOperators(operator)
    ksp.pc.setType(PETSc.PC.Type.PYTHON)
    ksp.pc.setPythonContext(Shell("WGPrecondition", apply))
