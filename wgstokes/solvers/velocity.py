"""The velocity preconditioner: one cycle BDM_k → continuous P_k → P_1 → algebraic multigrid."""

from typing import Any

from petsc4py import PETSc

from wgstokes.matrices import Shell
from wgstokes.solvers import auxiliary
from wgstokes.solvers.coefficients import Coefficients
from wgstokes.solvers.smoother import Smoother
from wgstokes.system import BlockSystem

AMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_coarse_eq_limit": 200,
    "mg_coarse_sub_pc_factor_zeropivot": 0.0,  # the default is absolute, so it depends on units
}


def preset(system: BlockSystem) -> dict[str, Any]:
    """The default PETSc options, without the prefix `velocity_`."""
    spaces = system.discretisation.spaces
    coarse = {f"mg_coarse_{name}": value for name, value in {"ksp_type": "preonly", **AMG}.items()}
    if system.convection:  # Chebyshev smoothing needs a real spectrum
        return coarse | {
            "mg_levels_ksp_type": "gmres",
            "mg_levels_ksp_max_it": 3,
            "mg_coarse_mg_levels_ksp_type": "richardson",
            "mg_coarse_mg_levels_ksp_max_it": 1,
            "mg_coarse_mg_levels_pc_type": "bjacobi",
        }
    finest = f"mg_levels_{min(spaces.degree, 2)}"
    return coarse | {
        "mg_levels_ksp_type": "chebyshev",
        "mg_levels_ksp_max_it": spaces.degree,
        "mg_levels_esteig_ksp_type": "cg",
        "mg_levels_esteig_ksp_max_it": 8,
        "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.15",
        f"{finest}_ksp_max_it": spaces.dim - 1,
        f"{finest}_ksp_chebyshev_esteig": "0,0.04,0,1.15",
    }


def multigrid(system: BlockSystem, coefficients: Coefficients, prefix: str) -> PETSc.PC:
    """The preconditioner, set up. It leaves the fixed dofs at zero."""
    discretisation = system.discretisation
    cells, degree = discretisation.spaces.cells, discretisation.spaces.degree
    smoother = Smoother(discretisation, coefficients)
    linear = auxiliary.ContinuousSpace(discretisation, linear=True)
    # From fine to coarse: each level's operator, smoother, and interpolation from the next.
    layout = discretisation.velocity
    smooth = Shell("WGSmooth", lambda x, y: layout.apply(smoother, layout, x.array_r, y.array_w))
    if degree == 1:
        levels = [(system.velocity_block, smooth, linear.embedding(smoother.weights))]
    else:
        space = auxiliary.ContinuousSpace(discretisation, linear=False)
        operator, diagonal = auxiliary.high_order_operator(
            space, coefficients.upwinded(cells, 0.2 / degree)
        )
        diagonal.reciprocal()
        jacobi = Shell("WGJacobi", lambda x, y: y.pointwiseMult(diagonal, x))
        levels = [
            (system.velocity_block, smooth, space.embedding(smoother.weights)),
            (operator, jacobi, space.interpolation(linear)),
        ]

    pc = PETSc.PC().create(discretisation.comm)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(system.velocity_block)
    pc.setType(PETSc.PC.Type.MG)
    pc.setMGLevels(len(levels) + 1)
    coarsest = auxiliary.linear_operator(linear, coefficients.upwinded(cells, 0.2))
    coarsest.setOption(PETSc.Mat.Option.SPD, not system.convection)
    pc.getMGCoarseSolve().setOperators(coarsest)
    for number, (operator, shell, interpolation) in enumerate(reversed(levels), start=1):
        ksp = pc.getMGSmoother(number)
        ksp.setOperators(operator)
        ksp.pc.setType(PETSc.PC.Type.PYTHON)
        ksp.pc.setPythonContext(shell)
        pc.setMGInterpolation(number, interpolation)
    pc.setFromOptions()
    pc.setUp()
    pc.setUpOnBlocks()
    return pc
