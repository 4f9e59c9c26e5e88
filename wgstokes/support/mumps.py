"""The options that every factorisation by MUMPS needs."""

from typing import Any

from mpi4py import MPI

# On several ranks, MUMPS hands out work and delayed pivots as it goes, and a rank may outgrow the
# default margin on its estimated workspace (error −9). Unused room takes only address space.
_SPARE_PERCENT = 200


def mumps_options(comm: MPI.Comm) -> dict[str, Any]:
    """PETSc options that select MUMPS, with enough workspace for this many ranks."""
    room = {"mat_mumps_icntl_14": _SPARE_PERCENT} if comm.size > 1 else {}
    return {"pc_factor_mat_solver_type": "mumps", **room}
