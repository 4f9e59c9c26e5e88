"""What `method="auto"` means. The thresholds are explained in docs/solvers.md."""

from wgstokes.geometry.spaces import Spaces
from wgstokes.support.memory import free_memory
from wgstokes.support.options import Options

# The most unknowns at which the direct solver is chosen, in 2D and in 3D.
_LIMITS = {
    "stokes": (5_000, 1_000),
    "projection": (5_000, 1_000),
    "newton": (20_000, 3_000),
    "coupled step": (50_000, 10_000),
    "stepping": (5_000, 4_000),  # beyond which steps are split
}
# The direct solver's peak memory for each entry of the cells' matrices, as measured on squares and
# cubes. Assembly sets the first; in 3D the factors take the second times ∛cells.
_ASSEMBLY_BYTES, _FACTOR_BYTES = 750, 120


def is_direct(method: str, spaces: Spaces, options: Options, task: str) -> bool:
    """Whether to factorise for a task. Collective."""
    factorising = options.get("pc_type") in ("lu", "cholesky")
    if method == "iterative" and factorising:
        raise ValueError('the iterative method has no matrix to factorise; use method="direct"')
    if method != "auto" or factorising:
        return method != "iterative"
    return _within_limit(spaces, task)


def may_split(method: str, spaces: Spaces, options: Options) -> bool:
    """Whether time steps may be split. A user who sets the coupled solver's options means it."""
    for_coupled = any(options.get(name) is not None for name in ("ksp_rtol", "ksp_atol", "pc_type"))
    return method != "direct" and not for_coupled and not _within_limit(spaces, "stepping")


def may_fall_back(method: str, spaces: Spaces, options: Options) -> bool:
    """Whether to factorise after the iterative solver has failed. Collective."""
    if method != "auto" or options.customised:
        return False
    return direct_memory(spaces) < free_memory(spaces.comm)


def direct_memory(spaces: Spaces) -> float:
    """An estimate of the bytes that the direct solver takes on all ranks. Collective."""
    cells = spaces.comm.allreduce(spaces.cells.count)
    per_entry = max(_ASSEMBLY_BYTES, _FACTOR_BYTES * cells ** (1 / 3) * (spaces.dim == 3))
    return float(per_entry * cells * spaces.velocity_dofs.shape[1] ** 2)


def _within_limit(spaces: Spaces, task: str) -> bool:
    unknowns = sum(space.dofmap.index_map.size_global for space in (spaces.V, spaces.Q))
    return unknowns <= _LIMITS[task][spaces.dim - 2]
