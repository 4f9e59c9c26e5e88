"""PETSc options for algebraic multigrid on continuous P_1."""

from typing import Any

from petsc4py import PETSc

# Both coarsen only along strong couplings, which follow the short edges of stretched cells.
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_coarse_eq_limit": 200,
    "mg_coarse_sub_pc_factor_zeropivot": 0.0,  # the default is absolute, so it depends on units
}
_GAMG_WITH_WIND = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
}
_HYPRE = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_strong_threshold": 0.5,
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}


def preset(prefix: str, windy: bool, given: list[str]) -> dict[str, Any]:
    """Hypre's options, or GAMG's where PETSc lacks hypre or the `given` names address GAMG."""
    wants_gamg = any(name.startswith((f"{prefix}pc_gamg", f"{prefix}mg_")) for name in given)
    options = _GAMG | (_GAMG_WITH_WIND if windy else {})
    if PETSc.Sys.hasExternalPackage("hypre") and not wants_gamg:
        options = _HYPRE | ({} if f"{prefix}pc_type" not in given else options)
    return {prefix + name: value for name, value in options.items()}
