"""The block-triangular preconditioner [[A, Bᵀ], [0, −S]] for the matrix-free system."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from wgstokes.matrices import Shell
from wgstokes.solvers import velocity
from wgstokes.solvers.coefficients import mean_coefficients
from wgstokes.solvers.schur import Schur
from wgstokes.system import BlockSystem

ADVICE = 'raise ksp_max_it in petsc_options, or use method="direct", which stretched cells need'


def preset(system: BlockSystem) -> dict[str, Any]:
    """The default PETSc options."""
    return {
        # High degrees reach smaller discretisation errors, which the solver's must stay below.
        "ksp_rtol": 2e-10 if system.discretisation.spaces.degree < 3 else 5e-11,
        **({"ksp_type": "fgmres", "ksp_gmres_restart": 200} if system.convection else {}),
        **{f"velocity_{name}": value for name, value in velocity.preset(system).items()},
        **{f"pressure_{name}": value for name, value in velocity.AMG.items()},
    }


def configure(
    ksp: PETSc.KSP, operator: PETSc.Mat, system: BlockSystem, weights: np.ndarray
) -> None:
    """Give the KSP the weighted operator, and the preconditioner for it."""
    discretisation, prefix = system.discretisation, ksp.getOptionsPrefix() or ""
    coefficients = mean_coefficients(system)
    multigrid = velocity.multigrid(system, coefficients, f"{prefix}velocity_")
    schur = Schur(system, coefficients, multigrid, f"{prefix}pressure_")
    gradient, split = system.gradient, discretisation.split
    (p, u), (r_p, r_u) = gradient.createVecs(), gradient.createVecs()
    unweight_u, unweight_p = split(1 / weights)
    fixed = discretisation.velocity.owned_fixed

    def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
        (x_u, x_p), (y_u, y_p) = split(x.array_r), split(y.array_w)
        np.multiply(x_p, unweight_p, out=r_p.array_w)
        schur.apply(r_p, p)
        gradient.mult(p, r_u)
        r_u.array_w[:] += np.multiply(x_u, unweight_u, out=u.array_w)
        multigrid.apply(r_u, u)
        p.scale(-1.0)
        u.array_w[fixed] = r_u.array_r[fixed]
        np.multiply(u.array_r, unweight_u, out=y_u)
        np.multiply(p.array_r, unweight_p, out=y_p)

    ksp.setOperators(operator)
    ksp.pc.setType(PETSc.PC.Type.PYTHON)
    ksp.pc.setPythonContext(Shell("WGPrecondition", apply))
