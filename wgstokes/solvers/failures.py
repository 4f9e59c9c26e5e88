"""PETSc's errors, in words that name a cause and a fix."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.support.parallel import one_blas_thread

# PETSc's codes, from petscerror.h.
_OUT_OF_MEMORY = 55
_BAD_OPTION = {56, 62, 63, 73, 75, 86, 92, 93}  # an argument or a type that is wrong or unsupported


@contextmanager
def plain_errors() -> Iterator[None]:
    """Raise what a callback has raised, or else a ValueError or ConvergenceError, for PETSc's."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__:
            cause = cause.__cause__
        if isinstance(cause, PETSc.Error):
            raise _translated(cause) from cause
        raise cause from cause.__cause__


@contextmanager
def solving() -> Iterator[None]:
    """What every public method that sets up or runs a solver needs around it."""
    with one_blas_thread(), plain_errors():
        yield


def _translated(error: PETSc.Error) -> Exception:
    words = re.sub(r"^\[\d+\] ", "", str(error).strip().rpartition("\n")[2]).rstrip(".")
    if error.ierr in _BAD_OPTION:
        return ValueError(f"PETSc refuses the solver's settings ({words}); correct petsc_options")
    if error.ierr == _OUT_OF_MEMORY:
        return ConvergenceError(
            f'the solver ran out of memory ({words}); use method="iterative" with a moderate '
            "ksp_gmres_restart, or more nodes"
        )
    return ConvergenceError(f"the solver failed ({words}); check the data, or try another method")
